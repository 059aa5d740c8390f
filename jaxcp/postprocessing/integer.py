"""Messages from additions, minima and two tables, as docs/integer-decoders.md specifies them."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import stored
from jaxcp.backend.indexing import look_up
from jaxcp.backend.primitives import narrow
from jaxcp.backend.reductions import BEYOND, reduce_first
from jaxcp.components.base import SoftOutput
from jaxcp.components.integer import largest, saturated
from jaxcp.postprocessing.base import Params

STEP_GRID = 64  # a step is a whole number of such parts of an LLR,
STEP_RANGE = 8, 256  # within these limits
_FINE = 256  # the tables count in such parts of an LLR
_DOUBTS = 32  # entries
_LN_2 = round(_FINE * math.log(2))
_REACH = 14  # quarters of an LLR within which two metrics are close
_MOST_REACH = _REACH * STEP_GRID // STEP_RANGE[0]  # in quarter steps
_SPAN_OF_SUMS = 16  # twice a difference of two metrics in quarter steps, over the largest metric
_MOST_EXPECTED, _RANGES = (1 << 13) - 1, 48

# From a product and half of its divisor to what is added before the shift.
ROUNDINGS: dict[str, Callable[[Array, int], Any]] = {
    "nearest": lambda x, half: half + (x >> 31),
    "even": lambda x, half: half - (x & 2 * half == 0),
    "up": lambda x, half: half,
    "zero": lambda x, half: x >> 31 & 2 * half - 1,
    "floor": lambda x, half: 0,
}


class Arithmetic(NamedTuple):
    """The widths in bits, and how a product with a coefficient is rounded."""

    channel_bits: int
    message_bits: int
    input_bits: int
    metric_bits: int
    fraction_bits: int
    rounding: str

    def message(self, product: Array, more_bits: int = 0) -> Array:
        """From a coefficient's numerator times a value with `more_bits` below its point."""
        shift = self.fraction_bits + more_bits
        offset = ROUNDINGS[self.rounding](product, 1 << shift - 1)
        message = saturated(product + offset >> shift, self.message_bits)
        # Early stop reads it twice, and storing it narrow is cheaper than working it out again.
        return stored(narrow(message, largest(self.message_bits))).astype(jnp.int32)


@cache
def doubt_tables() -> np.ndarray:
    """`[parts of a step, sizes]`: the table F, of ln(1 + exp(-LLR))."""
    llrs = np.outer(np.arange(STEP_RANGE[1] + 1), np.arange(_DOUBTS)) / STEP_GRID
    return np.round(_FINE * np.log1p(np.exp(-llrs))).astype(np.int32)


@cache
def miss_table(radius: int) -> np.ndarray:
    """The table G, of -ln P(more than t errors), in the middle of each `_range_of` their mean."""
    from scipy import special

    index = np.arange(_RANGES)
    shift = np.maximum(index // 4 - 1, 0)
    middle = (index - 4 * shift + 0.5) * 2.0**shift / _FINE
    chance = np.maximum(special.gammainc(radius + 1, middle), 1e-100)
    return np.round(-_FINE * np.log(chance)).astype(np.int32)


def _range_of(value: Array) -> Array:
    """Four ranges to the octave, from the place of the leading one and the two bits after it."""
    shift = jnp.maximum(29 - lax.clz(value), 0)
    return 4 * shift + (value >> shift)


def step_constants(parts: Array) -> dict[str, Array]:
    """What hardware would hold for a step of so many parts."""
    doubts = jnp.asarray(doubt_tables().astype(np.uint8))[parts]

    def in_steps(llr: int) -> Array:
        return (2 * llr * STEP_GRID + parts) // (2 * parts)

    return {"doubts": doubts, "reciprocal": in_steps(_FINE), "reach": in_steps(_REACH)}


def _doubt(size: Array, table: Array) -> Array:
    """F of each size. Selections among the table's bytes are vectorised, as a gather is not."""
    entries, bit, index = list(table), 1, jnp.minimum(size, _DOUBTS).astype(jnp.uint8)
    while len(entries) > 1:
        pairs = zip(entries[::2], entries[1::2], strict=True)
        entries, bit = [jnp.where(index & bit != 0, odd, even) for even, odd in pairs], 2 * bit
    return stored(jnp.where(index < _DOUBTS, entries[0], 0)).astype(jnp.int32)


def _unlisted(theta: Params, soft: SoftOutput, size: Array, radii: tuple[int, ...]) -> Array:
    """Q in quarter steps: one metric for all the unlisted codewords. `soft` is `[n, words]`."""
    doubt = partial(_doubt, table=theta["doubts"])
    total = reduce_first(doubt(size), np.int32(0), lax.add)[None]
    expected = total - doubt(soft.features["weakest"]).sum(0, keepdims=True, dtype=jnp.int32)
    row = jnp.where(soft.features["radius"] == radii[0], 0, _RANGES)  # rows and columns may differ
    tables = np.concatenate([miss_table(radius) for radius in radii])
    missed = look_up(tables, row + _range_of(jnp.minimum(expected, _MOST_EXPECTED)))
    exponent = soft.features["checks"] * _LN_2 + missed - total
    return exponent * theta["reciprocal"] + (1 << 13) >> 14


def list_rule(
    theta: Params, soft: SoftOutput, *, arithmetic: Arithmetic, radii: tuple[int, ...]
) -> Array:
    """Pyndiah's soft output with one more competitor, for the codewords that are not listed."""
    most = (1 << arithmetic.metric_bits) - 1
    l_in = narrow(soft.l_in, largest(arithmetic.input_bits))
    # A metric that is `far` counts for nothing, as `BEYOND` would, but fits in fewer bytes.
    far = most + largest(arithmetic.input_bits) + _MOST_REACH
    fitted = partial(narrow, most=_SPAN_OF_SUMS * far)
    unlisted = _unlisted(theta, soft, jnp.abs(l_in), radii)
    unlisted = stored(fitted(jnp.clip(unlisted, -4 * most, 4 * most)))

    def with_unlisted(metric: Array) -> Array:
        """Two metrics that lie close together count for more than the lesser alone."""
        closeness = jnp.maximum(fitted(theta["reach"]) - jnp.abs(unlisted - 4 * metric), 0)
        return jnp.minimum(unlisted, 4 * metric) - (closeness >> 2)

    best = stored(jnp.minimum(fitted(soft.features["best_metric"]), far))
    rival = jnp.minimum(fitted(soft.features["rival"]), far)
    flipped = (soft.decision < 0) != (l_in < 0)
    keep, flip = jnp.where(flipped, rival, best), jnp.where(flipped, best, rival)
    support = with_unlisted(flip - fitted(jnp.abs(l_in))) - with_unlisted(keep)
    # Only the product needs 32 bits, so it has a loop of its own. The last bit picks its factor.
    marked = stored(2 * jnp.where(l_in < 0, -support, support) + (flip < far)).astype(jnp.int32)
    factor = jnp.where(marked & 1 == 1, theta["gamma"], theta["delta"])
    return arithmetic.message(factor * (marked >> 1), 2)


def chase_rule(theta: Params, soft: SoftOutput, *, arithmetic: Arithmetic) -> Array:
    """Pyndiah's rule, without its average over a frame. An empty list sends 0."""
    unopposed = jnp.where(soft.features["best_metric"] < BEYOND, theta["beta"] * soft.decision, 0)
    return arithmetic.message(jnp.where(soft.has_alternative, theta["alpha"] * soft.w, unopposed))


def with_tie_break(v: Array, soft: SoftOutput, *, bits: int, known: int) -> Array:
    """The `decide`: `l_in + v` in half steps, with half a step towards the best candidate."""
    total = jnp.where(jnp.abs(soft.l_ch) >= known, soft.l_in, saturated(soft.l_in + v, bits))
    return 2 * total + soft.decision
