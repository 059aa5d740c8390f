"""One round: the weight of each failing frame against the whole mixture of proposals."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcp.analysis.bounds import lightest
from jaxcp.rare.densities import log_densities, log_sum
from jaxcp.rare.estimates import Failure, Round
from jaxcp.rare.noise_laws import Random
from jaxcp.rare.proposals import Draw, Proposal
from jaxcp.rare.sampler import Outcome, Sampler

# A frame that is thrown away is a worry if its own place explains it so many times better than
# all that is kept does: then no proposal keeps frames of its kind.
_UNEXPLAINED = 100
_FLOOR_WEIGHTS = 2  # a failure of up to so many times a lightest codeword's bits is of the floor


class Weighed(NamedTuple):
    """The failing frames of a round."""

    sums: Round
    weights: np.ndarray  # [frames, 2], for the FER and for the BER
    responsibilities: np.ndarray  # [frames, proposals]: each proposal's part of a frame's density
    failures: list[Failure]  # a sample in proportion to the weights


class _Piece(NamedTuple):
    weights: np.ndarray
    responsibilities: np.ndarray
    floor: float
    hidden: float
    sample: list[tuple[float, Failure]]  # with the priority of each; the least are kept


def sums_of(frames: int, weights: np.ndarray, floor: float, hidden: float) -> Round:
    """Of a round with so many frames, of which the failing ones have these weights."""
    return Round(
        frames=frames,
        sums=tuple(weights.sum(0).tolist()),
        squares=tuple((weights**2).sum(0).tolist()),
        largest=tuple(weights.max(0, initial=0).tolist()),
        floor=floor,
        hidden=hidden,
    )


def _weigh_piece(
    sampler: Sampler,
    proposals: Sequence[Proposal],
    shares: np.ndarray,
    keep: int,
    frames: Draw,
    outcome: Outcome,
    random: Random,
) -> _Piece:
    code, (errors, wrong, sent) = sampler.code, outcome
    if not len(errors):
        return _Piece(np.zeros((0, 2)), np.zeros((0, len(proposals))), 0.0, 0.0, [])
    kept, missed = log_densities(sampler.law, proposals, frames, wrong)
    kept = kept + np.log(shares)
    missed = missed + np.log(shares)[frames.chosen]
    log_mixture = log_sum(kept)
    weight = np.exp(np.where(missed > -np.inf, -np.inf, -log_mixture))
    hidden = np.exp(np.where(missed > log_mixture + math.log(_UNEXPLAINED), -missed, -np.inf))
    few = _FLOOR_WEIGHTS * lightest(code.row).weight * lightest(code.column).weight

    def failure(at: int) -> Failure:
        llr = sampler.law.llr(frames.noise[at]) * (1 - 2.0 * sent[at])
        return Failure(float(weight[at]), llr.astype(np.float32), sent[at].copy(), wrong[at].copy())

    # The least of these are a sample in proportion to the weights (Efraimidis and Spirakis).
    priority = np.log(random.exponential(size=len(weight))) + log_mixture
    return _Piece(
        weights=np.c_[weight, weight * errors / code.dimension],
        responsibilities=np.exp(kept - log_mixture[:, None]),
        floor=float(weight[wrong.sum((1, 2)) <= few].sum()),
        hidden=float(hidden.sum()),
        sample=[(priority[at], failure(at)) for at in priority.argsort()[:keep] if weight[at]],
    )


def weigh_round(
    sampler: Sampler,
    number: int,
    proposals: Sequence[Proposal],
    shares: np.ndarray,
    chosen: np.ndarray,
    keep: int,
) -> Weighed:
    """Draw, decode and weigh one frame for each of the `chosen` proposals."""
    weigh = partial(_weigh_piece, sampler, proposals, shares, keep)
    pieces = sampler.failures(number, proposals, chosen, weigh)
    weights = np.concatenate([piece.weights for piece in pieces])
    floor = sum(piece.floor for piece in pieces)
    hidden = sum(piece.hidden for piece in pieces)
    sums = sums_of(len(chosen), weights, floor, hidden)
    sample = sorted((each for piece in pieces for each in piece.sample), key=lambda x: x[0])
    responsibilities = np.concatenate([piece.responsibilities for piece in pieces])
    return Weighed(sums, weights, responsibilities, [failure for _, failure in sample])
