"""Which proposals there are, and what share of the frames each one gets."""

import math
from collections.abc import Callable

import numpy as np

from jaxcp.rare.estimates import FER, Search, counted_rounds, mean_weight
from jaxcp.rare.noise_laws import MAX_TILT, SURELY_WRONG, Gaussian, tilt_moments
from jaxcp.rare.proposals import Proposal, Shape, log_typical_weight, shapes_of
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.weights import Weighed

# The bisection for the onsets.
_BISECTIONS = 7
_FRAMES_A_SHAPE, FRAMES_A_TILT = 4, 16  # in each; the waterfall's onset matters most
LOG_TILTS = math.log(MAX_TILT / 1024), math.log(MAX_TILT)
_MOST_SHIFT = 2.5, 3  # times the signal's distance, plus standard deviations: far past the border
_SLACK = 1 / 16  # of a bracket, kept beyond its middle, since so few frames may mislead

# The ladders of proposals up to those onsets.
_TILT_REACH = 1.1  # times the onset
_TILT_SPACING = 0.7  # standard deviations of a frame's loss, so that neighbours overlap
_MOST_TILTS = 12
_TILT_GRID = 65  # points at which that deviation is worked out
_SHIFTS = (0.5, 0.625, 0.75, 0.875, 1.0, 1.15)  # times the onset
# A failure may need only some bits of its shape: by their share, shifts times the onset.
_SPARSE_SHIFTS = {0.7: (0.9, 1.1, 1.3), 0.45: (1.1, 1.4, 1.7)}
_BACKGROUNDS = (2.0, 4.0)  # tilts behind a shape, in standard deviations of the frame's loss
_MOST_BACKGROUND = 0.7  # of the highest tilt; beyond it the waterfall needs no shape

# The mixture.
_EXPLORING = 0.2  # the share of frames that goes evenly to every proposal that could matter
_NEGLIGIBLE = 1e-3  # of the estimate: a proposal whose frames weigh less cannot matter
_LEARNING_RATE = 0.3
_SHARE_DIGITS = 4  # that are stored, so that a resumed run equals an unbroken one


def bisect(
    failing: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    frames: np.ndarray,
    should_stop: Callable[[], bool],
) -> np.ndarray:
    """Several values at once at which about half of the frames fail, or none if it is stopped.

    `failing(number, values, chosen)` decodes a frame for each of the `chosen` indices into the
    values, and returns the indices of those that fail.
    """
    chosen = np.arange(len(frames)).repeat(frames)
    for number in range(_BISECTIONS):
        if should_stop():
            return np.zeros(0)
        middle, slack = (low + high) / 2, _SLACK * (high - low)
        mostly = 2 * np.bincount(failing(number, middle, chosen), minlength=len(frames)) >= frames
        low = np.where(mostly, low, middle - slack)
        high = np.where(mostly, middle + slack, high)
    return (low + high) / 2


def find_onsets(sampler: Sampler, should_stop: Callable[[], bool]) -> list[float]:
    """The tilt, and each shape's mean shift, at which about half of the frames fail.

    The tilt is bisected by its logarithm.
    """
    shapes = shapes_of(sampler.code)
    most_shift = _MOST_SHIFT[0] * sampler.law.distance + _MOST_SHIFT[1]

    def failing(number: int, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        proposals = [Proposal(tilt=math.exp(values[0]))]
        proposals += [Proposal(0.0, *pair) for pair in zip(shapes, values[1:], strict=True)]
        failed = sampler.failures(number, proposals, chosen, lambda drawn, *_: drawn.chosen)
        return np.concatenate(failed)

    onsets = bisect(
        failing,
        low=np.r_[LOG_TILTS[0], np.zeros(len(shapes))],
        high=np.r_[LOG_TILTS[1], np.full(len(shapes), most_shift)],
        frames=np.array([FRAMES_A_TILT] + [_FRAMES_A_SHAPE] * len(shapes)),
        should_stop=should_stop,
    )
    return [float(f"{x:.4g}") for x in (*np.exp(onsets[:1]), *onsets[1:])]


def tilt_ladder(law: Gaussian, bits: int, onset: float) -> tuple[list[float], list[float]]:
    """The ladder of plain tilts for so many bits, and the tilts that go behind a shape."""
    grid = np.linspace(0, min(_TILT_REACH * onset, MAX_TILT), _TILT_GRID)
    divergences = np.array([tilt_moments(law, tilt).divergence for tilt in grid.tolist()])
    deviations = np.sqrt(2 * bits * np.maximum(divergences, 0))
    steps = int(np.clip(deviations[-1] / _TILT_SPACING, 1, _MOST_TILTS))
    ladder = np.interp(np.linspace(0, deviations[-1], steps + 1), deviations, grid)
    behind = [x for x in _BACKGROUNDS if x < _MOST_BACKGROUND * deviations[-1]]
    return ladder.tolist(), [0.0, *np.interp(behind, deviations, grid).tolist()]


def _of_shape(
    sampler: Sampler, shape: Shape, onset: float, backgrounds: list[float]
) -> list[Proposal]:
    def is_rare(proposal: Proposal) -> bool:
        """Skip mean shifts so small that an ordinary frame holds such a pattern somewhere."""
        return log_typical_weight(sampler.law, sampler.code, proposal) < 0

    shifts = [*(onset * factor for factor in _SHIFTS), SURELY_WRONG]
    whole = filter(is_rare, (Proposal(0.0, shape, shift) for shift in shifts))
    found = [proposal._replace(tilt=tilt) for proposal in whole for tilt in backgrounds]
    if min(shape.rows.size, shape.columns.size) > 1:
        for density, factors in _SPARSE_SHIFTS.items():
            found += filter(is_rare, (Proposal(0.0, shape, onset * x, density) for x in factors))
    return found


def all_proposals(sampler: Sampler, onsets: list[float]) -> list[Proposal]:
    """Plain tilts, and then each shape's mean shifts."""
    ladder, backgrounds = tilt_ladder(sampler.law, sampler.code.length, onsets[0])
    found = [Proposal(tilt) for tilt in ladder]
    for shape, onset in zip(shapes_of(sampler.code), onsets[1:], strict=True):
        found += _of_shape(sampler, shape, onset, backgrounds)
    return found


def explore(typical: np.ndarray, kinds: np.ndarray, search: Search) -> np.ndarray:
    """Each proposal's share of the next round: what was learnt, and some for exploring.

    `typical` is the log weight of each one's frames. All `kinds` are explored equally.
    """
    fer = mean_weight(counted_rounds(search.rounds), FER).value or np.finfo(float).tiny
    matters = (typical > math.log(fer) + math.log(_NEGLIGIBLE)) | (typical == typical.max())
    of_its_kind = (kinds[:, None] == kinds[matters]).sum(1)
    even = matters / np.maximum(of_its_kind, 1)
    even /= even.sum()
    return (1 - _EXPLORING) * np.array(search.shares) + _EXPLORING * even if search.shares else even


def next_mixture(sampler: Sampler, proposals: list[Proposal], search: Search) -> np.ndarray:
    """`explore`, so that the few plain tilts together get as much as all the shapes."""
    typical = np.array([log_typical_weight(sampler.law, sampler.code, x) for x in proposals])
    return explore(typical, np.array([each.shape is None for each in proposals]), search)


def learnt_shares(
    shares: list[float], weighed: Weighed, used: np.ndarray, count: int
) -> list[float]:
    """`shares`, moved towards the proposals that explain a round's weight.

    Frames count by their weights, and by their squares, since a few heavy ones make the variance.
    `used` numbers the round's proposals among all `count`.
    """
    if not weighed.sums.sums[FER]:
        return shares
    scaled = weighed.weights / weighed.weights.max(0)
    emphasis = np.mean([x / x.sum(0) for x in (scaled, scaled**2)], axis=(0, 2))
    wanted = np.zeros(count)
    wanted[used] = emphasis @ weighed.responsibilities
    if shares:
        wanted = _LEARNING_RATE * wanted + (1 - _LEARNING_RATE) * np.array(shares)
    return list(np.round(wanted / wanted.sum(), _SHARE_DIGITS).tolist())
