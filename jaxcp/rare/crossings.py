"""Which words of a frame or stream cross in which bit, as tables for the host or the device.

Bits are numbered in the order sent. In every table -1 stands for none, and a last row of -1 lets
such an entry be looked up again.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxcp.codes.coupled import word_sources
from jaxcp.codes.frames import PairedFrame, Segment
from jaxcp.codes.product import ProductCode

NONE = -1

Numbers = Any  # an array of NumPy or of JAX, like the tables


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Crossings:
    """The words of a frame: a product code's rows and then its columns, or a stream's in order."""

    bits: Numbers  # [words, positions]
    words: Numbers  # [bits, 2]: its row and column, or the word that sends it and its copy's
    neighbours: Numbers  # [words, positions]: the other word of each of its bits
    # [period, offsets]: where a word crosses the one so far from it; 0 is in the middle.
    positions: Numbers
    # The first word of a period that neither end of a stream affects.
    typical: int = field(metadata={"static": True})

    @property
    def period(self) -> int:
        """Words, after which the crossings repeat."""
        return len(self.positions)

    def position(self, word: Numbers, other: Numbers) -> Numbers:
        """Where in `word` it crosses `other`. The two broadcast."""
        reach = self.positions.shape[1] // 2
        found = self.positions[word % self.period, (other - word).clip(-reach, reach) + reach]
        return _unless((word == NONE) | (other == NONE), found)

    def shared(self, word: Numbers, other: Numbers) -> Numbers:
        """The bit in which they cross."""
        position = self.position(word, other)
        return _unless(position == NONE, self.bits[word, position])


def _unless(is_none: Numbers, numbers: Numbers) -> Numbers:
    return numbers.__array_namespace__().where(is_none, NONE, numbers)


def _with_none(table: np.ndarray) -> np.ndarray:
    return np.pad(table.astype(np.int32), ((0, 1), (0, 0)), constant_values=NONE)


def _crossings(bits: np.ndarray, words: np.ndarray, period: int, typical: int) -> Crossings:
    bits, words = _with_none(bits), _with_none(words)
    first, second = words[bits, 0], words[bits, 1]
    neighbours = np.where(first == np.arange(len(bits))[:, None], second, first)
    others = neighbours[typical : typical + period]
    word, position = np.nonzero(others != NONE)
    offsets = others[word, position] - (typical + word)
    reach = np.abs(offsets).max() + 1
    positions = np.full((period, 2 * reach + 1), NONE, np.int16)
    positions[word, offsets + reach] = position
    return Crossings(bits, words, neighbours, positions, typical)


def _of_product(code: ProductCode) -> Crossings:
    height, width = code.shape
    numbers = np.arange(code.length).reshape(code.shape)
    bits = np.full((height + width, max(code.shape)), NONE)
    bits[:height, :width], bits[height:, :height] = numbers, numbers.T
    row, column = np.divmod(numbers.ravel(), width)
    return _crossings(bits, np.c_[row, height + column], period=len(bits), typical=0)


def _of_stream(segment: Segment) -> Crossings:
    code = segment.code
    bits = word_sources(code, segment.blocks).T
    number = np.arange(len(bits))
    has_copies = number // code.period >= np.tile(code.first_copies(), segment.blocks)
    bits[~has_copies, : code.copies] = NONE
    bits = np.maximum(bits, NONE)
    words = np.full((segment.length, 2), NONE)
    for side, own in enumerate((bits[:, code.copies :], bits[:, : code.copies])):
        words[own[own != NONE], side] = np.nonzero(own != NONE)[0]
    middle = segment.lead + segment.counted // 2
    return _crossings(bits, words, code.period, middle * code.period)


@lru_cache(maxsize=2)
def crossings_of(frame: PairedFrame) -> Crossings:
    """Those of a product code, or of a stream."""
    return _of_stream(frame) if isinstance(frame, Segment) else _of_product(frame)
