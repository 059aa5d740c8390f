"""Whether decisions satisfy a code's checks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.primitives import transpose
from jaxcp.codes.coupled import CoupledCode, no_history, words_of
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import is_codeword


def is_product_codeword(code: ProductCode, bits: Array, columns: bool) -> Array:
    """For each frame of a boolean block of row words, or of column words."""
    along, across = (code.column, code.row) if columns else (code.row, code.column)
    passed = is_codeword(along, bits).all(-1)

    def both_ways() -> Array:
        return passed & is_codeword(across, transpose(bits, (2, 1, 0))).all(-1)

    # Checking across the words costs a transpose, and is seldom needed before the end.
    return control.cond(passed.any(), both_ways, lambda: passed)


def map_words(
    function: Callable[[Array], Any],
    code: CoupledCode,
    bits: Array,
    history: Array | None = None,
    first: Array | int = 0,
) -> Any:
    """`function` of the boolean `[n, streams, words]` words of each block, stacked.

    `bits` are `[streams, blocks, length]`. They follow `history`, from the block number `first`.
    """
    streams, blocks, _ = bits.shape
    history = no_history(code, streams) if history is None else history
    stream = jnp.concatenate([history, bits.astype(jnp.uint8)], axis=1)

    def of_block(block: Array) -> Any:
        near = lax.dynamic_slice_in_dim(stream, block, history.shape[1] + 1, 1)
        return function(words_of(code, near[:, :-1], first + block, near[:, -1:]) != 0)

    return lax.map(of_block, jnp.arange(blocks, dtype=jnp.int32))


def satisfied(
    code: CoupledCode, bits: Array, history: Array | None = None, first: Array | int = 0
) -> Array:
    """`[streams, blocks]`: whether all words of each block are codewords; see `map_words`."""

    def check(words: Array) -> Array:
        return is_codeword(code.component, words).all(-1)

    return map_words(check, code, bits, history, first).T
