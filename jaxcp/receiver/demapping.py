"""From symbols of unknown gain and noise to LLRs."""

import math
from typing import NamedTuple

import numpy as np

from jaxcp.channels.constellations import gray_levels, psk8_points, qam_points
from jaxcp.channels.models import make_channel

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
    def width(self) -> int:
        return self.labels.shape[1]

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


def constellations_of(name: str, labels: str | None = None) -> dict[str, Constellation]:
    """Give a modulation under these `labels`, or else under each kind that it can have."""
    channel, kinds = make_channel(name), [labels.strip().lower()] if labels else ["gray", "3gpp"]
    if channel.name.startswith(("bsc", "rayleigh")):
        raise ValueError(f"{name} is no modulation. Use bpsk, qpsk, 8psk, pam4, qam16 or the like.")
    width, is_qam = channel.bits_per_symbol, channel.name.startswith(("qpsk", "qam"))
    if labels and kinds[0] not in ("gray", "3gpp")[: 1 + is_qam]:
        raise ValueError(f'{name} has no labels {labels!r}. Give labels="gray", or 3gpp for QAM.')
    if is_qam:  # both kinds are the same in QPSK
        return {x: Constellation(*qam_points(width, x)) for x in kinds[: width // 2]}
    points, bits = psk8_points() if channel.name.startswith("8psk") else gray_levels(width)
    return {"gray": Constellation(points.astype(complex), bits)}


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
