"""Exponentials and logarithms to three digits, from a float's own bits, at a third of the price."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ONE = np.int32(127 << 23)
_FRACTION = np.int32((1 << 23) - 1)


def _mantissa(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits & _FRACTION | _ONE, jnp.float32)


def _bend(m: Array, low: float, high: float) -> Array:
    """A cubic that is 0 at 1 and at 2, with these slopes there."""
    return (m - 1) * (2 - m) * (2 * low - high + (high - low) * m)


@jax.custom_jvp
def rough_exp(x: Array) -> Array:
    """exp(x) for x from -80 to 80, within 0.02 %."""
    # From 256 to 512 a mantissa is a fixed-point number; a conversion would not be vectorised.
    bits = lax.bitcast_convert_type(x * (1 / math.log(2)) + 383, jnp.int32) << 8 & 0x7FFFFFFF
    m = _mantissa(bits)
    power = lax.bitcast_convert_type(bits & ~_FRACTION, jnp.float32)
    return power * (m - _bend(m, 0.3044, 0.3825))


@jax.custom_jvp
def rough_log_ratio(above: Array, below: Array) -> Array:
    """ln(above / below) for positive values, within 0.001.

    The slope of a plain quotient holds the square of `below`, which is 0 from about 1e-19 down.
    """
    bits = lax.bitcast_convert_type(above / below, jnp.int32)
    linear = (bits - _ONE).astype(jnp.float32) * (math.log(2) / (1 << 23))
    return linear + _bend(_mantissa(bits), 0.2933, 0.1830)


# In each rule the value gets its slope from plain operations, as in `reductions.least`, so that
# second derivatives are right.


@rough_exp.defjvp
def _rough_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    fixed = lax.stop_gradient(primals[0])
    value = rough_exp(fixed) * jnp.exp(primals[0] - fixed)
    return value, tangents[0] * value


@rough_log_ratio.defjvp
def _rough_log_ratio_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    above, below = map(jnp.log, primals)
    plain = above - below
    value = rough_log_ratio(*lax.stop_gradient(primals)) + (plain - lax.stop_gradient(plain))
    return value, tangents[0] * jnp.exp(-above) - tangents[1] * jnp.exp(-below)
