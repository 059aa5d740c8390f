"""Bounded-distance decoding of hard decisions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcp.backend.layout import signs
from jaxcp.checks import require_bits, require_shape
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.component import ComponentDecoder, SoftOutput, from_kernel
from jaxcp.decoding.syndromes import locate_errors, split_parity, syndrome_of


@partial(jax.jit, static_argnums=0, inline=True)
def _correct(code: ComponentCode, bits: Array) -> tuple[Array, Array]:
    syndrome, parity = split_parity(syndrome_of(code, bits))
    positions, success = locate_errors(code, syndrome)
    if code.extended:
        errors = sum((position < code.length).astype(jnp.int32) for position in positions)
        parity_wrong = (parity + errors) & 1
        success &= errors + parity_wrong <= code.radius
        positions = [*positions, code.length - parity_wrong]
    index = np.arange(code.length, dtype=np.int32)[:, None]
    for position in positions:
        bits ^= index == jnp.where(success, position, code.length)[None]
    return bits, success


def bdd(code: ComponentCode, bits: ArrayLike) -> tuple[Array, Array]:
    """Correct up to t errors in `[..., n]` bits. Returns the words, and which are codewords.

    A word that fails comes back unchanged. An extended code detects every t + 1 errors.

    >>> words, success = jaxcp.bdd(jaxcp.ebch(8, 4), [0, 0, 1, 0, 0, 0, 0, 0])
    >>> int(words.sum()), bool(success)
    (0, True)
    """
    require_shape("The word", bits, (code.length,))
    require_bits("The word", bits)
    received = jnp.asarray(bits).astype(bool)
    words, success = _correct(code, received.reshape(-1, code.length).T)
    return words.T.reshape(received.shape).astype(jnp.uint8), success.reshape(received.shape[:-1])


def hard_decision() -> ComponentDecoder:
    """`bdd` as a component decoder: `w` is the decision, ±1, and 0 where decoding fails."""

    def kernel(code: ComponentCode, l_in: Array, l_ch: Array) -> SoftOutput:
        bits, success = _correct(code, l_in < 0)
        w = jnp.where(success[None], signs(bits), 0)
        return SoftOutput(w, jnp.zeros_like(bits), signs(bits), l_in, l_ch, {})

    return from_kernel(kernel, lambda code: code.length)
