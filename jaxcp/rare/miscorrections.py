"""A move for hard decoders: let a miscorrection supply some wrong bits of a shape.

BDD takes a word with all but t ones of a lightest codeword to that codeword. The bits of a shape
that the codeword holds then become wrong, whether or not the channel had flipped them:

    the shape's bits in one word      x x x . . . . .
    a codeword through them           x x x . x . x x
    errors that BDD completes to it   x . . . x . x x

Most stalls of `ibdd` arise so, but redrawing a word at random would seldom hit on such errors. This
move redraws a word so that BDD leaves the same bits of the shape wrong, its *effect*: either by
errors in those very bits, or by a miscorrection. It may leave some other errors of the word as they
are, since the crossing words can correct those before this word is decoded.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp.analysis.bounds import lightest
from jaxcp.backend.devices import tuned
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import Segment
from jaxcp.components.bdd import bdd
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.noise_laws import Random
from jaxcp.rare.sampler import Sampler, at_places

_SET_ASIDE = 0.0, 0.5  # the chances, one for a jump, that an error outside the shape is left alone
_WORDS_A_CALL = 64, 512  # each is compiled once
_bdd = tuned(0)(bdd)


class Jump(NamedTuple):
    """A proposal for each of some words."""

    errors: np.ndarray  # [words, n]
    log_ratio: np.ndarray  # of the chance to propose the way back, over that of this way


def _decoded(code: ComponentCode, errors: np.ndarray) -> np.ndarray:
    """The wrong bits that BDD leaves of boolean `[words, n]` errors."""
    size = _WORDS_A_CALL[len(errors) > 2 * _WORDS_A_CALL[0]]
    padded = np.resize(errors, (-(-len(errors) // size), size, code.length))
    return np.concatenate([_bdd(code, each)[0] for each in padded])[: len(errors)] == 1


def _some_of(random: Random, allowed: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """So many of each row's `allowed` positions, uniformly."""
    keys = random.random(allowed.shape) + ~allowed
    limit = np.take_along_axis(np.sort(keys, axis=1), np.zeros((len(keys), 1), int) + count, axis=1)
    return keys < limit


def propose_jump(
    random: Random, code: ComponentCode, errors: np.ndarray, shape: np.ndarray, crossover: float
) -> Jump:
    """For boolean `[words, n]` errors and bits of the shape. Where it fails, the ratio is 0."""
    n, t, weight = code.length, code.radius, lightest(code).weight
    set_aside = random.choice(_SET_ASIDE)
    aside = errors & ~shape & (random.random(errors.shape) < set_aside)
    old = errors & ~aside
    old_decoded = _decoded(code, old)
    effect = old_decoded & shape
    held = effect.sum(1)
    missing = np.maximum(weight - t - held, 0)  # so many more ones let BDD find a codeword
    direct = effect | ~shape & (random.random(errors.shape) < crossover)
    start = effect | _some_of(random, ~effect, missing[:, None])
    by_codeword = random.random((len(errors), 1)) < 1 / 2
    new_decoded = _decoded(code, np.where(by_codeword, start, direct))
    new = np.where(by_codeword, new_decoded & ~_some_of(random, new_decoded, t), direct)

    # One over the chance to propose given errors: their codeword, and the t ones left out of it.
    ways = special.comb(n - held, missing) / special.comb(np.maximum(weight - held, t), missing)
    ways *= special.comb(weight, t)

    def is_miscorrected(word: np.ndarray, decoded: np.ndarray) -> np.ndarray:
        return (word.sum(1) == weight - t) & (decoded.sum(1) == weight) & (held <= weight - t)

    def log_chance(word: np.ndarray, decoded: np.ndarray) -> np.ndarray:
        """That a jump proposes this word, over that a jump from it sets no more errors aside."""
        outside = (word & ~shape).sum(1)
        clean = (~shape).sum(1) - outside
        directly = (word & shape == effect).all(1) * crossover**outside * (1 - crossover) ** clean
        with np.errstate(divide="ignore"):
            proposed = np.log(directly + is_miscorrected(word, decoded) / ways)
        return proposed - outside * np.log1p(-set_aside)

    possible = (new_decoded & shape == effect).all(1) & ~(new & aside).any(1)
    possible &= ~by_codeword[:, 0] | is_miscorrected(new, new_decoded)
    forth = np.where(possible, log_chance(new, new_decoded), np.inf)
    return Jump(new | aside, log_chance(old, old_decoded) - forth)


def jump(
    random: Random, sampler: Sampler, outcomes: np.ndarray, core: np.ndarray, level: float
) -> None:
    """One Metropolis step of a word of each frame's shape `core`, in place, on the BSC."""
    frame, side, frames = sampler.frame, random.integers(2), np.arange(len(core))
    crossings = crossings_of(frame)
    code = frame.code.component if isinstance(frame, Segment) else (frame.row, frame.column)[side]
    bit = core[frames, random.integers(core.shape[1], size=len(core))]
    along = crossings.bits[crossings.words[bit, side], : code.length]
    errors = (at_places(outcomes, along) == 1) & (along != NONE)
    shape = np.zeros(along.shape, bool)
    for each in core.T:
        shape |= along == each[:, None]
    proposal = propose_jump(random, code, errors, shape, sampler.law.crossover)
    added = proposal.errors.astype(np.int8) - errors
    llr = float(sampler.law.llr[0, 0])  # minus the log odds of an error
    log_ratio = proposal.log_ratio + llr * (2 * level * (added * shape).sum(1) - added.sum(1))
    accepted = log_ratio > -random.standard_exponential(len(core))
    accepted &= ~(proposal.errors & (along == NONE)).any(1)
    number, position = np.nonzero(added * accepted[:, None])
    outcomes[number, along[number, position]] ^= 1
