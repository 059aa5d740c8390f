"""Reading arrays through fixed tables of indices. A table that only turns axes needs no gather."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.blocks import block_elements, has_small_blocks
from jaxcp.backend.indexing import gather
from jaxcp.backend.primitives import transpose

_STRIP = 16  # floats in a line of the cache
_BLOCKS_IN_CACHE = 2


def _turned_axes(table: np.ndarray) -> tuple[list[int], list[int]] | None:
    """A shape and an order of its axes, if the flat `table` is a transposed range."""
    sizes, strides, rest = list[int](), list[int](), table
    while len(rest) > 1:
        differences = np.diff(rest)
        size = int(np.r_[differences != differences[0], True].argmax()) + 1
        sizes, strides, rest = [size, *sizes], [int(differences[0]), *strides], rest[::size]
    in_memory = np.argsort(strides)[::-1]
    shape, axes = [sizes[axis] for axis in in_memory], np.argsort(in_memory).tolist()
    if np.prod(shape) != table.size or table[0] < 0:
        return None
    turned = np.arange(table[0], table[0] + table.size).reshape(shape).transpose(axes)
    return (shape, axes) if np.array_equal(turned.ravel(), table) else None


def _in_strips(values: Array, axes: list[int]) -> Array:
    """`transpose`, up to a reshape. Beyond a CPU's cache each value of a column would cost a line
    of it, so the last axis is first cut into narrow strips."""
    last = values.ndim - 1
    is_large = has_small_blocks() and values.size > _BLOCKS_IN_CACHE * block_elements()
    if not is_large or axes[-1] == last or values.shape[-1] % _STRIP:
        return transpose(values, axes)
    strips = values.reshape(*values.shape[:-1], -1, _STRIP)
    order = [axis + 1 for axis in axes]
    order.insert(axes.index(last), 0)
    return transpose(transpose(strips, (last, *range(last), last + 1)), order)


def take(rows: Array, table: np.ndarray, otherwise: float = 0) -> Array:
    """`rows[:, table]`, in which an index of -1 gives `otherwise`."""
    count, size, flat = *rows.shape, table.ravel()
    if found := _turned_axes(flat):
        values = rows[:, flat[0] : flat[0] + flat.size].reshape(count, *found[0])
        return _in_strips(values, [0, *np.add(found[1], 1)]).reshape(count, *table.shape)
    starts = size * lax.iota(jnp.int32, count)[:, None]
    index = (np.maximum(flat, 0).astype(np.int32)[None] + starts).ravel()
    values = gather(rows.ravel(), index).reshape(count, *table.shape)
    if flat.min() >= 0:
        return values
    return jnp.where(table[None] < 0, jnp.array(otherwise, values.dtype), values)
