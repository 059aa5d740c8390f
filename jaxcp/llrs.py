"""The range of LLRs, and bits that are known for certain."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Far beyond certainty, and small enough that no sum of LLRs overflows.
LLR_LIMIT = float(1 << 20)
# The mark of a known bit. No message can reach it, and no candidate may flip such a bit.
CERTAIN = float(1 << 40)

_LEAST_CERTAIN = 100.0
_GAP = 8.0


def saturate(llr: Array) -> Array:
    """Bring infinite and huge LLRs into the range in which sums are safe."""
    return jnp.clip(llr, -LLR_LIMIT, LLR_LIMIT)


def is_certain(llr: Array) -> Array:
    """Which LLRs bear the mark."""
    return jnp.abs(llr) >= CERTAIN / 16


def mark_certain(llr: Array) -> Array:
    """One frame's LLRs, saturated, with ±`CERTAIN` for the bits that are known.

    Those are the LLRs of 2^20 and more, and the largest ones if they are at least 100 and a gap
    of a factor 8 parts them from the rest. Where next to all are huge, none stands out as known.
    """
    size = jnp.abs(lax.stop_gradient(llr))
    top = jnp.where(size < LLR_LIMIT, size, 0).max()

    def ample(values: Array) -> Array:
        return 16 * (values > 0).astype(jnp.float32).sum() >= llr.size

    rest = jnp.where(size < top / 2, size, 0)
    apart = (top >= _LEAST_CERTAIN) & (_GAP * rest.max() <= top) & ample(rest)
    saturated = ample(jnp.where(size < LLR_LIMIT / _GAP, size, 0))
    least = jnp.where(apart, top / 2, jnp.where(saturated, np.float32(LLR_LIMIT), np.nan))
    return jnp.where(size >= least, jnp.sign(llr) * CERTAIN, saturate(llr))
