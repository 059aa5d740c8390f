"""The binary symmetric channel, drawn as the gaps between its errors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxcp.backend.forms import stored
from jaxcp.backend.reductions import running_sums
from jaxcp.channels.frames import frame_keys, random_codewords
from jaxcp.channels.models import Channel
from jaxcp.channels.noise import tail_of, threefry
from jaxcp.codes.frames import Frame

# Room for this many standard deviations above the mean number of errors, and for some more where
# the mean is small, is too little for fewer than one frame in 1e15.
_ROOM_SIGMAS, _ROOM_EXTRA = 8, 24
# A float32 near 1 has steps of 6e-8, too coarse for the short gaps of a channel with rare errors.
_NEAR_ONE = 2.0**-10
_SIZES_AN_OCTAVE = 8  # nearby SNRs share one compiled program


def require_bsc(channel: Channel) -> None:
    """Explain why errors cannot be drawn sparsely, if so."""
    if channel.name != "bsc":
        raise ValueError(
            f"Only the errors of the channel bsc can be drawn sparsely, not those of "
            f'{channel.name}. Give channel="bsc", or leave out sparse=True.'
        )


def most_errors(frame: Frame, channel: Channel, esn0_db: Array | np.floating) -> int:
    """How many errors of a frame to make room for. No error's place depends on it."""
    require_bsc(channel)
    assert channel.uncoded_ber is not None
    mean = frame.length * channel.uncoded_ber(float(esn0_db))
    octaves = math.log2(mean + _ROOM_SIGMAS * math.sqrt(mean) + _ROOM_EXTRA)
    most = math.ceil(2 ** (math.ceil(octaves * _SIZES_AN_OCTAVE) / _SIZES_AN_OCTAVE))
    return min(most, frame.length)


def _log_chances(esn0_db: Array) -> tuple[Array, Array]:
    """Of a right bit and of a wrong one."""
    distance = jnp.sqrt(2 * 10 ** (esn0_db / 10))
    wrong = log_ndtr(-distance)
    return jnp.log1p(-jnp.exp(wrong)), wrong


def error_places(
    frame: Frame, most: int, key: Array, esn0_db: Array, indices: Array
) -> tuple[Array, Array]:
    """`[most, frames]`: rising indices of errors in the order sent, and which lie in the frame."""
    words = stored(jax.random.key_data(frame_keys(key, indices)[:, 1]).T)
    bits, finer = threefry(words[:, None], lax.iota(jnp.uint32, most)[:, None])
    uniform = ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2.0**-31)
    tail = tail_of(bits, finer)
    # A negative value stands for the distance from 1, whose logarithm needs only two terms.
    level = stored(jnp.where(uniform > 1 - _NEAR_ONE, -tail, uniform))
    logarithm = jnp.where(level < 0, level - level**2 / 2, jnp.log(jnp.abs(level)))
    gaps = stored(logarithm / jnp.minimum(_log_chances(esn0_db)[0], -1e-30))
    steps = stored(jnp.minimum(gaps, frame.length).astype(jnp.int32) + 1)
    ends = running_sums(steps, limit=frame.length + 1)
    return ends - 1, ends <= frame.length


def transmit_sparse(
    frame: Frame, most: int, key: Array, esn0_db: Array, indices: Array
) -> tuple[Array, Array]:
    """As `transmit_frames`, with the errors of `error_places`."""
    places, present = error_places(frame, most, key, esn0_db, indices)
    errors = jnp.zeros((len(indices), frame.length), bool)
    frames = np.arange(len(indices))[None]
    errors = errors.at[frames, jnp.where(present, places, frame.length)].set(True, mode="drop")
    sent, _ = random_codewords(frame, key, indices)
    right, wrong = _log_chances(esn0_db)
    return sent, jnp.where((sent == 1) ^ errors.reshape(sent.shape), wrong - right, right - wrong)
