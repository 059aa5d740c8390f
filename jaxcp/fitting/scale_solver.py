"""Maximising the GMI over parameters that each scale bits of their own, by Halley's method.

The objective is concave, and separates into one problem for each scale. It is a log-likelihood,
so its curvature tells how well the data fix a scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcp.backend.forms import fenced
from jaxcp.backend.reductions import sum_all
from jaxcp.backend.rough import rough_exp
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import Observed, keeping_nan
from jaxcp.fitting.population import greedy_messages, objective_base
from jaxcp.postprocessing.base import Params, structure_of

MAX_SCALE = 16.0
# Without errors the GMI grows for ever with the scale, and with few it is mostly noise. Past this
# uncertainty the last scale is kept, since it will meet the frames that are still wrong.
_MOST_UNCERTAINTY = 0.07
_LEAPING = 0.2, 4  # that uncertainty, and the most times the last scale that it is relative to
# Kept for good, though, a small v could never outvote a channel value that is far wrong, and
# single wrong bits would form a floor. So once all is solved, the mean |v| climbs gently.
_RISE = 0.5
_DECISIVE = 8.0
# While errors abound, a quarter of each word gives this uncertainty or less.
_AMPLE = 0.01
_MAX_STEPS = 30

Scales = Float[Array, " scales"]


class _Search(NamedTuple):
    scales: Scales
    low: Scales
    high: Scales
    founded: Bool[Array, " scales"]
    whole: Array  # whether all of each word is needed
    done: Array
    step: Array


@fenced
def _slopes(stage: MessagePassing, like: Params, observed: Observed) -> list[Array]:
    """What each scale multiplies, as it would be for bit 0. A quantiser's rounding is left out."""
    leaves = [jnp.zeros_like(x) for x in jax.tree.leaves(like)]
    structure = structure_of(like)

    def messages(*scales: Array) -> Array:
        return greedy_messages(stage, structure.unflatten(scales), observed)

    units = np.eye(len(leaves), dtype=np.float32)
    return [observed.sent * jax.jvp(messages, leaves, list(unit))[1] for unit in units]


@fenced
def _doubt(margin: Array) -> Array:
    return keeping_nan(1 / (1 + rough_exp(jnp.clip(margin, -80, 80))), margin)


def _derivatives(stage: MessagePassing, like: Params, scales: Scales, observed: Observed) -> Array:
    """For each scale: the objective's slope, its curvature, and how fast that falls."""
    slopes = _slopes(stage, like, observed)
    base = objective_base(stage, observed.soft)
    margin = observed.sent * base + sum(s * w for s, w in zip(scales, slopes, strict=True))
    doubt = _doubt(keeping_nan(margin, observed.soft.l_in))
    terms = doubt, doubt * (1 - doubt), doubt * (1 - doubt) * (1 - 2 * doubt)
    return jnp.array([[sum_all(t * w**k) for w in slopes] for k, t in enumerate(terms, 1)])


def _sizes(stage: MessagePassing, like: Params, observed: Observed) -> Array:
    """For each scale: the sum of the magnitudes that it multiplies, and how many are not 0."""
    sizes = [jnp.abs(w) for w in _slopes(stage, like, observed)]
    return jnp.array([[sum_all(x) for x in sizes], [sum_all(jnp.sign(x)) for x in sizes]])


def _total(
    function: Callable[[Observed], Array], observed: Observed, enough: Callable[[Array], Any]
) -> tuple[Array, Array]:
    """The sum over the first quarter of each word if that is `enough`, or else over the whole;
    and which of the two it is."""
    blocks, length = observed.sent.shape[:2]
    rows = max(1, length // 4)
    strips = -(-length // rows)

    def strip(index: Array) -> Array:
        first = index // blocks * rows

        def cut(x: Array) -> Array:
            start, size = (first, rows) if x.shape[1] == length else (np.int32(0), x.shape[1])
            at = (index % blocks, start, *[np.int32(0)] * 2)
            return lax.dynamic_slice(x, at, (1, size, *x.shape[2:]))[0]

        own = jax.tree.map(cut, observed)
        # The last strip overlaps the one before.
        fresh = jnp.arange(rows)[:, None, None] >= first + rows - length
        return function(own._replace(sent=jnp.where(fresh, own.sent, 0).astype(jnp.float32)))

    zero = jnp.zeros(jax.eval_shape(strip, np.int32(0)).shape, jnp.float32)

    def goes_on(state: tuple[Array, Array]) -> Array:
        index, sums = state
        return (index < strips * blocks) & ~((index == blocks) & enough(sums))

    count, sums = lax.while_loop(
        goes_on, lambda x: (x[0] + 1, x[1] + strip(x[0])), (jnp.int32(0), zero)
    )
    return sums, count > blocks


def _within(uncertainty: float, scales: Scales, curvature: Scales) -> Array:
    """Whether the standard error is that small; above a scale of 1, relative to it."""
    return curvature * (uncertainty * jnp.maximum(scales, 1)) ** 2 >= 1


def _maximize(
    derivatives: Callable[..., tuple[Array, Array]], start: Scales, leaps: bool
) -> _Search:
    most, reach = _LEAPING if leaps else (_MOST_UNCERTAINTY, 1)

    def improve(search: _Search) -> _Search:
        scales, low, high, *_, step = search

        def enough(sums: Array) -> Array:
            ample = (_within(_AMPLE, start, sums[1]) | (sums[1] == 0)).all()
            return jnp.where(step == 0, ample, ~search.whole)

        (slope, curvature, fall), whole = derivatives(scales, enough)
        founded = _within(most, jnp.minimum(reach * start, scales), curvature)
        runaway = ~founded & (slope >= 0)
        low = jnp.where(slope > 0, scales, low)
        high = jnp.where(slope > 0, high, scales)
        newton = slope / jnp.maximum(curvature, 1e-12)
        bend = newton * fall / jnp.maximum(2 * curvature, 1e-12)
        halley = scales + newton / (1 - jnp.minimum(bend, 0.5))
        inside = (low <= halley) & (halley <= high)
        # Halley's error is about its step times the square of the bend.
        close = (jnp.abs(bend) < 0.2) & (jnp.abs(newton) < 0.3 * scales)
        broken = jnp.isnan(slope)
        done = (jnp.where(inside, close, high - low < 1e-3) | runaway).all() | broken.any()
        moved = jnp.where(runaway, scales, jnp.where(inside, halley, (low + high) / 2))
        moved = keeping_nan(moved, slope)
        return _Search(moved, low, high, founded | broken, whole, done, step + 1)

    no = jnp.array(False)
    first = _Search(start, 0 * start, 0 * start + MAX_SCALE, start < -np.inf, no, no, jnp.int32(0))
    return lax.while_loop(lambda s: ~s.done & (s.step < _MAX_STEPS), improve, first)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ScaleSolver:
    """The scales of the largest GMI; the previous ones stand in where too little is wrong.

    `leaps` is for steps so few that a scale may be several times the one before.
    """

    leaps: bool = False
    solves: ClassVar[bool] = True

    def choose(
        self, stage: MessagePassing, row: Array, previous: Params, observed: Observed
    ) -> Params:
        observed = lax.stop_gradient(observed)
        held = jnp.stack(jax.tree.leaves(previous))

        def derivatives(scales: Scales, enough: Callable[[Array], Array]) -> tuple[Array, Array]:
            return _total(lambda own: _derivatives(stage, previous, scales, own), observed, enough)

        def risen() -> Scales:
            (size, present), _ = _total(partial(_sizes, stage, previous), observed, lambda _: True)
            mean = jnp.where(present > 0, size / jnp.maximum(present, 1), np.inf)
            most = jnp.minimum(_DECISIVE / mean, MAX_SCALE)
            return jnp.maximum(held, jnp.minimum(held + _RISE / mean, most))

        found = _maximize(derivatives, held, self.leaps)
        kept = lax.cond(found.founded.any(), lambda: held, risen)
        return structure_of(previous).unflatten(jnp.where(found.founded, found.scales, kept))
