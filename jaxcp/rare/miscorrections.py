"""A move for hard decoders: let a miscorrection supply some bits of a stall pattern.

BDD takes a word with all but t ones of a lightest codeword to that codeword. If the codeword holds
the word's bits of a stall pattern, those become wrong, whether or not the channel had flipped them:

    the pattern's bits in one word    x x x . . . . .
    a codeword through them           x x x . x . x x
    errors that BDD completes to it   x . . . x . x x

Most stalls of `ibdd` arise so, but redrawing a word at random would seldom hit on such errors. This
move jumps between the first line and the last. It leaves some other errors of the word as they are,
since the crossing words may correct those before the miscorrection happens.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp.analysis.bounds import lightest
from jaxcp.backend.devices import tuned
from jaxcp.codes.component import ComponentCode
from jaxcp.components.bdd import bdd
from jaxcp.rare.noise_laws import Random

_SET_ASIDE = 0.4  # the chance that an error outside the pattern is left out of a jump
_bdd = tuned(0)(bdd)


class Jump(NamedTuple):
    """A proposal for each of some words."""

    errors: np.ndarray  # [words, n]
    log_ratio: np.ndarray  # of the chance to propose the way back, over that of this way


def _some_of(random: Random, allowed: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """So many of each row's `allowed` positions, uniformly."""
    keys = np.where(allowed, random.random(allowed.shape), np.inf)
    limit = np.take_along_axis(np.sort(keys, axis=1), np.zeros((len(keys), 1), int) + count, axis=1)
    return keys < limit


def propose_jump(
    random: Random, code: ComponentCode, errors: np.ndarray, pattern: np.ndarray, size: int
) -> Jump:
    """For boolean `[words, n]` errors and pattern bits. BDD is called on `size` words at a time.

    Where no jump is possible, the ratio is 0.
    """
    n, t, weight = code.length, code.radius, lightest(code).weight
    aside = errors & ~pattern & (random.random(errors.shape) < _SET_ASIDE)
    errors = errors & ~aside
    held = pattern.sum(1)
    missing = np.maximum(weight - t - held, 0)  # so many more ones let BDD find a codeword
    is_plain = (errors == pattern).all(1)
    start = np.where(
        is_plain[:, None], pattern | _some_of(random, ~pattern, missing[:, None]), errors
    )
    padded = np.resize(start, (-(-len(start) // size), size, n))
    found = np.concatenate([_bdd(code, each)[0] for each in padded])[: len(start)] == 1
    possible = (start.sum(1) == weight - t) & (found.sum(1) == weight)
    possible &= (found | ~pattern).all(1) & (held <= weight - t)
    # One over the chance to propose given errors: their codeword, and the t ones left out of it.
    ways = special.comb(n - held, missing) / special.comb(np.maximum(weight - held, t), missing)
    log_ways = np.log(ways * special.comb(weight, t))
    jumped = np.where(is_plain[:, None], found & ~_some_of(random, found, t), pattern)
    possible &= ~(jumped & aside).any(1)
    # The way back must set the same errors aside, and none of the new ones.
    added = (jumped & ~pattern).sum(1) - (errors & ~pattern).sum(1)
    log_ratio = np.where(is_plain, log_ways, -log_ways) + added * np.log1p(-_SET_ASIDE)
    return Jump(jumped | aside, np.where(possible, log_ratio, -np.inf))
