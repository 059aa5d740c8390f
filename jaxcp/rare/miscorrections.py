"""A move for hard decoders: let a miscorrection supply some wrong bits of a shape.

BDD takes a word with all but t ones of a codeword to that codeword. The bits of a shape that the
codeword holds then become wrong, whether or not the channel had flipped them:

    the shape's bits in one word      x x x . . . . .
    a codeword through them           x x x . x . x x
    errors that BDD completes to it   x . . . x . x x

Most stalls of `ibdd` arise so, but redrawing a word at random would seldom hit on such errors. A
*jump* redraws a word so that BDD leaves the same bits of the shape wrong, its *effect*. It goes
from errors in those very bits to a miscorrection, or back. It sets some other errors of the word
aside and leaves them as they are, since the crossing words may correct those first.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp.analysis.bounds import lightest
from jaxcp.backend.devices import compiled
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import Segment
from jaxcp.components.bdd import bdd
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.noise_laws import Random
from jaxcp.rare.sampler import Sampler, at_places

_SET_ASIDE = 0.6  # about the share of a word's errors that one pass of the crossing words corrects
_FIRST_DECODING = 0.8  # the share of the jumps that take only the earlier words to have had a pass
_MOST_EXTRA_ONES = 4  # of a codeword, beyond the lightest; a noisy word often meets a heavier one
_WORDS_A_CALL = 64, 512  # each is compiled once
_bdd = compiled(0)(bdd)


class Jump(NamedTuple):
    """A proposal for each of some words."""

    errors: np.ndarray  # [words, n]
    log_ratio: np.ndarray  # of the chance to propose the way back, over that of this way


def _decoded(code: ComponentCode, errors: np.ndarray) -> np.ndarray:
    """The wrong bits that BDD leaves of boolean `[words, n]` errors."""
    size = _WORDS_A_CALL[len(errors) > 2 * _WORDS_A_CALL[0]]
    padded = np.resize(errors, (-(-len(errors) // size), size, code.length))
    return np.concatenate([_bdd(code, each)[0] for each in padded])[: len(errors)] == 1


def _some_of(random: Random, allowed: np.ndarray, count: np.ndarray) -> np.ndarray:
    """So many of each row's `allowed` positions, uniformly."""
    keys = random.random(allowed.shape) + ~allowed
    limits = np.c_[np.sort(keys, axis=1), np.full(len(keys), np.inf)]
    return keys < np.take_along_axis(limits, count[:, None], axis=1)


def _chances_of_weights(code: ComponentCode, crossover: float) -> np.ndarray:
    """`[n + 1]`: that a jump aims at a codeword of each weight. It follows the chance of as many
    more errors as that needs."""
    least, chances = lightest(code).weight, np.zeros(code.length + 1)
    extra = np.arange(0, min(_MOST_EXTRA_ONES, code.length - least) + 1, 1 + code.extended)
    mean = code.length * crossover
    chances[least + extra] = mean**extra / special.factorial(code.radius + extra)
    return chances / chances.sum()


def propose_jump(
    random: Random,
    code: ComponentCode,
    errors: np.ndarray,
    shape: np.ndarray,
    crossover: float,
    set_aside: np.ndarray,
) -> Jump:
    """For boolean `[words, n]` errors and bits of the shape, and the chance that an error outside
    the shape is set aside at each position. Where it fails, the ratio is 0."""
    n, t, of_weight = code.length, code.radius, _chances_of_weights(code, crossover)
    aside = errors & ~shape & (random.random(errors.shape) < set_aside)
    old = errors & ~aside
    old_decoded = _decoded(code, old)
    effect = old_decoded & shape
    held = effect.sum(1)

    def is_direct(word: np.ndarray) -> np.ndarray:
        return (word & shape == effect).all(1)

    outwards = is_direct(old)
    weight = random.choice(n + 1, len(errors), p=of_weight)
    # With so many more ones, BDD may find a codeword of that weight.
    start = effect | _some_of(random, ~effect, np.maximum(weight - t - held, 0))
    chance = ~shape * crossover * (1 - set_aside)
    drawn = effect | (random.random(errors.shape) < chance)
    new_decoded = _decoded(code, np.where(outwards[:, None], start, drawn))
    left_out = _some_of(random, new_decoded, np.full(len(errors), t))
    new = np.where(outwards[:, None], new_decoded & ~left_out, drawn)

    # The two ends of the jump, and the chance to propose each from the other.
    direct, miscorrected = np.where(outwards[:, None], (old, new), (new, old))
    ones = np.where(outwards[:, None], new_decoded, old_decoded).sum(1)
    missing = ones - t - held
    possible = (new_decoded & shape == effect).all(1) & ~(new & aside).any(1)
    possible &= (miscorrected.sum(1) == ones - t) & ~is_direct(miscorrected)
    possible &= (missing >= 0) & (of_weight[ones] > 0) & ~(outwards & (ones != weight))
    with np.errstate(divide="ignore", invalid="ignore"):
        to_direct = np.log(np.where(direct & ~shape, chance, 1 - chance)).sum(1)
        to_codeword = special.comb(ones - held, missing) / special.comb(n - held, missing)
        to_miscorrected = np.log(of_weight[ones] * to_codeword / special.comb(ones, t))
        log_ratio = np.where(outwards, 1, -1) * (to_direct - to_miscorrected)
    # The way back must set no more errors aside than this way did.
    log_ratio += (~shape * (new.astype(int) - old) * np.log1p(-set_aside)).sum(1)
    return Jump(new | aside, np.where(possible, log_ratio, -np.inf))


def _chances_to_set_aside(random: Random, sampler: Sampler, word: np.ndarray) -> np.ndarray:
    """`[words, positions]`: for the errors whose other word may have been decoded before."""
    is_earlier = crossings_of(sampler.frame).neighbours(word) < word[:, None]
    if not isinstance(sampler.frame, Segment) and sampler.decoder.iterating[0].columns_first:
        is_earlier = ~is_earlier
    return _SET_ASIDE * (is_earlier | (random.random((len(word), 1)) > _FIRST_DECODING))


def jump(
    random: Random, sampler: Sampler, outcomes: np.ndarray, core: np.ndarray, level: float
) -> None:
    """One Metropolis step of a word of each frame's shape `core`, in place, on the BSC."""
    frame, side, frames = sampler.frame, random.integers(2), np.arange(len(core))
    crossings = crossings_of(frame)
    code = frame.code.component if isinstance(frame, Segment) else (frame.row, frame.column)[side]
    word = crossings.words[core[frames, random.integers(core.shape[1], size=len(core))], side]
    along = crossings.bits[word, : code.length]
    errors = (at_places(outcomes, along) == 1) & (along != NONE)
    shape = np.zeros(along.shape, bool)
    for each in core.T:
        shape |= along == each[:, None]
    set_aside = _chances_to_set_aside(random, sampler, word)[:, : code.length]
    proposal = propose_jump(random, code, errors, shape, sampler.law.crossover, set_aside)
    added = proposal.errors.astype(np.int8) - errors
    llr = float(sampler.law.llr[0, 0])  # minus the log odds of an error
    log_ratio = proposal.log_ratio + llr * (2 * level * (added * shape).sum(1) - added.sum(1))
    accepted = log_ratio > -random.standard_exponential(len(core))
    accepted &= ~(proposal.errors & (along == NONE)).any(1)
    number, position = np.nonzero(added * accepted[:, None])
    outcomes[number, along[number, position]] ^= 1
