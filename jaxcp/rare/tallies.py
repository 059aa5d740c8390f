"""What each family has found, and which family speaks for each kind of failure.

In principle every family estimates the whole error rate. In practice it finds only the kinds that
its moves can reach, and so it errs low. Each kind is therefore taken from one family: the one
that shows most of it beyond doubt, unless another finds several times as much.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

FER, BER = 0, 1  # the two members of a pair
_DIGITS = 6  # that are kept, so that a file holds a search exactly
_SIGMAS = 2  # below a value, what it shows beyond doubt
_FAR_MORE = 2.0  # times as much, which counts however few frames show it


class Tally(NamedTuple):
    """An estimate of one rate, as a sum over independent ancestors."""

    value: float = 0.0
    variance: float = 0.0
    largest: float = 0.0  # the heaviest ancestor's part in it

    @staticmethod
    def of(parts: np.ndarray) -> "Tally":
        return Tally(float(parts.sum()), float(parts @ parts), float(parts.max(initial=0)))

    @property
    def effective(self) -> float:
        """As many failing frames would give this precision by counting."""
        return self.value**2 / self.variance if self.variance else 0.0

    def scaled(self, factor: float) -> "Tally":
        return Tally(self.value * factor, self.variance * factor**2, self.largest * factor)


def total(tallies: Iterable[Tally]) -> Tally:
    """The sum of independent ones."""
    values, variances, largest = zip(Tally(), *tallies, strict=True)
    return Tally(sum(values), sum(variances), max(largest))


Rates = tuple[Tally, Tally]
_NOTHING: Rates = Tally(), Tally()


class Findings(NamedTuple):
    """Of some populations of one family."""

    weight: float = 0.0  # in a mean with others
    overall: Rates = _NOTHING
    kinds: Mapping[str, Rates] = {}

    def merged(self, other: "Findings") -> "Findings":
        """The weighted mean. Nothing is ever dropped, so a heavy frame is never forgotten."""
        weight = self.weight + other.weight

        def mean(own: Rates, others: Rates) -> Rates:
            fer, ber = (
                total([a.scaled(self.weight / weight), b.scaled(other.weight / weight)])
                for a, b in zip(own, others, strict=True)
            )
            return _rounded(fer), _rounded(ber)

        kinds = {
            name: mean(self.kinds.get(name, _NOTHING), other.kinds.get(name, _NOTHING))
            for name in sorted({*self.kinds, *other.kinds})
        }
        return Findings(weight, mean(self.overall, other.overall), kinds)

    def part(self, kinds: Iterable[str], rate: int) -> Tally:
        """Some kinds together. One ancestor may end in several, so their errors are correlated."""
        summed, overall = total(self.kinds[name][rate] for name in kinds), self.overall[rate]
        alike = overall.scaled(summed.value / overall.value if overall.value else 0)
        return Tally(*map(max, summed, alike))


def _rounded(tally: Tally) -> Tally:
    return Tally(*(float(f"{x:.{_DIGITS}g}") for x in tally))


def findings_of(
    weight: float, ancestors: np.ndarray, kinds: list[str], rates: np.ndarray
) -> Findings:
    """From each frame's ancestor, its kind, and its `[frames, 2]` parts of the FER and the BER."""
    _, ancestor = np.unique(ancestors, return_inverse=True)

    def of_frames(chosen: np.ndarray) -> Rates:
        fer, ber = (Tally.of(np.bincount(ancestor, chosen * part)) for part in rates.T)
        return fer, ber

    by_kind = {name: of_frames(np.array(kinds) == name) for name in set(kinds)}
    return Findings(weight, of_frames(np.ones(len(kinds))), by_kind)


def _assured(tally: Tally) -> tuple[float, float]:
    """Precision alone would favour a family that has yet to meet its heavy frames."""
    return max(tally.value - _SIGMAS * math.sqrt(tally.variance), 0), tally.effective


def owned_kinds(findings: Mapping[str, Findings]) -> dict[str, list[str]]:
    """The kinds that each family speaks for."""
    owned: dict[str, list[str]] = {family: [] for family in findings}
    for kind in sorted({kind for each in findings.values() for kind in each.kinds}):
        found = {name: x.kinds[kind][FER] for name, x in findings.items() if kind in x.kinds}
        owner, *others = sorted(found, key=lambda name: _assured(found[name]), reverse=True)
        for other in others:
            owner = other if found[other].value > _FAR_MORE * found[owner].value else owner
        owned[owner].append(kind)
    return owned
