"""From a bare code's symbols to LLRs: their carrier, gain, noise, orientation and labels."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxcp.readers.arrays import Values
from jaxcp.receiver import carrier
from jaxcp.receiver.choices import Choice, Probe, find_probe, rank
from jaxcp.receiver.demapping import Constellation, Fit, blind_fit, demap, sample_size
from jaxcp.receiver.evidence import Grid, clearness
from jaxcp.receiver.scales import upper_size

_SPIKE = 2.5  # times the upper size of the symbols
_LEAST_OFFSET = 0.1  # of their size
_PLACES = 16  # at which the orientation is checked


class Way(NamedTuple):
    """One way to demap symbols."""

    symbols: Values  # less their offset, and with a steady carrier
    offset: complex
    frequency: float
    moves: bool  # whether the carrier's phase had to be followed
    fit: Fit  # whose gain includes the turn
    mirrored: bool
    labels: str
    constellation: Constellation

    @property
    def turn(self) -> int:
        return round(float(np.angle(self.fit.gain, deg=True)))

    def __str__(self) -> str:
        labels = f", with {self.labels} labels" * (self.labels != "gray")
        return f"turned by {self.turn}°" + " and mirrored" * self.mirrored + labels

    def llr(self) -> Values:
        """Give the LLRs of the bits, in the order sent."""
        width, (gain, variance) = self.constellation.width, self.fit

        def take(start: int, count: int) -> np.ndarray:
            first = start // width
            symbols = self.symbols.read(first, -(-(start + count) // width) - first).ravel() / gain
            symbols = symbols.conj() if self.mirrored else symbols
            llr = demap(symbols, self.constellation, Fit(1, variance / abs(gain) ** 2))
            return llr.ravel()[start % width :][:count]

        return Values(self.symbols.size * width, take)


def _centred(symbols: Values, offset: complex, count: int) -> Values:
    """Take the offset away, and erase spikes. A symbol of 0 stands for no value."""
    sample = symbols.sample(count)
    limit = _SPIKE * upper_size((sample[sample != 0] - offset) / abs(sample).max()).item()
    limit *= abs(sample).max()
    return symbols.mapped(lambda x: np.where((x != 0) & (abs(x - offset) <= limit), x - offset, 0))


def _ways(symbols: Values, constellations: dict[str, Constellation], offset: complex) -> list[Way]:
    """Give all that a blind fit cannot tell apart, with the smallest turns first."""
    shape = next(iter(constellations.values()))
    count, turns = sample_size(shape.points), shape.symmetry
    symbols, frequency, moves = _centred(symbols, offset, count), 0.0, False
    if symbols.sample(count).imag.any():
        symbols, frequency, moves = carrier.follow(symbols, turns)
    fit = blind_fit(symbols.sample(count).ravel(), shape)
    steps = sorted(range(turns), key=lambda step: min(step, turns - step))
    fits = [Fit(fit.gain * np.exp(2j * np.pi * step / turns), fit.variance) for step in steps]
    return [
        Way(symbols, offset, frequency, moves, each, mirrored, labels, constellation)
        for labels, constellation in constellations.items()
        for each in fits
        for mirrored in (False, True)[: 1 if shape.is_real else 2]
    ]


def choose_way(
    symbols: Values,
    constellations: dict[str, Constellation],
    grid: Grid,
    turn: float | None,
    mirrored: bool | None,
    start: int | None,
) -> tuple[Way, list[Way], Probe, list[Choice]]:
    """Settle how symbols are demapped. Give also the ways that differ from it in their turn."""
    sample = symbols.sample(1 << 16)
    if not (sample := sample[sample != 0]).size:
        raise ValueError("Every symbol is 0. Check the file and its sample_type=.")
    centre = complex(np.mean(sample))
    spread = np.median(np.abs(sample - centre))
    is_off = spread and abs(centre) > spread * max(_LEAST_OFFSET, 3 / math.sqrt(sample.size))
    every = [
        x
        for offset in [0, centre][: 1 + bool(is_off)]
        for x in _ways(symbols, constellations, offset)
    ]
    ways = [x for x in every if mirrored in (None, x.mirrored)] or every
    if turn is not None:
        reach = 180 / ways[0].constellation.symmetry + 1
        ways = [x for x in ways if abs((x.turn - turn + 180) % 360 - 180) <= reach]
    rivals = [way.llr() for way in ways]
    probe = find_probe(grid, rivals, start)
    ranking = rank(probe, rivals)
    way = ways[ranking.chosen]
    if ranking.tied:
        doubt = (
            f"The code fits these symbols {way} about as well as {ways[ranking.tied[0]]}. Give "
            "their turn= in degrees, whether they are mirrored= and their labels=."
        )
        if ranking.chosen:
            raise ValueError(doubt)
        warnings.warn(f"{doubt} Took the first.", stacklevel=2)
    esn0_db = way.fit.esn0_db(way.constellation.points)
    follows = (
        f"turns by {way.frequency:.3g} cycles a symbol, and was followed"
        if way.moves
        else "is steady"
    )
    warnings.warn(
        f"The symbols have the gain {abs(way.fit.gain):.4g} and noise at an Es/N0 of {esn0_db:.1f} "
        f"dB, and are {way}. Their carrier {follows}. A bare code may not show a further "
        "half turn; where bits come out inverted, that is why (positive_means=).",
        stacklevel=2,
    )
    choices = [
        Choice("gain", abs(way.fit.gain), "The most likely for the symbols"),
        Choice("esn0_db", esn0_db, "The most likely for the symbols"),
        Choice("carrier", way.frequency, f"By their spectrum, it {follows}"),
        *(
            Choice(name, getattr(way, name), ranking.evidence)
            for name in ("turn", "mirrored", "labels")
        ),
        Choice("centre", (way.offset.real, way.offset.imag), ranking.evidence),
    ]
    turned = [x for x in every if x[1:4] + x[5:7] == way[1:4] + way[5:7] and x is not way]
    return way, turned, probe, choices


def require_one_turn(way: Way, others: list[Way], grid: Grid, runs: list[range]) -> None:
    """Refuse symbols whose turn may change unseen: a half turn gives valid, inverted frames."""
    width, llr = way.constellation.width, way.llr()
    if way.moves and len(runs) > 1:
        raise ValueError(
            f"The carrier turns, and a gap near the symbol {runs[1][0] // width} hides how "
            f"far. {carrier.CUT_THERE}"
        )
    frames = int(np.clip(sum(map(len, runs)) // _PLACES, grid.frames_for(32), grid.window))
    places = [(start, run.stop) for run in runs for start in run[:: max(1, len(run) // _PLACES)]]
    for start, stop in places[:: max(1, len(places) // _PLACES)]:
        count = min(grid.values_for(frames), stop + grid.code.length - 1 - start)
        if grid.holds(part := llr.read(start, count), 0):
            continue
        own = grid.evidence(part, 0)
        for other in others:
            if clearness(grid.evidence(other.llr().read(start, count), 0) - own) >= 1:
                raise ValueError(
                    f"The carrier's phase turns or slips: near the symbol {start // width} the "
                    f"symbols are {other}, and elsewhere {way}. {carrier.CUT_THERE}"
                )
