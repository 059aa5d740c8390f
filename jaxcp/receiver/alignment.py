"""Finding where frames or blocks start, also after gaps, from the code's checks alone."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from jaxcp.codes.coupled import CoupledCode
from jaxcp.readers.arrays import Values
from jaxcp.receiver.evidence import CLEAR, Grid, Words, clearness, stream_words

_BITS_A_ROUND = 1 << 24  # that are scored before the worse places are dropped
_LEAST_WORDS = 2
_KEPT_SHARE = 4  # one place in so many survives a round
_FINALISTS = 3
_WINDOWS_A_STRETCH = 8  # of which only the last is looked at, while the frames stay in place
_SEARCHED_BITS = 1 << 27  # in one stretch
_FEW_FRAMES = 8
_LOOSE = 0.3  # where no known phase is clearer than this, another is looked for


def _best_starts(words: Words, llr: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Successive halving: few words tell the hopeless places, and more words tell the rest."""
    left, totals = np.random.default_rng(0).permutation(words.places), np.zeros(len(starts))
    while len(starts) > 1 and len(left):
        count = max(_BITS_A_ROUND // (words.code.length * len(starts)), _LEAST_WORDS)
        totals += words._replace(places=left[:count]).fit(llr, starts).sum(1)
        kept = np.argsort(-totals, kind="stable")[: max(_FINALISTS, len(starts) // _KEPT_SHARE)]
        starts, totals, left = starts[kept], totals[kept], left[count:]
    return starts[:_FINALISTS]


def likely_phases(grid: Grid, llr: np.ndarray) -> list[int]:
    """Find the few places in these flat LLRs at which the first frame or block may start."""
    frames = max(1, (len(llr) - grid.span + 1) // grid.spacing)
    end = min(grid.spacing, len(llr) - grid.span + 1 - (frames - 1) * grid.spacing)

    def of_all_frames(words: Words) -> Words:
        places = words.places + grid.spacing * np.arange(frames)[:, None, None]
        places = np.where(words.places < 0, -1, places)
        return words._replace(places=places.reshape(-1, words.code.length))

    along, *across = map(of_all_frames, grid.words)
    if not across:
        return _best_starts(along, llr, np.arange(end)).tolist()
    # Rows tell where a row starts, in this frame or the one before. Columns tell the first row.
    width, found = along.code.length, []
    for row in _best_starts(along, llr, np.arange(min(width, end))):
        starts = np.union1d(*(np.arange(x % width, end, width) for x in (row, row + grid.spacing)))
        found.append(int(_best_starts(across[0], llr, starts)[0]))
    return found


def begins_at_its_start(code: CoupledCode, llr: np.ndarray) -> bool:
    """Tell whether the first words of a stream are codewords with copies of 0 from before it."""
    words = stream_words(code, 0, min(len(llr) // code.length, code.delays[1]), from_start=True)
    words = words._replace(places=words.places[(words.places < 0).any(1)])
    return bool(words.fit(llr, np.zeros(1, int)).sum() > 0)


def _parts(grid: Grid, frames: int) -> Iterator[slice]:
    """Windows, and then ever shorter parts, for gaps that lie close together."""
    sizes = {max(grid.window >> shift, grid.frames_for(16)) for shift in (0, 2, 4, 6)}
    for size in sorted(sizes, reverse=True):
        yield from (slice(first, first + size) for first in range(0, frames, size))


def _phases_in(grid: Grid, llr: np.ndarray, phase: int) -> list[int]:
    """Give `phase`, and each other one that clearly holds somewhere in these LLRs."""
    leads, budget = {phase: grid.leads(llr, phase)}, _SEARCHED_BITS
    for frames in _parts(grid, len(grid.starts(llr, 0))):
        if any(min(clearness(x[frames]) for x in each) > _LOOSE for each in leads.values()):
            continue
        part = llr[frames.start * grid.spacing : grid.values_for(frames.stop)]
        for other in set(likely_phases(grid, part)) - set(leads):
            ahead = min(map(clearness, grid.leads(part, other))) > 2 * _LOOSE
            if ahead and clearness(grid.evidence(part, other)) >= 1:
                leads[other] = grid.leads(llr, other)
        places = grid.spacing if grid.is_stream else 2 * grid.words[0].code.length
        budget -= np.clip(2 * len(part) * places, _SEARCHED_BITS >> 6, 2 * _BITS_A_ROUND)
        if budget <= 0:
            break
    return list(leads)


def _changes(grid: Grid, llr: np.ndarray, phase: int) -> list[int]:
    """Choose the frames with the most evidence that do not overlap, and give each run's start.

    The first run is in `phase`, and any other must pay for the places that were tried.
    """
    if len(phases := _phases_in(grid, llr, phase)) == 1:
        return phases
    starts = [grid.starts(llr, each).tolist() for each in phases]
    scores = [grid.evidence(llr, each).sum(1).tolist() for each in phases]
    price = CLEAR + math.log(grid.spacing)
    ending: dict[int, tuple[float, list[int]]] = {phase - grid.spacing: (0.0, [phase])}
    finished, waiting = (0.0, list[int]()), list[int]()
    for start, score in sorted(zip(chain(*starts), chain(*scores), strict=True)):
        while waiting and waiting[0] + grid.code.length <= start:
            finished = max(finished, ending[waiting.pop(0)])
        anew = finished[0] - price, [*finished[1], start]
        total, runs = max(anew, ending.get(start - grid.spacing, anew))
        ending[start] = total + score, runs
        waiting.append(start)
    return max(ending.values())[1]


def _holds_in_several(grid: Grid, llr: np.ndarray, phase: int) -> bool:
    """Of many spacings, some meet one frame by chance. So the best frame does not count."""
    leads = grid.leads(llr, phase)
    if len(leads[0]) < 2:
        return False
    best = np.min([lead.sum(1) for lead in leads], axis=0).argmax()
    return min(clearness(np.delete(lead, best, 0)) for lead in leads) >= 1


def with_sync_words(grid: Grid, llr: Values) -> tuple[Grid, int] | None:
    """Find the spacing and the phase of frames that each have the same gap beside them."""
    length, part = grid.code.length, llr.read(0, grid.values_for(max(grid.window, _FEW_FRAMES)))
    # The first frames may each show their start. Or the recording is whole frames and sync words.
    starts = _changes(grid, part[: grid.values_for(_FEW_FRAMES)], 0)
    guesses = {(b - a, a % (b - a)) for a, b in pairwise(starts) if len(starts) > 2}
    steps = length + 1 + np.flatnonzero(llr.size % np.arange(length + 1, 2 * length) == 0)
    guesses |= {(step, phase) for step in steps.tolist() for phase in (0, step - length)}
    rivals = [
        (replace(grid, spacing=step), phase) for step, phase in guesses if 1 < step / length < 2
    ]
    held = [(x, phase) for x, phase in rivals if _holds_in_several(x, part, phase)]
    return max(held, key=lambda each: each[0].evidence(part, each[1]).sum(), default=None)


def runs_from(grid: Grid, starts: list[int], values: int) -> list[range]:
    """Give the start of every whole frame, in runs that each last until the next begins."""
    ends = [end - grid.code.length + 1 for end in (*starts[1:], values)]
    return list(filter(None, map(range, starts, ends, [grid.spacing] * len(starts))))


def find_runs(grid: Grid, llr: Values, phase: int) -> list[range]:
    """Follow the frames through a recording. `phase` stands until another clearly holds."""
    window, starts, settled = grid.values_for(grid.window), [phase], 0
    stretch = _WINDOWS_A_STRETCH * window
    for end in [*range(stretch, llr.size, stretch), llr.size]:
        first, last_window = max(settled, starts[-1]) if settled else 0, max(end - window, 0)
        in_place = settled > 0 and end < llr.size
        if not in_place or not grid.holds(
            llr.read(last_window, window), (starts[-1] - last_window) % grid.spacing
        ):
            found = _changes(
                grid, llr.read(first, end - first), (starts[-1] - first) % grid.spacing
            )
            starts = starts if settled else [found[0] % grid.spacing]
            for start in found:
                starts += [first + start] if (first + start - starts[-1]) % grid.spacing else []
        settled = last_window
    return runs_from(grid, starts, llr.size)
