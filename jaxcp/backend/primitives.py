"""The few array operations whose best form depends on the device.

Words lie along the last axis and reductions run over the first, so that each vector lane works on
a word of its own. docs/performance.md gives the reasons for each form.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import form, pinned, stored

# The longest reduction that XLA unrolls, and so vectorises, on the CPU.
_GROUP = 16
_NO_KEY = np.uint32(0xFFFFFFFF)
_LONGEST_COMPARED = 1024

Rule = Literal["min", "add"]


def reduce_first(values: Array, identity: Any, combine: Callable[..., Array]) -> Array:
    """Reduce over the first axis, fused with whatever computes them."""
    if form() != "cpu":
        return lax.reduce(values, identity, combine, (0,))
    rest = len(values) % _GROUP
    if len(values) > _GROUP and rest:  # padding instead would make the fused loop scalar
        parts = (reduce_first(part, identity, combine) for part in (values[:-rest], values[-rest:]))
        return combine(*parts)
    if len(values) > _GROUP:
        values = lax.reduce(values.reshape(-1, _GROUP, *values.shape[1:]), identity, combine, (1,))
    # Unlike a `reduce`, this is never fused with its neighbours into a loop that is not vectorised.
    window = (len(values),) + (1,) * (values.ndim - 1)
    return lax.reduce_window(values, identity, combine, window, window, "VALID")[0]


def sum_first(values: Array) -> Array:
    """The sum of floats over the first axis."""
    return reduce_first(values, np.float32(0), lax.add) if form() == "cpu" else values.sum(0)


def sum_all(values: Array) -> Array:
    """The sum of floats, fused with whatever computes them."""
    return sum_first(values.reshape(len(values), -1)).sum()


def log_product(factors: Array) -> Array:
    """The logarithm of the product over the first axis, of factors from 1 to 2."""
    if form() != "cpu":
        return jnp.log(factors).sum(0)
    if missing := -len(factors) % _GROUP:
        factors = stored(jnp.pad(factors, ((0, missing), (0, 0)), constant_values=1))
    groups = factors.reshape(-1, _GROUP, factors.shape[1])
    product = math.prod((groups[:, member] for member in range(1, _GROUP)), start=groups[:, 0])
    return sum_first(jnp.log(stored(product)))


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


def _merge(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    """The first half of the merge of two sorted lists."""
    return tuple(
        reduce(lax.min, [lax.max(left[j], right[i - 1 - j]) for j in range(i)], lax.min(a, b))
        for i, (a, b) in enumerate(zip(left, right, strict=True))
    )


def least_keys(keys: Array, count: int) -> Array:
    """The `count` least of distinct uint32 keys over the first axis, in order."""
    if form() == "gpu":  # memory is what a GPU waits for, so it makes one pass
        lists = (keys, *[jnp.full_like(keys, _NO_KEY)] * (count - 1))
        return jnp.stack(lax.reduce(lists, (_NO_KEY,) * count, _merge, (0,)))
    # Subtracting the last minimum plus one wraps all keys already taken round to the top.
    floor, taken = jnp.zeros(keys.shape[1:], jnp.uint32), []
    for _ in range(count):
        taken.append(reduce_first(keys - floor[None], _NO_KEY, lax.min) + floor)
        floor = taken[-1] + 1
    return stored(jnp.stack(taken))


def gather(table: Any, index: Array) -> Array:
    """`table[index]`, for indices known to be in range."""
    entries = jnp.asarray(table).at[stored(index)]
    return stored(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))


def _by_comparison(values: Array, positions: Array) -> Array:
    """`values` hold one value for each position along their first axis, and broadcast."""
    each = lax.broadcasted_iota(jnp.int32, (len(values), *positions.shape), 0)
    return jnp.where(each == positions[None], values, 0).sum(0, dtype=values.dtype)


def look_up(table: Any, index: Array) -> Array:
    """`gather` from a list of numbers. A TPU compares with every position of a short one."""
    if form() == "tpu" and len(table) <= _LONGEST_COMPARED:
        return _by_comparison(jnp.asarray(table).reshape(-1, *[1] * index.ndim), index)
    return gather(table, index)


def flat_index(positions: Array) -> Array:
    """Where `[..., words]` positions lie in a flattened `[n, words]` array."""
    word = lax.broadcasted_iota(jnp.int32, positions.shape, positions.ndim - 1)
    return positions * positions.shape[-1] + word


def pick(values: Array, positions: Array) -> Array:
    """Each word's `[n, words]` values at its `[count, words]` positions."""
    if form() == "tpu":
        return _by_comparison(values[:, None], positions)
    return gather(values.ravel(), flat_index(positions))


def combine_first(values: Array, where: Array, rule: Rule) -> Array:
    """The least, or the sum, of non-negative `values` over the first axis, where they count."""
    if rule == "min":
        return least(jnp.where(where, values, np.inf))
    return sum_first(jnp.where(where, values, 0))


def combine_at(
    length: int, positions: Sequence[Array], values: Array, rule: Rule, replace: tuple[Array, Array]
) -> Array:
    """`[length, words]`: the least, or the sum, of the non-negative `values` at each position.

    `values` and each of `positions` are `[count, words]`. Then the positions and values of
    `replace` overwrite it. The position `length` stands for none.
    """
    words, nothing = values.shape[1], np.inf if rule == "min" else 0.0
    if form() == "cpu":
        mode: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        dense = jnp.full((length + 1) * words, nothing, jnp.float32)
        for at in positions:
            dense = getattr(dense.at[stored(flat_index(at))], rule)(values, **mode)
        dense = dense.at[stored(flat_index(replace[0]))].set(stored(replace[1]), **mode)
        return dense.reshape(length + 1, words)[:length]
    # A GPU adds scattered floats in no fixed order, and a TPU scatters them one by one.
    each = lax.broadcasted_iota(jnp.int32, (length, words), 0)
    dense = jnp.full((length, words), nothing, jnp.float32)
    if positions:
        hits = reduce(jnp.logical_or, [at[:, None] == each[None] for at in positions])
        dense = combine_first(values[:, None], hits, rule)
    for at, value in zip(*replace, strict=True):
        dense = jnp.where(each == at[None], value[None], dense)
    return dense


def scatter(dense: Array, index: Array, values: Array) -> Array:
    """`dense` with `values` at these indices into its flat form; those beyond it are dropped."""
    flat = dense.ravel().at[stored(index).ravel()].set(values.ravel(), mode="drop")
    return flat.reshape(dense.shape)


def turned_rows(table: Array, rows: Array, turns: Array) -> Array:
    """These `rows` of `table`, each rolled to the left by its number of `turns`."""
    length = table.shape[1]
    column = lax.broadcasted_iota(jnp.int32, (len(rows), length), 1) + turns[:, None]
    index = rows[:, None] * length + jnp.where(column < length, column, column - length)
    return gather(table.ravel(), index)


def count_bins(index: Array, bins: int) -> Array:
    """How often each of 0 to `bins` - 1 occurs, in whole numbers: floats stop at 2^24."""
    if form() == "cpu":
        return jnp.zeros(bins, jnp.int32).at[stored(index).ravel()].add(1, mode="drop")
    each = np.arange(bins, dtype=np.int32)[:, None]
    return (index.reshape(1, -1) == each).sum(1, dtype=jnp.int32)


def packed_rows(length: int) -> int:
    """How many rows `pack` makes of `length`."""
    return -(-length // _GROUP)


def pack(bits: Array) -> Array:
    """Boolean `[n, words]` as int32 `[packed_rows(n), words]`."""
    if missing := -len(bits) % _GROUP:
        bits = stored(jnp.pad(bits, ((0, missing), (0, 0))))
    places = 1 << np.arange(_GROUP, dtype=np.int32)[None, :, None]
    values = jnp.where(bits.reshape(-1, _GROUP, bits.shape[1]), places, 0)
    return stored(lax.reduce(values, np.int32(0), lax.bitwise_or, (1,)))


def unpack(rows: Array, length: int) -> Array:
    """The inverse of `pack`."""
    places = 1 << np.arange(_GROUP, dtype=np.int32)[None, :, None]
    return (rows[:, None] & places != 0).reshape(-1, rows.shape[1])[:length]


def joined(parts: Sequence[Array]) -> Array:
    """`jnp.concatenate`."""
    return stored(jnp.concatenate(parts))


def transpose(values: Array, axes: Sequence[int]) -> Array:
    """`values.transpose(axes)`."""
    return pinned(values.transpose(axes))


def signs(negative: Array) -> Array:
    """-1.0 where `negative`, else +1.0."""
    return jnp.where(negative, np.float32(-1), np.float32(1))
