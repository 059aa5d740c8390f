"""Small operations on `[n, words]` arrays, spelled so that each device's compiler does well."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import form, pinned, stored


def by_row(values: Any, like: Array) -> Any:
    """One value for each row, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def row_numbers(rows: int, like: Array) -> Array:
    """0 to `rows` - 1, `by_row`."""
    return by_row(lax.iota(jnp.int32, rows), like)


def once(values: Any) -> Any:
    """A GPU's compiler would read a large array again for each use of these."""
    return lax.optimization_barrier(values) if form() == "gpu" else values


def narrow(values: Array, most: int) -> Array:
    """Integers from -`most` to `most` in the fewest bytes, of which a vector holds the most."""
    return values.astype(np.min_scalar_type(-most - 1))


def kept(values: Array) -> Array:
    """`values`, written out once for all their uses, on a GPU too."""
    return once(stored(values))


def rounded_down(values: Array) -> Array:
    """Floats from 0 to 255 as int32. A plain conversion saturates, which is not vectorised."""
    return lax.bitcast_convert_type(values + 256, jnp.int32) >> 15 & 255


def joined(parts: Sequence[Array]) -> Array:
    """`jnp.concatenate`."""
    return stored(jnp.concatenate(parts))


def transpose(values: Array, axes: Sequence[int]) -> Array:
    """`values.transpose(axes)`."""
    turned = pinned(values.transpose(axes))
    # A GPU's compiler would keep the old order in memory, and then turn other arrays to match it.
    # A flat array has only one order.
    return once(turned.ravel()).reshape(turned.shape) if form() == "gpu" else turned


def afresh_negative(values: Array) -> Array:
    """`values < 0`, spelled otherwise, so that a GPU does not store it for its other uses."""
    return -values > 0


def signs(negative: Array) -> Array:
    """-1.0 where `negative`, else +1.0."""
    return jnp.where(negative, np.float32(-1), np.float32(1))
