"""The range of LLRs, bits that are known for certain, and spikes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.primitives import reduce_first, sum_all

# Far beyond certainty, and small enough that no sum of LLRs overflows.
LLR_LIMIT = float(1 << 20)
# The mark of a known bit. No message can reach it, and no candidate may flip such a bit.
CERTAIN = float(1 << 40)
# A true LLR of this size is wrong less than once in 1e8 bits, at any SNR: it takes 5.7 sigma.
LOUD = 16.0

KNOWN_BIT_RULES = ("auto", "marked")
# Users mark known bits with one large constant, such as 999. It counts as such a mark if it is at
# least this large, this many times the other values, and on this many bits. Spikes differ in size.
LEAST_MARK = 100.0
_MARK_GAP = 8.0
_LEAST_MARKED_BITS = 4
# A frame in which under this share of the bits is ordinary just has a huge scale.
_ORDINARY_SHARE = 1 / 16

# A frame's peak is the largest magnitude after its few highest, one for every so many bits.
_BITS_FOR_A_SPIKE = 64
_MOST_SPIKES = 3
_PEAK_GROUPS = 16
# A spike lies this many times further above the peak than the peak lies above the mean. The
# exponential tail of Rayleigh fading gets there in 0.2 % of the frames of 256 bits.
_SPIKE_DISTANCE = 2.5
# Below `LOUD`, a value is no spike unless it is this many times the mean.
_SPIKE_RATIO = 4.0

_LONGEST_ROW = 256


def saturate(llr: Array) -> Array:
    """Bring infinite and huge LLRs into the range in which sums are safe."""
    return jnp.clip(llr, -LLR_LIMIT, LLR_LIMIT)


def is_certain(llr: Array) -> Array:
    """Which LLRs bear the mark, even after a message or a scale has changed it a little."""
    return jnp.abs(llr) >= CERTAIN / 16


def _in_rows(values: Array | np.ndarray) -> Array:
    """A frame as it is, or a flat block in rows, over which a reduction is vectorised."""
    row = values.shape[-1] if values.ndim > 1 else math.gcd(values.size, _LONGEST_ROW)
    return jnp.asarray(values, jnp.float32).reshape(-1, row)


def _total(values: Array | np.ndarray) -> Array:
    return sum_all(_in_rows(values))


def _column_maxima(sizes: Array) -> Array:
    return reduce_first(_in_rows(sizes), np.float32(0), lax.max)


def least_known_size(size: Array | np.ndarray, rule: str = "auto") -> Array:
    """The magnitude from which a bit of this frame is known, or NaN if none is."""
    enough = _ORDINARY_SHARE * size.size
    ordinary = _total((size > 0) & (size < LLR_LIMIT / _MARK_GAP))
    saturated = jnp.where(ordinary >= enough, np.float32(LLR_LIMIT), np.nan)
    if rule == "marked":
        return saturated
    top = _column_maxima(jnp.where(size < LLR_LIMIT, size, 0)).max()
    rest = jnp.where(size < top, size, 0)
    is_mark = (top >= LEAST_MARK) & (_MARK_GAP * _column_maxima(rest).max() <= top)
    is_mark &= (_total(size == top) >= _LEAST_MARKED_BITS) & (_total(rest > 0) >= enough)
    return jnp.where(is_mark, top, saturated)


def _spike_limit(size: Array) -> Array:
    """The largest magnitude that the rest of this frame makes believable."""
    spikes = min(size.size // _BITS_FOR_A_SPIKE, _MOST_SPIKES)
    if not spikes:
        return jnp.float32(LLR_LIMIT)
    flat = size.ravel()
    peaks = _column_maxima(flat[: flat.size - flat.size % _PEAK_GROUPS])
    peaks = peaks.reshape(-1, _PEAK_GROUPS).max(0)
    at_least_as_large = (peaks[:, None] >= peaks[None]).sum(0)
    peak = jnp.where(at_least_as_large > spikes, peaks, 0).max()
    mean = _total(jnp.minimum(size, peak)) / size.size
    limit = jnp.maximum(
        peak + _SPIKE_DISTANCE * (peak - mean), jnp.minimum(_SPIKE_RATIO * mean, LOUD)
    )
    return jnp.where(peak > 0, jnp.minimum(limit, LLR_LIMIT), LLR_LIMIT)


def condition_frame(llr: Array, known_bits: str = "auto") -> Array:
    """One frame's LLRs, with ±`CERTAIN` for the known bits and with spikes cut down.

    One wrong value that is large enough outweighs a whole codeword, even for a maximum-likelihood
    decoder. No true LLR is that wrong, so it keeps its sign and loses its excess.
    """
    size = jnp.abs(lax.stop_gradient(llr))
    known = size >= least_known_size(size, known_bits)
    limit = _spike_limit(jnp.where(known | jnp.isnan(size), 0, jnp.minimum(size, LLR_LIMIT)))
    cut = jnp.where(size > limit, jnp.sign(llr) * limit, llr)
    return jnp.where(known, jnp.sign(llr) * CERTAIN, cut)
