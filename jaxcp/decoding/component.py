"""What a component decoder takes and returns."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp.backend.layout import block_elements, map_blocks
from jaxcp.checks import reject_nan, require_shape
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.certain import LLR_LIMIT as LLR_LIMIT
from jaxcp.decoding.certain import saturate as saturate


class SoftOutput(NamedTuple):
    """All that post-processing may use. Every array broadcasts against `w`.

    Attributes:
        w: The raw soft output.
        has_alternative: Whether the decoder knows of a codeword with the other value of this bit.
        decision: The decoder's decision, as +1 for bit 0 and -1 for bit 1.
        l_in: The decoder's input.
        l_ch: The channel LLR.
        features: What else this decoder offers, by name. Unused features cost nothing.
    """

    w: Array
    has_alternative: Array
    decision: Array
    l_in: Array
    l_ch: Array
    features: dict[str, Array]


class ComponentDecoder(Protocol):
    """A pure function from `[..., n]` LLRs to a `SoftOutput`. `l_ch` defaults to `l_in`."""

    def __call__(self, code: ComponentCode, l_in: Array, l_ch: Array = ..., /) -> SoftOutput: ...


def from_kernel(
    kernel: Callable[[ComponentCode, Array, Array], SoftOutput],
    values_per_word: Callable[[ComponentCode], int],
) -> ComponentDecoder:
    """Turn a function of `[n, words]` arrays into a component decoder for any batch shape.

    `values_per_word` is the size of the kernel's working set, which decides the block size.
    """

    @partial(jax.jit, static_argnums=0, inline=True)
    def in_blocks(code: ComponentCode, l_in: Array, l_ch: Array) -> SoftOutput:
        fitting = 4 * block_elements() // values_per_word(code)
        words = max(32, 1 << fitting.bit_length() >> 1)  # a power of two fills the vector lanes
        inputs = [llr.reshape(-1, code.length).T for llr in (l_in, l_ch)]
        soft = map_blocks(partial(kernel, code), words, 1, *inputs)
        soft = soft._replace(l_in=saturate(inputs[0]), l_ch=saturate(inputs[1]))
        return jax.tree.map(lambda x: x.T.reshape(*l_in.shape[:-1], len(x)), soft)

    def decode(code: ComponentCode, l_in: ArrayLike, l_ch: ArrayLike | None = None) -> SoftOutput:
        l_ch = l_in if l_ch is None else l_ch
        for name, llr in (("l_in", l_in), ("l_ch", l_ch)):
            require_shape(name, llr, (code.length,))
            reject_nan(name, llr)
        inputs = jnp.broadcast_arrays(*(jnp.asarray(llr, jnp.float32) for llr in (l_in, l_ch)))
        return in_blocks(code, *inputs)

    return decode
