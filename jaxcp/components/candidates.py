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

from jaxcp.backend.forms import fenced
from jaxcp.backend.indexing import look_up, pick
from jaxcp.backend.packing import pack_positions
from jaxcp.backend.primitives import by_row, row_numbers
from jaxcp.backend.reductions import BEYOND, infinity, is_integer, least, least_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.components.patterns import Patterns
from jaxcp.components.syndromes import columns, locate_errors, split_parity
from jaxcp.llrs import is_certain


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


def has_bit(mask: Array, bit: int) -> Array:
    return mask & (1 << bit) != 0


def _first_of_each(mask: Array, success: Array) -> Array:
    # Two codewords with one mask would be at most 2t apart, so the mask names the codeword.
    index = row_numbers(len(mask), mask)
    name = jnp.where(success, mask, -1)
    first = least_integer(jnp.where(name[:, None] == name[None], index[:, None], len(mask)))
    return success & (first == index)


def _slot(weak: Array, position: Array | int) -> Array:
    """The bit of a mask that stands for `position`, or 0 if it is not among the `weak` ones."""
    slot = jnp.zeros((1, *weak.shape[1:]), jnp.int32)
    for j, at in enumerate(weak):
        slot = jnp.where(at[None] == position, 1 << j, slot)
    return slot


@fenced
def _parity_slot(length: int, weak: Array) -> Array:
    """The parity bit is tracked after the weak bits, unless it is one of them."""
    slot = _slot(weak, length - 1)
    return jnp.where(slot == 0, 1 << len(weak), slot)


@fenced
def _outside(length: int, weak: Array, errors: list[Array]) -> list[Array]:
    return [jnp.where(_slot(weak, error) == 0, error, length) for error in errors]


@fenced
def _mask(
    code: ComponentCode, weak: Array, pattern: Array, errors: list[Array], parity: Array
) -> Array:
    """The test pattern with BDD's corrections in the weak bits, and the parity bit made right."""
    mask = reduce(jnp.bitwise_xor, [_slot(weak, error) for error in errors], pattern)
    if not code.extended:
        return mask
    slot = _parity_slot(code.length, weak)
    flips = sum((at < code.length for at in errors), lax.population_count(pattern & ~slot))
    return mask & ~slot | jnp.where((flips + parity[None]) & 1 == 1, slot, 0)


@fenced
def _metric(mask: Array, tracked: Array, outside: list[Array], success: Array) -> Array:
    costs = [jnp.where(has_bit(mask, j), cost[None], 0) for j, cost in enumerate(tracked)]
    metric = sum(costs + outside, jnp.zeros(mask.shape, tracked.dtype))
    if is_integer(metric):
        return jnp.where(success, jnp.minimum(metric, BEYOND - 1), BEYOND)
    return jnp.where(success & ~is_certain(metric), metric, np.inf)


def list_candidates(
    code: ComponentCode,
    patterns: Patterns,
    syndrome: list[Array],
    weak: tuple[Array, Array],
    cost: Callable[[Array], Array],
    parity_cost: Array,
) -> Candidates:
    """Decode every test word.

    `weak` holds the positions and costs of the least reliable bits, `parity_cost` is that of the
    last bit, and `cost` looks up any other. The parity bit of an extended code is recomputed and
    never rejects a candidate. A candidate that flips a certain bit is dropped.
    """
    n, span = code.length, patterns.span
    positions, costs = weak
    syndrome, parity = split_parity(syndrome)
    pattern = by_row(jnp.array(patterns.masks, jnp.int32), positions)
    if patterns.match_parity:
        pattern |= (lax.population_count(pattern) + parity[None] + code.radius) & 1
    pattern = jnp.broadcast_to(pattern, (len(pattern), *parity.shape))

    weak_columns, _ = split_parity([look_up(lane, positions) for lane in columns(code)])
    test_syndromes = [
        reduce(
            jnp.bitwise_xor,
            [jnp.where(has_bit(pattern, j), lane[j][None], 0) for j in range(span)],
            jnp.broadcast_to(own, pattern.shape),
        )
        for own, lane in zip(syndrome, weak_columns, strict=True)
    ]
    errors, success = locate_errors(code, test_syndromes)
    mask = _mask(code, positions, pattern, errors, parity)
    outside = _outside(n, positions, errors)
    if code.extended:
        last = jnp.where(_parity_slot(n, positions) == 1 << span, np.int32(n - 1), n)
        positions = jnp.concatenate([positions, last])
        costs = jnp.concatenate([costs, parity_cost])
    others = [jnp.where(at < n, cost(jnp.minimum(at, n - 1)), 0) for at in outside]
    metric = _metric(mask, costs, others, success)
    if patterns.complete:  # then each codeword is reached from the pattern that is its own mask
        free = (1 << span) - 1 - patterns.match_parity
        distinct = (metric < infinity(metric)) & ((mask ^ pattern) & free == 0)
    else:
        distinct = _first_of_each(mask, metric < infinity(metric))
    return Candidates(positions, mask, outside, metric, distinct)


def most_likely(candidates: Candidates, length: int) -> Best:
    """The candidate of least metric; among equals, that of the earliest pattern."""
    metric = least(candidates.metric)[None]
    index = lax.broadcasted_iota(jnp.int32, candidates.metric.shape, 0)
    # The last pattern stands in only for NaN input, which equals no minimum.
    first = least_integer(jnp.where(candidates.metric == metric, index, len(index) - 1))[None]

    def of_best(values: Array, otherwise: int) -> Array:
        return jnp.where(metric < infinity(metric), pick(values, first), otherwise)

    outside = [of_best(at, length) for at in candidates.outside]
    return Best(of_best(candidates.mask, 0), outside, metric)


def packed_flips(candidates: Candidates, best: Best, length: int) -> Array:
    """Where the best candidate leaves the hard decision, as `pack` gives it."""
    slots = by_row(1 << np.arange(len(candidates.tracked), dtype=np.int32), best.mask)
    tracked = jnp.where(best.mask & slots != 0, candidates.tracked, length)
    return pack_positions(length, jnp.concatenate([tracked, *best.outside]))
