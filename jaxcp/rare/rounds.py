"""One round: which family it goes to, how large it is, and what is learnt from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxcp.rare.annealing import Effort, Particles, anneal, first_population
from jaxcp.rare.estimates import (
    TRUSTED_STEPS,
    Progress,
    Search,
    hidden_shares,
    is_countable,
    overall,
)
from jaxcp.rare.families import TILT, Family
from jaxcp.rare.kinds import kind_of
from jaxcp.rare.sampler import Outcome
from jaxcp.rare.seeds import Random
from jaxcp.rare.tallies import FER, Findings, findings_of

_MOST_STEPS = 1 << 12
# Trusted steps are still doubled while fewer than this share of the frames are effective ancestors.
_WANTED_ANCESTORS = 1 / 10
_ROUND_GROWTH = 4  # a round adds a quarter to its family's decodes
_LEAST_POPULATIONS = 2
# A population draws at most so many frames for each of its own, or so many for each of its moves.
_MOST_DRAWS, _MOST_DRAWS_A_MOVE = 32, 2

_REAL_PART = 0.1  # a family that makes so much of the estimate must reach `TRUSTED_STEPS`
# Frames that lack one channel error of a stall pattern seldom fail, but they are far more frequent.
# Such a family must try enough of those to see this many fail, if they matter as much as the rest.
_EXPECTED_COMPLETIONS = 16
_MOST_FOR_COMPLETIONS = 1 << 15  # where it would take more, errors are too few to miscorrect
# Where the tilt serves alone, its draws must meet a local kind of failure that is as frequent as
# the rest. Counting would need three failures' worth of frames, and a quarter of its decodes draw.
_FAILURES_WORTH = 12


class Annealed(NamedTuple):
    """What became of one population."""

    findings: Findings
    decodes: int
    survivors: int  # of the draws at the onset
    population: Particles | None  # on the host
    kinds: list[str]  # of its frames
    wrong: list[np.ndarray]  # and the numbers of their wrong bits


def _draws_a_frame(progress: Progress) -> int:
    most = max(_MOST_DRAWS, _MOST_DRAWS_A_MOVE * progress.steps)
    return math.ceil(1 / max(progress.survival, 1 / most))


def effort_of(progress: Progress, size: int) -> Effort:
    """That of one population with so many frames."""
    return Effort(progress.onset, size * _draws_a_frame(progress), size, progress.steps)


def _with_onset_lowered(progress: Progress, survival: float) -> Progress:
    """To where about that share fails. Its normal quantile is nearly linear in the level."""
    fer = progress.findings.overall[FER].value
    if not 0 < fer < survival < progress.survival < 1:
        return progress
    at_zero, wanted, at_onset = special.ndtri([fer, survival, progress.survival])
    onset = progress.onset * float((wanted - at_zero) / (at_onset - at_zero))
    return progress._replace(onset=onset, survival=survival)


def plan_round(family: Family, progress: Progress) -> tuple[int, Effort]:
    """How many populations the next round has, and the effort of each."""
    progress = _with_onset_lowered(progress, family.most_survival(progress.steps))
    effort = effort_of(progress, family.sampler.size)
    decodes = effort.draws + effort.size * effort.steps
    pairs = round(progress.decodes / (_ROUND_GROWTH * decodes * _LEAST_POPULATIONS))
    return _LEAST_POPULATIONS * max(1, pairs), effort


def _rates(family: Family, outcome: Outcome) -> np.ndarray:
    """`[frames, 2]`: the share of each one's blocks, and of its information bits, that is wrong."""
    errors = np.asarray(outcome.bit_errors)[:, family.focus]
    information_bits = family.sampler.frame.dimension / family.sampler.blocks
    return np.c_[(errors > 0).mean(1), errors.mean(1) / information_bits]


def run_population(
    family: Family, random: Random, effort: Effort, should_stop: Callable[[], bool]
) -> Annealed | None:
    """Draw, anneal and weigh one population. None if it was stopped."""
    sampler = family.sampler
    # A population with twice the steps is worth more than two with half as many.
    weight = float(effort.size * effort.steps**2)
    first, survivors = first_population(family, random, effort, should_stop)
    if first is None:
        return None if should_stop() else Annealed(Findings(weight), effort.draws, 0, None, [], [])
    last = anneal(family, random, first, effort, should_stop)
    if should_stop():
        return None
    outcome = sampler.decode(last.frames.outcomes, last.ancestors)
    last, wrong = jax.device_get(last), sampler.wrong_bits(outcome)
    kinds = [kind_of(sampler.frame, bits) for bits in wrong]
    rates = np.exp(last.log_weights.astype(float))[:, None] * _rates(family, outcome)
    return Annealed(
        findings=findings_of(weight, last.ancestors, kinds, rates),
        decodes=effort.draws + effort.size * (effort.steps + 1),
        survivors=survivors,
        population=last,
        kinds=kinds,
        wrong=wrong,
    )


def after_round(progress: Progress, effort: Effort, results: list[Annealed]) -> Progress:
    """`progress` with these populations added, and with the steps for the next ones."""
    of_round = Findings()
    for result in results:
        of_round = of_round.merged(result.findings)
    decodes = progress.decodes + sum(result.decodes for result in results)
    too_few = of_round.overall[FER].effective < _WANTED_ANCESTORS * effort.size * len(results)
    findings = progress.findings.merged(of_round)
    too_few |= progress.steps < TRUSTED_STEPS and not is_countable(findings.overall)
    can_double = 2 * progress.steps <= min(decodes / effort.size, _MOST_STEPS)
    return progress._replace(
        onset=effort.onset,
        steps=progress.steps * (2 if too_few and can_double else 1),
        survival=sum(result.survivors for result in results) / (effort.draws * len(results)),
        most_steps=effort.steps,
        decodes=decodes,
        findings=findings,
    )


def with_decodes_owed(search: Search, families: dict[str, Family]) -> Search:
    """Raise the steps and the `least_decodes` of the families that matter."""
    parts, progress = search.parts(), dict(search.families)
    wholes = overall(parts)
    if list(progress) == [TILT] and is_countable(wholes):
        blocks = len(range(families[TILT].sampler.blocks)[families[TILT].focus])
        least = math.ceil(_FAILURES_WORTH / (blocks * wholes[FER].value))
        progress[TILT] = progress[TILT]._replace(least_decodes=least)
    for name, own in search.families.items():
        pairs = zip(parts[name], wholes, strict=True)
        if is_countable(wholes) or all(x.value <= _REAL_PART * y.value for x, y in pairs):
            continue
        family, least = families[name], own.least_decodes
        for_completions = _EXPECTED_COMPLETIONS * family.core_size / family.sampler.law.crossover
        if for_completions <= _MOST_FOR_COMPLETIONS:
            least = max(least, int(for_completions))
        # A hard decoder's stalls have many rare causes, and take longer.
        steps = TRUSTED_STEPS * (2 if family.sampler.is_hard and family.core_size > 1 else 1)
        if own.most_steps < steps:
            own = own._replace(steps=max(own.steps, steps))
            least = max(least, own.decodes + 1)
        progress[name] = own._replace(least_decodes=least)
    return search._replace(families=progress)


def next_family(search: Search) -> str:
    """One that is owed decodes, or else that for which a decode buys the most certainty."""
    parts = search.parts()
    wholes, hidden = overall(parts), hidden_shares(search, parts)

    def urgency(name: str) -> tuple[bool, float, int]:
        decodes, least = search.families[name].decodes, search.families[name].least_decodes
        uncertainty = hidden[name] + max(
            math.sqrt(part.variance) / (whole.value or 1)
            for part, whole in zip(parts[name], wholes, strict=True)
        )
        return decodes < least, uncertainty**2 / decodes, -decodes

    return max(search.families, key=urgency)
