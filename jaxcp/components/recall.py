"""List probability that also weighs the best codeword of the word's last decoding.

A word's least reliable bits change from one iteration to the next, and the test patterns may no
longer reach a codeword that they once found. Remembering it costs no algebraic decode.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.forms import fenced, stored
from jaxcp.backend.packing import pack, packed_rows, unpack
from jaxcp.backend.primitives import joined, signs
from jaxcp.backend.reductions import least, sum_first, sum_log1p
from jaxcp.backend.rough import rough_exp, rough_log_ratio
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput, costing, stateful
from jaxcp.components.candidates import Best, Candidates, packed_flips
from jaxcp.components.chase import sparse_list, working_set
from jaxcp.components.list_probability import MAX_EXPONENT, MAX_GAP
from jaxcp.components.patterns import Patterns, make_patterns, suited_patterns
from jaxcp.components.rivals import combine_rivals
from jaxcp.llrs import is_certain

_SAME_METRIC = 1e-5  # relative; the two sums are taken in different orders
_LEAST_EXPECTED_ERRORS = 1e-4  # below this, a difference of two logarithms is mostly rounding
_LEAST_MISSED = 1e-30  # keeps a logarithm finite
_NO_WEIGHT = 1e-36  # a weight below this is only the marker that carries a zero's sign


class _Remembered(NamedTuple):
    """The codeword that each word remembers, as a candidate for its present input."""

    flips: Array  # [n, words]: where it leaves the hard decision
    metric: Array  # [1, words]; infinite if there is none, or if the list has found it again


@fenced
def _odds(l_in: Lanes) -> Lanes:
    """The odds that each hard decision is wrong."""
    return rough_exp(-jnp.minimum(jnp.abs(l_in), MAX_EXPONENT))


@fenced
def _weights(metric: Array, counted: Array, reference: Array) -> Array:
    """The probabilities of codewords, relative to one with the metric `reference`."""
    gap = jnp.clip(metric - reference, 0, MAX_GAP)
    return jnp.where(counted, rough_exp(-gap), 0)


@fenced
def _unlisted(
    code: ComponentCode, log_normalizer: Array, weak: list[Array], reference: Array
) -> tuple[Array, Array]:
    """q, relative to the probability that `reference` stands for, and its logarithm.

    A codeword is missed if more than t errors lie outside the weak bits. Their number is about
    Poisson, and the chance of that is taken as its first terms, which never cancel.
    """
    t = code.radius
    on_weak = math.prod(1 + rough_exp(-jnp.minimum(each, MAX_EXPONENT)) for each in weak)
    mean = jnp.maximum(log_normalizer - jnp.log(on_weak), _LEAST_EXPECTED_ERRORS)
    first_term = mean ** (t + 1) / math.factorial(t + 1)
    missed = first_term / (first_term + 1 + mean * (t + 1) / (t + 2))
    log_q = reference + log_normalizer + jnp.log(missed + _LEAST_MISSED)
    log_q += (code.dimension - code.length) * math.log(2)
    log_q = jnp.clip(log_q, -MAX_EXPONENT, MAX_EXPONENT)
    return jnp.exp(log_q), log_q


def _remembered(l_in: Lanes, state: Array, candidates: Candidates) -> _Remembered:
    bits, exists = unpack(state[:-1], len(l_in)), state[-1:] != 0
    metric = sum_first(jnp.maximum(jnp.where(bits, l_in, -l_in), 0))[None]
    listed = least(jnp.abs(candidates.metric - metric))[None] <= _SAME_METRIC * metric
    usable = exists & ~listed & ~is_certain(metric)
    return _Remembered(flips=bits ^ (l_in < 0), metric=jnp.where(usable, metric, np.inf))


def _next_state(
    l_in: Lanes, state: Array, candidates: Candidates, best: Best, old: _Remembered
) -> Array:
    """The better of the remembered codeword and the best listed one."""
    flips = packed_flips(candidates, best, len(l_in))
    codeword = jnp.where(old.metric < best.metric, state[:-1], pack(l_in < 0) ^ flips)
    exists = jnp.minimum(best.metric, old.metric) < np.inf
    return joined([codeword, exists.astype(jnp.int32)])


def _recall(
    code: ComponentCode,
    l_in: Lanes,
    l_ch: Lanes,
    state: Array,
    *,
    p: int,
    patterns: Patterns | None,
) -> tuple[SoftOutput, Array]:
    patterns = (patterns or suited_patterns(code, p)).on(code)
    candidates, best, features = sparse_list(code, patterns, l_in)
    state = stored(state)  # cut out of a window, it would make the loops that unpack it scalar
    old = _remembered(l_in, state, candidates)

    # Probabilities are relative to that of the best codeword, listed or remembered.
    reference = jnp.minimum(best.metric, old.metric)
    reference = jnp.where(reference < np.inf, reference, 0)
    weights = _weights(candidates.metric, candidates.distinct, reference)
    best_weight = _weights(best.metric, best.metric < np.inf, reference)
    old_weight = _weights(old.metric, old.metric < np.inf, reference)

    # For each bit, the weight of the codewords that keep its hard decision, and that flip it.
    rivals, flipped = combine_rivals(candidates, best, weights, "add", code.length)
    allies = jnp.maximum(sum_first(weights)[None] - rivals, best_weight)
    keeping = jnp.where(flipped, rivals, allies) + jnp.where(old.flips, 0, old_weight)
    flipping = jnp.where(flipped, allies, rivals) + jnp.where(old.flips, old_weight, 0)
    flipping = jnp.where(flipping > _NO_WEIGHT, flipping, 0)

    # So many patterns cover about this many weak bits in full, however they are spread.
    covered = len(patterns.masks).bit_length() - 1 + patterns.match_parity
    odds = _odds(l_in)
    weak = [features[f"weakest_{rank}"] for rank in range(covered)]
    q, log_q = _unlisted(code, sum_log1p(odds)[None], weak, reference)
    support = rough_log_ratio(odds * (keeping * (1 + odds) + q), flipping * (1 + odds) + q * odds)
    is_one = (l_in < 0) ^ jnp.where(old.metric < best.metric, old.flips, flipped)
    soft = SoftOutput(
        w=signs(l_in < 0) * support,
        has_alternative=flipping > 0,
        decision=signs(is_one),
        l_in=l_in,
        l_ch=l_ch,
        features=features | {"confidence": -log_q},
        counters=costing(len(patterns.masks), l_in),
    )
    return soft, _next_state(l_in, state, candidates, best, old)


def _nothing_remembered(code: ComponentCode) -> np.ndarray:
    """A word's state is a codeword, packed, and then whether there is one."""
    return np.zeros(packed_rows(code.length) + 1, np.int32)


def _state_bits(code: ComponentCode) -> int:
    return code.length + 1


def _size(code: ComponentCode, p: int, patterns: Patterns | None) -> int:
    return working_set(code, patterns or suited_patterns(code, p))


def recall(p: int = 5, *, patterns: Any = None) -> ComponentDecoder:
    """`list_probability` on 2^p test patterns and the best codeword of the word's last decoding.

    `patterns` are as in `chase`; the default is `"parity"` for an extended code. q allows for
    the words explored, and `w` is right to about 0.001. A direct call gives that codeword, packed,
    as the feature `memory`, and takes the last one after `l_ch`; a decoder passes it on by itself.
    """
    chosen = make_patterns(p, "chase2" if patterns is None else patterns)
    kernel = Kernel(_recall, _size, p=int(p), patterns=None if patterns is None else chosen)
    return stateful(_nothing_remembered, kernel, _state_bits)
