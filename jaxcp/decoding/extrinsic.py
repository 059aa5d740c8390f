"""Extrinsic Chase decoding: each bit is decoded with its own input replaced by the channel's.

Replacing `l_in[i]` changes the list only if it changes the hard decision or the least reliable
bits. Only those positions get a decode of their own, and that decode is sparse as well: it
patches the word's syndrome and shortlist, and never passes over the n bits.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.layout import block_elements, flat_index, least, look_up, signs, stored
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.candidates import list_candidates
from jaxcp.decoding.chase import max_log_output, working_set
from jaxcp.decoding.component import ComponentDecoder, SoftOutput, from_kernel, saturate
from jaxcp.decoding.patterns import Patterns, make_patterns
from jaxcp.decoding.reliability import coarse_magnitude, magnitude_at, shortlist, sort_shortlist
from jaxcp.decoding.syndromes import columns, syndrome_of


def _own_decodes(
    code: ComponentCode,
    patterns: Patterns,
    l_in: Array,
    l_ch: Array,
    syndrome: list[Array],
    weakest: Array,
    index: Array,
) -> tuple[Array, Array]:
    """`w` at the flat positions `index`, and a 2 for an alternative plus a 1 for decision 1."""
    words = l_in.shape[1]
    position, word = stored(index // words), stored(index % words)
    replacement = look_up(l_ch.ravel(), index)
    reliability = jnp.abs(replacement)[None]
    sign_changes = (replacement < 0) != (look_up(l_in.ravel(), index) < 0)
    patched = [
        look_up(lane, word) ^ jnp.where(sign_changes, look_up(column, position), 0)
        for lane, column in zip(syndrome, columns(code), strict=True)
    ]

    def magnitude(at: Array) -> Array:
        others = magnitude_at(l_in, at * words + word[None])
        return jnp.where(at == position[None], reliability, others)

    rank = np.arange(len(weakest), dtype=np.int32)[:, None]
    listed = look_up(weakest.ravel(), word[None] + rank * words)
    magnitudes = jnp.where(listed == position[None], np.inf, magnitude(listed))
    weak = sort_shortlist(
        stored(jnp.concatenate([listed, position[None]])),
        stored(jnp.concatenate([magnitudes, reliability])),
        patterns.span,
    )
    candidates = list_candidates(code, patterns, patched, weak, magnitude)

    slots = [jnp.where(at == position, 1 << j, 0) for j, at in enumerate(candidates.tracked)]
    slot = stored(reduce(jnp.bitwise_or, slots, jnp.zeros_like(position)))
    flips = candidates.mask & slot[None] != 0
    flips = reduce(jnp.logical_or, [at == position[None] for at in candidates.outside], flips)
    flipping = least(jnp.where(flips, candidates.metric, np.inf))
    keeping = least(jnp.where(flips, np.inf, candidates.metric))
    has_alternative = jnp.maximum(flipping, keeping) < np.inf
    is_one = (replacement < 0) ^ (flipping < keeping)
    gap = jnp.where(has_alternative, flipping, 0) - jnp.where(has_alternative, keeping, 0)
    unopposed = jnp.where(jnp.minimum(flipping, keeping) < np.inf, signs(is_one), 0)
    w = jnp.where(has_alternative, signs(replacement < 0) * gap - replacement, unopposed)
    return w, 2 * has_alternative.astype(jnp.int32) + is_one.astype(jnp.int32)


def _compact(selected: Array, size: int) -> Array:
    """The flat indices of the selected entries, word by word, then repeats of index 0."""
    # A running count down each word is vectorised; one over the flat array is not.
    counts, before = lax.scan(
        lambda count, row: (count + row, count), jnp.zeros_like(selected[0]), selected
    )
    slot = jnp.where(selected == 1, before + (jnp.cumsum(counts) - counts)[None], size)
    index = np.arange(selected.size, dtype=np.int32)
    return jnp.zeros(size + 1, jnp.int32).at[stored(slot).ravel()].set(index)[:size]


def _kernel(patterns: Patterns, code: ComponentCode, l_in: Array, l_ch: Array) -> SoftOutput:
    l_in, l_ch = stored(saturate(l_in)), stored(saturate(l_ch))
    ordinary = max_log_output(code, patterns, l_in, l_ch)
    weakest = shortlist(l_in, min(patterns.span + 2, code.length))
    coarse = coarse_magnitude(l_in)
    limit = look_up(coarse.ravel(), flat_index(weakest[max(patterns.span - 1, 0)]))
    near_weak = jnp.minimum(coarse, coarse_magnitude(l_ch)) <= limit[None]
    needed = ((near_weak | ((l_in < 0) != (l_ch < 0))) & (l_in != l_ch)).astype(jnp.int32)

    # There are chunks for every position; those beyond the number needed are skipped.
    size = min(l_in.size, max(64, block_elements() // (4 * max(len(patterns.masks), 32))))
    chunks = -(-l_in.size // size)
    index = _compact(needed, chunks * size)
    decode = partial(_own_decodes, code, patterns, l_in, l_ch, syndrome_of(code, l_in < 0), weakest)

    @jax.checkpoint
    def chunk(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.cond(
            inputs[0], decode, lambda at: (jnp.zeros(size, jnp.float32), at * 0), inputs[1]
        )

    starts = np.arange(chunks, dtype=np.int32) * size
    own_w, own_flags = lax.map(chunk, (starts < needed.sum(), index.reshape(chunks, size)))
    target = stored(jnp.where(jnp.arange(index.size) < needed.sum(), index, l_in.size))

    def overwrite(dense: Array, own: Array) -> Array:
        return dense.ravel().at[target].set(own.ravel(), mode="drop").reshape(dense.shape)

    flags = 2 * ordinary.has_alternative.astype(jnp.int32)
    flags = overwrite(flags + (ordinary.decision < 0).astype(jnp.int32), own_flags)
    w = overwrite(ordinary.w, own_w)
    decision = signs(jnp.where(flags >= 2, w + l_ch < 0, flags == 1))
    return SoftOutput(w, flags >= 2, decision, l_in, l_ch, {})


def extrinsic_chase(p: int = 5, *, patterns: Any = "chase2") -> ComponentDecoder:
    """`chase`, with `w_i` computed as if `l_in[i]` were `l_ch[i]`, as density evolution needs.

    The result is exact. The time grows with the number of positions at which the replacement
    can change the list. There are no features, since every bit has a list of its own.
    """
    chosen = make_patterns(p, patterns)
    return from_kernel(partial(_kernel, chosen), working_set(chosen))
