"""List probability that also weighs the best codeword of the word's last decoding.

A word's least reliable bits change from one iteration to the next, and the test patterns may no
longer reach a codeword that they once found. Remembering it costs no algebraic decode.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.forms import stage
from jaxcp.backend.primitives import (
    by_row,
    joined,
    least,
    pack,
    pack_positions,
    packed_rows,
    signs,
    sum_first,
    sum_log1p,
    unpack,
)
from jaxcp.backend.rough import rough_exp, rough_log
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput
from jaxcp.components.candidates import Best, Candidates
from jaxcp.components.chase import sparse_list, working_set
from jaxcp.components.patterns import Patterns, make_patterns
from jaxcp.components.rivals import combine_rivals
from jaxcp.llrs import is_certain

# Exponents are bounded so that every product and quotient stays within float32.
_MAX_GAP = 80.0
_MAX_EXPONENT = 38.0
_SAME_METRIC = 1e-5  # relative; the two sums are taken in different orders


@stage
def _odds(l_in: Lanes) -> Lanes:
    return rough_exp(-jnp.minimum(jnp.abs(l_in), _MAX_EXPONENT))


@stage
def _weights(metric: Array, counts: Array, reference: Array) -> Array:
    gap = jnp.clip(metric - reference, 0, _MAX_GAP)
    return jnp.where(counts, rough_exp(-gap), 0)


@stage
def _unlisted(
    code: ComponentCode, log_normalizer: Array, weak: list[Array], reference: Array
) -> tuple[Array, Array]:
    """q, relative to the probability that `reference` stands for, and its logarithm.

    A codeword is missed if more than t errors lie outside the weak bits. Their number is about
    Poisson, and the chance of that is taken as its first terms, which never cancel.
    """
    on_weak = math.prod(1 + rough_exp(-jnp.minimum(each, _MAX_EXPONENT)) for each in weak)
    mean = jnp.maximum(log_normalizer - jnp.log(on_weak), 1e-4)
    first = mean ** (code.radius + 1) / math.factorial(code.radius + 1)
    missed = first / (first + 1 + mean * (code.radius + 1) / (code.radius + 2))
    log_q = reference + log_normalizer + jnp.log(missed + 1e-30)
    log_q += (code.dimension - code.length) * math.log(2)
    log_q = jnp.clip(log_q, -_MAX_EXPONENT, _MAX_EXPONENT)
    return jnp.exp(log_q), log_q


def _flips(code: ComponentCode, candidates: Candidates, best: Best) -> Array:
    """The bits in which the best candidate leaves the hard decision, packed."""
    bits = by_row(1 << np.arange(len(candidates.tracked), dtype=np.int32), best.mask)
    tracked = jnp.where(best.mask & bits != 0, candidates.tracked, code.length)
    return pack_positions(code.length, jnp.concatenate([tracked, *best.outside]))


def _recall(
    code: ComponentCode,
    l_in: Lanes,
    l_ch: Lanes,
    memory: Array | None = None,
    *,
    p: int,
    patterns: Patterns | None,
) -> SoftOutput:
    patterns = patterns or _patterns(code, p)
    candidates, best, features = sparse_list(code, patterns, l_in)
    if memory is None:
        memory = jnp.zeros((_memory_rows(code.length), *l_in.shape[1:]), jnp.int32)
    earlier = unpack(memory[:-1], code.length)
    leaves = earlier ^ (l_in < 0)
    old = sum_first(jnp.maximum(jnp.where(earlier, l_in, -l_in), 0))[None]
    listed = least(jnp.abs(candidates.metric - old))[None] <= _SAME_METRIC * old
    old = jnp.where((memory[-1:] == 0) | listed | is_certain(old), np.inf, old)

    # Probabilities are relative to that of the best codeword, listed or remembered.
    reference = jnp.minimum(best.metric, old)
    found, reference = reference < np.inf, jnp.where(reference < np.inf, reference, 0)
    weights = _weights(candidates.metric, candidates.distinct, reference)
    own, recalled = (_weights(x, x < np.inf, reference) for x in (best.metric, old))
    rivals, flipped = combine_rivals(candidates, best, weights, "add", code.length)
    allies = jnp.maximum(sum_first(weights)[None] - rivals, own)
    keeping = jnp.where(flipped, rivals, allies) + jnp.where(leaves, 0, recalled)
    flipping = jnp.where(flipped, allies, rivals) + jnp.where(leaves, recalled, 0)
    flipping = jnp.where(flipping > 1e-36, flipping, 0)

    # So many patterns cover about this many weak bits in full, however they are spread.
    covered = len(patterns.masks).bit_length() - 1 + patterns.match_parity
    odds, weak = _odds(l_in), [features[f"weakest_{rank}"] for rank in range(covered)]
    q, log_q = _unlisted(code, sum_log1p(odds)[None], weak, reference)
    ratio = odds * (keeping * (1 + odds) + q) / (flipping * (1 + odds) + q * odds)
    w = signs(l_in < 0) * rough_log(ratio)
    kept = jnp.where(
        old < best.metric, memory[:-1], pack(l_in < 0) ^ _flips(code, candidates, best)
    )
    features |= {"confidence": -log_q, "memory": joined([kept, found.astype(jnp.int32)])}
    is_one = (l_in < 0) ^ jnp.where(old < best.metric, leaves, flipped)
    return SoftOutput(w, flipping > 0, signs(is_one), l_in, l_ch, features)


def _memory_rows(length: int) -> int:
    """The codeword's bits, and whether there is one."""
    return packed_rows(length) + 1


def _patterns(code: ComponentCode, p: int) -> Patterns:
    return make_patterns(p, "parity" if code.extended else "chase2")


def _size(code: ComponentCode, p: int, patterns: Patterns | None) -> int:
    return working_set(code, patterns or _patterns(code, p))


def recall(p: int = 5, *, patterns: Any = None) -> ComponentDecoder:
    """`list_probability` on 2^p test patterns and the best codeword of the word's last decoding.

    `patterns` are as in `chase`; the default is `"parity"` for an extended code. q allows for
    the words explored, and `w` is right to about 0.001. A direct call gives that codeword, packed,
    as the feature `memory`, and takes the last one after `l_ch`; a decoder passes it on by itself.
    """
    chosen = make_patterns(p, "chase2" if patterns is None else patterns)
    kernel = Kernel(_recall, _size, p=int(p), patterns=None if patterns is None else chosen)
    kernel.memory_rows = _memory_rows
    return kernel
