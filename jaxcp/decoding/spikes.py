"""Wrong channel values that are too loud for soft decoding, and that the checks give away.

Soft decoding believes a loud value sooner than three ordinary ones, and so spreads its error.
Where most words are codewords as received, a syndrome that points at one bit is all but surely
right. If that bit is loud it is a spike, and it loses its reliability before decoding begins.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend import control
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import columns, is_codeword, syndrome_of
from jaxcp.llrs import LLR_LIMIT, LOUD, condition_frame, is_certain

_WEAKENED = np.float32(1e-3)  # keeps the bit's sign, and next to no weight


def _failed_words(code: ComponentCode, bits: Array) -> Array:
    """For each frame of a block."""
    return (~is_codeword(code, bits)).sum(-1, dtype=jnp.int32)


def _is_clean(code: ComponentCode, bits: Array) -> Array:
    """Whether a frame has some failed words, and so few that their syndromes can be trusted.
    A single parity check points at all its bits, so there it must be the only one."""
    failed = _failed_words(code, bits)
    return (failed > 0) & (failed <= (max(1, bits.shape[-1] // 2) if code.radius else 1))


def _pointed_at(code: ComponentCode, bits: Array) -> Array:
    """The bits of a block whose flip alone would make their word a codeword."""
    lanes = zip(syndrome_of(code, bits), columns(code), strict=True)
    return reduce(jnp.logical_and, [own[None] == column[:, None, None] for own, column in lanes])


def _weakened(llr: Array, where: Array) -> Array:
    return jnp.where(where, jnp.sign(llr) * _WEAKENED, llr)


def weaken_in_frames(code: ProductCode, llr: Array, known_bits: str) -> Array:
    """`[frames, rows, columns]` LLRs, without the spikes that both row and column point at."""
    by_column = (llr < 0).transpose(1, 0, 2)
    clean = _is_clean(code.column, by_column)

    def weaken() -> Array:
        by_row = by_column.transpose(2, 1, 0)
        spike = _pointed_at(code.column, by_column).transpose(1, 0, 2)
        spike &= _pointed_at(code.row, by_row).transpose(1, 2, 0)
        spike &= (clean & _is_clean(code.row, by_row))[:, None, None] & (jnp.abs(llr) >= LOUD)
        known = is_certain(jax.vmap(lambda frame: condition_frame(frame, known_bits))(llr))
        return _weakened(llr, spike & ~known)

    return control.cond(clean.any(), weaken, lambda: llr)


def weaken_in_words(code: ComponentCode, l_ch: Array, own_llr: Callable[[], Array]) -> Array:
    """The same for a block of a stream's words, whose later words have yet to arrive.

    `own_llr()` gives their last bits, those that are no copies, as they were before `prepare`.
    """
    clean = _is_clean(code, l_ch < 0) & (code.radius > 0)

    def weaken() -> Array:
        own = jnp.abs(own_llr()) >= LOUD
        loud = jnp.pad(own, ((len(l_ch) - len(own), 0), (0, 0), (0, 0))) & (
            jnp.abs(l_ch) <= LLR_LIMIT
        )
        return _weakened(l_ch, _pointed_at(code, l_ch < 0) & loud & clean[None, :, None])

    return control.cond(clean.any(), weaken, lambda: l_ch)
