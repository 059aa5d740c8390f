"""The loop that improves a whole schedule, and judges the result on frames that it never saw.

`tune` and `train_end_to_end` differ only in what they give it: a gradient, and a move along that.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp.channels.frames import Key, Purpose, stream_key
from jaxcp.channels.models import Channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.decoding.decoder import Decoder
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.counts import Counts
from jaxcp.simulation.monte_carlo import simulate

_SEARCHING = 0.72  # the share of a time limit at which the steps end; the rest judges the result
_JUDGING_ERRORS = 3000  # of the start; more would not narrow an interval usefully


class TuningState(NamedTuple):
    """A tuning run so far; it can be resumed from here.

    Attributes:
        start: The schedule that it began with.
        params: That of the latest step.
        mean: A running mean of the steps, which is less noisy.
        ebn0_db: Where the result is judged.
        search_db: Where the search runs, which is lower if frames fail too seldom there.
        steps: Those taken.
        seconds: The time spent.
    """

    start: Params
    params: Params
    mean: Params
    ebn0_db: float
    search_db: float
    steps: int = 0
    seconds: float = 0.0


class Tuned(NamedTuple):
    """What `tune` returns.

    Attributes:
        params: The tuned schedule, or the start if the search found nothing better.
        ebn0_db: Where both were measured.
        before: The start's errors, on frames that the search never saw.
        after: Those of `params` on the same frames.
        improved: Whether `params` is new.
        state: What it takes to go on.
    """

    params: Params
    ebn0_db: float
    before: Counts
    after: Counts
    improved: bool
    state: TuningState


class Slope(NamedTuple):
    """What a gradient found at one step."""

    downhill: Params
    units: Params  # of `downhill`
    loss: float  # a frame's; NaN if the decoder gave that
    failed_share: float | None = None  # of the frames or a stream's blocks, if it counts errors


class Run(NamedTuple):
    """What stays the same while a schedule is improved."""

    key: Key
    purpose: Purpose  # of the steps' frames
    decoder: Decoder
    channel: Channel
    steps: int | None  # in all; without them, the time limit ends the run
    time_limit: float = math.inf
    step_frames: int | None = None
    judging_frames: int | None = None  # at the most
    should_stop: Callable[[], bool] = lambda: False
    tell: Callable[[str], None] = lambda _: None

    def source(self, state: TuningState) -> tuple[jax.Array, np.float32]:
        """Give the key and the Es/N0 of a step's frames."""
        esn0_db = esn0_from_ebn0(state.search_db, self.decoder.code.rate, self.channel)
        return stream_key(self.key, self.purpose), np.float32(esn0_db)

    def share_done(self, state: TuningState) -> float:
        """Tell how far the steps have come. However short the time, one step is taken."""
        if self.steps is None:
            return state.seconds / (_SEARCHING * self.time_limit) if state.steps else 0.0
        return state.steps / self.steps if self.steps else 1.0

    def errors(self, params: Params, ebn0_db: float, seconds: float, **limits: Any) -> Counts:
        """Count on frames that no step sees. The time runs from the end of the first batch, which
        may have compiled."""
        ends: list[float] = []

        def is_over() -> bool:
            ends[:] = ends or [time.monotonic() + seconds]
            return time.monotonic() > ends[0] or self.should_stop()

        key = stream_key(self.key, Purpose.VALIDATION)
        options: dict[str, Any] = {"channel": self.channel, "should_stop": is_over} | limits
        return simulate(key, self.decoder, params, ebn0_db, **options)


def improve(
    run: Run,
    state: TuningState,
    gradient: Callable[[Run, TuningState], Slope],
    move: Callable[[TuningState, Slope], TuningState],
    on_step: Callable[[TuningState], None] | None = None,
) -> Tuned:
    """Step until the run is over, and keep the better of the start and the result."""
    state = state._replace(start=run.decoder.on_grid(state.start))
    run.decoder.schedules(state.params)
    while run.share_done(state) < 1 and not run.should_stop():
        began = time.monotonic()
        state = state._replace(params=jax.device_get(state.params), mean=jax.device_get(state.mean))
        slope = gradient(run, state)
        _require_finite(slope, state.steps)
        state = move(state, slope)
        seconds = state.seconds + time.monotonic() - began
        state = state._replace(steps=state.steps + 1, seconds=seconds)
        if on_step:
            on_step(state)
    return _judged(run, state)


def _require_finite(slope: Slope, number: int) -> None:
    """Going on would hide a fault, or pass it off as an optimum."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slope)):
        raise ValueError(
            f"The loss or its gradient is not finite at step {number + 1}. The channel, the "
            "component decoder and the post-processing must give numbers, with finite slopes, for "
            "all parameters near this schedule. A root or a logarithm at 0 is the usual cause."
        )


def _judged(run: Run, state: TuningState) -> Tuned:
    run.tell(f"Judging the result of {state.steps} steps, on other frames.")
    seconds = max(run.time_limit - state.seconds, (1 - _SEARCHING) * run.time_limit / 2) / 3
    before = run.errors(
        state.start, state.ebn0_db, seconds, frames=run.judging_frames, frame_errors=_JUDGING_ERRORS
    )
    result = jax.device_get(run.decoder.on_grid(state.mean))
    # All of the same frames, even after a request to stop.
    after = run.errors(
        result, state.ebn0_db, math.inf, frames=before.frames, frame_errors=0, should_stop=None
    )
    if after.bit_errors < before.bit_errors:
        return Tuned(result, state.ebn0_db, before, after, True, state)
    return Tuned(state.start, state.ebn0_db, before, before, False, state)
