"""Settling how a user's file of soft values is decoded."""

import math
import warnings
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.capacity import estimate_ebn0, shannon_limit
from jaxcp.campaigns.shipped import default_schedule
from jaxcp.channels.models import make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.decoding.chain import AnyDecoder
from jaxcp.fitting.gmi import best_gmi
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import FrameFile
from jaxcp.receiver.pieces import Pieces, decode_pieces
from jaxcp.receiver.soft_values import Levels, gaussian_scale, sample_of, uncertain

# Further above the Shannon limit a fit meets almost no errors to learn from, while a schedule
# from here also decodes all that is cleaner.
_MOST_ABOVE_LIMIT_DB = 2.5
_HARD_ABOVE_LIMIT_DB = 3.0
_TOLERANCE = 1.25  # a scale nearer to 1 than this is no reason to doubt that LLRs are true
_ERRORS_TO_CALIBRATE = 200


class Reading(NamedTuple):
    """How a file is decoded."""

    source: FrameFile
    levels: Levels
    params: Params

    def decoded(self, decoder: AnyDecoder, early_stop: bool) -> Iterator[Pieces]:
        def read(first: int, count: int) -> np.ndarray:
            return self.levels.llr(self.source.read(first, count))

        return decode_pieces(decoder, self.params, read, self.source.frames, early_stop)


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


def settle_reading(
    decoder: AnyDecoder,
    sources: list[FrameFile],
    zero: Levels,
    scale: float | None,
    params: Params,
    early_stop: bool,
) -> tuple[Reading, bool]:
    """Choose what the user left open: the frames' axis, the scale and the schedule.

    Where there is a choice, the first piece is decoded each way, and the most codewords win.
    Returns also whether that told the sources apart.
    """
    rate, limit = decoder.code.rate, shannon_limit(decoder.code.rate)
    values = uncertain(sample_of(sources[0]).astype(np.float64) - zero.offset) * abs(zero.scale)
    suggested, hard = _first_scale(rate, values)

    @cache
    def schedule(factor: float) -> Params:
        if params is not None:
            return params
        if hard:
            return default_schedule(decoder, limit + _HARD_ABOVE_LIMIT_DB, channel="bsc")
        estimate = estimate_ebn0(values * factor, rate) if values.size else math.inf
        return default_schedule(
            decoder, float(np.clip(estimate, limit + 1, limit + _MOST_ABOVE_LIMIT_DB))
        )

    def reading(source: FrameFile, factor: float) -> Reading:
        return Reading(source, zero._replace(scale=zero.scale * factor), schedule(factor))

    def codewords(source: FrameFile, factor: float) -> int:
        return int(next(reading(source, factor).decoded(decoder, early_stop))["valid"].sum())

    factor = suggested if scale is None else scale
    found = [codewords(source, factor) for source in sources] if len(sources) > 1 else [1]
    source, told = sources[found.index(max(found))], found.count(max(found)) == 1
    if scale is None and factor != 1 and not hard:
        # Fading and QAM are not Gaussian. The frames that decode tell the scale on any channel.
        plausible = 0.5 < np.median(np.abs(values)) < 50
        if plausible and codewords(source, 1.0) > codewords(source, factor):
            factor = 1.0
        trial = next(reading(source, factor).decoded(decoder, early_stop))
        llr = reading(source, factor).levels.llr(source.read(0, len(trial["valid"])))
        margins = uncertain((llr * np.where(trial["llr"] < 0, -1, 1))[trial["valid"]])
        if (margins < 0).sum() >= _ERRORS_TO_CALIBRATE:
            better = factor * float(best_gmi(margins)[1])
            near = [x for x in (1.0, factor) if abs(math.log(better / x)) < math.log(_TOLERANCE)]
            factor = near[0] if near else better
    if scale is None and factor != 1:
        warnings.warn(
            f"These are not true LLRs; multiplied them by {factor:.4g} (--scale).", stacklevel=2
        )
    return reading(source, factor), told
