"""Array primitives in the forms that XLA compiles well.

Inside the decoders, words lie along the last axis and reductions run over the first, so that
each vector lane works on a word of its own. docs/performance.md gives the measurements.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# The longest reduction that XLA unrolls, and so vectorises, on the CPU.
GROUP = 16


def on_cpu() -> bool:
    """Whether to tune for the CPU. Results do not depend on it."""
    return jax.default_backend() == "cpu"


def block_elements() -> int:
    """How many values to work on at once: a core's L2 cache, or enough to fill an accelerator."""
    if on_cpu():
        return 1 << 16
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 8 << 30)
    return min(1 << 25, memory // 512)


def stored(values: Array) -> Array:
    """`values`, computed in a loop of their own and not fused into what reads them.

    On the CPU, one gather or transpose makes a whole fused loop scalar. JAX 0.10 drops
    `lax.optimization_barrier` before it fuses, but nothing fuses across a scatter, and this one
    multiplies two entries by 1 in place. Its gradient does the same.
    """
    if not on_cpu() or values.size < 2:
        return values
    if values.dtype == bool:
        return stored(values.astype(jnp.uint8)) != 0
    corners = values.at[tuple(np.array([0, size - 1], np.int32) for size in values.shape)]
    return corners.multiply(
        np.ones((), values.dtype), mode="promise_in_bounds", unique_indices=True
    )


def reduce_first(values: Array, identity: Any, combine: Callable[..., Array]) -> Array:
    """Reduce over the first axis, fused with whatever computes them."""
    rest = len(values) % GROUP
    if len(values) > GROUP and rest:  # padding instead would make the fused loop scalar
        parts = (reduce_first(part, identity, combine) for part in (values[:-rest], values[-rest:]))
        return combine(*parts)
    if len(values) > GROUP:
        values = lax.reduce(values.reshape(-1, GROUP, *values.shape[1:]), identity, combine, (1,))
    # Unlike a `reduce`, this is never fused with its neighbours into a loop that is not vectorised.
    window = (len(values),) + (1,) * (values.ndim - 1)
    return lax.reduce_window(values, identity, combine, window, window, "VALID")[0]


def sum_first(values: Array) -> Array:
    """The sum of floats over the first axis."""
    return reduce_first(values, np.float32(0), lax.add)


def xor_selected(bits: Array, values: np.ndarray) -> Array:
    """The XOR of the int32 `values[i]` over all i at which the boolean `bits[i, ...]` is set."""
    selected = jnp.where(bits, values.reshape(-1, *[1] * (bits.ndim - 1)), 0)
    return reduce_first(selected, np.int32(0), lax.bitwise_xor)


def least_integer(values: Array) -> Array:
    """The minimum of int32 values over the first axis."""
    return reduce_first(values, np.int32(np.iinfo(np.int32).max), lax.min)


@jax.custom_jvp
def least(values: Array) -> Array:
    """The minimum of non-negative floats over the first axis.

    They are ordered like their bit patterns, and integer minima need no test for NaN.
    """
    patterns = lax.bitcast_convert_type(values, jnp.int32)
    return lax.bitcast_convert_type(least_integer(patterns), jnp.float32)


@least.defjvp
def _least_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    minimum = least(primals[0])
    attained = (primals[0] == minimum[None]).astype(jnp.float32)
    return minimum, (tangents[0] * attained).sum(0) / jnp.maximum(attained.sum(0), 1)


def look_up(table: Any, index: Array) -> Array:
    """`table[index]`, for indices known to be in range."""
    entries = jnp.asarray(table).at[stored(index)]
    return stored(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))


def flat_index(positions: Array) -> Array:
    """Where `[..., words]` positions lie in a flattened `[n, words]` array."""
    word = lax.broadcasted_iota(jnp.int32, positions.shape, positions.ndim - 1)
    return positions * positions.shape[-1] + word


def signs(negative: Array) -> Array:
    """-1.0 where `negative`, else +1.0."""
    return jnp.where(negative, np.float32(-1), np.float32(1))


def even_block(total: int, limit: int) -> int:
    """The smallest block size that covers `total` in as few blocks as `limit` allows."""
    blocks = max(1, -(-total // max(1, limit)))
    return max(1, -(-total // blocks))


def map_blocks(function: Callable[..., Tree], limit: int, axis: int, *arrays: Array) -> Tree:
    """Apply `function` to slices of at most `limit` along `axis`, and join its outputs there."""
    total = arrays[0].shape[axis]
    size = even_block(total, limit)
    if size >= total:
        return function(*arrays)

    def split(array: Array) -> Array:
        padding = [(0, -total % size if i == axis else 0) for i in range(array.ndim)]
        shape = (*array.shape[:axis], -1, size, *array.shape[axis + 1 :])
        return jnp.moveaxis(jnp.pad(array, padding, mode="edge").reshape(shape), axis, 0)

    def join(array: Array) -> Array:
        joined = lax.collapse(jnp.moveaxis(array, 0, axis), axis, axis + 2)
        return lax.slice_in_dim(joined, 0, total, axis=axis)

    blocks = lax.map(lambda block: function(*block), [split(array) for array in arrays])
    return jax.tree.map(join, blocks)


def map_tiles(function: Callable[[Callable[..., Array]], Tree], total: int, limit: int) -> Tree:
    """Fill the last axis of `function`'s outputs, `total` long, at most `limit` at a time.

    `function` receives `take(array, axis)`, which cuts its tile out of an array. Unlike
    `map_blocks`, this never copies whole arrays; the last tile overlaps the one before.
    """
    size = even_block(total, limit)
    if size >= total:
        return function(lambda array, axis: array)

    def tile(start: Array | int) -> Tree:
        return function(lambda array, axis: lax.dynamic_slice_in_dim(array, start, size, axis))

    def fill(outputs: Tree, start: Array) -> tuple[Tree, None]:
        def put(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, stored(part), start, whole.ndim - 1)

        return jax.tree.map(put, outputs, tile(start)), None

    shapes = jax.eval_shape(tile, 0)
    empty = jax.tree.map(lambda x: lax.empty((*x.shape[:-1], total), x.dtype), shapes)
    return lax.scan(fill, empty, jnp.arange(0, total, size, dtype=jnp.int32))[0]
