"""The one place of a shape at which a failing frame counts, found on the device.

The sizes of a shape are values here, and not shapes of arrays, so all shapes share one program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.devices import compiled
from jaxcp.backend.forms import stored
from jaxcp.codes.frames import PairedFrame, Segment
from jaxcp.rare.crossings import NONE, Crossings
from jaxcp.rare.kinds import most_floor_bits
from jaxcp.rare.marks import Ones
from jaxcp.rare.moves import Frames
from jaxcp.rare.sampler import Outcome, Tables
from jaxcp.rare.shapes import most_lines, smallest_stall

_RANKING_TURNS = 4  # rows, columns, rows, columns
# A wrong decision outranks any LLR, and a bit that does not exist is last.
_WRONG_DECISION, _NO_BIT = np.float32(1e4), np.float32(-1e6)

# Takes `[frames, ...]` bits, and says how much each looks like a part of the frame's failure.
Suspicion = Callable[[Array], Array]


def _best(values: Array, scores: Array, count: np.int32, most: int) -> Array:
    """So many of each row, filled up with `NONE`."""
    ranked = jnp.take_along_axis(values, lax.top_k(scores, most)[1], axis=1)
    return stored(jnp.where(jnp.arange(most)[None] < count, ranked, NONE))


class Rectangles(NamedTuple):
    """The places of a `Shape`."""

    rows: np.int32
    columns: np.int32

    def _grown(
        self, crossings: Crossings, suspicion: Suspicion, most: int, row: Array, column: Array
    ) -> Array:
        """Rows and columns in turn, ranked by their suspicion where they cross the best others."""
        candidates = crossings.neighbours[column], crossings.neighbours[row]
        chosen = [row[:, None], column[:, None]]
        for turn in range(_RANKING_TURNS):
            side = turn % 2
            others = chosen[1 - side][:, :, None]
            each = suspicion(stored(crossings.shared(others, stored(candidates[side])[:, None])))
            scores = jnp.where(others == NONE, 0, each).sum(1)
            chosen[side] = _best(candidates[side], scores, self[side], most)
        return crossings.shared(chosen[0][:, :, None], chosen[1][:, None]).reshape(len(row), -1)

    def worst(
        self, frame: PairedFrame, crossings: Crossings, suspicion: Suspicion, first: Array
    ) -> Array:
        """The bits of each frame's most suspicious place, by a greedy search from a `first` bit."""
        words, most = crossings.words[first].T, most_lines(frame)
        found = self._grown(crossings, suspicion, most, *words)
        if not isinstance(frame, Segment):
            return found
        turned = self._grown(crossings, suspicion, most, *words[::-1])
        is_worse = (suspicion(turned) - suspicion(found)).sum(1) > 0
        return jnp.where(is_worse[:, None], turned, found)


class Crosses(NamedTuple):
    """The places of a `Cross`."""

    in_row: np.int32
    in_column: np.int32

    def worst(
        self, frame: PairedFrame, crossings: Crossings, suspicion: Suspicion, first: Array
    ) -> Array:
        """As `Rectangles.worst`, with the `first` bit in the centre."""
        bits = [first[:, None]]
        for size, word in zip(self, crossings.words[first].T, strict=True):
            others = jnp.where(crossings.bits[word] == first[:, None], NONE, crossings.bits[word])
            bits.append(_best(others, suspicion(others), size - 1, most_lines(frame)))
        return jnp.concatenate(bits, axis=1)


def _distinct(values: Array) -> Array:
    """How many different values each row has."""
    return (~jnp.tril(values[:, :, None] == values[:, None], -1).any(2)).sum(1)


def is_smallest_stall(frame: PairedFrame, crossings: Crossings, bits: Array) -> Array:
    """For `[frames, some]` bits, filled up with `NONE`."""
    height, width = (lines.size for lines in smallest_stall(frame))
    has_its_size = (bits != NONE).sum(1) == height * width
    words = crossings.words[bits[:, : height * width]]
    if isinstance(frame, Segment):
        return has_its_size & (_distinct(words.reshape(len(bits), -1)) == height + width)
    return has_its_size & (_distinct(words[..., 0]) == height) & (_distinct(words[..., 1]) == width)


@compiled(0)
def counts_at_core(
    frame: PairedFrame,
    tables: Tables,
    places: Rectangles | Crosses,
    leaves_stall: Array,
    frames: Frames,
    outcome: Outcome,
) -> Array:
    """Whether each frame fails by a few bits, and its core is the worst of these places.

    With `leaves_stall`, a frame that ends on the smallest stall pattern does not count.
    """
    mapping, layout, crossings = tables
    size, most = len(frames.core), most_floor_bits(frame)
    ones = Ones.of(outcome.wrong.reshape(size, -1))
    integer, place, exists = ones.listed(lax.iota(jnp.int32, most))
    wrong = jnp.where(exists, layout.bit_of(frame, integer, place), NONE)
    number = jnp.arange(size)[:, None]
    is_wrong = jnp.zeros((size, frame.length + 1), bool).at[number, wrong].set(True)

    def suspicion(bits: Array) -> Array:
        flat = bits.reshape(size, -1)
        decided = jnp.where(is_wrong[number, flat], _WRONG_DECISION, 0)
        own = decided - mapping.llrs_at(frames.outcomes, flat)
        return stored(jnp.where(flat == NONE, _NO_BIT, own).reshape(bits.shape))

    llrs = jnp.where(exists, mapping.llrs_at(frames.outcomes, wrong), jnp.inf)
    first = jnp.take_along_axis(wrong, llrs.argmin(1)[:, None], axis=1)[:, 0]
    worst = places.worst(frame, crossings, suspicion, first)
    is_there = (frames.core[:, :, None] == worst[:, None]).any(2) | (frames.core == NONE)
    is_left = leaves_stall & is_smallest_stall(frame, crossings, wrong)
    return outcome.bit_errors.any(1) & (ones.counts <= most) & is_there.all(1) & ~is_left
