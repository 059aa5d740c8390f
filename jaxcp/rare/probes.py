"""Looking for two kinds of failure that the proposals draw too seldom to weigh.

A sampler that has found one kind of failure knows nothing of the others, and its variance does not
show it. So an estimate that has passed its other checks is probed before it is called reliable.
"""

import math

import numpy as np

from jaxcp.rare.estimates import Failure
from jaxcp.rare.noise_laws import SURELY_WRONG, Random
from jaxcp.rare.sampler import Sampler

_NUMBERS = 1 << 24  # those from here on name the probes' noise; rounds never get so far
_MOST_EXCESS = 1.5  # a probe that shows this many times the FER raises a doubt

_FIRST_LEVEL = 1 / 8  # of the FER: each bit first gets noise that is at least so likely
_LEVEL_FACTOR = 3
_LINES_A_PROBED_BIT = 16  # bits in different rows and columns are probed in one frame
_MOST_FOLLOWED = 256  # bits that are then probed alone

_LEAST_STALL_BITS = 4
_EXPECTED_EVENTS = 6  # if near misses were to add just enough to matter
_MOST_NEAR_MISSES = 1 << 15  # frames. Where more would be needed, errors are too few to miscorrect.


def _fails(sampler: Sampler, number: int, bits: np.ndarray, probability: float) -> np.ndarray:
    """For `[frames, some]` flat indices: whether a frame fails with noise on those bits alone."""

    def of_piece(piece: slice, _: Random) -> np.ndarray:
        noise = np.zeros((len(bits[piece]), sampler.code.length))
        np.put_along_axis(noise, bits[piece], sampler.law.exceeded_with(probability), axis=1)
        return (
            sampler.decode(number, piece.start, noise.reshape(-1, *sampler.code.shape)).errors > 0
        )

    return np.concatenate(sampler.in_pieces(number, len(bits), of_piece))


def _weak_places(sampler: Sampler, fer: float) -> list[str]:
    """Proposals take all places to be alike. An index slip or an uneven code breaks that."""
    height, width = sampler.code.shape
    together = max(1, min(height, width) // _LINES_A_PROBED_BIT)
    row, diagonal = np.arange(height)[None], np.arange(width)[:, None]
    along_diagonals = (row * width + (row + diagonal) % width).ravel()
    groups = np.resize(along_diagonals, (-(-height * width // together), together))
    level = _FIRST_LEVEL * fer
    suspects = np.unique(groups[_fails(sampler, _NUMBERS, groups, level)])
    followed = np.random.default_rng(0).permutation(suspects)[:_MOST_FOLLOWED]
    each = len(suspects) / max(len(followed), 1)  # bits that a followed one stands for
    # A bit that fails at a level makes at least that FER. Raise the level until none does.
    found, last_level, weakest = 0.0, 0.0, 0
    while len(followed) and level < 1 / 2:
        followed = followed[_fails(sampler, _NUMBERS + 1, followed[:, None], level)]
        found += each * len(followed) * (level - last_level)
        weakest = followed[0] if len(followed) else weakest
        last_level, level = level, _LEVEL_FACTOR * level
    if -math.expm1(-found) <= _MOST_EXCESS * fer:
        return []
    place = "row {}, column {}".format(*divmod(int(weakest), width))
    return [f"single bits, such as that in {place}, make a FER of at least {found:.1e}"]


def _completed_stalls(sampler: Sampler, fer: float, failures: list[Failure]) -> list[str]:
    """A miscorrection can supply the last bit of a stall pattern. Frames that are one channel
    error short of it seldom fail, but they are far more frequent."""
    law, shape = sampler.law, sampler.code.shape
    stalls = [
        np.flatnonzero(x.wrong)
        for x in failures
        if x.wrong.sum() >= _LEAST_STALL_BITS and ((x.llr < 0) != x.sent)[x.wrong].all()
    ]
    share = len(stalls) / max(len(failures), 1)
    # Near misses are so many times as frequent as the estimate's failures.
    frequency = share * np.mean([len(x) for x in stalls] or [0]) / law.crossover
    frames = math.ceil(_EXPECTED_EVENTS * frequency / (_MOST_EXCESS - 1))
    if not 0 < frames <= _MOST_NEAR_MISSES:
        return []

    def of_piece(piece: slice, random: Random) -> int:
        noise = law.shifted(random, 0, (piece.stop - piece.start, sampler.code.length))
        for own, frame in zip(noise, range(piece.start, piece.stop), strict=True):
            spared, *others = random.permutation(stalls[frame % len(stalls)])
            own[others] = law.shifted(random, SURELY_WRONG, (len(others),))
            own[spared] = 0
        outcome = sampler.decode(_NUMBERS + 2, piece.start, noise.reshape(-1, *shape))
        return int((outcome.errors > 0).sum())

    failed = sum(sampler.in_pieces(_NUMBERS + 2, frames, of_piece)) / frames
    if (times := share + frequency * (failed - fer)) <= _MOST_EXCESS:
        return []
    return [
        f"miscorrections complete stall patterns, so the FER is {times:.1f} times higher or more"
    ]


def probe(sampler: Sampler, fer: float, failures: list[Failure]) -> list[str]:
    """The doubts that the probes raise about this FER, given a sample of its failing frames."""
    return _weak_places(sampler, fer) + _completed_stalls(sampler, fer, failures)
