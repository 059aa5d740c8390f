"""The search for an ensemble's decoding threshold."""

import math
from collections.abc import Callable
from statistics import fmean, stdev
from typing import NamedTuple

import jax
import numpy as np

from jaxcp.analysis.capacity import shannon_limit
from jaxcp.analysis.density_evolution import Trajectory, density_evolution, single_stage
from jaxcp.backend.devices import parallel_map, workers
from jaxcp.channels.frames import Key, Stream, stream_key
from jaxcp.channels.models import ChannelLike
from jaxcp.checks import require_integer
from jaxcp.decoding.chain import AnyDecoder
from jaxcp.postprocessing.base import Params

SEARCH_RANGE_DB = 12.0  # above the Shannon limit
_MOST_SAMPLES_TWICE = 1 << 22  # beyond this, two runs at once would take too much memory


class Threshold(NamedTuple):
    """The least Eb/N0 at which density evolution converges.

    Attributes:
        ebn0_db: The mean over the seeds.
        std_db: Their standard deviation, or None for one seed.
        per_seed: Each seed's threshold, the middle of its last bracket.
        below: A run at the lower end of the last seed's bracket.
        above: The run at its upper end.
    """

    ebn0_db: float
    std_db: float | None
    per_seed: list[float]
    below: Trajectory
    above: Trajectory


def _bracket(
    run: Callable[[int], Trajectory], start: int, stride: int, width: int, limits: tuple[int, int]
) -> tuple[Trajectory, Trajectory]:
    """Runs that fail and converge, at most `width` grid points apart."""
    runs: dict[bool, tuple[int, Trajectory]] = {}
    point, walked = start, 0
    while True:
        trajectory = run(point)
        runs[trajectory.converged] = point, trajectory
        if len(runs) == 2:
            (low, failed), (high, converged) = runs[False], runs[True]
            if high - low <= width:
                return failed, converged
            point = (low + high) // 2
        elif point in limits:
            outcome = "converges even" if trajectory.converged else "does not converge, even"
            raise ValueError(
                f"No threshold: density evolution {outcome} at {trajectory.ebn0_db:.2f} dB. "
                "Check the decoder and the channel, or allow more half iterations."
            )
        else:
            move = stride << max(0, walked - 1)
            point = int(np.clip(point + (-move if trajectory.converged else move), *limits))
            walked += 1


def find_threshold(
    key: Key,
    decoder: AnyDecoder,
    *,
    params: Params = None,
    channel: ChannelLike = "bpsk",
    samples: int = 1_000_000,
    seeds: int = 3,
    resolution_db: float = 0.01,
    on_run: Callable[[Trajectory], None] | None = None,
) -> Threshold:
    """Find the threshold, once for each of `seeds` independent sets of samples.

    A search with an eighth of the samples finds the bracket, starting from the Shannon limit.
    `on_run` receives every trajectory; the other arguments are those of `density_evolution`.

    Raises:
        ValueError: If nothing converges within 12 dB of the Shannon limit.
    """
    seeds = require_integer("seeds", seeds, 1)
    samples = require_integer("samples", samples, 1000)
    if not 1e-4 <= resolution_db <= 1:
        raise ValueError(f"The resolution must be from 0.0001 to 1 dB, but is {resolution_db}.")
    limit_db = shannon_limit(single_stage(decoder).code.design_rate, channel)

    def steps(decibels: float) -> int:
        return math.ceil(decibels / resolution_db - 1e-9)

    def runner(seed: int, count: int, ahead: int) -> Callable[[int], Trajectory]:
        own_key = jax.random.fold_in(stream_key(key, Stream.ENSEMBLE), seed)
        done: dict[int, Trajectory] = {}

        def evolved(point: int) -> Trajectory:
            ebn0_db = round(point * resolution_db, 6)
            return density_evolution(
                own_key, decoder, ebn0_db, params=params, channel=channel, samples=count
            )

        def run(point: int) -> Trajectory:
            if point not in done:  # a second worker takes the point most likely to come next
                failed = done and all(not each.converged for each in done.values())
                points = [point, point + ahead if failed else point - ahead][
                    : 1 + spare * bool(ahead)
                ]
                done.update(zip(points, parallel_map(evolved, points), strict=True))
            if on_run:
                on_run(done[point])
            return done[point]

        return run

    spare = len(workers()) > 1 and samples <= _MOST_SAMPLES_TWICE
    limits = steps(limit_db - 1), steps(limit_db + SEARCH_RANGE_DB)
    rough = runner(0, max(samples // 8, 1000), 0)
    below, above = _bracket(rough, steps(limit_db + 0.5), steps(0.32), steps(0.02), limits)
    found: list[float] = []
    for seed in range(seeds):
        start = steps(fmean(found or [below.ebn0_db, above.ebn0_db]))
        below, above = _bracket(runner(seed, samples, 1), start, 1, 1, limits)
        found.append(round((below.ebn0_db + above.ebn0_db) / 2, 6))
    return Threshold(fmean(found), stdev(found) if seeds > 1 else None, found, below, above)
