"""From the sparse Chase list to a value for every bit.

A bit's *rivals* are the candidates that differ from the best one in that bit.
"""

from collections.abc import Callable
from functools import reduce
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.layout import flat_index, least, stored, sum_first
from jaxcp.decoding.candidates import Best, Candidates

# Keeps the sign of a zero. It is too small to change any other value that is stored.
SIGN_KEEPER = np.float32(2e-38)

_RULES: dict[str, tuple[float, Callable[[Array], Array]]] = {
    "min": (np.inf, least),
    "add": (0.0, sum_first),
}


def combine_rivals(
    candidates: Candidates, best: Best, values: Array, rule: Literal["min", "add"], length: int
) -> tuple[Array, Array]:
    """The least, or the sum, of the rivals' non-negative `values`, and the best one's flips.

    Both are `[n, words]`. They travel in one array, with the flip as its sign.
    """
    nothing, over_patterns = _RULES[rule]
    words = values.shape[1]
    dense = jnp.full((length + 1) * words, nothing, jnp.float32)  # row n takes what has no place

    # Where the best candidate keeps the hard decision, its rivals are those that flip the bit.
    for at in candidates.outside:
        dense = getattr(dense.at[stored(flat_index(at))], rule)(
            values, mode="promise_in_bounds", wrap_negative_indices=False
        )

    bits = 1 << np.arange(len(candidates.tracked), dtype=np.int32)[:, None]
    differs = (candidates.mask ^ best.mask)[:, None] & bits[None] != 0
    tracked = over_patterns(jnp.where(differs, values[:, None], nothing))
    special = [jnp.where(best.mask & bits != 0, -(tracked + SIGN_KEEPER), tracked)]
    for flip in best.outside:
        shared = reduce(jnp.logical_or, [at == flip for at in candidates.outside])
        special.append(-(over_patterns(jnp.where(shared, nothing, values))[None] + SIGN_KEEPER))
    where = flat_index(jnp.concatenate([candidates.tracked, *best.outside]))
    dense = dense.at[stored(where)].set(
        stored(jnp.concatenate(special)), mode="promise_in_bounds", wrap_negative_indices=False
    )
    dense = dense.reshape(length + 1, words)[:length]
    return jnp.abs(dense), dense < 0
