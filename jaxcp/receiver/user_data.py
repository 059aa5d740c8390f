"""Settling how a user's file of soft values is decoded: its layout, start, scale and schedule.

Where there is a choice, a piece of the file is decoded each way, and the most codewords win.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.capacity import estimate_ebn0, shannon_limit
from jaxcp.campaigns.shipped import default_schedule
from jaxcp.channels.models import make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.codes.coupled import CoupledCode
from jaxcp.decoding.decoder import Decoder
from jaxcp.fitting.gmi import best_gmi
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import FrameFile
from jaxcp.receiver.alignment import begins_at_its_start, likely_starts
from jaxcp.receiver.pieces import Pieces, checkable_blocks, decode_pieces, piece_size
from jaxcp.receiver.soft_values import Levels, gaussian_scale, sample_of, uncertain

# Further above the Shannon limit a fit meets almost no errors to learn from, while a schedule
# from here also decodes all that is cleaner.
_MOST_ABOVE_LIMIT_DB = 2.5
_HARD_ABOVE_LIMIT_DB = 3.0
_TOLERANCE = 1.25  # a scale nearer to 1 than this is no reason to doubt that LLRs are true
_PLAUSIBLE_MEDIAN = 0.5, 50  # of true LLRs
_ERRORS_TO_CALIBRATE = 200
_CONVINCING = 0.5  # with this share of a piece valid, no other reading is tried
_PLACES = 3  # in a file whose first piece does not decode, so many pieces are tried
_SEARCHED_BITS = 1 << 20
_SEARCHED_SPANS = 4  # frames, or spans of a coupled code's map, at least


class Reading(NamedTuple):
    """How a file is decoded."""

    source: FrameFile
    levels: Levels
    params: Params
    mid_stream: bool

    def llr(self, first: int, count: int) -> np.ndarray:
        return self.levels.llr(self.source.read(first, count))

    def decoded(self, decoder: Decoder, early_stop: bool) -> Iterator[Pieces]:
        options = {"early_stop": early_stop, "mid_stream": self.mid_stream}
        return decode_pieces(
            decoder, self.params, self.llr, self.source.frames, size=None, **options
        )


class Choices(NamedTuple):
    """What the user has settled. None leaves it open."""

    scale: float | None = None
    params: Params = None
    start: int | None = None
    mid_stream: bool | None = None
    early_stop: bool = True


class _Trial(NamedTuple):
    """A piece that was decoded one way."""

    source: FrameFile
    factor: float
    place: int  # its first frame
    share: float  # of those that could be valid
    margins: np.ndarray  # the valid frames' input LLRs, as they would be for bit 0


def _first_scale(rate: float, values: np.ndarray) -> tuple[float, bool]:
    """The scale that the values' distribution suggests, and whether they are hard decisions."""
    if not values.size:
        return 1.0, False
    limit = shannon_limit(rate)
    if (size := float(np.abs(values).max())) == np.abs(values).min():
        uncoded_ber = make_channel().uncoded_ber
        assert uncoded_ber is not None
        wrong = uncoded_ber(esn0_from_ebn0(limit + _HARD_ABOVE_LIMIT_DB, rate))
        return 1.0 if 2 <= size <= 10 else math.log((1 - wrong) / wrong) / size, True
    scale = gaussian_scale(values, 4 * rate * 10 ** (limit / 10))
    doubt = math.log(_TOLERANCE) + 6 / math.sqrt(values.size)
    return 1.0 if abs(math.log(scale)) < doubt else scale, False


@dataclass
class _Trials:
    """Decodes pieces of a file in the ways that are still open."""

    decoder: Decoder
    zero: Levels
    choices: Choices
    values: np.ndarray  # a sample, less the zero
    hard: bool
    size: int  # frames in a piece
    _schedules: dict[float, Params] = field(default_factory=dict)

    def _schedule(self, factor: float) -> Params:
        if self.choices.params is not None:
            return self.choices.params
        rate = self.decoder.code.rate
        limit = shannon_limit(rate)
        if self.hard:
            return default_schedule(self.decoder, limit + _HARD_ABOVE_LIMIT_DB, channel="bsc")
        estimate = estimate_ebn0(self.values * factor, rate) if self.values.size else math.inf
        ebn0_db = float(np.clip(estimate, limit + 1, limit + _MOST_ABOVE_LIMIT_DB))
        return default_schedule(self.decoder, ebn0_db)

    def reading(self, source: FrameFile, factor: float) -> Reading:
        if factor not in self._schedules:
            self._schedules[factor] = self._schedule(factor)
        levels = self.zero._replace(scale=self.zero.scale * factor)
        code = self.decoder.code
        mid_stream = bool(self.choices.mid_stream)
        if isinstance(code, CoupledCode) and self.choices.mid_stream is None:
            first_blocks = levels.llr(source.read(0, code.delays[1])).ravel()
            mid_stream = not begins_at_its_start(code, first_blocks)
        return Reading(source, levels, self._schedules[factor], mid_stream)

    def decode(self, source: FrameFile, factor: float, place: int = 0) -> _Trial:
        code = self.decoder.code
        part = source.starting_at(source.start + place * code.length)
        reading = self.reading(part, factor)
        total = min(part.frames, self.size)
        possible = total
        if isinstance(code, CoupledCode):
            total = min(part.frames, max(self.size, _SEARCHED_SPANS * (code.delays[1] + 1)))
            possible = len(checkable_blocks(code, total, reading.mid_stream))
        options = {"early_stop": self.choices.early_stop, "mid_stream": reading.mid_stream}
        pieces = list(
            decode_pieces(
                self.decoder, reading.params, reading.llr, total, size=self.size, **options
            )
        )
        output, valid = (np.concatenate([x[name] for x in pieces]) for name in ("llr", "valid"))
        margins = (reading.llr(0, total) * np.where(output < 0, -1, 1))[valid]
        # A stream that is too short to check gives no reason to read it otherwise.
        return _Trial(source, factor, place, valid.sum() / possible if possible else 1.0, margins)

    def at_other_starts(self, trial: _Trial) -> Iterator[_Trial]:
        code, source = self.decoder.code, trial.source
        span = code.length * (code.delays[1] + 1 if isinstance(code, CoupledCode) else 1)
        first = trial.place * code.length
        count = min(max(_SEARCHED_BITS, _SEARCHED_SPANS * span), source.values - first)
        llr = self.reading(source, trial.factor).levels.llr(source.read_values(first, count))
        for start in likely_starts(code, llr):
            if start:
                yield self.decode(source.starting_at(start), trial.factor, trial.place)


def _most_convincing(trials: Iterator[_Trial]) -> _Trial:
    """The first that convinces, or else the best; of equals, the first."""
    best = next(trials)
    while best.share < _CONVINCING and (trial := next(trials, None)):
        best = trial if trial.share > best.share else best
    return best


def _candidates(
    trials: _Trials, sources: list[FrameFile], factor: float, first: _Trial
) -> Iterator[_Trial]:
    """The readings that are worth a trial, with the plainest first."""
    last_place = max(sources[0].frames - trials.size - 1, 0)
    for place in dict.fromkeys(np.linspace(0, last_place, _PLACES).astype(int).tolist()):
        as_they_are = []
        for source in sources:
            known = source is first.source and not place
            as_they_are.append(first if known else trials.decode(source, factor, place))
            yield as_they_are[-1]
        for trial in as_they_are if trials.choices.start is None else ():
            yield from trials.at_other_starts(trial)


def _calibrated(trials: _Trials, best: _Trial) -> float:
    """Fading and QAM are not Gaussian. The frames that decode tell the scale on any channel."""
    low, high = _PLAUSIBLE_MEDIAN
    if low < np.median(np.abs(trials.values)) < high:
        unscaled = trials.decode(best.source, 1.0, best.place)
        best = unscaled if unscaled.share > best.share else best
    margins = uncertain(best.margins)
    if (margins < 0).sum() < _ERRORS_TO_CALIBRATE:
        return best.factor
    better = best.factor * float(best_gmi(margins)[1])
    near = [x for x in (1.0, best.factor) if abs(math.log(better / x)) < math.log(_TOLERANCE)]
    return near[0] if near else better


def settle_reading(
    decoder: Decoder, sources: list[FrameFile], zero: Levels, choices: Choices
) -> tuple[Reading, int | None]:
    """Choose what the user left open. `sources` are the layouts that the file could have.

    Returns also the number of the source that decoded, or None if none did.
    """
    if choices.start is not None:
        sources = [source.starting_at(choices.start) for source in sources]
        if sources[0].frames < 1:
            raise ValueError(f"No whole frame or block follows --start {choices.start}. Lower it.")
    values = uncertain(sample_of(sources[0]).astype(np.float64) - zero.offset) * abs(zero.scale)
    suggested, hard = _first_scale(decoder.code.rate, values)
    trials = _Trials(decoder, zero, choices, values, hard, piece_size(decoder, sources[0].frames))
    factor = suggested if choices.scale is None else choices.scale
    best = _most_convincing(_candidates(trials, sources, factor, trials.decode(sources[0], factor)))
    if choices.scale is None and factor != 1 and not hard:
        factor = _calibrated(trials, best)
    if choices.scale is None and factor != 1:
        warnings.warn(
            f"These are not true LLRs; multiplied them by {factor:.4g} (--scale).", stacklevel=2
        )
    chosen = [x.read_values is best.source.read_values for x in sources].index(True)
    return trials.reading(best.source, factor), chosen if best.share else None
