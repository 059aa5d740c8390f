"""Finding the least reliable bits of `[n, words]` LLRs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.indexing import pick_and_last
from jaxcp.backend.primitives import row_numbers
from jaxcp.backend.reductions import least_keys
from jaxcp.llrs import CERTAIN, LLR_LIMIT, is_certain


def coarse_magnitude(llr: Array) -> Array:
    """The bit pattern of |llr|, with as many low bits cleared as a position needs."""
    kept = np.uint32(0x7FFFFFFF & -(1 << (len(llr) - 1).bit_length()))
    return lax.bitcast_convert_type(lax.stop_gradient(llr), jnp.uint32) & kept


def shortlist(llr: Array, count: int) -> Array:
    """The positions of the `count` least coarse magnitudes, `[count, words]`.

    A key holds the magnitude above the position, so a minimum finds both.
    """
    keys = coarse_magnitude(llr) | lax.broadcasted_iota(jnp.uint32, llr.shape, 0)
    position_bits = np.uint32((1 << (len(llr) - 1).bit_length()) - 1)
    return (least_keys(keys, count) & position_bits).astype(jnp.int32)


def cost_of(llr: Array) -> Array:
    """What flipping a bit adds to a metric: |llr|, saturated unless the bit is certain."""
    return jnp.where(is_certain(llr), CERTAIN, jnp.minimum(jnp.abs(llr), LLR_LIMIT))


def sort_shortlist(positions: Array, magnitudes: Array, count: int) -> tuple[Array, Array]:
    """The first `count` of a shortlist in exact order: by magnitude, then by position."""
    mine, other = magnitudes[None], magnitudes[:, None]
    ahead = (other < mine) | ((other == mine) & (positions[:, None] < positions[None]))
    rank = ahead.sum(0, dtype=jnp.int32)
    chosen = rank[:, None] == row_numbers(count, rank)[None]
    return (
        jnp.where(chosen, positions[:, None], 0).sum(0, dtype=jnp.int32),
        # Keep this a float sum: without one, JAX 0.12 compiles the whole loop of a user's `jit`
        # as a single kernel of half the speed.
        jnp.where(chosen, other, 0).sum(0),
    )


def least_reliable(llr: Array, count: int, eligible: int) -> tuple[tuple[Array, Array], Array]:
    """Positions and costs of the `count` least reliable of the first `eligible` bits, each
    `[count, words]`; and the cost of the last bit.

    One spare entry settles a near tie at the end of the list. It takes three magnitudes there
    that differ only in the cleared bits to change the choice.
    """
    positions = shortlist(llr[:eligible], min(count + 1, eligible))
    listed, last = pick_and_last(llr, positions)
    return sort_shortlist(positions, cost_of(listed), count), cost_of(last)
