"""A few marked bits of long frames, such as their errors: packed, and then listed."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import stored
from jaxcp.backend.packing import PACKED_BITS, packed_rows

_MASKS = 1 << np.arange(PACKED_BITS, dtype=np.int32)


def packed(marks: Array) -> Array:
    """Boolean `[..., n]` as `[..., m]` integers. Bit b of integer i holds the place b · m + i."""
    integers = packed_rows(marks.shape[-1])
    padding = [(0, 0)] * (marks.ndim - 1) + [(0, integers * PACKED_BITS - marks.shape[-1])]
    planes = stored(jnp.pad(marks, padding)).reshape(*marks.shape[:-1], PACKED_BITS, integers)
    bits = [jnp.where(planes[..., bit, :], mask, 0) for bit, mask in enumerate(_MASKS)]
    return stored(reduce(jnp.bitwise_or, bits))


def places_in_packed(length: int) -> np.ndarray:
    """`[integers, PACKED_BITS]`: what `packed` keeps in each. The padding holds the last place."""
    places = np.arange(packed_rows(length) * PACKED_BITS, dtype=np.int32)
    return np.minimum(places, length - 1).reshape(PACKED_BITS, -1).T


class Ones(NamedTuple):
    """The ones of `[frames, integers]`, ready to be listed."""

    integers: Array
    running: Array  # how many there are up to each integer, and in it

    @staticmethod
    def of(integers: Array) -> "Ones":
        return Ones(integers, lax.population_count(integers).cumsum(1, dtype=jnp.int32))

    @property
    def counts(self) -> Array:
        """Those of each frame."""
        return self.running[:, -1]

    def listed(self, ranks: Array) -> tuple[Array, Array, Array]:
        """`[frames, ranks]`: each such one's integer, its bit there, and whether it exists."""
        exists = ranks[None] < self.counts[:, None]
        at = jax.vmap(lambda running: jnp.searchsorted(running, ranks, side="right"))(self.running)
        at = stored(jnp.where(exists, at, 0))
        integer, running = (stored(jnp.take_along_axis(each, at, 1)) for each in self)
        from_the_top, shifts = running - ranks[None], range(1, PACKED_BITS)
        bit = sum(lax.population_count(integer >> shift) >= from_the_top for shift in shifts)
        return at, stored(jnp.where(exists, bit, 0)), exists
