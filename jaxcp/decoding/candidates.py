"""The Chase list, in sparse form: no test word is ever written out.

A test word's syndrome is the word's, plus a few columns. A candidate leaves the hard decision in
some of the *tracked* bits (the least reliable ones and the parity bit), and in at most t others.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.layout import flat_index, least, least_integer, look_up, stored
from jaxcp.codes.component import ComponentCode
from jaxcp.decoding.patterns import Patterns
from jaxcp.decoding.syndromes import columns, locate_errors, split_parity


class Candidates(NamedTuple):
    """One candidate a test pattern. The position n stands for none."""

    tracked: Array  # [tracked, words] positions
    mask: Array  # [patterns, words]: bit j is set if the candidate flips tracked[j]
    outside: list[Array]  # t of [patterns, words]: the other positions that it flips
    metric: Array  # [patterns, words]: the sum of |l| over its flips; infinite if BDD failed
    distinct: Array  # [patterns, words]: true once for each codeword in the list


class Best(NamedTuple):
    """The most likely candidate of each word, with axes as in `Candidates`."""

    mask: Array
    outside: list[Array]
    metric: Array  # infinite for an empty list, whose best flips nothing


def _has_bit(mask: Array, bit: int) -> Array:
    return mask & (1 << bit) != 0


def _first_of_each(mask: Array, success: Array) -> Array:
    # Two codewords with one mask would be at most 2t apart, so the mask names the codeword.
    index = np.arange(len(mask), dtype=np.int32)
    name = jnp.where(success, mask, -1)
    first = least_integer(jnp.where(name[:, None] == name[None], index[:, None, None], len(mask)))
    return success & (first == index[:, None])


def list_candidates(
    code: ComponentCode,
    patterns: Patterns,
    syndrome: list[Array],
    weak: tuple[Array, Array],
    magnitude: Callable[[Array], Array],
) -> Candidates:
    """Decode every test word.

    `weak` holds the positions and magnitudes of the least reliable bits, and `magnitude` looks
    up any other. The parity bit of an extended code is recomputed and never rejects a candidate.
    """
    n, span = code.length, patterns.span
    positions, magnitudes = weak
    syndrome, parity = split_parity(syndrome)
    pattern = jnp.asarray(np.array(patterns.masks, np.int32)[:, None])
    if patterns.match_parity:
        pattern |= (lax.population_count(pattern) + parity[None] + code.radius) & 1

    weak_columns, _ = split_parity([look_up(lane, positions) for lane in columns(code)])
    shape = (len(pattern), len(parity))
    test_syndromes = [
        reduce(
            jnp.bitwise_xor,
            [jnp.where(_has_bit(pattern, j), lane[j][None], 0) for j in range(span)],
            jnp.broadcast_to(own, shape),
        )
        for own, lane in zip(syndrome, weak_columns, strict=True)
    ]
    errors, success = locate_errors(code, test_syndromes)

    def slot(position: Array | int) -> Array:
        hits = [(positions[j][None] == position).astype(jnp.int32) << j for j in range(span)]
        return reduce(jnp.bitwise_or, hits, jnp.zeros((1, shape[1]), jnp.int32))

    mask = reduce(jnp.bitwise_xor, map(slot, errors), jnp.broadcast_to(pattern, shape))
    outside = [stored(jnp.where(slot(error) == 0, error, n)) for error in errors]
    if code.extended:
        is_weak = slot(n - 1) != 0
        parity_slot = jnp.where(is_weak, slot(n - 1), 1 << span)
        mask &= ~parity_slot
        flips = lax.population_count(mask) + sum((at < n).astype(jnp.int32) for at in outside)
        mask |= parity_slot * ((flips + parity[None]) & 1)
        positions = jnp.concatenate([positions, jnp.where(is_weak, n, np.int32(n - 1))])
        magnitudes = jnp.concatenate([magnitudes, magnitude(jnp.full_like(parity_slot, n - 1))])

    mask = stored(mask)
    costs = [jnp.where(_has_bit(mask, j), cost[None], 0) for j, cost in enumerate(magnitudes)]
    costs += [jnp.where(at < n, magnitude(jnp.minimum(at, n - 1)), 0) for at in outside]
    metric = jnp.where(success, sum(costs, jnp.zeros(shape, jnp.float32)), np.inf)
    if patterns.complete:  # then each codeword is reached from the pattern that is its own mask
        distinct = success & (mask & ((1 << span) - 1) == pattern)
    else:
        distinct = _first_of_each(mask, success)
    return Candidates(positions, mask, outside, stored(metric), distinct)


def most_likely(candidates: Candidates, length: int) -> Best:
    """The candidate of least metric; among equals, that of the earliest pattern."""
    metric = least(candidates.metric)[None]
    index = lax.broadcasted_iota(jnp.int32, candidates.metric.shape, 0)
    first = least_integer(jnp.where(candidates.metric == metric, index, len(index)))[None]

    def pick(values: Array, otherwise: int) -> Array:
        # The bound matters only for NaN input, which equals no minimum.
        picked = look_up(values.ravel(), flat_index(jnp.minimum(first, len(index) - 1)))
        return jnp.where(metric < np.inf, picked, otherwise)

    return Best(pick(candidates.mask, 0), [pick(at, length) for at in candidates.outside], metric)
