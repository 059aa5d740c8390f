"""From symbols of unknown gain and noise to LLRs."""

import math
from typing import NamedTuple

import numpy as np

from jaxcp.channels.constellations import gray_levels, psk8_points
from jaxcp.channels.models import make_channel
from jaxcp.readers.arrays import FrameFile, Shape
from jaxcp.readers.symbols import Recording

_SAMPLE_METRICS = 1 << 18  # symbols times points that an estimate looks at
_LEAST_SAMPLE = 2048  # symbols
_EM_STEPS = 24
_CLEANEST = 30.0  # the mean LLR of the weakest bit, at most; no error is left there
_METRICS_A_PIECE = 1 << 22


class Constellation(NamedTuple):
    """Complex points, and their labels `[points, bits]`."""

    points: np.ndarray
    labels: np.ndarray

    @property
    def is_real(self) -> bool:
        return not self.points.imag.any()

    @property
    def symmetry(self) -> int:
        """Into how many turns by equal angles it falls on itself."""

        def fits(turns: int) -> bool:
            turned = self.points * np.exp(2j * np.pi / turns)
            return bool(np.abs(turned[:, None] - self.points).min(1).max() < 1e-6)

        return next(turns for turns in (8, 4, 2, 1) if fits(turns))


class Fit(NamedTuple):
    """Symbols are `gain` times a point, plus noise of this variance in each real dimension."""

    gain: complex
    variance: float

    def esn0_db(self, points: np.ndarray) -> float:
        energy = abs(self.gain) ** 2 * np.mean(np.abs(points) ** 2)
        return 10 * math.log10(max(energy / (2 * self.variance), 1e-30))


def constellation_of(name: str) -> Constellation:
    """That of a channel. A symbol's first bits choose I and its last Q, and 0 is positive."""
    channel = make_channel(name)
    if channel.name.startswith(("bsc", "rayleigh")):
        raise ValueError(f"{name} is no modulation. Use bpsk, qpsk, 8psk, pam4, qam16 or the like.")
    if channel.name.startswith("8psk"):
        return Constellation(*psk8_points())
    if channel.name.startswith(("bpsk", "pam")):
        levels, labels = gray_levels(channel.bits_per_symbol)
        return Constellation(levels.astype(complex), labels)
    levels, labels = gray_levels(channel.bits_per_symbol // 2)
    i, q = np.indices((len(levels), len(levels))).reshape(2, -1)
    return Constellation((levels[i] + 1j * levels[q]) / math.sqrt(2), np.c_[labels[i], labels[q]])


def _log_likelihoods(symbols: np.ndarray, points: np.ndarray, fit: Fit) -> np.ndarray:
    """`[points, symbols]`, less a term that all points share."""
    sent = (fit.gain * points)[:, None]
    return (
        sent.real * symbols.real + sent.imag * symbols.imag - np.abs(sent) ** 2 / 2
    ) / fit.variance


def sample_size(points: np.ndarray) -> int:
    """How many symbols an estimate needs."""
    return max(_LEAST_SAMPLE, _SAMPLE_METRICS // len(points))


def refine(symbols: np.ndarray, points: np.ndarray, fit: Fit, steps: int = _EM_STEPS) -> Fit:
    """The most likely gain and noise near `fit`, by expectation maximisation."""
    symbols = symbols[symbols != 0]  # a 0 stands for no value
    symbols = symbols[:: max(1, len(symbols) // sample_size(points))]
    if not len(symbols):
        return fit
    power = np.mean(np.abs(symbols) ** 2)
    dimensions = 1 + bool(symbols.imag.any())
    nearest = np.abs(points[1:] - points[0]).min()
    for _ in range(steps):
        metric = _log_likelihoods(symbols, points, fit)
        chance = np.exp(metric - metric.max(0))
        chance /= chance.sum(0)
        energy = np.abs(points) ** 2 @ chance.mean(1)
        gain = complex((points.real @ chance - 1j * (points.imag @ chance)) @ symbols)
        gain /= len(symbols) * energy
        least = abs(gain * nearest) ** 2 / (2 * _CLEANEST)
        fit = Fit(gain, float(max((power - abs(gain) ** 2 * energy) / dimensions, least)))
    return fit


def blind_fit(symbols: np.ndarray, constellation: Constellation) -> Fit:
    """The gain and the noise, with the least turn that the constellation's symmetry allows."""
    points, turns = constellation.points, constellation.symmetry
    symbols = symbols[symbols != 0]
    if not len(symbols):
        raise ValueError("Every symbol is 0. Check the file and its --sample-type.")
    size = math.sqrt(np.mean(np.abs(symbols) ** 2) / np.mean(np.abs(points) ** 2))
    angle = np.angle(np.mean((symbols / size) ** turns) / np.mean(points**turns)) / turns
    nearest = np.abs(points[1:] - points[0]).min()
    # The start is sharper than any SNR at which this constellation is used with these codes.
    start = Fit(complex(size * np.exp(1j * angle)), float((size * nearest) ** 2 / 32))
    return refine(symbols, points, start, 2 * _EM_STEPS)


def demap(symbols: np.ndarray, constellation: Constellation, fit: Fit) -> np.ndarray:
    """The exact `[symbols, bits]` LLRs. A symbol of 0 stands for no value."""
    (points, labels), pieces = constellation, []
    size = max(1, _METRICS_A_PIECE // len(points))
    for first in range(0, len(symbols), size):
        metric = _log_likelihoods(symbols[first : first + size], points, fit)
        chance = np.exp(metric - metric.max(0))
        zero, one = (np.maximum((bit == labels.T) @ chance, 1e-300) for bit in (0, 1))
        pieces.append((np.log(zero) - np.log(one)).T.astype(np.float32))
    return np.where((symbols == 0)[:, None], 0, np.concatenate(pieces))


class Orientation(NamedTuple):
    """What is undone before symbols are demapped, beside the gain."""

    degrees: float = 0.0
    mirrored: bool = False

    def __str__(self) -> str:
        return f"turned by {self.degrees:g}°" + " and mirrored" * self.mirrored


def orientations(constellation: Constellation) -> list[Orientation]:
    """All that a blind fit cannot tell apart, with the smallest turns first."""
    degrees = sorted(
        (
            (360 * x / constellation.symmetry + 179) % 360 - 179
            for x in range(constellation.symmetry)
        ),
        key=abs,
    )
    mirrors = (False,) if constellation.is_real else (False, True)
    return [Orientation(angle, mirrored) for angle in degrees for mirrored in mirrors]


def sample_of_symbols(recording: Recording, count: int, runs: int = 16) -> np.ndarray:
    """About `count` symbols from all over the recording."""
    if recording.symbols <= count:
        return recording.read(0, count).ravel()
    starts = np.linspace(0, recording.symbols - count // runs, runs).astype(int)
    return np.concatenate([recording.read(int(first), count // runs).ravel() for first in starts])


def as_llr_file(
    recording: Recording,
    constellation: Constellation,
    fit: Fit,
    orientation: Orientation,
    shape: Shape,
) -> FrameFile:
    """The LLRs of a recording's bits, in the order sent."""
    width = constellation.labels.shape[1]
    turn = np.exp(-1j * math.radians(orientation.degrees))

    def read(start: int, count: int) -> np.ndarray:
        symbols = recording.read(start // width, -(-(start + count) // width) - start // width)
        symbols = symbols.ravel() * turn / fit.gain
        plain = Fit(1, fit.variance / abs(fit.gain) ** 2)
        llr = demap(symbols.conj() if orientation.mirrored else symbols, constellation, plain)
        return llr.ravel()[start % width :][:count]

    return FrameFile(shape, recording.symbols * width, read)
