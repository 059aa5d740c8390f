"""Which words there are, in which order they are decoded, and where they cross.

Every word of a frame or stream has a number. Every bit that is sent belongs to one of its two
words, its *owner*, and is stored under that word's number and its own place in it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.indexing import gather, look_up
from jaxcp.backend.primitives import transpose
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import NO_PARTNER, links
from jaxcp.codes.product import ProductCode
from jaxcp.codes.zippers import is_staircase
from jaxcp.components.syndromes import columns
from jaxcp.decoding.validity import map_words
from jaxcp.decoding.window import Window


class Span(NamedTuple):
    """Words with consecutive numbers, all of the code `graph.codes[phase]`."""

    first: Array | int
    size: int
    phase: int

    @property
    def numbers(self) -> Array:
        """`[1, size, 1]`, to broadcast over flips and frames."""
        return self.first + lax.iota(jnp.int32, self.size)[None, :, None]


class Partner(NamedTuple):
    """For some bits of some words: the other word of each, and where the bit is stored."""

    word: Array
    column: list[Array]  # what a flip of the bit adds to that word's syndrome
    linked: Any  # whether there is such a word
    is_sent: Any  # false for a copy that is 0 by definition
    owner: Array
    place: Array


def columns_at(code: ComponentCode, position: Array) -> list[Array]:
    """The syndrome of an error at these positions; that of the position n is 0."""
    return [look_up(np.append(lane, np.int32(0)), position) for lane in columns(code)]


@dataclass(frozen=True)
class ProductGraph:
    """The columns are the words 0, 1, ..., and own all bits. The rows follow them."""

    code: ProductCode
    steps: int
    columns_first: bool = False

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        return (self.code.row, self.code.column)[:: -1 if self.columns_first else 1]

    @property
    def words(self) -> int:
        return sum(self.code.shape)

    @property
    def stored_shape(self) -> tuple[int, int]:
        """Places in an owner, and owners."""
        return self.code.shape

    @property
    def owner_phase(self) -> int:
        return int(not self.columns_first)

    def span(self, index: Array | int, phase: int) -> Span:
        rows, width = self.code.shape
        return Span(0, width, phase) if phase == self.owner_phase else Span(width, rows, phase)

    def neighbours(self, span: Span) -> Span:
        """All words that cross those of `span`."""
        return self.span(0, 1 - span.phase)

    def decodes(self, used: Array) -> Array:
        """The words that frames have decoded in so many steps."""
        first, second = (self.span(0, phase).size for phase in (0, 1))
        return ((used + 1) // 2 * first + used // 2 * second).astype(jnp.float32)

    def is_active(self, span: Span) -> Any:
        return True

    def may_hold_constants(self, span: Span) -> Any:
        return False

    def partner(self, phase: int, word: Array, position: Array) -> Partner:
        width = self.code.shape[1]
        if phase == self.owner_phase:
            column = columns_at(self.code.row, word)
            return Partner(width + position, column, True, True, owner=word, place=position)
        column = columns_at(self.code.column, word - width)
        return Partner(position, column, True, True, owner=position, place=word - width)

    def locate(self, index: Array) -> tuple[Array, Array]:
        """The owner of the bit with this index in the order sent, and its position in that word."""
        width = np.int32(self.code.shape[1])
        return lax.rem(index, width), lax.div(index, width)

    def to_owners(self, frames: Array) -> Array:
        """`[frames, *shape]` as `[places, owners, frames]`."""
        return transpose(frames, (1, 2, 0))

    def from_owners(self, stored: Array) -> Array:
        return transpose(stored, (2, 0, 1))

    def of_each_word(self, function: Any, frames: Array) -> list[Array]:
        """`function(code, boolean [n, ...] words)`, a list of arrays, as `[words, frames]` each."""
        by_column = self.to_owners(frames)
        results = [
            function(self.code.column, by_column),
            function(self.code.row, transpose(by_column, (1, 0, 2))),
        ]
        lanes = max(map(len, results))
        filled = [each + [0 * each[0]] * (lanes - len(each)) for each in results]
        return [jnp.concatenate(pair) for pair in zip(*filled, strict=True)]


@dataclass(frozen=True)
class StreamGraph:
    """The words of a stream in their order, with idle blocks at both ends, so that no span and no
    partner lies outside. Each word owns the bits after its copies."""

    window: Window
    blocks: int
    owner_phase = 0

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        return self.window.codes

    @property
    def margin(self) -> int:
        """Idle blocks at each end."""
        swept = self.window.steps // self.window.sweeps if self.window.sweeps else 0
        return swept + self.window.group + self.window.code.delays[1]

    @property
    def words(self) -> int:
        return (self.blocks + 2 * self.margin) * self.window.code.period

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.codes[0].length - self.window.code.copies, self.words

    @cached_property
    def _first_blocks(self) -> np.ndarray:
        """The first block of each step. As in a window, each tick makes one of every pass."""
        window = self.window
        ticks = np.arange(-(-self.blocks // window.group) + window.offsets.max(initial=0))
        first = ((ticks[:, None] - window.offsets[None]) * window.group).ravel()
        return first[(first >= 0) & (first < self.blocks)].astype(np.int32)

    @property
    def steps(self) -> int:
        return len(self._first_blocks)

    def decodes(self, used: Array) -> Array:
        """The words that each stream has decoded, which never ends early."""
        words = self.window.steps * self.blocks * self.window.code.period
        return jnp.full(used.shape, float(words), jnp.float32)

    def span(self, index: Array | int, phase: int) -> Span:
        period = self.window.code.period
        block = jnp.asarray(self._first_blocks)[index] + self.margin
        return Span(block * period, self.window.group * period, phase)

    def neighbours(self, span: Span) -> Span:
        reach = self.window.code.delays[1] * self.window.code.period
        return Span(span.first - reach, span.size + 2 * reach, span.phase)

    def _block_and_word(self, word: Array) -> tuple[Array, Array]:
        period = np.int32(self.window.code.period)
        return lax.div(word, period) - self.margin, lax.rem(word, period)

    def is_active(self, span: Span) -> Any:
        block, within = self._block_and_word(span.numbers[0])
        first = look_up(self.window.code.word_delays, within) if self.window.mid_stream else 0
        return (first <= block) & (block < self.blocks)

    def may_hold_constants(self, span: Span) -> Any:
        code = self.window.code
        clear = max(int(code.first_copies(self.window.mid_stream).max()), code.delays[1])
        return span.first // code.period - self.margin < clear

    def partner(self, phase: int, word: Array, position: Array) -> Partner:
        code = self.window.code
        (block, within) = self._block_and_word(word)
        m, is_copy = code.copies, position < code.copies
        linked: Any = True
        if is_staircase(code):  # the same as below, without a table
            other = word - within + jnp.where(is_copy, position - m, position)
            there, is_sent = m + within, ~is_copy | (block > 0)
            either = zip(*(columns_at(code.component, x) for x in (there, within)), strict=True)
            column = [jnp.where(is_copy, earlier, later) for earlier, later in either]
        else:
            link = links(code, 1)
            at = jnp.minimum(position, code.component.length - 1) * code.period + within
            delay, there, number = (gather(table.ravel(), at) for table in link)
            linked = delay < NO_PARTNER
            delay = jnp.where(linked, delay, 0)
            first_copy = 0 if self.window.mid_stream else code.first_copy
            linked &= (block + jnp.maximum(delay, 0) >= first_copy) & (block + delay >= 0)
            if code.uncoupled:
                linked &= ~is_copy | ~jnp.isin(within, np.array(code.uncoupled))
            other, is_sent = word - within + delay * code.period + number, ~is_copy | linked
            column = columns_at(code.component, there)
        owner = jnp.where(is_copy, other, word)
        place = jnp.where(is_copy, there, position) - m
        return Partner(other, column, linked, is_sent, owner, place)

    def locate(self, index: Array) -> tuple[Array, Array]:
        code, places = self.window.code, np.int32(self.stored_shape[0])
        if not np.array_equal(code.sent_order, np.arange(code.length)):
            within = lax.rem(index, np.int32(code.length))
            index += gather(code.sent_order.astype(np.int32), within) - within
        return lax.div(index, places) + self.margin * code.period, lax.rem(
            index, places
        ) + code.copies

    def _with_margins(self, words: Array, axis: int) -> Array:
        idle = self.margin * self.window.code.period
        return jnp.pad(words, [(idle, idle) if x == axis else (0, 0) for x in range(words.ndim)])

    def to_owners(self, streams: Array) -> Array:
        """`[streams, blocks, length]` as `[places, owners, streams]`."""
        own = streams[..., np.argsort(self.window.code.sent_order)]
        return self._with_margins(own.reshape(len(own), -1, self.stored_shape[0]).T, axis=1)

    def from_owners(self, stored: Array) -> Array:
        code = self.window.code
        own = stored[:, self.margin * code.period : -self.margin * code.period].T
        return own.reshape(len(own), self.blocks, code.length)[..., code.sent_order]

    def of_each_word(self, function: Any, streams: Array) -> list[Array]:
        code = self.window.code
        first = code.first_copy if self.window.mid_stream else 0
        results = map_words(
            lambda words: function(code.component, words), code, streams, None, first
        )
        return jax.tree.map(lambda x: self._with_margins(lax.collapse(x.mT, 0, 2), axis=0), results)


Graph = ProductGraph | StreamGraph
