"""What a component decoder takes and returns."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Real

from jaxcp.backend.blocks import block_elements, in_lanes, map_blocks
from jaxcp.checks import require_llrs
from jaxcp.codes.component import ComponentCode
from jaxcp.llrs import saturate
from jaxcp.parts import Part

Llrs = Real[ArrayLike, "*batch n"]
# Inside a component decoder, each vector lane has a word of its own.
Lanes = Float[Array, "n *words"]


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

    w: Float[Array, "*bits"]
    has_alternative: Bool[Array, "*#bits"]
    decision: Float[Array, "*#bits"]
    l_in: Float[Array, "*#bits"]
    l_ch: Float[Array, "*#bits"]
    features: dict[str, Array]


class ComponentDecoder(Protocol):
    """A pure function from `[..., n]` LLRs to a `SoftOutput`. `l_ch` defaults to `l_in`."""

    def __call__(self, code: ComponentCode, l_in: Array, l_ch: Array = ..., /) -> SoftOutput: ...


class Kernel(Part):
    """A component decoder for any batch shape, from a function of a code and two `Lanes`.

    `size(code, **options)` is the number of values that it holds for each word.
    """

    def __init__(
        self, function: Callable[..., SoftOutput], size: Callable[..., int], /, **options: Any
    ) -> None:
        super().__init__(function, **options)
        self.size = size

    def __call__(
        self, code: ComponentCode, l_in: Llrs, l_ch: Llrs | None = None, *memory: Array
    ) -> SoftOutput:
        l_ch = l_in if l_ch is None else l_ch
        for name, llr in (("l_in", l_in), ("l_ch", l_ch)):
            require_llrs(name, llr, (code.length,))
        inputs = jnp.broadcast_arrays(*(jnp.asarray(llr, jnp.float32) for llr in (l_in, l_ch)))
        return _in_blocks(self, code, *inputs, *memory)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _in_blocks(kernel: Kernel, code: ComponentCode, l_in: Array, *others: Array) -> SoftOutput:
    fitting = 4 * block_elements() // kernel.size(code, **kernel.options)
    words = max(32, 1 << fitting.bit_length() >> 1)  # a power of two fills the vector lanes
    inputs = [x.reshape(-1, x.shape[-1]).T for x in (l_in, *others)]
    soft = map_blocks(in_lanes(partial(kernel.function, code, **kernel.options)), words, 1, *inputs)
    soft = soft._replace(l_in=saturate(inputs[0]), l_ch=saturate(inputs[1]))
    return jax.tree.map(lambda x: x.T.reshape(*l_in.shape[:-1], len(x)), soft)
