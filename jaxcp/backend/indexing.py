"""Reading and writing at computed positions, each in the form that is best on the device."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.forms import form, stored
from jaxcp.backend.primitives import by_row, kept, row_numbers
from jaxcp.backend.reductions import GROUP, Rule, combine_first, infinity

_LONGEST_COMPARED = 1024
_LONGEST_UNROLLED = 64


def gather(table: Any, index: Any) -> Array:
    """`table[index]`, for indices known to be in range."""
    entries = jnp.asarray(table).at[stored(jnp.asarray(index))]
    return kept(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))


def _by_selection(values: Array, positions: Array) -> Array:
    """`values` hold one value for each position along their first axis, and broadcast.

    A TPU's reductions are slow, so selections first choose among `GROUP` parts of them.
    """
    rows = 1 << (len(values) - 1).bit_length()
    padded = jnp.pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))
    bit = size = rows // GROUP if rows > _LONGEST_UNROLLED // 2 else rows
    parts = [padded[first : first + size] for first in range(0, rows, size)]
    while len(parts) > 1:
        odd = positions[None] & bit != 0
        parts = [jnp.where(odd, b, a) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        bit *= 2
    chosen = row_numbers(size, parts[0]) == positions[None] & size - 1
    return jnp.where(chosen, parts[0], 0).sum(0, dtype=values.dtype)


def look_up(table: np.ndarray, index: Array) -> Array:
    """`gather` from a list of non-negative int32. A TPU selects from a short one, packed tight."""
    if form() != "tpu" or len(table) > _LONGEST_COMPARED:
        return gather(table, index)
    width = max(8, 1 << (int(table.max()).bit_length() - 1).bit_length())
    shift = (32 // width).bit_length() - 1
    packed = np.pad(table, (0, -len(table) % (1 << shift))).astype(f"<u{width // 8}").view("<i4")
    word = _by_selection(by_row(jnp.asarray(packed), index[None]), index >> shift)
    return word >> (index & (1 << shift) - 1) * width & np.int32((1 << min(width, 31)) - 1)


def _flat_index(positions: Array) -> Array:
    """Where `[count, *words]` positions lie in a flattened `[n, *words]` array."""
    words = math.prod(positions.shape[1:])
    return positions * words + lax.iota(jnp.int32, words).reshape(1, *positions.shape[1:])


def pick(values: Array, positions: Array) -> Array:
    """Each word's `[n, *words]` values at its `[count, *words]` positions."""
    if form() == "tpu" or (form() == "gpu" and len(values) <= _LONGEST_UNROLLED):
        return _by_selection(values[:, None], positions)
    return gather(values.ravel(), _flat_index(positions))


def pick_and_last(values: Array, positions: Array) -> tuple[Array, Array]:
    """`pick`, and `values[-1:]`, for which a GPU would start a kernel of its own."""
    if form() != "gpu":
        return pick(values, positions), values[-1:]
    last = jnp.full((1, *positions.shape[1:]), len(values) - 1, jnp.int32)
    both = pick(values, jnp.concatenate([positions, last]))
    return both[:-1], both[-1:]


def combine_at(
    length: int, positions: Sequence[Array], values: Array, rule: Rule, replace: tuple[Array, Array]
) -> Array:
    """`[length, words]`: the least, or the sum, of the non-negative `values` at each position.

    `values` and each of `positions` are `[count, words]`. Then the positions and values of
    `replace` overwrite it. The position `length` stands for none.
    """
    words, nothing = values.shape[1:], infinity(values) if rule == "min" else 0.0
    if form() == "cpu":
        mode: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        dense = jnp.full((length + 1) * math.prod(words), nothing, values.dtype)
        for at in positions:
            dense = getattr(dense.at[stored(_flat_index(at))], rule)(values, **mode)
        dense = dense.at[stored(_flat_index(replace[0]))].set(stored(replace[1]), **mode)
        return dense.reshape(length + 1, *words)[:length]
    # A GPU adds scattered floats in no fixed order, and a TPU scatters them one by one.
    each = row_numbers(length, values)
    combine = jnp.minimum if rule == "min" else jnp.add
    dense = jnp.full((length, *words), nothing, values.dtype)
    if positions and (form() == "gpu" or len(values) > _LONGEST_UNROLLED):
        hits = reduce(jnp.logical_or, [at[:, None] == each[None] for at in positions])
        dense = combine_first(values[:, None], hits, rule)
    elif positions:
        for value, *own in zip(values, *positions, strict=True):
            hit = reduce(jnp.logical_or, [each == at[None] for at in own])
            dense = jnp.where(hit, combine(dense, value[None]), dense)
    for at, value in zip(*replace, strict=True):
        dense = jnp.where(each == at[None], value[None], dense)
    return dense


def scatter(dense: Array, index: Array, values: Array) -> Array:
    """`dense` with `values` at these indices into its flat form; those beyond it are dropped."""
    flat = dense.ravel().at[stored(index).ravel()].set(values.ravel(), mode="drop")
    return flat.reshape(dense.shape)


@cache
def _scatter_parameters(combine: Callable[..., Array], dtype: np.dtype) -> dict[str, Any]:
    """Those of a plain scatter, with another combiner. They differ between releases of JAX."""
    plain = partial(
        lax.scatter,
        dimension_numbers=lax.ScatterDimensionNumbers((), (0,), (0,)),
        mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS,
    )
    values, index = np.zeros(2, dtype), np.zeros((2, 1), np.int32)
    parameters = jax.make_jaxpr(plain)(values, index, values).eqns[-1].params
    return parameters | {"update_jaxpr": jax.make_jaxpr(combine)(values[0], values[0]).jaxpr}


def scatter_combined(
    dense: Array, index: Array, values: Array, combine: Callable[..., Array]
) -> Array:
    """Integers `dense`, with `values` combined into them at these indices into their flat form.

    `jnp` offers no scatter by XOR, so this binds the primitive behind `.at[].set` with another
    combiner. Indices may repeat, and their order does not matter.
    """
    operands = dense.ravel(), stored(index).reshape(-1, 1), stored(values).ravel()
    parameters = _scatter_parameters(combine, dense.dtype)
    flat = lax.scatter_p.bind(*control.alike(operands), **parameters)
    return flat.reshape(dense.shape)


def turned_rows(table: Array, rows: Array, turns: Array) -> Array:
    """These `rows` of `table`, each rolled to the left by its number of `turns`."""
    chosen = stored(table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False))
    twice = stored(jnp.concatenate([chosen, chosen], axis=1))
    return stored(
        jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=table.shape[1]))(twice, turns)
    )


def count_bins(index: Array, bins: int) -> Array:
    """How often each of 0 to `bins` - 1 occurs, in whole numbers: floats stop at 2^24."""
    if form() == "cpu":
        return jnp.zeros(bins, jnp.int32).at[stored(index).ravel()].add(1, mode="drop")
    each = np.arange(bins, dtype=np.int32)[:, None]
    return (index.reshape(1, -1) == each).sum(1, dtype=jnp.int32)
