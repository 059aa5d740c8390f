"""From the findings of a search to an error rate, and the checks that it must pass."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxcp.rare.families import TILT
from jaxcp.rare.kinds import WATERFALL, Failure
from jaxcp.rare.tallies import BER, FER, Findings, Rates, Tally, owned_kinds, total
from jaxcp.simulation.counts import gamma_interval

_LEAST_EFFECTIVE = 30.0  # frames, below which a sample variance is not to be trusted
_MOST_FROM_ONE = 0.12  # of the estimate
# A shorter annealing can miss most of a rate and still look precise.
TRUSTED_STEPS = 128
# After one of that length, a value from one effective frame can still be decades too low. That risk
# falls fast with more of them. It also falls with the decodes that a family has had, and from about
# so many on it is less than the value. The tilt is not told where a failure lies, so it takes
# longer, and can lack half as many decades again: on oFEC, `ibdd`'s first one was 4e6 times low.
_SHORTFALL_OF_ONE, _SHORTFALL_POWER = 1e5, 4
_SHAPE_SETTLES, _TILT_SETTLES = 64_000, 150_000
_TILT_DECADES = 1.5
_MOST_HIDDEN = 0.2  # of the estimate, in one family's possible shortfall
# Kinds for which another family speaks are searched further only while their shortfall could be
# this many times the estimate.
_REDUNDANT = 5.0
_COUNTABLE_FER, _COUNTABLE_EFFECTIVE = 1e-3, 3
_SMALLEST = 1e-100  # the squares of smaller weights underflow
_BOUND_CONFIDENCE = 0.999


class Progress(NamedTuple):
    """Where one family stands."""

    onset: float
    steps: int  # of its next populations
    survival: float  # the share of the frames drawn at the onset that count
    most_steps: int = 0  # of a population so far
    decodes: int = 0
    least_decodes: int = 0  # before what it has not seen may be called absent
    findings: Findings = Findings()


class Kind(NamedTuple):
    """One kind of failure, and its part of an estimate.

    Attributes:
        name: Such as "3 x 3" for the rows and columns with wrong bits, or "6 words" in a stream.
            Few bits in many words are "scattered", and many bits are the "waterfall".
        fer: Its part of the frame error rate.
        ber: Its part of the bit error rate.
        effective_frames: On which that rests.
        family: What was done to the noise to find it: "tilt", or the shape that was shifted.
    """

    name: str
    fer: float
    ber: float
    effective_frames: float
    family: str


class Search(NamedTuple):
    """Where an estimate stands; it can be resumed from here.

    Attributes:
        families: Those that make frames fail, by name.
        untried: Those that have yet to be tried.
        weak_bits: What the probe for bits that fail alone has found.
        caveats: Why the families may not cover this code, in words.
    """

    families: Mapping[str, Progress] = {}
    untried: tuple[str, ...] = ()
    weak_bits: tuple[int, ...] = ()
    caveats: tuple[str, ...] = ()

    def owned_kinds(self) -> dict[str, list[str]]:
        return owned_kinds({name: each.findings for name, each in self.families.items()})

    def parts(self) -> dict[str, Rates]:
        """What each family adds to the estimate."""
        return {
            name: (findings.part(kinds, FER), findings.part(kinds, BER))
            for name, kinds in self.owned_kinds().items()
            for findings in [self.families[name].findings]
        }

    def kinds(self) -> list[Kind]:
        """The kinds of failure that it has found, the largest part of the BER first."""
        found = []
        for family, names in self.owned_kinds().items():
            for name in names:
                fer, ber = self.families[family].findings.kinds[name]
                found.append(Kind(name, fer.value, ber.value, fer.effective, family))
        return sorted(found, key=lambda kind: -kind.ber)


class Estimate(NamedTuple):
    """An error rate from frames that were made to fail.

    Attributes:
        ebn0_db: The point.
        fer: The frame error rate; for a coupled code, that of one block.
        fer_interval: Its 95 % interval, or None unless it is `reliable`.
        ber: The error rate of the information bits.
        ber_interval: The same for it.
        doubts: The checks that failed, in words.
        floor_share: The share of the FER from frames with at most twice as many wrong bits as a
            lightest codeword has. The rest is the waterfall.
        bound: The FER and the BER of `ml_bound`, or 0 where that is not known.
        effective_frames: As many failing frames would give this precision by counting.
        decodes: Frames decoded, in all.
        seconds: Time spent.
        failures: Some failing frames, of each kind about in proportion to its part of the FER.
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

    @property
    def kinds(self) -> list[Kind]:
        """What it is made of, the largest part of the BER first."""
        return self.search.kinds()


def overall(parts: Mapping[str, Rates]) -> Rates:
    """The sum of `Search.parts`."""
    return total(x[FER] for x in parts.values()), total(x[BER] for x in parts.values())


def is_countable(rates: Rates) -> bool:
    """Whether frames fail so often that a slight tilt and a short annealing show every kind."""
    frames = rates[FER]
    return frames.value > _COUNTABLE_FER and frames.effective > _COUNTABLE_EFFECTIVE


def _shortfall(tally: Tally, family: Progress, is_tilt: bool) -> float:
    effective = tally.effective if family.most_steps >= TRUSTED_STEPS else 0
    by_frames = _SHORTFALL_OF_ONE / max(effective, 1) ** _SHORTFALL_POWER
    by_decodes = ((_TILT_SETTLES if is_tilt else _SHAPE_SETTLES) / family.decodes) ** 2
    times = min(by_frames, by_decodes)
    return tally.value * (times**_TILT_DECADES if is_tilt and times > 1 else times)


def hidden_shares(search: Search, parts: Mapping[str, Rates]) -> dict[str, float]:
    """How much each family might add to the FER or the BER, beyond what its variance shows."""
    shares, wholes, discount = {}, overall(parts), _MOST_HIDDEN / _REDUNDANT
    if is_countable(wholes):
        return dict.fromkeys(search.families, 0.0)
    for name, family in search.families.items():
        is_tilt = name == TILT
        shares[name] = max(
            max(_shortfall(part, family, is_tilt), discount * _shortfall(found, family, is_tilt))
            / (whole.value or 1)
            for part, found, whole in zip(parts[name], family.findings.overall, wholes, strict=True)
        )
    return shares


def _doubts_of_precision(rates: Rates) -> Iterator[str]:
    for tally, name in zip(rates, ("FER", "BER"), strict=True):
        if tally.effective < _LEAST_EFFECTIVE:
            count = max(math.floor(tally.effective), 1)
            yield f"the {name} rests on {count} effective frame{'s' * (count > 1)}"
        elif tally.largest > _MOST_FROM_ONE * tally.value:
            yield f"one frame makes {tally.largest / tally.value:.0%} of the {name}"


def _families(names: list[str]) -> str:
    return f"the {'families' if names[1:] else 'family'} {', '.join(names)}"


def _doubts_of_families(search: Search, parts: Mapping[str, Rates]) -> Iterator[str]:
    hidden = hidden_shares(search, parts)
    unsure = [name for name in search.families if hidden[name] > _MOST_HIDDEN]
    owed = [name for name, own in search.families.items() if own.decodes < own.least_decodes]
    if unsure:
        yield f"too few frames bound the part of {_families(unsure)}"
    if owed:
        yield f"the search of {_families(owed)} has been too short"


def _doubts(search: Search, parts: Mapping[str, Rates], bound_fer: float) -> list[str]:
    fer, ber = overall(parts)
    if search.untried:
        return [f"{len(search.untried)} families of failures have not been tried"]
    if not fer.value:
        return ["no failing frame has been weighed"]
    if ber.value < _SMALLEST:
        return [f"it lies below {_SMALLEST:g}, where its variance is lost to rounding"]
    doubts = list(_doubts_of_precision((fer, ber))) or list(_doubts_of_families(search, parts))
    if gamma_interval(*fer, _BOUND_CONFIDENCE)[1] < bound_fer:
        doubts.append("it lies below the maximum-likelihood bound")
    return [*doubts, *search.caveats]


def estimate_of(
    ebn0_db: float,
    search: Search,
    bound: tuple[float, float],
    decodes: int,
    seconds: float,
    failures: list[Failure],
) -> Estimate:
    """What the search so far tells."""
    parts = search.parts()
    doubts = _doubts(search, parts, bound[FER])
    frames, bits = overall(parts)
    fer, ber = min(frames.value, 1.0), bits.value
    fer_interval = None
    ber_interval = None
    if not doubts:
        # The bound is known, so an estimate that chance has put just under it is raised to it.
        raised = max(bound[FER] / fer, 1)
        (low, high), (ber_low, ber_high) = (gamma_interval(*x, 0.95) for x in (frames, bits))
        fer, ber = max(fer, bound[FER]), ber * raised
        fer_interval = min(max(low, bound[FER]), fer), min(high * raised, 1.0)
        ber_interval = ber_low, min(ber_high * raised, 1.0)
    floor = sum(kind.fer for kind in search.kinds() if kind.name != WATERFALL)
    return Estimate(
        ebn0_db=ebn0_db,
        fer=fer,
        fer_interval=fer_interval,
        ber=ber,
        ber_interval=ber_interval,
        doubts=doubts,
        floor_share=min(floor / (frames.value or 1), 1.0),
        bound=bound,
        effective_frames=frames.effective,
        decodes=decodes,
        seconds=seconds,
        failures=failures,
        search=search,
    )


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Those of one point from different seeds, as one search. It passes the same checks."""
    first, searches = estimates[0], [each.search for each in estimates]
    if len(estimates) == 1 or not all(search.families for search in searches):
        return max(estimates, key=lambda each: each.decodes)
    families = dict[str, Progress]()
    for name, family in (item for search in searches for item in search.families.items()):
        if (so_far := families.get(name)) is not None:
            family = family._replace(
                most_steps=max(family.most_steps, so_far.most_steps),
                decodes=family.decodes + so_far.decodes,
                least_decodes=max(family.least_decodes, so_far.least_decodes),
                findings=family.findings.merged(so_far.findings),
            )
        families[name] = family
    search = min(searches, key=lambda each: len(each.untried))._replace(families=families)
    spent = sum(x.decodes for x in estimates), sum(x.seconds for x in estimates)
    failures = [failure for each in estimates for failure in each.failures]
    return estimate_of(first.ebn0_db, search, first.bound, *spent, failures)
