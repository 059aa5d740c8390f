"""Ways to make frames fail, and to take that help away again.

A *family* is a path of laws for a frame's noise: the true one times exp(level · energy). At a high
level, its *onset*, frames often fail. At the level 0 the noise is the channel's own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled
from jaxcp.codes.frames import PairedFrame, Segment
from jaxcp.rare import moves
from jaxcp.rare.crossings import NONE
from jaxcp.rare.miscorrections import with_jumps
from jaxcp.rare.moves import CoreMove, Frames
from jaxcp.rare.noise_laws import MAX_TILT, Flips, Law
from jaxcp.rare.sampler import Mapping, Outcome, Sampler
from jaxcp.rare.seeds import Random, seeds_from
from jaxcp.rare.shapes import Cross, Places, Shape, most_lines, places_of, shapes_of, smallest_stall
from jaxcp.rare.suspicion import Crosses, Rectangles, counts_at_core

TILT, WEAK_BITS = "tilt", "weak bits"  # the families that are not named after a shape
_LEAST_TILT = MAX_TILT / 1024
_FIRST_STEPS, _MOST_FIRST_STEPS = 8, 256
_NATS_A_STEP = 2.0
# In a stream, the tilt fades by a factor of e over these shares of the decoder's latency. They
# follow the measured correlation of a block's failure with the noise of the others, on oFEC.
_FADING_BEFORE, _FADING_AFTER = 1 / 2, 1 / 4
# A move redraws a run of the frame's symbols, or some bits of a shape and a part of their words.
# On the BSC it may also jump to a miscorrection.
_RUN, _WORDS, _JUMP = "run", "words", "jump"
_JUMP_SHARE = 0.6  # of a shape's moves
_RUN_SHARE = 0.2  # of its other moves
_HIGHER_SHARE = 0.3  # of the others


class Move(NamedTuple):
    """How to redraw a part of each frame."""

    type: str
    reach: float  # its size, from 0 to 1
    level: float
    onset: float


class Family(ABC):
    """What annealing needs to know. The host chooses each move, and the device makes it."""

    sampler: Sampler

    @property
    def core_size(self) -> int:
        """The bits of its shape."""
        return 0

    @property
    def focus(self) -> slice:
        """Those of the counted blocks over which its error rates are averaged."""
        return slice(0, self.sampler.blocks)

    def first_steps(self, onset: float) -> int:
        """Enough for a first population to show roughly what this family adds."""
        return _FIRST_STEPS

    def most_survival(self, steps: int) -> float:
        """The onset is lowered until no larger share of the frames fails there."""
        return 1.0

    @abstractmethod
    def level(self, share: float) -> float:
        """The level at this share of the range in which to look for the onset."""

    @abstractmethod
    def plant(self, random: Random, level: float) -> tuple[Frames, Array]:
        """A population of independent frames at this level, and the logarithms of their weights."""

    @abstractmethod
    def energy(self, frames: Frames) -> Array:
        """How bad each one's noise is."""

    def choose_move(self, random: Random) -> str:
        """The type of the next move. Each type has a reach of its own."""
        return _RUN

    @abstractmethod
    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        """A move that is reversible under the law at its level."""

    def fails(self, outcome: Outcome) -> Array:
        """Whether each frame has a wrong information bit in the `focus`."""
        return _has_errors(self.focus.start, self.focus.stop, outcome.bit_errors)

    def holds(self, frames: Frames, outcome: Outcome) -> Array:
        """Whether each frame fails, and is this family's to count."""
        return self.fails(outcome)

    def _drawn(self, random: Random, tilts: np.ndarray) -> Array:
        law, blank = self.sampler.tables.mapping.law, self.sampler.blank
        return moves.with_fresh_run(law, random, blank, tilts, share=1)

    def _cores(self, bits: np.ndarray) -> Array:
        """Filled up to one length for all families, which then share their programs."""
        cores = np.full((self.sampler.size, _longest_core(self.sampler.frame)), NONE, np.int32)
        cores[:, : bits.shape[1]] = bits
        return jax.device_put(cores)


@lru_cache(maxsize=2)
def _longest_core(frame: PairedFrame) -> int:
    return most_lines(frame) ** 2


@lru_cache(maxsize=2)  # thousands of draws share one level
def _log_mean_of_tilts(law: Law, tilts: tuple[float, ...]) -> float:
    return sum(map(law.log_mean_of_tilt, tilts))


@compiled(0, 1)
def _has_errors(first: int, end: int, bit_errors: Array) -> Array:
    return bit_errors[:, first:end].any(1)


@compiled()
def _weighted_loss(law: Law, profile: Array, outcomes: Array) -> Array:
    losses = law.summed_loss(outcomes.reshape(len(outcomes), len(profile), -1))
    return (losses * profile[None]).sum(1)


@compiled()
def _summed_doubt(mapping: Mapping, frames: Frames) -> Array:
    return -mapping.llrs_at(*frames).sum(1)


@dataclass(frozen=True)
class Tilted(Family):
    """For the waterfall: the whole frame is too noisy. The energy is its summed loss.

    A stream looks alike everywhere, so a few blocks in its middle stand for all, and the others are
    tilted only as far as their noise bears on those.
    """

    sampler: Sampler

    @property
    def focus(self) -> slice:
        third = self.sampler.blocks // 3
        return slice(third, self.sampler.blocks - third)

    @cached_property
    def _profile(self) -> np.ndarray:
        """The share of the level that each block gets."""
        frame = self.sampler.frame
        if not isinstance(frame, Segment):
            return np.ones(1, np.float32)
        block = np.arange(frame.blocks) - frame.lead
        before = (self.focus.start - block) / _FADING_BEFORE
        after = (block + 1 - self.focus.stop) / _FADING_AFTER
        distance = np.maximum(before, after).clip(min=0) / max(frame.tail, 1)
        return np.exp(-distance).astype(np.float32)

    @property
    def _block_symbols(self) -> int:
        return self.sampler.symbols // len(self._profile)

    def divergence(self, level: float) -> float:
        """That of a frame's noise at this level from the channel's own, in nats."""
        return self._block_symbols * sum(map(self.sampler.law.divergence, level * self._profile))

    def _log_mean(self, level: float) -> float:
        tilts = level * self._profile
        return _log_mean_of_tilts(self.sampler.law, tuple(tilts.tolist())) * self._block_symbols

    def first_steps(self, onset: float) -> int:
        """All of the frame has to cool down, and a population that lags behind errs by decades."""
        return int(np.clip(self.divergence(onset) / _NATS_A_STEP, _FIRST_STEPS, _MOST_FIRST_STEPS))

    def most_survival(self, steps: int) -> float:
        """As many draws as moves. A high tilt makes bursts, and moves seldom turn those into the
        few wrong bits by which the same decoder fails at the level 0."""
        return 1 / steps

    def level(self, share: float) -> float:
        return _LEAST_TILT * (MAX_TILT / _LEAST_TILT) ** share

    def plant(self, random: Random, level: float) -> tuple[Frames, Array]:
        frames = Frames(self._drawn(random, level * self._profile), self._cores(np.zeros((1, 0))))
        return frames, jnp.full(self.sampler.size, self._log_mean(level), jnp.float32)

    def energy(self, frames: Frames) -> Array:
        return _weighted_loss(self.sampler.tables.mapping.law, self._profile, frames.outcomes)

    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        law, tilts = self.sampler.tables.mapping.law, move.level * self._profile
        moved = moves.with_fresh_run(law, random, frames.outcomes, tilts, move.reach)
        return frames._replace(outcomes=moved)


@dataclass(frozen=True)
class Planted(Family):
    """For the floor: the bits of a shape are shifted. The energy is minus the sum of their LLRs.

    A frame counts only if its shape lies at the most suspicious of its places. So each failing
    frame counts at one place, and the places add up.
    """

    sampler: Sampler
    shape: Shape | Cross
    places: Places

    @property
    def core_size(self) -> int:
        return self.places.bits.shape[1]

    def level(self, share: float) -> float:
        return share * self.sampler.law.most_shift

    def plant(self, random: Random, level: float) -> tuple[Frames, Array]:
        core = self._cores(random.choice(self.places.bits, self.sampler.size))
        true = self._drawn(random, np.zeros(1))
        outcomes, log_weights = moves.with_shifted_core(
            self.sampler.tables.mapping, seeds_from(random, 1)[0], true, core, np.float32(level)
        )
        return Frames(outcomes, core), log_weights + math.log(self.places.number)

    def energy(self, frames: Frames) -> Array:
        return _summed_doubt(self.sampler.tables.mapping, frames)

    def choose_move(self, random: Random) -> str:
        if isinstance(self.sampler.law, Flips) and random.random() < _JUMP_SHARE:
            return _JUMP
        return _RUN if random.random() < _RUN_SHARE else _WORDS

    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        tables, outcomes, reach = self.sampler.tables, frames.outcomes, move.reach
        if move.type == _JUMP:
            return frames._replace(outcomes=with_jumps(self.sampler, random, frames, move.level))
        if move.type == _RUN:
            outcomes = moves.with_fresh_run(
                tables.mapping.law, random, outcomes, np.zeros(1), reach
            )
            reach = 0
        elif self.sampler.is_hard:
            reach = 1  # it does without a wrong bit only if its words happen to be miscorrected
        # A bit that must stay far wrong moves only by proposals from a higher level.
        is_higher = random.random() < _HIGHER_SHARE
        shift = random.uniform(move.level, move.onset) if is_higher else move.level
        bits = np.int32(math.ceil(reach * moves.MOST_MOVED * self.core_size))
        of_core = CoreMove(bits, *map(np.float32, (reach, move.level, shift)))
        moved = moves.with_moved_core(tables, seeds_from(random, 4), frames, outcomes, of_core)
        return frames._replace(outcomes=moved)

    @cached_property
    def _leaves_stall(self) -> bool:
        """Under a hard decoder, other shapes soon turn into the smallest stall, which has a family
        of its own. Kept from that, their frames go to the failures that only they can find."""
        return self.sampler.is_sparse and self.shape.name != smallest_stall(self.sampler.frame).name

    def holds(self, frames: Frames, outcome: Outcome) -> Array:
        sampler, kind = self.sampler, Crosses if isinstance(self.shape, Cross) else Rectangles
        places = kind(*(np.int32(lines.size) for lines in self.shape))
        return counts_at_core(
            sampler.frame, sampler.tables, places, self._leaves_stall, frames, outcome
        )


def families_of(sampler: Sampler, weak_bits: tuple[int, ...] = ()) -> dict[str, Family]:
    """By name: the tilt, each shape that the code has, and last the weak bits, if there are any."""
    frame = sampler.frame
    shapes = shapes_of(frame)
    found: dict[str, Family] = {TILT: Tilted(sampler)}
    for shape in shapes:
        if (places := places_of(frame, shape)).number:
            found[shape.name] = Planted(sampler, shape, places)
    if weak_bits:
        number = len(weak_bits) * sampler.blocks
        found[WEAK_BITS] = Planted(sampler, shapes[0], Places(np.array(weak_bits)[:, None], number))
    return found
