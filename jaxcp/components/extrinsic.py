"""Extrinsic Chase decoding: each bit is decoded with its own input replaced by the channel's.

Replacing `l_in[i]` changes the list only if it changes the hard decision or the least reliable
bits. Only those positions get a decode of their own, and that decode is sparse as well: it
patches the word's syndrome and shortlist, and never passes over the n bits.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.blocks import block_elements
from jaxcp.backend.forms import fenced
from jaxcp.backend.indexing import gather, look_up, pick, scatter
from jaxcp.backend.primitives import signs
from jaxcp.backend.reductions import least, running_sums
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput, costing
from jaxcp.components.candidates import list_candidates
from jaxcp.components.chase import chase_max_log, working_set
from jaxcp.components.patterns import Patterns, make_patterns
from jaxcp.components.reliability import coarse_magnitude, cost_of, shortlist, sort_shortlist
from jaxcp.components.syndromes import columns, syndrome_of
from jaxcp.llrs import is_certain, saturate

_CHUNKS = 8  # that are skipped together


@fenced
def _bounded(llr: Array) -> Array:
    return jnp.where(is_certain(llr), llr, saturate(llr))


@fenced
def _place(index: Array, words: int) -> tuple[Array, Array]:
    return lax.div(index, np.int32(words)), lax.rem(index, np.int32(words))


@fenced
def _with_replacement(listed: Array, costs: Array, position: Array, cost: Array) -> list[Array]:
    """A word's shortlist, in which `position` has this other cost."""
    costs = jnp.where(listed == position, np.inf, costs)
    return [jnp.concatenate([listed, position]), jnp.concatenate([costs, cost])]


@fenced
def _slot(tracked: Array, position: Array) -> Array:
    slots = [jnp.where(at == position, 1 << j, 0) for j, at in enumerate(tracked)]
    return reduce(jnp.bitwise_or, slots, jnp.zeros_like(position))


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
    position, word = _place(index, words)
    replacement = gather(l_ch.ravel(), index)
    reliability = cost_of(replacement)[None]
    sign_changes = (replacement < 0) != (gather(l_in.ravel(), index) < 0)
    patched = [
        gather(lane, word) ^ jnp.where(sign_changes, look_up(column, position), 0)
        for lane, column in zip(syndrome, columns(code), strict=True)
    ]

    def cost(at: Array) -> Array:
        others = cost_of(gather(l_in.ravel(), at * words + word[None]))
        return jnp.where(at == position[None], reliability, others)

    rank = np.arange(len(weakest), dtype=np.int32)[:, None]
    listed = gather(weakest.ravel(), word[None] + rank * words)
    changed = _with_replacement(listed, cost(listed), position[None], reliability)
    weak = sort_shortlist(changed[0], changed[1], patterns.span)
    parity_cost = cost(jnp.full_like(position[None], code.length - 1))
    candidates = list_candidates(code, patterns, patched, weak, cost, parity_cost)

    flips = candidates.mask & _slot(candidates.tracked, position)[None] != 0
    flips = reduce(jnp.logical_or, [at == position[None] for at in candidates.outside], flips)
    flipping = least(jnp.where(flips, candidates.metric, np.inf))
    keeping = least(jnp.where(flips, np.inf, candidates.metric))
    has_alternative = jnp.maximum(flipping, keeping) < np.inf
    is_one = (replacement < 0) ^ (flipping < keeping)
    gap = jnp.where(has_alternative, flipping, 0) - jnp.where(has_alternative, keeping, 0)
    unopposed = jnp.where(jnp.minimum(flipping, keeping) < np.inf, signs(is_one), 0)
    w = jnp.where(has_alternative, signs(replacement < 0) * gap - replacement, unopposed)
    return w, 2 * has_alternative.astype(jnp.int32) + is_one.astype(jnp.int32)


@fenced
def _needed(l_in: Array, l_ch: Array, limit: Array) -> Array:
    """1 where the replacement can change the list, given the last weak bit's magnitude."""
    near_weak = jnp.minimum(coarse_magnitude(l_in), coarse_magnitude(l_ch)) <= limit
    return ((near_weak | ((l_in < 0) != (l_ch < 0))) & (l_in != l_ch)).astype(jnp.int32)


@fenced
def _earlier_words(counts: Array) -> tuple[Array, Array]:
    ends = jnp.cumsum(counts)
    return ends - counts, ends[-1]


def _compact(selected: Array, size: int) -> tuple[Array, Array]:
    """The flat indices of the selected entries, word by word, then repeats of index 0; and how
    many they are."""
    running = running_sums(selected)
    earlier, total = _earlier_words(running[-1])
    slot = jnp.where(selected == 1, running - 1 + earlier[None], size)
    index = lax.iota(jnp.int32, selected.size)
    return scatter(jnp.zeros(size + 1, jnp.int32), slot, index)[:size], total


def _on_first(
    decode: Callable[[Array], tuple[Array, Array]], count: Array, index: Array
) -> tuple[Array, Array]:
    """`decode` of each row of `index` that holds some of its first `count` entries. Leading axes
    let many rows be skipped at once."""
    if index.ndim == 1:
        return decode(index)

    @jax.checkpoint
    def part(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        left, own = inputs
        skipped = jnp.zeros(own.shape, jnp.float32), jnp.zeros_like(own)
        return control.cond(left > 0, lambda: _on_first(decode, left, own), lambda: skipped)

    return lax.map(part, (count - np.arange(len(index), dtype=np.int32) * index[0].size, index))


@fenced
def _ordinary(code: ComponentCode, patterns: Patterns, l_in: Array) -> tuple[Array, Array]:
    """As `_own_decodes` gives them, for bits whose replacement changes nothing."""
    soft = chase_max_log(code, l_in, l_in, patterns=patterns)
    return soft.w, 2 * soft.has_alternative.astype(jnp.int32) + (soft.decision < 0)


def _extrinsic_chase(
    code: ComponentCode, l_in: Lanes, l_ch: Lanes, *, patterns: Patterns
) -> SoftOutput:
    shape, patterns = l_in.shape, patterns.on(code)
    l_in, l_ch = (_bounded(llr).reshape(code.length, -1) for llr in (l_in, l_ch))
    weakest = shortlist(l_in, min(patterns.span + 2, code.length))
    limit = pick(coarse_magnitude(l_in), weakest[max(patterns.span - 1, 0)][None])

    # There are chunks for every position; those beyond the number needed are skipped.
    size = min(l_in.size, max(64, block_elements() // (4 * max(len(patterns.masks), 32))))
    chunks = -(-l_in.size // size)
    layout = (-(-chunks // _CHUNKS), _CHUNKS, size) if chunks > _CHUNKS else (chunks, size)
    needed = _needed(l_in, l_ch, limit)
    index, count = _compact(needed, math.prod(layout))
    decode = partial(_own_decodes, code, patterns, l_in, l_ch, syndrome_of(code, l_in < 0), weakest)
    own = _on_first(decode, count, index.reshape(layout))
    target = jnp.where(jnp.arange(index.size) < count, index, l_in.size)
    w, flags = (
        scatter(a, target, b) for a, b in zip(_ordinary(code, patterns, l_in), own, strict=True)
    )
    decision = signs(jnp.where(flags >= 2, w + l_ch < 0, flags == 1))
    counters = costing(len(patterns.masks) * (1 + needed.sum(0, keepdims=True)), l_in)
    soft = SoftOutput(w, flags >= 2, decision, l_in, l_ch, {}, counters)
    return jax.tree.map(lambda x: x.reshape(-1, *shape[1:]), soft)


def extrinsic_chase(p: int = 5, *, patterns: Any = "chase2") -> ComponentDecoder:
    """`chase`, with `w_i` computed as if `l_in[i]` were `l_ch[i]`, as density evolution needs.

    The result is exact. The time grows with the number of positions at which the replacement
    can change the list. There are no features, since every bit has a list of its own.
    """
    return Kernel(_extrinsic_chase, working_set, patterns=make_patterns(p, patterns))
