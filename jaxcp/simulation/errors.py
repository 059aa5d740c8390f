"""Comparing a decoder's output with what was sent."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.primitives import sum_first
from jaxcp.codes.frames import Frame, counted_part


def wrong_bits(frame: Frame, output: Array, sent: Array) -> Array:
    """Each frame's wrong information bits, or -1 if its output LLRs hold NaN."""
    (output, counted) = counted_part(frame, output)
    (sent, _) = counted_part(frame, sent)
    wrong = jnp.where((output < 0) != (sent == 1), counted.astype(np.float32)[None], 0)
    by_column = sum_first(jnp.where(jnp.isnan(output), -np.inf, wrong).swapaxes(0, 1))
    errors = jnp.maximum(by_column, 0).astype(jnp.int32).sum(1, dtype=jnp.int32)
    return jnp.where((by_column < 0).any(1), -1, errors)
