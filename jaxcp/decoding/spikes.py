"""Wrong channel values that are too loud for soft decoding, and two ways to find them.

One that stands far above the rest of its frame is cut down. And where most words are codewords as
received, a syndrome that points at one bit is all but surely right. If that bit is loud, it loses
its reliability, since soft decoding would believe it sooner than three ordinary values.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import columns, is_codeword, syndrome_of
from jaxcp.llrs import LEAST_MARK, LLR_LIMIT, LOUD, column_maxima, frame_sum

_WEAKENED = np.float32(1e-3)  # keeps the bit's sign, and next to no weight

# A frame's peak is the largest magnitude after its few highest, one for every so many bits.
_BITS_FOR_A_SPIKE = 64
_MOST_SPIKES = 3
_PEAK_GROUPS = 16
# A spike lies this many times further above the peak than the peak lies above the mean. The
# exponential tail of Rayleigh fading gets there in 0.2 % of the frames of 256 bits.
_SPIKE_DISTANCE = 2.5
# Below `LOUD`, a value is no spike unless it is this many times the mean.
_SPIKE_RATIO = 4.0
# Clipped samples are few, share a frame's largest size, and stand apart from the rest.
_MOST_CLIPPED, _BITS_FOR_A_CLIPPED = 8, 128
_CLIPPED, _CLIPPED_GAP = 0.96, 2.5


def _spike_limit(size: Array) -> Array:
    """The largest magnitude that the rest of this frame makes believable."""
    spikes = min(size.size // _BITS_FOR_A_SPIKE, _MOST_SPIKES)
    if not spikes:
        return jnp.float32(LLR_LIMIT)
    flat = size.ravel()
    peaks = column_maxima(flat[: flat.size - flat.size % _PEAK_GROUPS])
    peaks = peaks.reshape(-1, _PEAK_GROUPS).max(0)
    at_least_as_large = (peaks[:, None] >= peaks[None]).sum(0)
    peak = jnp.where(at_least_as_large > spikes, peaks, 0).max()
    mean = frame_sum(jnp.minimum(size, peak)) / size.size
    limit = jnp.maximum(
        peak + _SPIKE_DISTANCE * (peak - mean), jnp.minimum(_SPIKE_RATIO * mean, LOUD)
    )
    return jnp.where(peak > 0, jnp.minimum(limit, LLR_LIMIT), LLR_LIMIT)


def cut_down(llr: Array, known: Array) -> Array:
    """One frame's LLRs, of which those that stand out keep their sign and lose their excess.

    One wrong value that is large enough outweighs a whole codeword, even for a maximum-likelihood
    decoder. No true LLR is that wrong.
    """
    size = jnp.abs(lax.stop_gradient(llr))
    limit = _spike_limit(jnp.where(known | jnp.isnan(size), 0, jnp.minimum(size, LLR_LIMIT)))
    return jnp.where(size > limit, jnp.sign(llr) * limit, llr)


def rests_on_spikes(received: Array, output: Array) -> Array:
    """Tell which frames follow a clipped sample at the cost of its row and its column.

    A few such samples outweigh the rest of a light codeword, and decoding then ends on a wrong one.
    """
    received = lax.stop_gradient(received)
    top = jax.vmap(column_maxima)(jnp.abs(received)).max(1)
    # An integer is clipped at a power of two, which a mark of known bits such as 999 is not.
    full_scale = (jnp.abs(jnp.exp2(jnp.round(jnp.log2(top))) - top) < 1.5) & (top < LLR_LIMIT)
    typical = jnp.abs(received[:, :2]).mean((1, 2))  # two rows spare most frames a second pass
    stands_out = top >= jnp.maximum(_SPIKE_RATIO * typical, LOUD)
    suspect = stands_out & (full_scale | (top < LEAST_MARK))

    def followed() -> Array:
        loud = jnp.abs(received) >= _CLIPPED * top[:, None, None]
        rest, count = jnp.where(loud, 0, jnp.abs(received)), loud.sum((1, 2))
        few = (count >= 2) & (count <= max(_MOST_CLIPPED, rest[0].size // _BITS_FOR_A_CLIPPED))
        clipped = suspect & few & (top >= _CLIPPED_GAP * rest.max((1, 2)))
        opposed = (received < 0) != (output < 0)
        cost = jnp.where(opposed, rest / rest.mean((1, 2), keepdims=True), 0) ** 2
        crossing = cost.sum(1, keepdims=True) + cost.sum(2, keepdims=True)
        return clipped & (loud & ~opposed & (crossing > 1)).any((1, 2))

    return control.cond(suspect.any(), followed, lambda: suspect)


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


def weaken_in_frames(code: ProductCode, llr: Array, known_from: Array) -> Array:
    """`[frames, rows, columns]` LLRs, without the spikes that both row and column point at.

    A bit is known, and no spike, from the size `known_from`.
    """
    by_column = (llr < 0).transpose(1, 0, 2)
    clean = _is_clean(code.column, by_column)

    def weaken() -> Array:
        by_row = by_column.transpose(2, 1, 0)
        spike = _pointed_at(code.column, by_column).transpose(1, 0, 2)
        spike &= _pointed_at(code.row, by_row).transpose(1, 2, 0)
        spike &= (clean & _is_clean(code.row, by_row))[:, None, None] & (jnp.abs(llr) >= LOUD)
        return _weakened(llr, spike & ~(jnp.abs(llr) >= known_from))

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
