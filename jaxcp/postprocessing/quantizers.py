"""Quantised values."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def quantize(llr: Float[Array, "*shape"], bits: int, step: float) -> Float[Array, "*shape"]:
    """Round to a multiple of `step`, and saturate at 2^(bits-1) - 1 steps either side of 0.

    The gradient passes straight through the rounding, and is 0 beyond saturation.

    >>> jaxcp.quantize(jnp.array([0.3, -9.0]), bits=3, step=0.5).tolist()
    [0.5, -1.5]
    """
    limit = ((1 << (bits - 1)) - 1) * step
    clipped = jnp.clip(llr, -limit, limit)
    return lax.stop_gradient(jnp.round(clipped / step) * step) + (
        clipped - lax.stop_gradient(clipped)
    )
