"""The carrier's frequency and phase, from symbols whose bits are unknown.

A constellation that falls on itself in so many `turns` has a line in the spectrum of that power.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy  # which loads `fft` only when it is used

from jaxcp.readers.arrays import Values

# By so many nats a frequency must beat noise, and beat no offset at all. What passes unseen costs
# about 0.02 dB in a frame of 8,000 symbols.
_CLEAR = 15.0
_PADDING = 4
_SYMBOLS_TO_SEARCH = 1 << 17
_BLOCK_POWER = 100.0  # of the line over the noise, in a block that gives one phase
_LEAST_BLOCK = 256
# In radians of the line: the most that a steady phase strays, and that one which is followed moves.
_STEADY, _JUMP = 0.5, 1.2

CUT_THERE = (
    "A bare code cannot show a half turn, so later bits could be inverted. Cut the recording "
    "there, and check each piece against bits that you know: it may need its own positive_means=."
)


def _line(symbols: np.ndarray, turns: int) -> np.ndarray:
    power = np.abs(symbols) ** 2
    return np.minimum(power, 4 * power.mean()) * np.exp(1j * turns * np.angle(symbols))


def ramp(frequency: float | np.ndarray, first: int, count: int) -> np.ndarray:
    """Give the `[count, frequencies]` factors that undo a frequency, from the symbol `first` on."""
    return np.exp(-2j * np.pi * frequency * np.arange(first, first + count)[:, None])


def frequency_of(symbols: np.ndarray, turns: int) -> float:
    """Estimate the cycles a symbol of one polarisation. It is 0 unless clearly not."""
    line = _line(symbols, turns).ravel()
    noise = np.mean(np.abs(line) ** 2) * len(line)
    if not noise:
        return 0.0
    size = scipy.fft.next_fast_len(_PADDING * len(line))
    spectrum = np.abs(scipy.fft.fft(line, size)) ** 2 / noise
    peak = int(spectrum.argmax())
    left, top, right = spectrum.take([peak - 1, peak, peak + 1], mode="wrap")
    unexplained = max(1 - top / line.size, 0.01)
    if top < math.log(size) + _CLEAR or top - spectrum[0] < _CLEAR * unexplained:
        return 0.0
    place = peak + (left - right) / (2 * (left - 2 * top + right))
    return float(((place / size + 0.5) % 1 - 0.5) / turns)


def follow(symbols: Values, turns: int) -> tuple[Values, float, bool]:
    """Undo the turning of a bare code's carrier. Give also its frequency, and whether it moves."""
    first = max(symbols.size - _SYMBOLS_TO_SEARCH, 0) // 2
    middle = symbols.read(first, _SYMBOLS_TO_SEARCH)
    frequency = frequency_of(middle, turns)

    def undone(drift: Callable[[np.ndarray], np.ndarray]) -> Values:
        def take(first: int, count: int) -> np.ndarray:
            turn = np.exp(-1j * drift(np.arange(first, first + count)))[:, None]
            return symbols.take(first, count) * ramp(frequency, first, count) * turn

        return Values(symbols.size, take)

    level = undone(np.zeros_like) if frequency else symbols
    line = _line(level.read(first, _SYMBOLS_TO_SEARCH), turns)
    parts = [abs(x.mean()) ** 2 for x in np.array_split(line, max(1, len(line) // 4096))]
    needed = _BLOCK_POWER * np.mean(np.abs(line) ** 2) / max(np.mean(parts), 1e-300)
    blocks = max(1, int(symbols.size // max(needed, _LEAST_BLOCK)))
    edges = np.linspace(0, symbols.size, blocks + 1).astype(int)
    sums = np.array(
        [_line(level.read(a, b - a), turns).sum() for a, b in itertools.pairwise(edges)]
    )
    phases = np.unwrap(np.angle(sums))
    lost = np.r_[np.abs(np.diff(phases)) > _JUMP, False] | (abs(sums) < np.median(abs(sums)) / 3)
    if lost.any() and abs(frequency) * symbols.size < 1 / 8:  # far from a half turn in all
        return symbols, 0.0, False
    if lost.any():
        raise ValueError(
            f"The carrier turns by {frequency:.3g} cycles a symbol, and its phase is lost near the "
            f"symbol {edges[lost.argmax() + 1]}. {CUT_THERE}"
        )
    if np.abs(phases - np.median(phases)).max() < _STEADY:
        return level, frequency, bool(frequency)
    centres, drift = (edges[1:] + edges[:-1]) / 2, (phases - phases[0]) / turns
    return undone(lambda at: np.interp(at, centres, drift)), frequency, True
