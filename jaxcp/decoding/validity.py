"""Whether decisions satisfy a code's checks."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.forms import stored
from jaxcp.backend.primitives import transpose
from jaxcp.backend.reductions import sum_first
from jaxcp.backend.tables import take
from jaxcp.codes.coupled import CoupledCode, no_history, words_of
from jaxcp.codes.frames import AnyCode
from jaxcp.codes.graph import GraphCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import is_codeword
from jaxcp.decoding.decisions import Diagnostics


def is_product_codeword(code: ProductCode, bits: Array, columns: bool) -> Array:
    """For each frame of a boolean block of row words, or of column words."""
    along, across = (code.column, code.row) if columns else (code.row, code.column)
    passed = is_codeword(along, bits).all(-1)

    def both_ways() -> Array:
        return passed & is_codeword(across, transpose(bits, (2, 1, 0))).all(-1)

    # Checking across the words costs a transpose, and is seldom needed before the end.
    return control.cond(passed.any(), both_ways, lambda: passed)


def in_words(frames: Array, bits: np.ndarray, otherwise: float) -> Array:
    """Flat frames at these `[words, n]` indices, as a block. An index of -1 gives `otherwise`."""
    return transpose(take(frames, bits.T, otherwise), (1, 0, 2))


def is_graph_codeword(code: GraphCode, llr: Array) -> Array:
    """For the `protected` LLRs of each frame."""
    passed = [is_codeword(x, stored(in_words(llr, bits, 0) < 0)).all(-1) for x, bits in code.layers]
    return jnp.stack(passed).all(0)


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


def is_founded(received: Array, output: Array, rate: float, axes: int = 1) -> Array:
    """Whether enough of a frame was received to decide on, and no NaN came of it.

    A frame lies on the last `axes` axes, after one for the batch.
    """
    counted = jnp.where(jnp.isnan(output), -jnp.inf, (received != 0).astype(jnp.float32))
    bits = math.prod(received.shape[-axes:])
    by_column = sum_first(counted.swapaxes(0, 1)) if axes == 2 else counted
    return by_column.sum(-1) >= rate * bits - 0.5


def is_valid(code: AnyCode, received: Array, llr: Array, mid_stream: bool = False) -> Array:
    """`Decoded.valid` for the output LLRs of `[frames, *shape]` frames, or of flat streams."""
    founded = is_founded(received, llr, code.rate, axes=llr.ndim - 1)
    if isinstance(code, ProductCode):
        return founded & is_product_codeword(code, transpose(llr < 0, (1, 0, 2)), columns=True)
    if isinstance(code, GraphCode):
        return founded & is_graph_codeword(code, code.protected(llr))
    bits = (llr < 0).reshape(len(llr), -1, code.length)
    if mid_stream:  # the first words lack their copies, and cannot be checked
        return founded & satisfied(code, bits, first=code.first_copy)[:, code.delays[1] :].all(1)
    return founded & satisfied(code, bits).all(1)


def diagnostics_of(code: AnyCode, received: Array, llrs: Array, alternatives: Array) -> Diagnostics:
    """From records whose first axis is the half iteration."""
    valid = lax.map(lambda each: is_valid(code, received, each), llrs)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), Diagnostics(llrs, valid, alternatives))
