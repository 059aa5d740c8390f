"""Sums and minima, each in the form that is best on the device.

Words lie along the last axis and reductions run over the first, so that each vector lane works on
a word of its own. docs/performance.md gives the reasons for each form.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import form, stored
from jaxcp.backend.primitives import by_row, once

# The longest reduction that XLA unrolls, and so vectorises, on the CPU.
GROUP = 16
BEYOND = (1 << 15) - 1  # among integer metrics, what infinity is among floats

Rule = Literal["min", "add"]


def _in_groups(values: Array, fill: Any) -> list[Array]:
    """`GROUP` equal parts along the first axis."""
    padding = [(0, -len(values) % GROUP, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    padded = lax.pad(values, fill, padding)
    size = len(padded) // GROUP
    return [padded[first : first + size] for first in range(0, len(padded), size)]


def reduce_first(values: Array, identity: Any, combine: Callable[..., Array]) -> Array:
    """Reduce over the first axis, fused with whatever computes them."""
    if form() != "cpu":
        return lax.reduce(values, identity, combine, (0,))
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
    return reduce_first(values, np.float32(0), lax.add) if form() == "cpu" else values.sum(0)


def sum_all(values: Array) -> Array:
    """The sum of floats, fused with whatever computes them."""
    return sum_first(values.reshape(len(values), -1)).sum()


def sum_log1p(values: Array) -> Array:
    """The sum of ln(1 + x) over the first axis, for x from 0 to 1."""
    if form() != "cpu":
        return jnp.log(1 + values).sum(0)
    if missing := -len(values) % GROUP:
        values = stored(jnp.pad(values, ((0, missing), (0, 0))))
    factors = [1 + values[member::GROUP] for member in range(GROUP)]
    return sum_first(jnp.log(stored(reduce(lax.mul, factors))))


def xor_selected(bits: Array, values: np.ndarray) -> Array:
    """The XOR of the int32 `values[i]` over all i at which the boolean `bits[i, ...]` is set."""
    selected = jnp.where(bits, by_row(values, bits), 0)
    if form() == "gpu":  # in the groups of `least_keys`, so that one pass serves both
        selected = once(reduce(lax.bitwise_xor, _in_groups(selected, np.int32(0))))
    return reduce_first(selected, np.int32(0), lax.bitwise_xor)


def least_integer(values: Array) -> Array:
    """The minimum of integers over the first axis."""
    return reduce_first(values, values.dtype.type(np.iinfo(values.dtype).max), lax.min)


def is_integer(values: Array) -> bool:
    return jnp.issubdtype(values.dtype, jnp.integer)


def infinity(like: Array) -> Any:
    """What lies beyond every metric of this type."""
    return like.dtype.type(BEYOND) if is_integer(like) else np.inf


def least(values: Array) -> Array:
    """The minimum of non-negative floats or integers over the first axis."""
    return least_integer(values) if is_integer(values) else _least_float(values)


@jax.custom_jvp
def _least_float(values: Array) -> Array:
    """They are ordered like their bit patterns, and integer minima need no test for NaN."""
    patterns = lax.bitcast_convert_type(values, jnp.int32)
    return lax.bitcast_convert_type(least_integer(patterns), jnp.float32)


@_least_float.defjvp
def _least_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    minimum = least(lax.stop_gradient(primals[0]))
    attained = (primals[0] == minimum[None]) & (primals[0] < np.inf)
    ties = jnp.maximum(attained.astype(jnp.float32).sum(0), 1)

    def mean_of_attained(values: Array) -> Array:
        return jnp.where(attained, values, 0).sum(0) / ties

    # JAX drops this rule when it splits a loop for the backward pass, and bit patterns have no
    # slope. So the value gets its slope from plain operations too, for second derivatives.
    plain = mean_of_attained(primals[0])
    return minimum + (plain - lax.stop_gradient(plain)), mean_of_attained(tangents[0])


def _merge(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    """The first half of the merge of two sorted lists."""
    return tuple(
        reduce(lax.min, [lax.max(left[j], right[i - 1 - j]) for j in range(i)], lax.min(a, b))
        for i, (a, b) in enumerate(zip(left, right, strict=True))
    )


def least_keys(keys: Array, count: int) -> Array:
    """The `count` least of distinct unsigned keys over the first axis, in order."""
    no_key = ~keys.dtype.type(0)
    if form() != "cpu":  # memory is what an accelerator waits for, so it makes one pass
        rows = _in_groups(keys, no_key)
        lists = [jnp.full_like(rows[0], no_key)] * count
        for row in rows:  # each key sinks to its place in a sorted list
            lists = [lax.min(row, lists[0]), *map(lax.clamp, lists, [row] * count, lists[1:])]
        return jnp.stack(lax.reduce(once(tuple(lists)), (no_key,) * count, _merge, (0,)))
    # Subtracting the last minimum plus one wraps all keys already taken round to the top.
    floor, taken = jnp.zeros(keys.shape[1:], keys.dtype), []
    for _ in range(count):
        taken.append(reduce_first(keys - floor[None], no_key, lax.min) + floor)
        floor = taken[-1] + 1
    return stored(jnp.stack(taken))


def combine_first(values: Array, where: Array, rule: Rule) -> Array:
    """The least, or the sum, of non-negative `values` over the first axis, where they count."""
    if rule == "min":
        return least(jnp.where(where, values, infinity(values)))
    return sum_first(jnp.where(where, values, 0))


def running_sums(values: Array, limit: int | None = None) -> Array:
    """`values.cumsum(0)`, which stops growing at `limit`.

    On the CPU only sums over doubling distances are vectorised.
    """
    if form() != "cpu" and limit is None:
        return values.cumsum(0, dtype=values.dtype)
    for level in range((len(values) - 1).bit_length()):
        values += stored(jnp.pad(values[: -(1 << level)], ((1 << level, 0), (0, 0))))
        values = stored(values if limit is None else jnp.minimum(values, limit))
    return values
