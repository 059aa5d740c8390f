"""Finding the least reliable bits of `[n, words]` LLRs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.layout import flat_index, look_up, reduce_first, stored
from jaxcp.decoding.component import LLR_LIMIT

_NO_KEY = np.uint32(0xFFFFFFFF)


def coarse_magnitude(llr: Array) -> Array:
    """The bit pattern of |llr|, with as many low bits cleared as a position needs."""
    kept = np.uint32(0x7FFFFFFF & -(1 << (len(llr) - 1).bit_length()))
    return lax.bitcast_convert_type(lax.stop_gradient(llr), jnp.uint32) & kept


def shortlist(llr: Array, count: int) -> Array:
    """The positions of the `count` least coarse magnitudes, `[count, words]`.

    A key holds the magnitude above the position, so a minimum finds both. Subtracting the last
    minimum plus one wraps all keys already taken round to the top.
    """
    position = lax.broadcasted_iota(jnp.uint32, llr.shape, 0)
    position_bits = np.uint32((1 << (len(llr) - 1).bit_length()) - 1)

    floor = jnp.zeros(llr.shape[1], jnp.uint32)
    taken = []
    for _ in range(count):
        keys = (coarse_magnitude(llr) | position) - floor[None]
        taken.append(reduce_first(keys, _NO_KEY, lax.min) + floor)
        floor = taken[-1] + 1
    return stored((jnp.stack(taken) & position_bits).astype(jnp.int32))


def magnitude_at(llr: Array, index: Array) -> Array:
    """|llr|, saturated, at indices into the flattened array."""
    return jnp.minimum(jnp.abs(look_up(llr.ravel(), index)), LLR_LIMIT)


def sort_shortlist(positions: Array, magnitudes: Array, count: int) -> tuple[Array, Array]:
    """The first `count` of a shortlist in exact order: by magnitude, then by position."""
    mine, other = magnitudes[None], magnitudes[:, None]
    ahead = (other < mine) | ((other == mine) & (positions[:, None] < positions[None]))
    rank = ahead.sum(0, dtype=jnp.int32)
    chosen = rank[:, None] == np.arange(count, dtype=np.int32)[None, :, None]
    return (
        jnp.where(chosen, positions[:, None], 0).sum(0, dtype=jnp.int32),
        # Keep this a float sum: without one, JAX 0.12 compiles the whole loop of a user's `jit`
        # as a single kernel of half the speed.
        jnp.where(chosen, other, 0).sum(0),
    )


def least_reliable(llr: Array, count: int) -> tuple[Array, Array]:
    """Positions and magnitudes of the `count` least reliable bits, each `[count, words]`.

    One spare entry settles a near tie at the end of the list. It takes three magnitudes there
    that differ only in the cleared bits to change the choice.
    """
    positions = shortlist(llr, min(count + 1, len(llr)))
    return sort_shortlist(positions, magnitude_at(llr, flat_index(positions)), count)
