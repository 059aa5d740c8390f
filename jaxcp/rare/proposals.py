"""Noise that makes frames fail, with the exact weight of each frame that does.

A *proposal* tilts the whole frame, for the waterfall, and may push the bits where some rows and
some columns cross, for the floor. That *shape* lies at a random place. Its density is a sum over
all places, which is out of reach. So each frame names its *likely* places, from its noise and its
errors alone, and a frame that was pushed elsewhere is thrown away. What is kept then has a density
that sums over the likely places only, and the weights are exact whatever those are.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.bounds import lightest
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import columns
from jaxcp.rare.noise_laws import Gaussian, Random, moments

_SPARE_LINES = 3  # the likely places use this many more rows, and columns, than the shape
_WRONG_BIT = 1.5  # what an error in the output adds to a bit's suspicion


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

    @property
    def likely(self) -> int:
        return min(self.size + _SPARE_LINES, self.code.length)

    def choices(self, ranked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every subset of the likely lines as 0 and 1, and for each frame which are places."""
        subsets = _subsets(self.likely, self.size)
        allowed = np.ones((len(ranked), len(subsets)), bool)
        for lane in columns(self.code) if self.codeword else ():
            picked = lane[ranked][:, None] * subsets[None].astype(np.int32)
            allowed &= np.bitwise_xor.reduce(picked, axis=2) == 0
        return subsets, allowed


@cache
def _subsets(total: int, size: int) -> np.ndarray:
    chosen = np.array(list(itertools.combinations(range(total), size)))
    return (chosen[:, :, None] == np.arange(total)).any(1).astype(float)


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
    """See the module."""

    tilt: float
    shape: Shape | None = None
    push: float = 0.0
    density: float = 1.0  # the chance that a bit of the shape is pushed


def shapes_of(code: ProductCode) -> list[Shape]:
    """From single bits, through the patterns that stall BDD, to the lightest codewords."""

    def lines(words: ComponentCode) -> list[Lines]:
        t, light = words.radius, lightest(words)
        sizes = sorted(size for size in {1, 2, t, t + 1, t + 2} if 0 < size <= words.length)
        codewords = [Lines(words, light.weight, True)] if len(light.sample) else []
        return [Lines(words, size) for size in sizes] + codewords

    return [Shape(*pair) for pair in itertools.product(lines(code.column), lines(code.row))]


def log_rarity(noise: Gaussian, code: ProductCode, proposal: Proposal) -> float:
    """About the logarithm of the weight of its frames."""
    tilt, shape, push, density = proposal
    choice = -sum(x * math.log(x) for x in (density, 1 - density) if x)
    cost = max(density * noise.divergence(push) - choice, 0)
    pushed = min(shape.log_places - shape.bits * cost, 0) if shape else 0
    return pushed - code.length * moments(noise, tilt)[1]


class Draw(NamedTuple):
    """Frames of noise, with the number of each one's proposal and the lines that were pushed."""

    harm: np.ndarray
    chosen: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def draw(
    random: Random,
    noise: Gaussian,
    code: ProductCode,
    proposals: Sequence[Proposal],
    chosen: np.ndarray,
) -> Draw:
    """One frame for each of the `chosen` proposals."""
    tilts = np.array([proposals[number].tilt for number in chosen])
    harm = noise.tilted(random, tilts, code.length).reshape(-1, *code.shape)
    rows, columns = (np.zeros((len(chosen), length), bool) for length in code.shape)
    for number in np.unique(chosen):
        _, shape, push, density = proposals[number]
        if shape:
            frames = np.flatnonzero(chosen == number)[:, None]
            down, across = (lines.draw(random, len(frames)) for lines in shape)
            values = noise.pushed(random, push, (*down.shape, across.shape[1]))
            if density < 1:
                plain = noise.pushed(random, 0, values.shape)
                values = np.where(random.random(values.shape) < density, values, plain)
            harm[frames[:, None], down[:, :, None], across[:, None]] = values
            rows[frames, down] = columns[frames, across] = True
    return Draw(harm, chosen, rows, columns)


def _likely_lines(shape: Shape, suspicion: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    """Rows and columns in turn, each ranked by their suspicion where they cross the best others."""
    frames, weights = np.arange(len(suspicion))[:, None], start
    ranked = []
    for turn in range(5):
        lines, matrix = shape[turn % 2], suspicion.mT if turn % 2 else suspicion
        scores = (matrix @ weights[:, :, None])[:, :, 0]
        ranked.append(np.argsort(-scores, axis=1, kind="stable")[:, : lines.likely])
        weights = np.zeros_like(scores)
        weights[frames, ranked[-1][:, : lines.size]] = 1
    return [ranked[-1], ranked[-2]]


def log_ratios(
    noise: Gaussian, proposals: Sequence[Proposal], frames: Draw, wrong: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each proposal's kept density over the true one, `[frames, proposals]`; and for a frame that
    is thrown away, that of the place where it was pushed, or else -inf."""
    harm, each = frames.harm, np.arange(len(frames.harm))[:, None, None]
    loss = noise.loss(harm.astype(np.float32))
    total_loss = loss.sum((1, 2), dtype=float)
    suspicion = (noise.suspicion(harm) + _WRONG_BIT * wrong).astype(np.float32)
    start = (np.maximum(suspicion, 0) ** 2 * wrong).sum(1)
    ratios, missed = np.empty((len(harm), len(proposals))), np.full(len(harm), -np.inf)

    def per_bit(proposal: Proposal, at: tuple[np.ndarray, ...]) -> np.ndarray:
        tilted = proposal.tilt * loss[at] - moments(noise, proposal.tilt)[0]
        pushed = noise.log_ratio(proposal.push, harm[at])
        if proposal.density < 1:
            pushed = np.logaddexp(
                math.log(proposal.density) + pushed, math.log1p(-proposal.density)
            )
        return pushed - tilted

    for number, (tilt, *_) in enumerate(proposals):
        ratios[:, number] = tilt * total_loss - harm[0].size * moments(noise, tilt)[0]
    for shape in dict.fromkeys(proposal.shape for proposal in proposals if proposal.shape):
        rows, columns = _likely_lines(shape, suspicion, start)
        (down, row_allowed), (across, allowed) = (
            shape.rows.choices(rows),
            shape.columns.choices(columns),
        )
        allowed = row_allowed[:, :, None] & allowed[:, None]
        found = frames.rows[each[:, 0], rows].sum(1) * frames.columns[each[:, 0], columns].sum(1)
        for number, proposal in ((i, p) for i, p in enumerate(proposals) if p.shape == shape):
            ratios[:, number] -= shape.log_places
            for frame in np.flatnonzero((frames.chosen == number) & (found < shape.bits)):
                place = np.ix_(np.array([frame]), frames.rows[frame], frames.columns[frame])
                missed[frame] = ratios[frame, number] + per_bit(proposal, place).sum()
            sums = down @ per_bit(proposal, (each, rows[:, :, None], columns[:, None])) @ across.T
            ratios[:, number] += log_sum(np.where(allowed, sums, -np.inf).reshape(len(harm), -1))
    return ratios, missed


def log_sum(values: np.ndarray) -> np.ndarray:
    """Along the last axis; it is several times as fast as SciPy's."""
    top = values.max(-1, keepdims=True).clip(min=-1e30)
    with np.errstate(divide="ignore"):
        return np.log(np.exp((values - top).astype(np.float32)).sum(-1)) + top[..., 0]
