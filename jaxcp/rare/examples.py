"""Keeping some failing frames of each kind, for users to look at."""

import math
from collections.abc import Mapping

import numpy as np

from jaxcp.rare.estimates import Kind
from jaxcp.rare.kinds import Failure, kind_of
from jaxcp.rare.rounds import Annealed
from jaxcp.rare.sampler import Sampler

_LEAST_SHARE = 0.01  # of the FER or the BER, for a kind to have an example
_MOST_BITS, _LEAST_KEPT = 1 << 23, 3  # long streams are kept in fewer numbers


def _failure(sampler: Sampler, result: Annealed, at: int) -> Failure:
    assert result.population
    frames, ancestor, *_ = result.population.take(at)
    sent, (law, symbol_of, slot_of) = sampler.sent(int(ancestor)), sampler.mapping
    llr = law.llr[frames.outcomes[symbol_of], slot_of].reshape(sent.shape)
    wrong = np.zeros(sent.shape, bool)
    wrong.flat[result.wrong[at]] = True
    return Failure(0.0, np.where(sent == 1, -llr, llr), sent, wrong)


def _fresh(sampler: Sampler, results: list[Annealed], kind: str, count: int) -> list[Failure]:
    """One frame of this kind from each of the heaviest ancestors."""
    found = {
        (number, int(result.population.ancestors[at])): (result.population.log_weights[at], at)
        for number, result in enumerate(results)
        for at, own in enumerate(result.kinds)
        if own == kind and result.population
    }
    heaviest = sorted(found, key=lambda key: -found[key][0])[:count]
    return [_failure(sampler, results[key[0]], found[key][1]) for key in heaviest]


def updated_examples(
    sampler: Sampler,
    kinds: list[Kind],
    earlier: list[Failure],
    results: Mapping[str, list[Annealed]],
    keep: int,
) -> list[Failure]:
    """At most `keep` frames: first one of each kind, and then more in proportion to the FER.

    Those of `results`, by family, fill the places that `earlier` ones leave, and replace the first.
    """
    keep = min(keep, max(_MOST_BITS // sampler.frame.length, _LEAST_KEPT))
    fer, ber = sum(kind.fer for kind in kinds), sum(kind.ber for kind in kinds)
    earlier_kinds = [kind_of(sampler.frame, np.flatnonzero(each.wrong)) for each in earlier]
    firsts, others = [], []
    for kind in kinds if keep and ber else ():
        if max(kind.fer / fer, kind.ber / ber) < _LEAST_SHARE:
            continue
        count = math.ceil(keep * kind.fer / fer)
        kept = [x for x, name in zip(earlier, earlier_kinds, strict=True) if name == kind.name]
        wanted = max(1, count - len(kept))
        own = (_fresh(sampler, results.get(kind.family, []), kind.name, wanted) + kept)[:count]
        own = [each._replace(weight=kind.fer / len(own)) for each in own]
        firsts += own[:1]
        others += own[1:]
    return (firsts + others)[:keep]
