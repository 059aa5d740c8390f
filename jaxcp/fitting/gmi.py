"""Estimators of the generalized mutual information, in bits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Real, Shaped

from jaxcp.backend.primitives import signs
from jaxcp.checks import require_bits, require_llrs
from jaxcp.llrs import saturate

Llrs = Real[ArrayLike, "*shape"]
Bits = Shaped[ArrayLike, "*#shape"]
Scalar = Float[Array, ""]
_FRAME_AXES = 2


def information_loss(margin: Array) -> Array:
    """log2(1 + exp(-margin)), for LLRs times the sign that was sent. The GMI is 1 less its mean."""
    # Half the price of softplus, and right to 1e-7. The slope at 0 is right too.
    wrong = margin < 0
    tail = jnp.log(1 + jnp.exp(jnp.where(wrong, margin, -margin)))
    return (tail - jnp.where(wrong, margin, 0)) / math.log(2)


def _require_alike(llr: tuple[int, ...], bits: tuple[int, ...]) -> None:
    """Bits may lack batch axes, or be one for all. Any other broadcast pairs the wrong values."""
    shared = min(len(llr), len(bits), _FRAME_AXES)
    frames_alike = math.prod(bits) == 1 or (shared and llr[-shared:] == bits[-shared:])
    pairs = zip(bits[::-1], llr[::-1], strict=False)
    batch_fits = math.prod(bits) <= math.prod(llr) and all(a in (1, b) for a, b in pairs)
    if not (frames_alike and batch_fits):
        raise ValueError(
            f"The LLRs have shape {list(llr)} and the bits {list(bits)}. Give one bit for each "
            "LLR, in frames of the same shape; code.encode makes them from a message."
        )


def gmi(llr: Llrs, bits: Bits = 0, s: ArrayLike = 1.0) -> Scalar:
    """The s-GMI of LLRs about the `bits` that were sent, `1 - E[log2(1 + exp(-s x llr))]`.

    >>> float(jaxcp.gmi(jnp.array([0.0, -jnp.inf]), jnp.array([0, 1])))
    0.5
    """
    require_llrs("The LLR array", llr)
    require_bits("The bits", bits)
    _require_alike(np.shape(llr), np.shape(bits))
    values, sent = jnp.broadcast_arrays(jnp.asarray(llr, jnp.float32), jnp.asarray(bits))
    margin = saturate(values) * signs(sent.astype(bool))
    return 1 - information_loss(jnp.asarray(s, jnp.float32) * margin).mean()


def best_gmi(llr: Llrs, bits: Bits = 0) -> tuple[Scalar, Scalar]:
    """The s-GMI at its best s, between 2^-12 and 2^12, and that s. True LLRs have s = 1."""
    require_llrs("The LLR array", llr)
    require_bits("The bits", bits)
    exponent = jnp.float32(0)
    for spacing in (3, 3 / 4, 3 / 16, 3 / 64, 3 / 256):
        grid = jnp.clip(exponent + spacing * np.arange(-4, 5, dtype=np.float32), -12, 12)
        values = jax.lax.map(lambda each: gmi(llr, bits, 2**each), grid)
        exponent = grid[values.argmax()]
    return values.max(), 2**exponent
