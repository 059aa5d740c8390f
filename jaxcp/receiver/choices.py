"""Choosing among rival readings of a recording. The plainest stands unless another clearly wins."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcp.readers.arrays import Values
from jaxcp.receiver.alignment import likely_phases
from jaxcp.receiver.evidence import Grid, clearness

GIVEN = "As given"


class Choice(NamedTuple):
    """One thing that was settled about a recording.

    Attributes:
        name: What it is. Where an argument can settle it instead, this is the argument's name.
        value: What was chosen.
        evidence: Why, in a sentence.
    """

    name: str
    value: Any
    evidence: str

    def __str__(self) -> str:
        value = f"{self.value:.5g}" if isinstance(self.value, float) else repr(self.value)
        return f"{self.name + '=' + value:24} {self.evidence}."

    def announced(self) -> "Choice":
        """Warn of a guess that departs from the plain reading, and name its argument."""
        warnings.warn(f"{self.evidence} ({self.name}=).", stacklevel=2)
        return self


class Probe(NamedTuple):
    """The part of a recording on which rivals are weighed."""

    grid: Grid
    first: int
    count: int  # type: ignore[assignment]
    phase: int
    found: bool = True  # whether some rival clearly shows the code there

    def read(self, llr: Values) -> np.ndarray:
        return llr.read(self.first, self.count)

    def evidence(self, llr: Values) -> np.ndarray:
        return self.grid.evidence(self.read(llr), self.phase)


def find_probe(grid: Grid, rivals: list[Values], start: int | None) -> Probe:
    """Find a part in which some rival shows the code, and the phase in which it does."""
    size, window = rivals[0].size - (start or 0), grid.values_for(grid.window)
    last = max(size - window, 0) // grid.spacing
    # Two frames alone still show the code where sync words part each frame from the next.
    parts = [(0, window), (0, grid.values_for(grid.frames_for(32)))]
    parts += [(frame * grid.spacing, window) for frame in (last // 2, last)]
    probes = [Probe(grid, (start or 0) + first, min(count, size), 0) for first, count in parts]
    for probe in dict.fromkeys(probes):
        llrs = [probe.read(rival) for rival in rivals]
        if any(grid.holds(llr, 0) for llr in llrs):
            return probe
        tried = [
            (grid.evidence(llr, phase), phase)
            for llr in llrs
            for phase in {0, *(likely_phases(grid, llr) if start is None else ())}
        ]
        evidence, phase = max(tried, key=lambda each: each[0].sum())
        if clearness(evidence) >= 1:
            return probe._replace(phase=phase)
    return probes[0]._replace(found=False)


class Ranking(NamedTuple):
    """How rivals fared, by their numbers."""

    chosen: int
    tied: list[int]  # those that give other bits than the best, and that it does not clearly beat
    evidence: str


def rank(probe: Probe, rivals: list[Values]) -> Ranking:
    """Weigh rivals, of which the plainer come first. No code can tell bits from their inverse."""
    evidence = [probe.evidence(rival) for rival in rivals]
    signs = [np.sign(probe.read(rival)) for rival in rivals]
    best = int(np.argmax([each.sum() for each in evidence]))
    alike = [i for i, each in enumerate(signs) if abs(np.mean(each * signs[best])) > 0.99]
    leads = {i: evidence[best] - each for i, each in enumerate(evidence) if i not in alike}
    tied = [i for i, lead in leads.items() if clearness(lead) < 1]
    if 0 in tied or not probe.found:
        return Ranking(0, [best] * probe.found, "No other reading is clearly better")
    words = f"{evidence[best].size} words"
    if not leads:
        return Ranking(alike[0], [], f"{words} show the code by {evidence[best].sum():.0f} nats")
    least = min(lead.sum() for lead in leads.values())
    return Ranking(alike[0], tied, f"It leads every other reading by {least:.0f} nats in {words}")
