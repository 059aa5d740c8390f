"""Random frames, each a function of the seed, its purpose, the point and its index alone."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.layout import stored
from jaxcp.channels.models import Channel
from jaxcp.checks import require_integer
from jaxcp.codes.product import ProductCode

Key = Array | int  # a JAX key, or a seed


class Stream(enum.IntEnum):
    """Purposes that never share a frame, even under one seed."""

    SIMULATION = 0
    FITTING = 1
    TRAINING = 2
    ENSEMBLE = 4


def stream_key(key: Key, stream: Stream, ebn0_db: float | None = None) -> Array:
    """The key of one purpose and, if it is given, one point."""
    if not isinstance(key, Array):
        key = jax.random.key(np.uint32(require_integer("The seed", key, 0, 2**32 - 1)))
    key = jax.random.fold_in(key, int(stream))
    return key if ebn0_db is None else jax.random.fold_in(key, round(ebn0_db * 1e6) % 2**32)


def frame_indices(first: int, count: int) -> np.ndarray:
    """`count` indices as pairs of 32-bit halves, so that they need no 64-bit mode."""
    index = np.uint64(first) + np.arange(count, dtype=np.uint64)
    return np.stack([index >> 32, index & 0xFFFFFFFF], axis=-1).astype(np.uint32)


def random_bits(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform bits, 32 from each random number."""
    count = int(np.prod(shape))
    words = jax.random.bits(key, (-(-count // 32),), jnp.uint32)
    bits = (words[None] >> np.arange(32, dtype=np.uint32)[:, None] & 1).astype(jnp.uint8)
    return stored(bits).ravel()[:count].reshape(shape)


def draw_frames(
    code: ProductCode, channel: Channel, key: Array, esn0_db: Array | float, indices: Array
) -> tuple[Array, Array]:
    """Random codewords and their channel LLRs, `[frames, *code.shape]` each."""

    def frame_keys(index: Array) -> Array:
        return jax.random.split(jax.random.fold_in(jax.random.fold_in(key, index[0]), index[1]))

    keys = jax.vmap(frame_keys)(indices)
    sent = stored(
        code.encode(jax.vmap(lambda own: random_bits(own, code.message_shape))(keys[:, 0]))
    )
    snr = jnp.asarray(esn0_db, jnp.float32)
    return sent, stored(jax.vmap(channel.transmit, (0, 0, None))(keys[:, 1], sent, snr))
