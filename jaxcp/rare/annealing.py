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
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled
from jaxcp.rare.families import Family, Move
from jaxcp.rare.moves import TILES, Frames
from jaxcp.rare.noise_laws import chosen
from jaxcp.rare.seeds import Random

_BISECTIONS = 7
_FAILING_AT_ONSET = 1 / 3
# A family is given up after so many frames, or so many bits, without a failure.
_MOST_TRIED, _BITS_TRIED = 256, 1 << 22
_SLACK = 1 / 16  # of a bracket, kept beyond its middle, since so few frames may mislead

_LEAST_EFFECTIVE_SHARE = 0.5  # of a population; below it, the frames are resampled
_ACCEPTANCE = 0.3  # the size of a move is adapted to this
_FIRST_REACH, _LEAST_REACH = 0.5, 1 / TILES


class Onset(NamedTuple):
    """What the search for it found."""

    level: float | None  # None if no level makes frames fail
    survival: float  # about the share of the frames that fail there
    decodes: int


def _numbers(random: Random, count: int) -> np.ndarray:
    """Of so many codewords."""
    return random.integers(1 << 31, dtype=np.uint32) + np.arange(count, dtype=np.uint32)


def find_onset(family: Family, random: Random, should_stop: Callable[[], bool]) -> Onset:
    """By bisection. Where few places fail even at the highest level, that is the onset."""
    sampler, count = family.sampler, family.sampler.size

    def failing(share: float) -> float:
        frames, _ = family.plant(random, family.level(share))
        outcome = sampler.decode(frames.outcomes, _numbers(random, count))
        return float(np.asarray(family.fails(outcome)).mean())

    most_tries = max(min(_BITS_TRIED // sampler.frame.length, _MOST_TRIED) // count, 1)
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
    ancestors: Array
    log_weights: Array  # minus infinity where no failing frame has been drawn
    energies: Array

    def take(self, index: Any) -> "Particles":
        return jax.tree.map(lambda each: each[index], self)


@compiled()
def _joined(kept: Particles, room: Array, drawn: Particles, fails: Array) -> Particles:
    """`kept`, whose last places are free, with as many of the failing frames as fit there."""
    size = len(fails)
    rank = jnp.arange(size) - (size - room)
    is_new = (rank >= 0) & (rank < fails.sum())
    new = drawn.take(jnp.argsort(~fails, stable=True)[rank])
    kept = kept._replace(log_weights=jnp.where(rank < 0, kept.log_weights, -jnp.inf))
    return _where(is_new, new, kept)


def _where(condition: Array, then: Particles, otherwise: Particles) -> Particles:
    return jax.tree.map(partial(jax.vmap(jnp.where), condition), then, otherwise)


def _holds(family: Family, frames: Frames, ancestors: Any) -> Array:
    return family.holds(frames, family.sampler.decode(frames.outcomes, ancestors))


def first_population(
    family: Family, random: Random, effort: Effort, should_stop: Callable[[], bool]
) -> tuple[Particles | None, int]:
    """Of so many draws that fail, the first, which stand for all; and the number of all."""
    kept, survivors = None, 0
    for ancestors in _numbers(random, effort.draws).reshape(-1, effort.size):
        if should_stop():
            break
        frames, log_weights = family.plant(random, effort.onset)
        fails = _holds(family, frames, ancestors)
        room, found = effort.size - survivors, int(np.asarray(fails).sum())
        if found and room > 0:
            drawn = Particles(frames, ancestors, log_weights, family.energy(frames))
            kept = _joined(kept or drawn, np.int32(room), drawn, fails)
        survivors += found
    if kept is None:
        return None, 0
    each = max(survivors / effort.size, 1) / effort.draws
    return kept._replace(log_weights=kept.log_weights + math.log(each)), survivors


@compiled()
def _stepped(
    population: Particles, moved: Particles, accepted: Array, fall: Array, offset: Array
) -> Particles:
    """After the accepted moves and a fall of the level; resampled systematically, if need be."""
    population, size = _where(accepted, moved, population), len(accepted)
    log_weights = population.log_weights - fall * population.energies
    shares, own = jax.nn.softmax(log_weights), jnp.arange(size)
    is_even = (shares > 0).all() & (1 / (shares**2).sum() >= _LEAST_EFFECTIVE_SHARE * size)
    parents = chosen(shares.cumsum()[None], ((own + 1 - offset) / size)[None])[0]
    each = jax.nn.logsumexp(log_weights) - math.log(size)
    population = population.take(jnp.where(is_even, own, parents))
    return population._replace(log_weights=jnp.where(is_even, log_weights, each))


def anneal(
    family: Family,
    random: Random,
    population: Particles,
    effort: Effort,
    should_stop: Callable[[], bool],
) -> Particles:
    """The population at the level 0, unless it was stopped on the way."""
    # Moves are accepted least near the end, so the steps are closer there.
    levels = effort.onset * np.linspace(1, 0, effort.steps + 1) ** 2
    reaches: dict[str, float] = defaultdict(lambda: _FIRST_REACH)
    moved, accepted = population, jnp.zeros(effort.size, bool)
    for above, level in itertools.pairwise(levels):
        if should_stop():
            break
        fall, offset = np.float32(above - level), random.random(dtype=np.float32)
        population = _stepped(population, moved, accepted, fall, np.float32(offset))
        kind = family.choose_move(random)
        move = Move(kind, reaches[kind], level, effort.onset)
        frames = family.propose(random, population.frames, move)
        moved = population._replace(frames=frames, energies=family.energy(frames))
        accepted = _holds(family, frames, moved.ancestors)
        reach = move.reach * math.exp(np.asarray(accepted).mean() - _ACCEPTANCE)
        reaches[kind] = min(max(reach, _LEAST_REACH), 1)
    return _stepped(population, moved, accepted, np.float32(0), np.float32(0))
