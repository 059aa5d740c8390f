"""Chase decoding with Pyndiah's max-log soft output."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.indexing import pick
from jaxcp.backend.primitives import afresh_negative, signs
from jaxcp.backend.reductions import least
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, Kernel, Lanes, SoftOutput, costing
from jaxcp.components.candidates import Best, Candidates, list_candidates, most_likely
from jaxcp.components.patterns import Patterns, make_patterns
from jaxcp.components.reliability import cost_of, least_reliable
from jaxcp.components.rivals import combine_rivals
from jaxcp.components.syndromes import syndrome_of
from jaxcp.llrs import saturate


def working_set(code: ComponentCode, patterns: Patterns, **_: Any) -> int:
    """Values held for each word while its list is decoded."""
    return code.length + len(patterns.masks) * (3 + code.radius)


def sparse_list(
    code: ComponentCode, patterns: Patterns, l_in: Lanes, flip_parity: bool = True
) -> tuple[Candidates, Best, dict[str, Array]]:
    """The list of `[n, words]` LLRs, its best candidate, and features of each word."""
    eligible = code.length - (code.extended and not flip_parity)
    patterns = patterns.on(code, eligible)
    weak, parity_cost = least_reliable(l_in, patterns.span, eligible)
    candidates = list_candidates(
        code,
        patterns,
        syndrome_of(code, afresh_negative(l_in)),
        weak,
        lambda positions: cost_of(pick(l_in, positions)),
        parity_cost,
    )
    best = most_likely(candidates, code.length)
    metric = jnp.where(best.metric < np.inf, best.metric, 0)
    runner_up = least(jnp.where(candidates.mask == best.mask, np.inf, candidates.metric))[None]
    features = {
        "best_metric": metric,
        "gap": jnp.where(runner_up < np.inf, runner_up - metric, 0),
        "list_size": candidates.distinct.astype(jnp.float32).sum(0, keepdims=True),
        **{f"weakest_{rank}": magnitude[None] for rank, magnitude in enumerate(weak[1])},
    }
    return candidates, best, features


def chase_max_log(
    code: ComponentCode, l_in: Lanes, l_ch: Lanes, *, patterns: Patterns, flip_parity: bool = True
) -> SoftOutput:
    """The kernel of `chase`."""
    candidates, best, features = sparse_list(code, patterns, l_in, flip_parity)
    rival, flipped = combine_rivals(candidates, best, candidates.metric, "min", code.length)
    has_alternative = rival < np.inf
    decision = signs((l_in < 0) ^ flipped)
    gap = jnp.where(has_alternative, rival - features["best_metric"], 0)
    unopposed = jnp.where(best.metric < np.inf, decision, 0)
    w = jnp.where(has_alternative, decision * gap - saturate(l_in), unopposed)
    counters = costing(len(candidates.metric), l_in)
    return SoftOutput(w, has_alternative, decision, l_in, l_ch, features, counters)


def chase(p: int = 5, *, patterns: Any = "chase2", flip_parity: bool = True) -> ComponentDecoder:
    """Chase decoding with 2^p test patterns, and the soft output of Pyndiah (1998).

    With d the best candidate and M the sum of |l| over the bits in which a candidate leaves the
    hard decision, `w_i = d_i (M_rival - M_d) - l_i` if a rival differs from d in bit i, and
    `w_i = d_i` otherwise. An empty list gives `w = 0`.

    Each word has the features `best_metric`, `gap` (to the runner-up, or 0 without one),
    `list_size`, and `weakest_0`, `weakest_1`, ..., its least magnitudes.

    Args:
        p: From 0 to 10.
        patterns: `"chase2"`, all patterns on the p least reliable bits; `"logistic"`, those with
            the least sum of ranks; `"parity"` or `"parity-logistic"`, the same among the patterns
            that suit the word's parity; or a `[patterns, bits]` table of 0 and 1.
        flip_parity: Whether the parity bit of an extended code may be a least reliable bit.

    >>> soft = jaxcp.chase(p=2)(jaxcp.ebch(8, 4), jnp.array([4.0, 3, -1, 5, 2, 6, 7, 8]))
    >>> soft.decision.tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    chosen = make_patterns(p, patterns)
    return Kernel(chase_max_log, working_set, patterns=chosen, flip_parity=bool(flip_parity))
