"""Exponentials and logarithms to three digits, from a float's own bits, at a third of the price."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ONE = np.int32(127 << 23)
_FRACTION = np.int32((1 << 23) - 1)


def _bend(bits: Array, low: float, high: float) -> Array:
    """A cubic in the mantissa's fraction f, which is 0 at both ends."""
    f = lax.bitcast_convert_type(bits & _FRACTION | _ONE, jnp.float32) - 1
    return f * (1 - f) * (low + (high - low) * f)


@jax.custom_jvp
def rough_exp(x: Array) -> Array:
    """exp(x) for x from -80 to 80, within 0.02 %."""
    bits = (x * ((1 << 23) / math.log(2))).astype(jnp.int32)
    power = lax.bitcast_convert_type((bits & ~_FRACTION) + _ONE, jnp.float32)
    linear = lax.bitcast_convert_type(bits & _FRACTION | _ONE, jnp.float32)
    return power * (linear - _bend(bits, 0.3044, 0.3825))


@jax.custom_jvp
def rough_log(x: Array) -> Array:
    """ln(x) for positive x, within 0.001."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    linear = (bits - _ONE).astype(jnp.float32) * (math.log(2) / (1 << 23))
    return linear + _bend(bits, 0.2933, 0.1830)


rough_exp.defjvps(lambda tangent, value, x: tangent * value)
rough_log.defjvps(lambda tangent, value, x: tangent / x)
