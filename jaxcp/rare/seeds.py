"""Random numbers for the device, from seeds that the host's generator gives to each call.

A number depends on its seed and its counter alone, so a place that is named twice gets the same.
`jax.random` makes the moves slower to compile, a jump by a factor of two.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import fenced
from jaxcp.channels.noise import threefry

Random = np.random.Generator


def seeds_from(random: Random, count: int) -> np.ndarray:
    """`[count, 2]` words, for as many uses."""
    return random.integers(1 << 32, size=(count, 2), dtype=np.uint32)


@fenced
def bits_at(seed: Array, counters: Array) -> tuple[Array, Array]:
    """Twice 32 random bits for each."""
    return threefry(seed, counters.astype(jnp.uint32))


def uniforms_at(seed: Array, counters: Array) -> Array:
    """Floats above 0, up to and with 1."""
    return ((bits_at(seed, counters)[0] >> 8) + 1).astype(jnp.float32) / (1 << 24)


def uniforms(seed: Array, *shape: int) -> Array:
    """`uniforms_at` the first counters."""
    return uniforms_at(seed, lax.iota(jnp.uint32, math.prod(shape))).reshape(shape)
