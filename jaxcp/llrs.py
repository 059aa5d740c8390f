"""The range of LLRs, and bits that are known for certain."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.reductions import reduce_first, sum_all

# Far beyond certainty, and small enough that no sum of LLRs overflows.
LLR_LIMIT = float(1 << 20)
# The mark of a known bit. No message can reach it, and no candidate may flip such a bit.
CERTAIN = float(1 << 40)
# A true LLR of this size is wrong less than once in 1e8 bits, at any SNR: it takes 5.7 sigma.
LOUD = 16.0

KNOWN_BIT_RULES = ("auto", "marked")
# Users mark known bits with one large constant, such as 999. It counts as such a mark if it is at
# least this large, this many times the other values, and on this many bits. Spikes differ in size.
LEAST_MARK = 100.0
_MARK_GAP = 8.0
_LEAST_MARKED_BITS = 4
# A frame in which under this share of the bits is ordinary just has a huge scale.
_ORDINARY_SHARE = 1 / 16

_LONGEST_ROW = 256


def saturate(llr: Array) -> Array:
    """Bring infinite and huge LLRs into the range in which sums are safe."""
    return jnp.clip(llr, -LLR_LIMIT, LLR_LIMIT)


def is_certain(llr: Array) -> Array:
    """Which LLRs bear the mark, even after a message or a scale has changed it a little."""
    return jnp.abs(llr) >= CERTAIN / 16


def _in_rows(values: Array | np.ndarray) -> Array:
    """A frame as it is, or a flat block in rows, over which a reduction is vectorised."""
    row = values.shape[-1] if values.ndim > 1 else math.gcd(values.size, _LONGEST_ROW)
    return jnp.asarray(values, jnp.float32).reshape(-1, row)


def frame_sum(values: Array | np.ndarray) -> Array:
    return sum_all(_in_rows(values))


def column_maxima(sizes: Array) -> Array:
    return reduce_first(_in_rows(sizes), np.float32(0), lax.max)


def least_known_size(size: Array | np.ndarray, rule: str = "auto") -> Array:
    """The magnitude from which a bit of this frame is known, or NaN if none is."""
    enough = _ORDINARY_SHARE * size.size
    ordinary = frame_sum((size > 0) & (size < LLR_LIMIT / _MARK_GAP))
    saturated = jnp.where(ordinary >= enough, np.float32(LLR_LIMIT), np.nan)
    if rule == "marked":
        return saturated
    top = column_maxima(jnp.where(size < LLR_LIMIT, size, 0)).max()
    rest = jnp.where(size < top, size, 0)
    is_mark = (top >= LEAST_MARK) & (_MARK_GAP * column_maxima(rest).max() <= top)
    is_mark &= (frame_sum(size == top) >= _LEAST_MARKED_BITS) & (frame_sum(rest > 0) >= enough)
    return jnp.where(is_mark, top, saturated)
