"""The patterns of which floors are made, and their places in a frame or stream.

A *shape* is the bits in which some words all cross some others, as a stall pattern's do. They are
called its rows and columns, though in a coupled code both are just words.

           c   c       c
        .  .   .   .   .
     r  .  x   x   .   x        a shape of 2 rows and 3 columns, at one place
        .  .   .   .   .
     r  .  x   x   .   x
"""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.bounds import lightest
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import PairedFrame, Segment, counted_blocks, word_codes
from jaxcp.components.syndromes import columns as syndrome_columns
from jaxcp.rare.crossings import NONE, Crossings, crossings_of
from jaxcp.rare.seeds import Random

_PLACES = 1 << 13  # that are drawn once, and stand for all
_MOST_BATCHES = 32  # of so many tries, where few tries give a place


class Lines(NamedTuple):
    """Any `size` positions of a word of `code`, or only the ones of a lightest codeword."""

    code: ComponentCode
    size: int
    codeword: bool = False

    @property
    def number(self) -> float:
        """Of the ways to choose them."""
        return (
            lightest(self.code).number if self.codeword else math.comb(self.code.length, self.size)
        )

    def draw(self, random: Random, count: int) -> np.ndarray:
        """`[count, size]` positions, in random order."""
        if self.codeword:
            return random.permuted(random.choice(lightest(self.code).sample, count), axis=1)
        chosen = np.zeros((count, 0), int)
        for taken in range(self.size):
            position = random.integers(self.code.length - taken, size=count)
            for earlier in np.sort(chosen, axis=1).T:  # step over those that are taken
                position += position >= earlier
            chosen = np.c_[chosen, position]
        return chosen

    def draw_around(self, random: Random, given: np.ndarray) -> np.ndarray:
        """Positions that include the `given` one. A row of `NONE` is a try that failed."""
        drawn = self.draw(random, len(given))
        if not self.codeword:  # a rotation keeps them uniform
            return (drawn - drawn[:, :1] + given[:, None]) % self.code.length
        sample = lightest(self.code).sample
        order = np.argsort(sample.ravel(), kind="stable")
        first, last = (np.searchsorted(sample.ravel()[order], given + x) for x in (0, 1))
        entry = first + (random.random(len(given)) * (last - first)).astype(int)
        return np.where(
            (first < last)[:, None], sample[order[entry % len(order)] // self.size], NONE
        )

    def allows(self, positions: np.ndarray) -> np.ndarray:
        """For `[..., size]` positions."""
        lanes = syndrome_columns(self.code) if self.codeword else ()
        syndromes = [np.bitwise_xor.reduce(lane[positions], axis=-1) for lane in lanes]
        return (positions != NONE).all(-1) & ~np.any(syndromes, axis=0)


class Places(NamedTuple):
    """A uniform sample of a shape's places."""

    bits: np.ndarray  # [places, bits of the shape], sorted
    number: float  # of all places in a frame, or in the blocks of a stream that count


def _bits_at(crossings: Crossings, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    shared = crossings.shared(rows[:, :, None], columns[:, None])
    return np.sort(shared.reshape(len(rows), rows.shape[1] * columns.shape[1]), axis=1)


class Shape(NamedTuple):
    """A rectangle. Its rows are positions in a column's word, and its columns in a row's."""

    rows: Lines
    columns: Lines

    @property
    def name(self) -> str:
        """Such as "3 x 3", or "3 x 6c" where the columns are those of a codeword."""
        return " x ".join(f"{lines.size}{'c' * lines.codeword}" for lines in self)

    def _tries_in_stream(self, crossings: Crossings, random: Random) -> np.ndarray:
        """Take a row in the middle block, columns that cross it, and rows that cross the first of
        those. The tries in which all of them cross are a uniform sample of the places."""
        row = crossings.typical + random.integers(crossings.period, size=_PLACES)
        positions = self.columns.draw(random, _PLACES)
        columns = np.take_along_axis(crossings.neighbours[row], positions, axis=1)
        positions = self.rows.draw_around(random, crossings.position(columns[:, 0], row))
        rows = np.take_along_axis(crossings.neighbours[columns[:, 0]], positions, axis=1)
        whole = (positions != NONE).all(1)
        for lines, own, others in ((self.columns, rows, columns), (self.rows, columns, rows)):
            whole &= lines.allows(crossings.position(own[:, :, None], others[:, None])).all(1)
        return _bits_at(crossings, rows[whole], columns[whole])

    def places(self, frame: PairedFrame, random: Random) -> Places:
        """A stream looks alike everywhere, so places around its middle block stand for all."""
        crossings, ways = crossings_of(frame), self.rows.number * self.columns.number
        if not isinstance(frame, Segment):
            rows, columns = (lines.draw(random, _PLACES) for lines in self)
            return Places(_bits_at(crossings, rows, frame.shape[0] + columns), ways)
        found = [self._tries_in_stream(crossings, random)]
        while 0 < sum(map(len, found)) < _PLACES / 2 and len(found) < _MOST_BATCHES:
            found.append(self._tries_in_stream(crossings, random))
        bits = np.concatenate(found)
        # A try could find a place from any of its rows, and a square's also from its columns.
        tries = frame.counted * crossings.period * ways / self.rows.code.length
        success = len(bits) / (len(found) * _PLACES)
        return Places(bits, tries * success / (2 if self.rows == self.columns else 1))


class Cross(NamedTuple):
    """One bit, and others in both its words: the least that a decoder with few passes trips on."""

    in_row: Lines
    in_column: Lines

    @property
    def name(self) -> str:
        return "cross"

    def places(self, frame: PairedFrame, random: Random) -> Places:
        """As `Shape.places`."""
        crossings = crossings_of(frame)
        _, blocks, length = counted_blocks(frame)
        first = length * (crossings.typical // crossings.period)
        centre, number = first + random.integers(length, size=_PLACES), float(blocks * length)
        arms = []
        for lines, word in zip(self, crossings.words[centre].T, strict=True):
            along = crossings.bits[word]
            positions = lines.draw_around(random, (along == centre[:, None]).argmax(1))
            arms.append(np.take_along_axis(along, positions[:, 1:], axis=1))
            number *= lines.number * lines.size / lines.code.length
        bits = np.sort(np.c_[centre, *arms], axis=1)
        whole = (bits != NONE).all(1)
        return Places(bits[whole], number * whole.mean())


def _lines_of(code: ComponentCode) -> list[Lines]:
    t, light = code.radius, lightest(code)
    sizes = sorted(size for size in {1, 2, t, t + 1, t + 2} if 0 < size <= code.length)
    codewords = [Lines(code, light.weight, True)] if len(light.sample) else []
    return [Lines(code, size) for size in sizes] + codewords


def smallest_stall(frame: PairedFrame) -> Shape:
    """The fewest bits of which BDD can correct none: t + 1 in each of their words."""
    codes = word_codes(frame)
    return Shape(*(Lines(code, code.radius + 1) for code in (codes[-1], codes[0])))


def shapes_of(frame: PairedFrame) -> list[Shape | Cross]:
    """From single bits, through the patterns that stall BDD, to the lightest codewords."""
    pairs: Iterable[tuple[Lines, Lines]]
    if isinstance(frame, Segment):
        row = column = frame.code.component
        pairs = itertools.combinations_with_replacement(_lines_of(row), 2)
    else:
        row, column = frame.row, frame.column
        pairs = itertools.product(_lines_of(column), _lines_of(row))
    cross = Cross(*(Lines(code, max(code.radius, 1) + 1) for code in (row, column)))
    return [*(Shape(*pair) for pair in pairs), cross]


def most_lines(frame: PairedFrame) -> int:
    """The most rows or columns of a shape."""
    return max(lines.size for shape in shapes_of(frame) for lines in shape)


@lru_cache(maxsize=64, typed=True)
def places_of(frame: PairedFrame, shape: Shape | Cross) -> Places:
    """The same sample in every run."""
    return shape.places(frame, np.random.default_rng(0))
