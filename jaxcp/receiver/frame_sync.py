"""Finding a link's frames in a recording, and how its polarisations lie.

A marker is scored by its *surprise*: minus the logarithm of the chance that noise matches it as
well. The surprises of polarisations add up, and so do those of markers a frame apart.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcp.links.base import Link
from jaxcp.readers.arrays import Values

_SYMBOLS_A_PIECE = 1 << 17
_BEST_MATCH = 0.99  # of a marker's energy; it keeps the surprise of a clean recording finite
_LEAST_SURPRISE = 10.0  # of one marker, in each polarisation, to be looked at
_COST_A_MARKER = 4.0  # what each marker of a run must pay, for the orientations that were tried
_FALSE_ALARM = 1e-3  # the chance that a recording of noise is said to hold a frame
_LEAST_SHARE = 0.6  # of the best run's mean surprise; other known symbols resemble a marker too
_MOST_MISSED = 1  # markers in a row, within a run


class Polarity(NamedTuple):
    """For each polarisation that was sent: where it was recorded, and whether it is mirrored."""

    order: tuple[int, ...]
    mirrored: tuple[bool, ...]

    def undo(self, symbols: np.ndarray) -> np.ndarray:
        ordered = symbols[:, list(self.order)]
        return np.where(self.mirrored, ordered.conj(), ordered)


class Run(NamedTuple):
    """Frames that follow each other without a gap. The last may be cut short by `end`."""

    starts: range  # the first symbol of each
    polarity: Polarity
    begin: int  # the symbols from here to `end` belong to no other run
    end: int


def _polarities(count: int) -> list[Polarity]:
    orders = itertools.permutations(range(count))
    mirrors = (False, True)
    return [Polarity(x, y) for x in orders for y in itertools.product(mirrors, repeat=count)]


def _surprise(recorded: np.ndarray, marker: np.ndarray) -> np.ndarray:
    """At each place of one polarisation. The match with noise has a beta distribution."""
    energy = np.convolve(np.abs(recorded) ** 2, np.ones(len(marker)), "valid")
    match = np.abs(np.correlate(recorded, marker, "valid")) ** 2 / np.vdot(marker, marker).real
    share = np.divide(match, energy, out=np.zeros_like(match), where=energy > 0)
    return -(len(marker) - 1) * np.log1p(-np.minimum(share, _BEST_MATCH))


def _markers(link: Link, recording: Values) -> Iterator[tuple[int, np.ndarray]]:
    """The start of each frame that may be there, with the surprise for each polarity."""
    marker, count = link.known[link.marker], link.polarisations
    for first in range(0, recording.size - len(marker) + 1, _SYMBOLS_A_PIECE):
        symbols = recording.read(first, _SYMBOLS_A_PIECE + len(marker) - 1)
        each = {
            (sent, recorded, mirrored): _surprise(
                symbols[:, recorded], marker[:, sent].conj() if mirrored else marker[:, sent]
            )
            for sent, recorded, mirrored in itertools.product(range(count), range(count), (0, 1))
        }
        totals = np.array(
            [
                sum(each[sent, *way] for sent, way in enumerate(zip(*polarity, strict=True)))
                for polarity in _polarities(count)
            ]
        )
        for place in np.flatnonzero(totals.max(0) > _LEAST_SURPRISE * count):
            yield first + int(place) - link.marker.start, totals[:, place].copy()


class _Chain(NamedTuple):
    """Markers that lie whole frames apart, in one polarity."""

    first: int
    last: int
    polarity: int
    count: int  # type: ignore[assignment]
    surprise: float


def _chains(link: Link, recording: Values) -> list[_Chain]:
    """Those that noise would hardly give. Only the open ones are held, so memory stays flat."""
    period = link.frame_symbols
    growing = dict[tuple[int, int], _Chain]()
    kept = []
    needed = math.log(recording.size * 2**link.polarisations / _FALSE_ALARM)

    def close(keys: list[tuple[int, int]]) -> None:
        for chain in map(growing.pop, keys):
            if chain.surprise - _COST_A_MARKER * (chain.count * link.polarisations - 1) > needed:
                kept.append(chain)

    for start, surprises in _markers(link, recording):
        close([key for key, x in growing.items() if start - x.last > (_MOST_MISSED + 1) * period])
        polarity = int(surprises.argmax())
        chain = growing.get((start % period, polarity), _Chain(start, start, polarity, 0, 0.0))
        growing[start % period, polarity] = chain._replace(
            last=start, count=chain.count + 1, surprise=chain.surprise + surprises[polarity]
        )
    close(list(growing))
    return kept


def find_runs(link: Link, recording: Values) -> list[Run]:
    """The runs of frames in a recording, in the order of time."""
    chains = sorted(_chains(link, recording), key=lambda x: -x.surprise)
    period = link.frame_symbols
    chosen: list[_Chain] = []
    for chain in chains:
        weak = chain.surprise / chain.count < _LEAST_SHARE * chains[0].surprise / chains[0].count
        # Several markers in a row are no chance, however much noisier than the best they are.
        if weak and any(
            chain.first < x.last + period and x.first - period < chain.last for x in chosen
        ):
            continue
        if not any(chain.first <= x.last and x.first <= chain.last for x in chosen):
            chosen.append(chain)
    chosen.sort()
    begins = [0, *(chain.last + period for chain in chosen)]
    ends = [*(chain.first for chain in chosen[1:]), recording.size]
    return [
        Run(
            starts=range(chain.first, chain.last + 1, period),
            polarity=_polarities(link.polarisations)[chain.polarity],
            begin=max(0, min(begin, chain.first)),
            end=end,
        )
        for chain, begin, end in zip(chosen, begins, ends, strict=False)
    ]
