"""Chase decoding with a soft output from the probabilities of the whole list."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import fenced
from jaxcp.backend.primitives import by_row, signs
from jaxcp.backend.reductions import sum_first, sum_log1p
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput, costing
from jaxcp.components.candidates import Candidates
from jaxcp.components.chase import sparse_list, working_set
from jaxcp.components.patterns import Patterns, make_patterns
from jaxcp.components.rivals import combine_rivals

UNLISTED_RULES = ("constant", "explored", "none")

# Exponents are bounded so that every product and quotient stays within float32.
MAX_GAP = 80.0
MAX_EXPONENT = 38.0
_LEAST_UNEXPLORED = 1e-4  # below this, 1 - P(explored) is mostly rounding error


@fenced
def _exp(exponent: Array) -> Array:
    return jnp.exp(exponent)


@fenced
def relative_weights(candidates: Candidates, best_metric: Array) -> Array:
    """Each distinct candidate's probability, over that of the best."""
    gap = jnp.minimum(candidates.metric - best_metric, MAX_GAP)
    return jnp.where(candidates.distinct, jnp.exp(-gap), 0)


def _explored(
    code: ComponentCode, patterns: Patterns, odds: Array, weak: list[Array], log_normalizer: Array
) -> Array:
    """The probability of a test pattern on the weak bits, with at most t errors elsewhere."""
    masks = by_row(np.array(patterns.masks), odds)
    cost = sum(jnp.where(masks >> j & 1 == 1, each, 0) for j, each in enumerate(weak))
    on_weak = jnp.exp(-cost + jnp.zeros_like(log_normalizer)).sum(0, keepdims=True)
    if patterns.match_parity:  # either value of the least reliable bit is explored
        on_weak *= 1 + jnp.exp(-weak[0])
    # Newton's identities give the elementary symmetric polynomials of the other bits' odds.
    power_sums = [
        lax.integer_pow(odds, power).sum(0, keepdims=True) - sum(jnp.exp(-power * w) for w in weak)
        for power in range(1, code.radius + 1)
    ]
    elementary = [jnp.ones_like(on_weak)]
    for degree in range(1, code.radius + 1):
        terms = ((-1) ** i * elementary[-1 - i] * power_sums[i] for i in range(degree))
        elementary.append(jnp.asarray(sum(terms)) / degree)
    return on_weak * sum(elementary) * jnp.exp(-log_normalizer)


def _list_probability(
    code: ComponentCode, l_in: Lanes, l_ch: Lanes, *, patterns: Patterns, unlisted: str
) -> SoftOutput:
    patterns = patterns.on(code)
    candidates, best, features = sparse_list(code, patterns, l_in)
    weights = relative_weights(candidates, features["best_metric"])
    total = sum_first(weights)[None]
    rivals, flipped = combine_rivals(candidates, best, weights, "add", code.length)
    allies = jnp.maximum(total - rivals, jnp.minimum(total, 1))

    odds = _exp(-jnp.minimum(jnp.abs(l_in), MAX_EXPONENT))
    log_normalizer = sum_log1p(odds)[None]
    log_q = features["best_metric"] + log_normalizer
    log_q += (code.dimension - code.length) * math.log(2)
    if unlisted == "explored":
        weak = [features[f"weakest_{rank}"] for rank in range(patterns.span)]
        unexplored = 1 - _explored(code, patterns, odds, weak, log_normalizer)
        log_q += jnp.log(jnp.maximum(unexplored, _LEAST_UNEXPLORED))
    log_q = jnp.clip(log_q, -MAX_EXPONENT, MAX_EXPONENT)
    q = jnp.exp(-MAX_EXPONENT) if unlisted == "none" else _exp(log_q)

    keeping = jnp.where(flipped, rivals, allies) * (1 + odds)
    flipping = jnp.where(flipped, allies, rivals)
    w = signs(l_in < 0) * jnp.log((keeping + q) / (flipping * (1 + 1 / odds) + q))
    decision = signs((l_in < 0) ^ flipped)
    features, counters = features | {"confidence": -log_q}, costing(len(patterns.masks), l_in)
    return SoftOutput(w, flipping > 0, decision, l_in, l_ch, features, counters)


def list_probability(
    p: int = 5, *, patterns: Any = "chase2", unlisted: str = "constant"
) -> ComponentDecoder:
    """Chase decoding whose soft output weighs every distinct candidate, and the unlisted ones.

    With `S0` and `S1` the summed probabilities of the candidates with bit i equal to 0 and to 1,
    `w_i = ln[(S0 + q P(0|l_i)) / (S1 + q P(1|l_i))] - l_i`. The rule is that of SOGRAND (Yuan,
    Médard, Galligan and Duffy, arXiv:2310.10737). It is exact for |LLR| up to 38.

    `has_alternative` marks the bits that some candidate flips. Beside the features of `chase`,
    each word has `confidence`, the log of the best candidate's probability over q.

    Args:
        p: As in `chase`.
        patterns: As in `chase`.
        unlisted: q, which stands for the codewords not listed: `"constant"` is 2^(k-n),
            `"explored"` multiplies that by the probability of the words not explored,
            and `"none"` is 0.
    """
    chosen = make_patterns(p, patterns)
    if unlisted not in UNLISTED_RULES:
        raise ValueError(f"Unknown rule {unlisted!r} for q. Use {', '.join(UNLISTED_RULES)}.")

    return Kernel(_list_probability, working_set, patterns=chosen, unlisted=unlisted)
