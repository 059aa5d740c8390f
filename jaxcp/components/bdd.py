"""Bounded-distance decoding of hard decisions."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Shaped, UInt8

from jaxcp.backend.forms import stage
from jaxcp.backend.primitives import row_numbers, signs
from jaxcp.checks import require_bits, require_shape
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput
from jaxcp.components.syndromes import locate_errors, split_parity, syndrome_of
from jaxcp.llrs import is_certain


@stage
def _wrong_positions(code: ComponentCode, bits: Array) -> tuple[list[Array], Array]:
    syndrome, parity = split_parity(syndrome_of(code, bits))
    positions, success = locate_errors(code, syndrome)
    if code.extended:
        errors = sum((position < code.length).astype(jnp.int32) for position in positions)
        parity_wrong = (parity + errors) & 1
        success &= errors + parity_wrong <= code.radius
        positions = [*positions, code.length - parity_wrong]
    return [jnp.where(success, position, code.length) for position in positions], success


@partial(jax.jit, static_argnums=0, inline=True)
def _correct(code: ComponentCode, bits: Array) -> tuple[Array, Array]:
    (positions, success), index = _wrong_positions(code, bits), row_numbers(code.length, bits)
    for position in positions:
        bits ^= index == position[None]
    return bits, success


def bdd(
    code: ComponentCode, bits: Shaped[ArrayLike, "*batch n"]
) -> tuple[UInt8[Array, "*batch n"], Bool[Array, "*batch"]]:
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


def _hard_decision(code: ComponentCode, l_in: Lanes, l_ch: Lanes) -> SoftOutput:
    bits, success = _correct(code, l_in < 0)
    decision = signs(jnp.where(is_certain(l_in), l_in < 0, bits))
    w = jnp.where(success[None], decision, 0)
    return SoftOutput(w, jnp.zeros_like(bits), decision, l_in, l_ch, {})


def _word_size(code: ComponentCode) -> int:
    return code.length


def hard_decision() -> ComponentDecoder:
    """`bdd` as a component decoder: `w` is the decision, ±1, and 0 where decoding fails."""
    return Kernel(_hard_decision, _word_size)
