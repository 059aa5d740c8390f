"""Choosing among rival readings of a recording. The plainest stands unless another clearly wins."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcp.readers.arrays import Values
from jaxcp.receiver.alignment import likely_phases, with_sync_words
from jaxcp.receiver.evidence import Grid, clearness

GIVEN = "As given"
_AMONG_FEW = 0.7  # of a clear lead, which allows for thousands of rivals
_ALIKE = 0.6  # the correlation of two readings' signs, from which they decode to the same bits
_BITS_FOR_SYNC_WORDS = 1 << 14  # a frame's bits, times the rivals in which they are looked for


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


def _varies(grid: Grid, llr: np.ndarray) -> bool:
    """Values that keep to one symbol, apart from noise, fit the code in every phase."""
    signs = np.sign(llr)
    return (
        np.mean(signs[grid.width :] * signs[: -grid.width]) < 0.4
        or clearness(grid.evidence(llr, 0)) > 0.5
    )


def _best_phase(
    probe: Probe, rivals: list[Values], search: bool
) -> tuple[Probe, list[Values], bool]:
    """Give the probe in its best phase, the rivals from the best on, and whether that holds."""
    grid, llrs = probe.grid, [probe.read(rival) for rival in rivals]
    for rival, llr in zip(rivals, llrs, strict=True):
        if grid.holds(llr, 0):
            return probe, [rival], True
    tried = [
        (grid.evidence(llr, phase), number, phase)
        for number, llr in enumerate(llrs)
        for phase in {0, *(likely_phases(grid, llr) if search and _varies(grid, llr) else ())}
    ]
    tried.sort(key=lambda each: -each[0].sum())
    evidence, number, phase = tried[0]
    found, order = clearness(evidence) >= 1, dict.fromkeys(number for _, number, _ in tried)
    best = probe._replace(phase=phase * found, found=found)
    return best, [rivals[number] for number in order], found and grid.holds(llrs[number], phase)


def _with_spacing(probe: Probe, rivals: list[Values]) -> Probe | None:
    """Look for sync words, unless the frames keep their phase through both halves of the probe."""
    grid, llr = probe.grid, probe.read(rivals[0])
    half = len(llr) // grid.spacing // 2 * grid.spacing
    if all(grid.holds(part, probe.phase) for part in (llr[: half + probe.phase], llr[half:])):
        return None
    for rival in rivals[: max(2, _BITS_FOR_SYNC_WORDS // grid.spacing)]:
        if spaced := with_sync_words(grid, rival):
            return probe._replace(grid=spaced[0], phase=spaced[1])
    return None


def find_probe(grid: Grid, rivals: list[Values], start: int | None) -> Probe:
    """Find a part in which some rival shows the code, and the phase in which it does."""
    size, window = rivals[0].size - (start or 0), grid.values_for(grid.window)
    last, probes = max(size - window, 0) // grid.spacing, []
    may_be_spaced = start is None and not grid.is_stream and grid.spacing == grid.code.length
    for frame in dict.fromkeys((0, last // 2, last)):
        part = Probe(grid, (start or 0) + frame * grid.spacing, min(window, size), 0)
        probe, best, holds = _best_phase(part, rivals, search=start is None)
        if may_be_spaced and probe.found and not frame and (spaced := _with_spacing(probe, best)):
            return spaced
        if holds:
            return probe
        probes.append(probe)
    return max(probes, key=lambda probe: probe.found)


class Ranking(NamedTuple):
    """How rivals fared, by their numbers."""

    chosen: int
    tied: list[int]  # those that are not clearly beaten either, and give other bits
    evidence: str


def rank(probe: Probe, rivals: list[Values]) -> Ranking:
    """Weigh rivals, of which the plainer come first. No code can tell bits from their inverse."""
    evidence = [probe.evidence(rival) for rival in rivals]
    signs = [np.sign(probe.read(rival)) for rival in rivals]
    best = int(np.argmax([each.sum() for each in evidence]))
    leads = [evidence[best] - each for each in evidence]
    left = [i for i, lead in enumerate(leads) if clearness(lead) < _AMONG_FEW]
    chosen, words = left[0] if probe.found else 0, f"{evidence[best].size} words"
    agreements = {i: signs[i] * signs[chosen] for i in left if probe.found}
    tied = [i for i, x in agreements.items() if abs(x.sum()) < _ALIKE * np.abs(x).sum()]
    beaten = [lead.sum() for i, lead in enumerate(leads) if i not in left]
    if tied or not (beaten and probe.found):
        return Ranking(chosen, tied, f"No other reading is clearly better in {words}")
    return Ranking(chosen, [], f"It leads its rivals by {min(beaten):.0f} nats or more in {words}")
