"""From the sparse Chase list to a value for every bit.

A bit's *rivals* are the candidates that differ from the best one in that bit.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.forms import stored
from jaxcp.backend.indexing import combine_at
from jaxcp.backend.primitives import by_row, narrow
from jaxcp.backend.reductions import BEYOND, Rule, combine_first, is_integer
from jaxcp.components.candidates import Best, Candidates

# Keeps the sign of a zero. It is too small to change any other value that is stored.
SIGN_KEEPER = np.float32(2e-38)


def _negative(values: Array) -> Array:
    return ~values if is_integer(values) else -(values + SIGN_KEEPER)


def _dense(values: Array) -> Array:
    """Values in the type of the array that holds one for every bit."""
    return stored(narrow(values, BEYOND)) if is_integer(values) else values


def combine_rivals(
    candidates: Candidates, best: Best, values: Array, rule: Rule, length: int
) -> tuple[Array, Array]:
    """The least, or the sum, of the rivals' non-negative `values`, and the best one's flips.

    Both are `[n, words]`. They travel in one array, with the flip as its sign.
    """
    bits = by_row(1 << np.arange(len(candidates.tracked), dtype=np.int32), values)
    differs = (candidates.mask ^ best.mask)[:, None] & bits[None] != 0
    tracked = combine_first(values[:, None], differs, rule)
    special = [jnp.where(best.mask & bits != 0, _negative(tracked), tracked)]
    for flip in best.outside:
        shared = reduce(jnp.logical_or, [at == flip for at in candidates.outside])
        special.append(_negative(combine_first(values, ~shared, rule)[None]))
    replace = jnp.concatenate([candidates.tracked, *best.outside]), _dense(jnp.concatenate(special))
    # Where the best candidate keeps the hard decision, its rivals are those that flip the bit.
    dense = combine_at(length, candidates.outside, _dense(values), rule, replace)
    size = jnp.maximum(dense, ~dense) if is_integer(dense) else jnp.abs(dense)
    return size.astype(values.dtype), dense < 0
