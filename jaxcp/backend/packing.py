"""Words of bits, packed into rows of integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import stored
from jaxcp.backend.primitives import by_row, row_numbers
from jaxcp.backend.reductions import reduce_first

PACKED_BITS = 16  # in each integer; XLA vectorises no longer reduction on the CPU


def packed_rows(length: int) -> int:
    """How many rows `pack` makes of `length`."""
    return -(-length // PACKED_BITS)


def pack(bits: Array) -> Array:
    """Boolean `[n, words]` as int32 `[packed_rows(n), words]`."""
    if missing := -len(bits) % PACKED_BITS:
        bits = stored(jnp.pad(bits, [(0, missing)] + [(0, 0)] * (bits.ndim - 1)))
    places = by_row(1 << np.arange(PACKED_BITS, dtype=np.int32), bits)[None]
    values = jnp.where(bits.reshape(-1, PACKED_BITS, *bits.shape[1:]), places, 0)
    return stored(lax.reduce(values, np.int32(0), lax.bitwise_or, (1,)))


def pack_positions(length: int, positions: Array) -> Array:
    """`pack` of the words with ones at these positions, of which `length` stands for none."""
    at = stored(positions)
    row = at >> 4
    bit = stored(jnp.where(at < length, 1 << (at & PACKED_BITS - 1), 0))
    here = row[:, None] == row_numbers(packed_rows(length), at)[None]
    return stored(reduce_first(jnp.where(here, bit[:, None], 0), np.int32(0), lax.bitwise_or))


def unpack(rows: Array, length: int) -> Array:
    """The inverse of `pack`."""
    places = by_row(1 << np.arange(PACKED_BITS, dtype=np.int32), rows)[None]
    return lax.collapse(rows[:, None] & places != 0, 0, 2)[:length]
