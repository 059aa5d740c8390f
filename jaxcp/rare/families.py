"""Ways to make frames fail, and to take that help away again.

A *family* is a path of laws for a frame's noise: the true one times exp(level · energy). At a high
level, its *onset*, frames often fail. At the level 0 the noise is the channel's own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcp.codes.frames import Segment
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.kinds import most_floor_bits
from jaxcp.rare.miscorrections import jump
from jaxcp.rare.noise_laws import MAX_TILT, Flips, Random
from jaxcp.rare.sampler import Outcome, Sampler, at_places
from jaxcp.rare.shapes import Cross, Places, Shape, places_of, shapes_of, smallest_stall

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
_JUMPS_A_MOVE = 6  # that are tried, since most change nothing
_RUN_SHARE = 0.2  # of its other moves
_HIGHER_SHARE = 0.3  # of the others
_MOST_MOVED = 1 / 9  # of a shape's bits, at full reach
# In a suspicion: a wrong decision outranks any LLR, and a bit that does not exist is last.
_WRONG_DECISION, _NO_BIT = np.float32(1e4), np.float32(-1e6)


class Frames(NamedTuple):
    """The state of a population."""

    outcomes: np.ndarray  # [frames, symbols]
    core: np.ndarray  # [frames, bits]: the place of each one's shape


class Move(NamedTuple):
    """How to redraw a part of each frame."""

    type: str
    reach: float  # its size, from 0 to 1
    level: float
    onset: float


class Family(ABC):
    """What annealing needs to know."""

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
    def plant(self, random: Random, level: float, count: int) -> tuple[Frames, np.ndarray]:
        """Independent frames at this level, and the logarithms of their weights there."""

    @abstractmethod
    def energy(self, frames: Frames) -> np.ndarray:
        """How bad each one's noise is."""

    def choose_move(self, random: Random) -> str:
        """The type of the next move. Each type has a reach of its own."""
        return _RUN

    @abstractmethod
    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        """A move that is reversible under the law at its level."""

    def fails(self, outcome: Outcome) -> np.ndarray:
        """Whether each frame has a wrong information bit in the `focus`."""
        return outcome.bit_errors[:, self.focus].sum(1) > 0

    def holds(self, frames: Frames, outcome: Outcome) -> np.ndarray:
        """Whether each frame fails, and is this family's to count."""
        return self.fails(outcome)

    def _with_fresh_run(
        self, random: Random, frames: Frames, tilts: np.ndarray, share: float
    ) -> Frames:
        """Redraw this share of the symbols: one run that wraps round, in each of as many equal
        parts of a frame as there are `tilts`."""
        outcomes, count = frames.outcomes.copy(), len(frames.outcomes)
        parts = outcomes.reshape(count, len(tilts), -1)
        symbols = parts.shape[2]
        size, first = math.ceil(share * symbols), int(random.integers(symbols))
        before_end = min(size, symbols - first)
        fresh = self.sampler.law.tilted(random, tilts, count, size)
        parts[..., first : first + before_end] = fresh[..., :before_end]
        parts[..., : size - before_end] = fresh[..., before_end:]
        return frames._replace(outcomes=outcomes)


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
            return np.ones(1)
        block = np.arange(frame.blocks) - frame.lead
        before = (self.focus.start - block) / _FADING_BEFORE
        after = (block + 1 - self.focus.stop) / _FADING_AFTER
        return np.exp(-np.maximum(before, after).clip(min=0) / max(frame.tail, 1))

    @property
    def _block_symbols(self) -> int:
        return self.sampler.symbols // len(self._profile)

    def divergence(self, level: float) -> float:
        """That of a frame's noise at this level from the channel's own, in nats."""
        return self._block_symbols * sum(map(self.sampler.law.divergence, level * self._profile))

    def first_steps(self, onset: float) -> int:
        """All of the frame has to cool down, and a population that lags behind errs by decades."""
        return int(np.clip(self.divergence(onset) / _NATS_A_STEP, _FIRST_STEPS, _MOST_FIRST_STEPS))

    def most_survival(self, steps: int) -> float:
        """As many draws as moves. A high tilt makes bursts, and moves seldom turn those into the
        few wrong bits by which the same decoder fails at the level 0."""
        return 1 / steps

    def level(self, share: float) -> float:
        return _LEAST_TILT * (MAX_TILT / _LEAST_TILT) ** share

    def plant(self, random: Random, level: float, count: int) -> tuple[Frames, np.ndarray]:
        law, symbols, tilts = self.sampler.law, self._block_symbols, level * self._profile
        outcomes = law.tilted(random, tilts, count, symbols).reshape(count, -1)
        log_weight = symbols * sum(map(law.log_mean_of_tilt, tilts))
        return Frames(outcomes, np.zeros((count, 0), int)), np.full(count, log_weight)

    def energy(self, frames: Frames) -> np.ndarray:
        losses = self.sampler.law.summed_loss(frames.outcomes.reshape(-1, self._block_symbols))
        return losses.reshape(-1, len(self._profile)) @ self._profile

    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        return self._with_fresh_run(random, frames, move.level * self._profile, move.reach)


@dataclass(frozen=True)
class Planted(Family):
    """For the floor: the bits of a shape are shifted. The energy is minus the sum of their LLRs.

    A frame counts only if its shape lies at the place that `worst_place` names for it. So each
    failing frame counts at one place, and the places add up.
    """

    sampler: Sampler
    shape: Shape | Cross
    places: Places

    @property
    def core_size(self) -> int:
        return self.places.bits.shape[1]

    def level(self, share: float) -> float:
        return share * self.sampler.law.most_shift

    def plant(self, random: Random, level: float, count: int) -> tuple[Frames, np.ndarray]:
        sampler, law = self.sampler, self.sampler.law
        core = random.choice(self.places.bits, count)
        symbols, slots = sampler.symbol_of[core], sampler.slot_of[core]
        # Of several bits in one symbol only the first is shifted; the weight makes up for it.
        is_first = ~np.tril(symbols[:, :, None] == symbols[:, None], -1).any(2)
        outcomes = law.true(random, (count, sampler.symbols))
        outcomes[is_first.nonzero()[0], symbols[is_first]] = law.shifted(
            random, level, slots[is_first]
        )
        of_bits = np.where(
            is_first, law.log_mean_of_shift(level)[slots], -level * sampler.llrs_at(outcomes, core)
        )
        return Frames(outcomes, core), math.log(self.places.number) + of_bits.sum(1)

    def energy(self, frames: Frames) -> np.ndarray:
        return -self.sampler.llrs_at(frames.outcomes, frames.core).sum(1, dtype=float)

    def _with_fresh_words(
        self, random: Random, frames: Frames, bit: np.ndarray, share: float
    ) -> Frames:
        """Redraw this share of the two words of each frame's `bit`."""
        crossings, outcomes = crossings_of(self.sampler.frame), frames.outcomes.copy()
        along = crossings.bits[crossings.words[bit]].reshape(len(bit), -1)
        along = along[:, random.permutation(along.shape[1])[: math.ceil(share * along.shape[1])]]
        along = np.where(along == NONE, bit[:, None], along)
        fresh = self.sampler.law.true(random, along.shape)
        np.put_along_axis(outcomes, self.sampler.symbol_of[along], fresh, axis=1)
        return frames._replace(outcomes=outcomes)

    def _move_bit(
        self, random: Random, frames: Frames, bit: np.ndarray, level: float, shift: float
    ) -> None:
        """One Metropolis step of each frame's `bit`, in place, proposed with this `shift`."""
        sampler = self.sampler

        def log_ratio() -> np.ndarray:
            return level * self.energy(frames) + shift * sampler.llrs_at(frames.outcomes, bit)

        where = np.arange(len(bit)), sampler.symbol_of[bit]
        old, before = frames.outcomes[where], log_ratio()
        new = frames.outcomes[where] = sampler.law.shifted(random, shift, sampler.slot_of[bit])
        accepted = log_ratio() - before > -random.standard_exponential(len(bit))
        frames.outcomes[where] = np.where(accepted, new, old)

    def choose_move(self, random: Random) -> str:
        if isinstance(self.sampler.law, Flips) and random.random() < _JUMP_SHARE:
            return _JUMP
        return _RUN if random.random() < _RUN_SHARE else _WORDS

    def propose(self, random: Random, frames: Frames, move: Move) -> Frames:
        if move.type == _JUMP:
            moved = frames._replace(outcomes=frames.outcomes.copy())
            for _ in range(_JUMPS_A_MOVE):
                jump(random, self.sampler, moved.outcomes, moved.core, move.level)
            return moved
        if move.type == _RUN:
            bits = frames.core[:, :0]
            moved = self._with_fresh_run(random, frames, np.zeros(1), move.reach)
        else:
            # A hard decoder does without a wrong bit only if its words happen to be miscorrected.
            reach = 1 if self.sampler.is_hard else move.reach
            count = math.ceil(reach * _MOST_MOVED * self.core_size)
            bits = random.permuted(frames.core, axis=1)[:, :count]
            moved = self._with_fresh_words(random, frames, bits[:, 0], reach)
        core = np.arange(len(bits))[:, None], self.sampler.symbol_of[frames.core]
        moved.outcomes[core] = frames.outcomes[core]
        # A bit that must stay far wrong moves only by proposals from a higher level.
        is_higher = random.random() < _HIGHER_SHARE
        shift = random.uniform(move.level, move.onset) if is_higher else move.level
        for bit in bits.T:
            self._move_bit(random, moved, bit, move.level, shift)
        return moved

    def _is_left_to_the_stall(self, outcome: Outcome, counts: np.ndarray) -> np.ndarray:
        """Under a hard decoder, other shapes soon turn into the smallest stall, which has a family
        of its own. Kept from that, their frames go to the failures that only they can find."""
        frame, is_stall = self.sampler.frame, np.zeros(len(counts), bool)
        stall = smallest_stall(frame)
        if self.sampler.is_sparse and self.shape.name != stall.name:
            size = stall.rows.size * stall.columns.size
            bits = outcome.bits[counts[outcome.frames] == size].reshape(-1, size)
            is_stall[counts == size] = stall.is_formed_by(frame, bits)
        return is_stall

    def holds(self, frames: Frames, outcome: Outcome) -> np.ndarray:
        sampler, wrong = self.sampler, outcome.wrong
        counts = np.bincount(outcome.frames, minlength=len(wrong))
        holds = self.fails(outcome) & (counts <= most_floor_bits(sampler.frame))
        holds &= ~self._is_left_to_the_stall(outcome, counts)
        # Where exactly a rectangle's bits are wrong, the search would find it.
        is_exact = (counts == self.core_size) & at_places(wrong, frames.core).all(1)
        to_search = holds & ~(is_exact & isinstance(self.shape, Shape))
        if not to_search.any():
            return holds
        frame, bit = (x[to_search[outcome.frames]] for x in (outcome.frames, outcome.bits))
        order = np.lexsort((bit, sampler.llrs_at(frames.outcomes, bit, frame), frame))
        numbers, lowest = np.unique(frame[order], return_index=True)

        def suspicion(bits: np.ndarray) -> np.ndarray:
            llrs = sampler.llrs_at(frames.outcomes, bits, numbers)
            own = _WRONG_DECISION * at_places(wrong, bits, numbers) - llrs
            return np.where(bits == NONE, _NO_BIT, own)

        worst = self.shape.worst_place(sampler.frame, suspicion, first=bit[order][lowest])
        holds[numbers] = (worst == frames.core[numbers]).all(1)
        return holds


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
