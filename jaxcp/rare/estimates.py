"""From the weights of failing frames to an error rate, and the checks that it must pass."""

import math
from typing import NamedTuple

import numpy as np

from jaxcp.simulation.counts import gamma_interval

LEAST_EFFECTIVE = 30.0  # frames
_MOST_FROM_ONE = 0.12  # of the estimate
_MOST_HIDDEN = 0.25
_MOST_DISAGREEMENT = 3.5  # standard deviations
_SMALLEST = 1e-100
_TRAINING_SHARE = 0.25  # of the frames, which were drawn before the mixture had settled


class Round(NamedTuple):
    """Sums over the failing frames of one mixture. Pairs are for the FER and for the BER."""

    frames: int
    sums: tuple[float, float]
    squares: tuple[float, float]
    largest: tuple[float, float]
    floor: float  # the FER's sum over frames with few wrong bits
    hidden: float  # what frames that were thrown away, and that nothing else draws, would add


class Search(NamedTuple):
    """Where an estimate stands; it can be resumed from here.

    Attributes:
        onsets: The tilt, and each shape's push, at which frames begin to fail.
        shares: The mixture of proposals for the next round.
        rounds: Those so far.
    """

    onsets: list[float]
    shares: list[float]
    rounds: list[Round]


class Failure(NamedTuple):
    """A frame that fails.

    Attributes:
        weight: Its probability over that with which it was drawn.
        llr: Its channel LLRs.
        sent: The codeword.
        wrong: Which bits were decoded wrongly.
    """

    weight: float
    llr: np.ndarray
    sent: np.ndarray
    wrong: np.ndarray

    @property
    def shape(self) -> str:
        """Such as "16 bits in 4 x 4": the wrong bits, and the rows and columns that hold them."""
        rows, columns = self.wrong.any(1).sum(), self.wrong.any(0).sum()
        return f"{self.wrong.sum()} bits in {rows} x {columns}"


class Estimate(NamedTuple):
    """An error rate by importance sampling.

    Attributes:
        ebn0_db: The point.
        fer: The frame error rate.
        fer_interval: Its 95 % interval, or None unless it is `reliable`.
        ber: The error rate of the information bits.
        ber_interval: The same for it.
        doubts: The checks that failed, in words.
        floor_share: The share of the FER from frames with at most twice as many wrong bits as a
            lightest codeword has. The rest is the waterfall.
        bound: The FER and the BER of `ml_bound`.
        effective_frames: As many failing frames would give this precision by counting.
        decodes: Frames decoded, in all.
        seconds: Time spent.
        failures: Some failing frames; the heavier one is, the likelier it is kept.
        search: What it takes to go on.
    """

    ebn0_db: float
    fer: float
    fer_interval: tuple[float, float] | None
    ber: float
    ber_interval: tuple[float, float] | None
    doubts: list[str]
    floor_share: float
    bound: tuple[float, float]
    effective_frames: float
    decodes: int
    seconds: float
    failures: list[Failure]
    search: Search

    @property
    def reliable(self) -> bool:
        """Whether every check passed."""
        return not self.doubts


def counting(rounds: list[Round]) -> list[Round]:
    """The rounds that count. Which they are depends on their sizes alone, so there is no bias."""
    before = np.cumsum([0, *(each.frames for each in rounds)])
    first = int(np.searchsorted(before, _TRAINING_SHARE * before[-1]))
    return rounds[min(first, len(rounds) - 1) :]


def _mean(rounds: list[Round], which: int) -> tuple[float, float, float]:
    """The mean weight, its variance, and the largest frame's part in it."""
    frames = max(sum(each.frames for each in rounds), 1)
    mean = sum(each.sums[which] for each in rounds) / frames
    square = sum(each.squares[which] for each in rounds) / frames
    largest = max((each.largest[which] for each in rounds), default=0.0)
    return mean, max(square - mean**2, 0) / frames, largest / frames


def _doubts(rounds: list[Round], bound: float) -> list[str]:
    if not any(each.sums[0] for each in rounds):
        return ["no failing frame has been weighed"]
    if _mean(rounds, 1)[0] < _SMALLEST:
        return [f"it lies below {_SMALLEST:g}, where its variance is lost to rounding"]
    doubts = []
    for which, name in enumerate(("FER", "BER")):
        mean, variance, largest = _mean(rounds, which)
        if mean**2 < LEAST_EFFECTIVE * variance:
            doubts.append(f"the {name} rests on {mean**2 / variance:.0f} effective frames")
        elif largest > _MOST_FROM_ONE * mean:
            doubts.append(f"one frame makes {largest / mean:.0%} of the {name}")
    (a, a_variance, _), (b, b_variance, _) = (_mean(rounds[first::2], 0) for first in (0, 1))
    if len(rounds) < 4:
        doubts.append("there are too few rounds to compare")
    elif abs(a - b) > _MOST_DISAGREEMENT * math.sqrt(a_variance + b_variance) + 0.01 * a:
        doubts.append(f"two independent halves disagree, with {a:.1e} and {b:.1e}")
    if sum(each.hidden for each in rounds) > _MOST_HIDDEN * sum(each.sums[0] for each in rounds):
        doubts.append("frames fail on shapes that their errors do not reveal")
    if gamma_interval(*_mean(rounds, 0), 0.999)[1] < bound:
        doubts.append("it lies below the maximum-likelihood bound")
    return doubts


def estimate_of(
    ebn0_db: float,
    search: Search,
    bound: tuple[float, float],
    decodes: int,
    seconds: float,
    failures: list[Failure],
) -> Estimate:
    """What the rounds so far tell."""
    rounds = counting(search.rounds)
    doubts, (frames, bits) = _doubts(rounds, bound[0]), (_mean(rounds, which) for which in (0, 1))
    fer, ber = min(frames[0], 1.0), bits[0]
    intervals: list[tuple[float, float] | None] = [None, None]
    if not doubts:
        # The bound is known, so an estimate that chance has put just under it is raised to it.
        raised = max(bound[0] / fer, 1)
        (low, high), (ber_low, ber_high) = (gamma_interval(*x, 0.95) for x in (frames, bits))
        fer, ber = max(fer, bound[0]), ber * raised
        intervals = [
            (min(max(low, bound[0]), fer), min(high * raised, 1.0)),
            (ber_low, min(ber_high * raised, 1.0)),
        ]
    floor = sum(each.floor for each in rounds) / (sum(each.sums[0] for each in rounds) or 1)
    squares = sum(each.squares[0] for each in rounds)
    effective = sum(each.sums[0] for each in rounds) ** 2 / squares if squares else 0.0
    rates = fer, intervals[0], ber, intervals[1]
    return Estimate(
        ebn0_db, *rates, doubts, floor, bound, effective, decodes, seconds, failures, search
    )
