"""Noise that makes frames fail.

A *proposal* tilts the whole frame, for the waterfall. For the floor it also shifts the noise of a
*shape* at a random place: the bits in which some rows cross some columns, as a stall pattern's do.

           c   c       c
        .  .   .   .   .
     r  .  x   x   .   x        a shape of 2 rows and 3 columns
        .  .   .   .   .
     r  .  x   x   .   x
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.bounds import lightest
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.rare.noise_laws import Gaussian, Random, tilt_moments


@dataclass(frozen=True)
class Lines:
    """Any `size` positions of a word of `code`, or only the ones of a lightest codeword."""

    code: ComponentCode
    size: int
    codeword: bool = False

    @property
    def log_places(self) -> float:
        any_place = math.comb(self.code.length, self.size)
        return math.log(lightest(self.code).number if self.codeword else any_place)

    def draw(self, random: Random, count: int) -> np.ndarray:
        if self.codeword:
            return random.choice(lightest(self.code).sample, count)
        return random.random((count, self.code.length)).argsort(1)[:, : self.size]


class Shape(NamedTuple):
    """The rows are positions in a column's word, and the columns in a row's."""

    rows: Lines
    columns: Lines

    @property
    def bits(self) -> int:
        return self.rows.size * self.columns.size

    @property
    def log_places(self) -> float:
        return self.rows.log_places + self.columns.log_places


class Proposal(NamedTuple):
    """A law for the noise of a frame."""

    tilt: float
    shape: Shape | None = None
    shift: float = 0.0
    density: float = 1.0  # the chance that a bit of the shape is shifted


def shapes_of(code: ProductCode) -> list[Shape]:
    """From single bits, through the patterns that stall BDD, to the lightest codewords."""

    def lines(words: ComponentCode) -> list[Lines]:
        t, light = words.radius, lightest(words)
        sizes = sorted(size for size in {1, 2, t, t + 1, t + 2} if 0 < size <= words.length)
        codewords = [Lines(words, light.weight, True)] if len(light.sample) else []
        return [Lines(words, size) for size in sizes] + codewords

    return [Shape(*pair) for pair in itertools.product(lines(code.column), lines(code.row))]


def log_typical_weight(law: Gaussian, code: ProductCode, proposal: Proposal) -> float:
    """About the logarithm of the weight of its frames: how seldom true noise looks like that."""
    tilt, shape, shift, density = proposal
    of_tilt = -code.length * tilt_moments(law, tilt).divergence
    if shape is None:
        return of_tilt
    entropy = -sum(x * math.log(x) for x in (density, 1 - density) if x)
    cost_of_a_bit = max(density * law.divergence(shift) - entropy, 0)
    return of_tilt + min(shape.log_places - shape.bits * cost_of_a_bit, 0)


class Draw(NamedTuple):
    """Frames of noise."""

    noise: np.ndarray  # [frames, rows, columns]
    chosen: np.ndarray  # the number of each frame's proposal
    rows: np.ndarray  # [frames, rows]: whether the shape lies in each
    columns: np.ndarray


def draw(
    random: Random,
    law: Gaussian,
    code: ProductCode,
    proposals: Sequence[Proposal],
    chosen: np.ndarray,
) -> Draw:
    """One frame for each of the `chosen` proposals."""
    tilts = np.array([proposals[number].tilt for number in chosen])
    noise = law.tilted(random, tilts, code.length).reshape(-1, *code.shape)
    in_rows, in_columns = (np.zeros((len(chosen), length), bool) for length in code.shape)
    for number in np.unique(chosen):
        _, shape, shift, density = proposals[number]
        if shape is None:
            continue
        frames = np.flatnonzero(chosen == number)[:, None]
        rows, columns = (lines.draw(random, len(frames)) for lines in shape)
        values = law.shifted(random, shift, (*rows.shape, columns.shape[1]))
        if density < 1:
            unshifted = law.shifted(random, 0, values.shape)
            values = np.where(random.random(values.shape) < density, values, unshifted)
        noise[frames[:, None], rows[:, :, None], columns[:, None]] = values
        in_rows[frames, rows] = in_columns[frames, columns] = True
    return Draw(noise, chosen, in_rows, in_columns)
