"""Sequential Monte Carlo on failing frames (Del Moral, Doucet and Jasra, 2006).

A population starts from frames that fail at a family's onset. Each step lowers the level, reweights
the frames, and moves each one, unless the move would mend it. Heavy frames are copied, light ones
dropped. At the level 0 the weights add up to an unbiased estimate of the error rate, however few
the steps were. Too few steps only make that estimate rest on few *ancestors*.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxcp.rare.families import Family, Frames, Move
from jaxcp.rare.noise_laws import Random

_BISECTIONS = 7
_FRAMES_A_BISECTION = 16  # or fewer long streams
_FAILING_AT_ONSET = 1 / 3
# A family is given up after so many tries of those frames, or of so many bits, without a failure.
_MOST_TRIES, _BITS_OF_TRIES = 16, 1 << 22
_SLACK = 1 / 16  # of a bracket, kept beyond its middle, since so few frames may mislead

_LEAST_EFFECTIVE_SHARE = 0.5  # of a population; below it, the frames are resampled
_ACCEPTANCE = 0.3  # the size of a move is adapted to this
# Near its threshold a decoder is chaotic: even the least move mends most frames. A move of this
# size takes about a nat from a rare failure, and a smaller one gains little acceptance for it.
_FIRST_REACH, _LEAST_REACH = 0.5, 1 / 20


class Onset(NamedTuple):
    """What the search for it found."""

    level: float | None  # None if no level makes frames fail
    survival: float  # about the share of the frames that fail there
    decodes: int


def find_onset(family: Family, random: Random, should_stop: Callable[[], bool]) -> Onset:
    """By bisection. Where few places fail even at the highest level, that is the onset."""
    count = min(_FRAMES_A_BISECTION, 2 * family.sampler.piece)

    def failing(share: float) -> float:
        frames, _ = family.plant(random, family.level(share), count)
        numbers = random.integers(1 << 32, size=count)
        outcome = family.sampler.decode(frames.outcomes, numbers)
        return float(family.fails(outcome).mean())

    most_tries = np.clip(_BITS_OF_TRIES // (count * family.sampler.frame.length), 1, _MOST_TRIES)
    tries, at_the_top = 0, 0.0
    while not at_the_top and tries < most_tries and not should_stop():
        tries, at_the_top = tries + 1, failing(1.0)
    if not at_the_top:
        return Onset(None, 0.0, tries * count)
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        if should_stop():
            break
        middle, slack = (low + high) / 2, _SLACK * (high - low)
        if failing(middle) >= _FAILING_AT_ONSET:
            high = middle + slack
        else:
            low = middle - slack
    survival = min(at_the_top / tries, _FAILING_AT_ONSET)
    return Onset(family.level((low + high) / 2), survival, (tries + _BISECTIONS) * count)


class Effort(NamedTuple):
    """Where a population starts, and how much it gets."""

    onset: float
    draws: int
    size: int
    steps: int


class Particles(NamedTuple):
    """Failing frames. The ancestor of each is its first frame, whose codeword it keeps."""

    frames: Frames
    ancestors: np.ndarray
    log_weights: np.ndarray
    energies: np.ndarray

    def take(self, chosen: np.ndarray) -> "Particles":
        return jax.tree.map(lambda each: each[chosen], self)


def resampled(random: Random, population: Particles, size: int) -> Particles:
    """Equal weights with the same sum, by systematic resampling."""
    cumulative = special.softmax(population.log_weights).cumsum()
    chosen = np.searchsorted(cumulative, (np.arange(size) + random.random()) / size)
    each = special.logsumexp(population.log_weights) - math.log(size)
    chosen = chosen.clip(max=len(cumulative) - 1)
    return population.take(chosen)._replace(log_weights=np.full(size, each))


def _holds(family: Family, frames: Frames, ancestors: np.ndarray) -> np.ndarray:
    return family.holds(frames, family.sampler.decode(frames.outcomes, ancestors))


def first_population(
    family: Family, random: Random, effort: Effort, should_stop: Callable[[], bool]
) -> Particles | None:
    """Those of so many draws that fail, or None if it was stopped."""
    parts, first = [], random.integers(1 << 31)
    for start in range(0, effort.draws, effort.size):
        if should_stop():
            return None
        count = min(effort.size, effort.draws - start)
        frames, log_weights = family.plant(random, effort.onset, count)
        ancestors = first + start + np.arange(count)
        fails = _holds(family, frames, ancestors)
        frames = Frames(*(each[fails] for each in frames))
        log_weights = log_weights[fails] - math.log(effort.draws)
        parts.append(Particles(frames, ancestors[fails], log_weights, family.energy(frames)))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def anneal(
    family: Family,
    random: Random,
    population: Particles,
    effort: Effort,
    should_stop: Callable[[], bool],
) -> Particles | None:
    """The population at the level 0, or None if it was stopped on the way."""
    # Moves are accepted least near the end, so the steps are closer there.
    levels = effort.onset * np.linspace(1, 0, effort.steps + 1) ** 2
    reaches: dict[str, float] = defaultdict(lambda: _FIRST_REACH)
    for above, level in itertools.pairwise(levels):
        if should_stop():
            return None
        log_weights = population.log_weights + (level - above) * population.energies
        population = population._replace(log_weights=log_weights)
        effective = 1 / (special.softmax(log_weights) ** 2).sum()
        if len(log_weights) != effort.size or effective < _LEAST_EFFECTIVE_SHARE * effort.size:
            population = resampled(random, population, effort.size)
        kind = family.choose_move(random)
        move = Move(kind, reaches[kind], level, effort.onset)
        moved = family.propose(random, population.frames, move)
        accepted = _holds(family, moved, population.ancestors)
        moved = Frames(*(each[accepted] for each in moved))
        population.frames.outcomes[accepted] = moved.outcomes
        population.energies[accepted] = family.energy(moved)
        reach = move.reach * math.exp(accepted.mean() - _ACCEPTANCE)
        reaches[kind] = min(max(reach, _LEAST_REACH), 1)
    return population
