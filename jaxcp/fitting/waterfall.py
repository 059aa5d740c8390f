"""Fitting where frames are still hard.

Far down a curve, the frames that a fit sees are solved within a few steps. Its schedule would suit
them, and not the rare slow ones that make the errors. Those resemble the frames of the waterfall.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.backend.devices import is_traced
from jaxcp.channels.models import ignores_snr
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import Source
from jaxcp.fitting.population import HalfIteration, evolve
from jaxcp.fitting.supplies import Before, Drawing, Supply, wiring_of

# Frames are hard if their GMI lacks this share of the code's redundancy, for this share of the
# half iterations.
_HARD_LOSS, _HARD_STEPS = 1 / 16, 0.7
_FIRST_DB, _STRIDE_DB, _RANGE_DB, _RESOLUTION_DB = 3.2, 1.28, 40.0, 0.015
_CLOSE_RATIO = 3.0  # of two hardnesses, between which a straight line serves

OnPause = Callable[[], None] | None


def fitted_rows(
    stage: MessagePassing, before: Before, source: Source, supply: Supply, on_pause: OnPause
) -> HalfIteration:
    """Each half iteration's parameters and GMI, on the frames as they are supplied."""
    population = supply(stage, before)
    return evolve(stage, wiring_of(stage), source, population, measured=True, on_pause=on_pause)


def hardness(gmi: Any, rate: float) -> float:
    """Above 1 if the frames were hard, whose GMI after each half iteration is `gmi`."""
    losses = np.sort(1 - np.asarray(gmi))[::-1]  # a window's steps are not in order of age
    return float(losses[math.ceil(_HARD_STEPS * len(losses)) - 1]) / (_HARD_LOSS * (1 - rate))


def last_hard_point(hardness_at: Callable[[float], float]) -> float:
    """The Eb/N0 at which the hardness is 1; infinite if the Eb/N0 does not decide that."""
    found = {-math.inf: math.inf, math.inf: 0.0}
    low, high, ebn0_db = -math.inf, math.inf, _FIRST_DB
    while high - low > _RESOLUTION_DB and found[low] > _CLOSE_RATIO * found[high]:
        if abs(ebn0_db) > _RANGE_DB:
            return math.inf
        found[ebn0_db] = hardness_at(ebn0_db)
        low, high = (ebn0_db, high) if found[ebn0_db] > 1 else (low, ebn0_db)
        middle = low + _STRIDE_DB if high == math.inf else max(high - _STRIDE_DB, (low + high) / 2)
        ebn0_db = round(middle, 2)
    # The hardness falls about exponentially between the two.
    logarithms = np.log([max(found[high], 1e-9), found[low]])
    return round(float(np.interp(0, logarithms, [high, low])), 3)


@lru_cache(maxsize=1024)
def _probe(stage: MessagePassing, source: Source, drawing: Drawing) -> float:
    return hardness(fitted_rows(stage, Before(), source, drawing, None).gmi, stage.code.rate)


def _waterfall_of(
    stage: MessagePassing, source: Source, drawing: Drawing, on_pause: OnPause
) -> float:
    """It depends neither on the key of `drawing` nor on its Eb/N0."""

    def hardness_at(ebn0_db: float) -> float:
        if on_pause:
            on_pause()
        return _probe(stage, source, replace(drawing, key=0, ebn0_db=ebn0_db))

    return last_hard_point(hardness_at)


def rows_on_hard_frames(
    stage: MessagePassing, before: Before, source: Source, drawing: Drawing, on_pause: OnPause
) -> HalfIteration:
    """`fitted_rows`, from no higher than the waterfall.

    The scales that only make the output are still as large as the point itself allows, or they
    could not outvote a single loud error.
    """
    own = fitted_rows(stage, before, source, drawing, on_pause)
    traced = is_traced(own)
    has_a_choice = stage.half_iterations > 2 and not ignores_snr(drawing.channel)
    if not has_a_choice or (not traced and hardness(own.gmi, stage.code.rate) > 1):
        return own
    with jax.core.eval_context():  # the answer is needed now, even under a caller's `jit`
        limit = _waterfall_of(stage, source, drawing, on_pause)
    if not traced and drawing.ebn0_db <= limit:
        return own
    lowered = replace(drawing, ebn0_db=jnp.minimum(drawing.ebn0_db, limit) if traced else limit)
    hard = fitted_rows(stage, before, source, lowered, on_pause)
    if not stage.post.scaling:
        return hard
    output = stage.half_iterations - len(wiring_of(stage).parts)
    bolder = jax.tree.map(
        lambda x, y: jnp.asarray(x).at[output].max(y[output]), hard.params, own.params
    )
    return hard._replace(params=bolder)
