"""The one half-iteration step, which decoding, fitting and density evolution share.

It works on *blocks*, `[n, frames, words]`: the first axis runs along a component word.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp.backend.layout import stored
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.component import ComponentDecoder, SoftOutput
from jaxcp.decoding.postprocessing import Params, PostProcessing

Decide = Callable[[Array, SoftOutput], Array]


def decode_words(
    component: ComponentDecoder, code: ComponentCode, l_in: Array, l_ch: Array
) -> SoftOutput:
    """Run the component decoder on a block."""
    # The built-in decoders transpose straight back, so the compiler drops these transposes.
    soft = component(code, *(llr.reshape(code.length, -1).T for llr in (l_in, l_ch)))

    def to_block(values: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(values), (l_in[0].size, 1))
        return jnp.broadcast_to(values, shape).T.reshape(-1, *l_in.shape[1:])

    return jax.tree.map(to_block, soft)


def post_process(post: PostProcessing, params: Params, soft: SoftOutput) -> Array:
    """Apply the post-processing to each frame of a block."""
    v = jax.vmap(post.apply, in_axes=(None, 1), out_axes=1)(params, soft)
    return v.astype(jnp.float32)  # even if JAX is in its 64-bit mode


def rewire(block: Array) -> Array:
    """Rows become columns."""
    return stored(block.transpose(2, 1, 0))


def to_block(frames: Array, columns: bool) -> Array:
    """`[frames, rows, columns]` as a block of row words, or of column words."""
    return frames.transpose((1, 0, 2) if columns else (2, 0, 1))


def to_frames(block: Array, columns: bool) -> Array:
    """The inverse of `to_block`."""
    return block.transpose((1, 0, 2) if columns else (1, 2, 0))


def a_posteriori(v: Array, soft: SoftOutput) -> Array:
    """`v + l_in`, in which the channel counts once."""
    return v + soft.l_in


def next_input(v: Array, soft: SoftOutput) -> Array:
    """`v + l_ch`."""
    return v + soft.l_ch


def best_candidate(v: Array, soft: SoftOutput) -> Array:
    """The component decoder's decision, with the reliability of `a_posteriori`."""
    return soft.decision * jnp.maximum(jnp.abs(v + soft.l_in), 1e-30)
