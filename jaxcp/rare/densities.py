"""The density of each proposal at a frame, over that of the true noise.

A shape lies at a random place, so its density is a sum over all places, which is out of reach.
Instead each frame names its *likely* places, from its noise and its errors alone, and a frame whose
shape was put elsewhere is thrown away. What is kept then has a density that sums over the likely
places only, and the weights are exact whatever those are.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcp.components.syndromes import columns as syndrome_columns
from jaxcp.rare.noise_laws import Gaussian, tilt_moments
from jaxcp.rare.proposals import Draw, Lines, Proposal, Shape

_SPARE_LINES = 3  # the likely places use this many more rows, and columns, than the shape
_WRONG_BIT = 1.5  # what an error in the output adds to a bit's suspicion, in standard deviations
_RANKING_TURNS = 5  # rows, columns, rows, columns, rows


class Densities(NamedTuple):
    """Logarithms of likelihood ratios."""

    kept: np.ndarray  # [frames, proposals]
    # For a frame that is thrown away, that of the one place where its shape was put; else -inf.
    missed: np.ndarray


class _Places(NamedTuple):
    """The likely lines of one direction, and the ways to choose a shape's lines among them."""

    likely: np.ndarray  # [frames, likely lines] positions
    subsets: np.ndarray  # [ways, likely lines], as 0 and 1
    allowed: np.ndarray  # [frames, ways]


def log_sum(values: np.ndarray) -> np.ndarray:
    """ln Σ exp along the last axis; it is several times as fast as SciPy's."""
    top = values.max(-1, keepdims=True).clip(min=-1e30)
    with np.errstate(divide="ignore"):
        return np.log(np.exp((values - top).astype(np.float32)).sum(-1)) + top[..., 0]


@cache
def _subsets(total: int, size: int) -> np.ndarray:
    chosen = np.array(list(itertools.combinations(range(total), size)))
    return (chosen[:, :, None] == np.arange(total)).any(1).astype(float)


def _places(lines: Lines, likely: np.ndarray) -> _Places:
    subsets = _subsets(likely.shape[1], lines.size)
    allowed = np.ones((len(likely), len(subsets)), bool)
    for lane in syndrome_columns(lines.code) if lines.codeword else ():
        picked = lane[likely][:, None] * subsets[None].astype(np.int32)
        allowed &= np.bitwise_xor.reduce(picked, axis=2) == 0
    return _Places(likely, subsets, allowed)


def _likely_places(shape: Shape, suspicion: np.ndarray, wrong: np.ndarray) -> list[_Places]:
    """Rows and columns in turn, each ranked by their suspicion where they cross the best others."""
    frames, ranked = np.arange(len(suspicion))[:, None], []
    crossing = (np.maximum(suspicion, 0) ** 2 * wrong).sum(1)  # at first, the columns with errors
    for turn in range(_RANKING_TURNS):
        lines, matrix = shape[turn % 2], suspicion.mT if turn % 2 else suspicion
        scores = (matrix @ crossing[:, :, None])[:, :, 0]
        ranked.append(np.argsort(-scores, axis=1, kind="stable")[:, : lines.size + _SPARE_LINES])
        crossing = np.zeros_like(scores)
        crossing[frames, ranked[-1][:, : lines.size]] = 1
    return [_places(shape.rows, ranked[-1]), _places(shape.columns, ranked[-2])]


def _shifted_over_tilted(law: Gaussian, proposal: Proposal, noise: np.ndarray) -> np.ndarray:
    """For each bit: the log ratio of its density inside the shape to that outside."""
    log_normalizer = tilt_moments(law, proposal.tilt).log_normalizer
    tilted = proposal.tilt * law.loss(noise.astype(np.float32)) - log_normalizer
    shifted = law.log_ratio(proposal.shift, noise)
    if proposal.density < 1:
        shifted = np.logaddexp(math.log(proposal.density) + shifted, math.log1p(-proposal.density))
    return shifted - tilted


def log_densities(
    law: Gaussian, proposals: Sequence[Proposal], frames: Draw, wrong: np.ndarray
) -> Densities:
    """Of frames whose decoding ended with these `wrong` bits."""
    noise, frame = frames.noise, np.arange(len(frames.noise))[:, None]
    total_loss = law.loss(noise.astype(np.float32)).sum((1, 2), dtype=float)
    of_tilts = [
        tilt * total_loss - noise[0].size * tilt_moments(law, tilt).log_normalizer
        for tilt, *_ in proposals
    ]
    kept = np.stack(of_tilts, axis=1)
    missed = np.full(len(noise), -np.inf)
    suspicion = (law.suspicion(noise) + _WRONG_BIT * wrong).astype(np.float32)
    for shape in dict.fromkeys(proposal.shape for proposal in proposals if proposal.shape):
        rows, columns = _likely_places(shape, suspicion, wrong)
        allowed = rows.allowed[:, :, None] & columns.allowed[:, None]
        nearby = noise[frame[..., None], rows.likely[:, :, None], columns.likely[:, None]]
        covered = frames.rows[frame, rows.likely].sum(1) * frames.columns[
            frame, columns.likely
        ].sum(1)
        for number, proposal in enumerate(proposals):
            if proposal.shape != shape:
                continue
            kept[:, number] -= shape.log_places
            for at in np.flatnonzero((frames.chosen == number) & (covered < shape.bits)):
                own = noise[at][np.ix_(frames.rows[at], frames.columns[at])]
                missed[at] = kept[at, number] + _shifted_over_tilted(law, proposal, own).sum()
            by_place = (
                rows.subsets @ _shifted_over_tilted(law, proposal, nearby) @ columns.subsets.T
            )
            kept[:, number] += log_sum(np.where(allowed, by_place, -np.inf).reshape(len(noise), -1))
    return Densities(kept, missed)
