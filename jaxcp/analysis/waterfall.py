"""The point at which a decoder's frames begin to be solved."""

from functools import lru_cache

from jaxcp.analysis.capacity import shannon_limit
from jaxcp.channels.models import Channel
from jaxcp.decoding.chain import AnyDecoder, stages_of
from jaxcp.fitting.fit import fit_gmi
from jaxcp.fitting.population import HalfIteration

_LOSS = 2e-3  # bits a bit, after the last half iteration; that is a BER of about 5e-4
_STEPS_DB = (0.64, 0.32, 0.16, 0.08, 0.04, 0.02, 0.01)
_RANGE_DB = 20


@lru_cache(maxsize=32)
def waterfall_of(decoder: AnyDecoder, channel: Channel) -> float:
    """The highest Eb/N0, to 0.01 dB, at which a fit still has failing frames to learn from.

    Higher up, the frames that a fit sees are solved early, and its schedule suits them and not the
    rare ones that decide the error rate. A chain is judged by its first stage that is fitted.
    """
    stage = next(each for each in stages_of(decoder) if not each.fixed)

    def fails(ebn0_db: float) -> bool:
        rows: list[HalfIteration] = []
        fit_gmi(0, stage, ebn0_db, channel=channel, on_step=rows.append)
        return bool(rows) and 1 - rows[-1].gmi > _LOSS

    low = limit = round(shannon_limit(decoder.code.rate, channel), 1)
    while low < limit + _RANGE_DB and fails(low + 2 * _STEPS_DB[0]):
        low += 2 * _STEPS_DB[0]
    for step in _STEPS_DB:
        low += step * fails(low + step)
    return round(low, 2)
