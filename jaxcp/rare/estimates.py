"""From the weights of failing frames to an error rate, and the checks that it must pass."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcp.simulation.counts import gamma_interval

LEAST_EFFECTIVE = 30.0  # frames, below which a sample variance is not to be trusted
_MOST_FROM_ONE = 0.12  # of the estimate
_MOST_HIDDEN = 0.25  # of the estimate, in frames that no proposal would keep
_LEAST_ROUNDS = 4
_MOST_DISAGREEMENT = 3.5  # standard deviations between the odd and the even rounds
_AGREEMENT = 0.01  # a relative difference that never counts as a disagreement
_MOST_WITH_TRAINING = 1.5  # the estimate from all rounds, over that from those that count
_SMALLEST = 1e-100  # the squares of smaller weights underflow
_TRAINING_SHARE = 0.25  # of the frames, which were drawn before the mixture had settled
_BOUND_CONFIDENCE = 0.999

FER, BER = 0, 1  # the two members of a pair
UNPROBED = "it has not been probed for failures that its proposals miss"


class Round(NamedTuple):
    """Sums over the failing frames of one mixture. Pairs are for the FER and for the BER."""

    frames: int
    sums: tuple[float, float]  # of the weights
    squares: tuple[float, float]
    largest: tuple[float, float]
    floor: float  # the FER's sum over frames with few wrong bits
    hidden: float  # what frames that were thrown away, and that nothing else draws, would add


class Search(NamedTuple):
    """Where an estimate stands; it can be resumed from here.

    Attributes:
        onsets: The tilt, and each shape's mean shift, at which frames begin to fail.
        shares: The mixture of proposals for the next round.
        rounds: Those so far.
        probes: What the probes for missed failures found, in words; None before they have run.
        older_checks: Whether jaxcp 0.2 made it, which had no probes and forgot early rounds.
    """

    onsets: list[float]
    shares: list[float]
    rounds: list[Round]
    probes: list[str] | None = None
    older_checks: bool = False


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


class _Mean(NamedTuple):
    """The mean weight over some rounds."""

    value: float
    variance: float
    largest: float  # the heaviest frame's part in it


def counted_rounds(rounds: list[Round]) -> list[Round]:
    """Those after the first quarter of the frames, which only train the mixture."""
    before = np.cumsum([0, *(each.frames for each in rounds)])
    first = int(np.searchsorted(before, _TRAINING_SHARE * before[-1]))
    return rounds[min(first, len(rounds) - 1) :]


def mean_weight(rounds: list[Round], rate: int) -> _Mean:
    """The estimate of `FER` or of `BER` from these rounds."""
    frames = max(sum(each.frames for each in rounds), 1)
    mean = sum(each.sums[rate] for each in rounds) / frames
    square = sum(each.squares[rate] for each in rounds) / frames
    largest = max((each.largest[rate] for each in rounds), default=0.0)
    return _Mean(mean, max(square - mean**2, 0) / frames, largest / frames)


def _doubts_of_precision(rounds: list[Round]) -> Iterator[str]:
    for rate, name in ((FER, "FER"), (BER, "BER")):
        mean, variance, largest = mean_weight(rounds, rate)
        if mean**2 < LEAST_EFFECTIVE * variance:
            yield f"the {name} rests on {mean**2 / variance:.0f} effective frames"
        elif largest > _MOST_FROM_ONE * mean:
            yield f"one frame makes {largest / mean:.0%} of the {name}"
    even = mean_weight(rounds[::2], FER)
    odd = mean_weight(rounds[1::2], FER)
    allowed = _MOST_DISAGREEMENT * math.sqrt(even.variance + odd.variance) + _AGREEMENT * even.value
    if len(rounds) < _LEAST_ROUNDS:
        yield "there are too few rounds to compare"
    elif abs(even.value - odd.value) > allowed:
        yield f"two independent halves disagree, with {even.value:.1e} and {odd.value:.1e}"


def _doubts(search: Search, bound_fer: float) -> list[str]:
    rounds = counted_rounds(search.rounds)
    fer = mean_weight(rounds, FER)
    if not fer.value:
        return ["no failing frame has been weighed"]
    if mean_weight(rounds, BER).value < _SMALLEST:
        return [f"it lies below {_SMALLEST:g}, where its variance is lost to rounding"]
    doubts = list(_doubts_of_precision(rounds))
    if sum(x.hidden for x in rounds) > _MOST_HIDDEN * sum(x.sums[FER] for x in rounds):
        doubts.append("frames fail on shapes that their errors do not reveal")
    if gamma_interval(*fer, _BOUND_CONFIDENCE)[1] < bound_fer:
        doubts.append("it lies below the maximum-likelihood bound")
    if search.older_checks:
        return doubts
    # Every round is unbiased. A heavy frame in an early one may be all that is seen of its kind.
    if (overall := mean_weight(search.rounds, FER).value) > _MOST_WITH_TRAINING * fer.value:
        doubts.append(f"an early round saw far more, which would make the FER {overall:.1e}")
    return doubts + (search.probes or []) or ([UNPROBED] if search.probes is None else [])


def estimate_of(
    ebn0_db: float,
    search: Search,
    bound: tuple[float, float],
    decodes: int,
    seconds: float,
    failures: list[Failure],
) -> Estimate:
    """What the rounds so far tell."""
    rounds = counted_rounds(search.rounds)
    doubts = _doubts(search, bound[FER])
    frames, bits = mean_weight(rounds, FER), mean_weight(rounds, BER)
    fer = min(frames.value, 1.0)
    ber = bits.value
    fer_interval = None
    ber_interval = None
    if not doubts:
        # The bound is known, so an estimate that chance has put just under it is raised to it.
        raised = max(bound[FER] / fer, 1)
        (low, high), (ber_low, ber_high) = (gamma_interval(*x, 0.95) for x in (frames, bits))
        fer, ber = max(fer, bound[FER]), ber * raised
        fer_interval = min(max(low, bound[FER]), fer), min(high * raised, 1.0)
        ber_interval = ber_low, min(ber_high * raised, 1.0)
    total = sum(x.sums[FER] for x in rounds)
    squares = sum(x.squares[FER] for x in rounds)
    return Estimate(
        ebn0_db=ebn0_db,
        fer=fer,
        fer_interval=fer_interval,
        ber=ber,
        ber_interval=ber_interval,
        doubts=doubts,
        floor_share=sum(each.floor for each in rounds) / (total or 1),
        bound=bound,
        effective_frames=total**2 / squares if squares else 0.0,
        decodes=decodes,
        seconds=seconds,
        failures=failures,
        search=search,
    )
