"""`tune`: search near the waterfall, and then judge the result on frames that it never saw."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp.analysis.capacity import shannon_limit
from jaxcp.channels.frames import Key, Stream, channel_on, stream_key
from jaxcp.channels.models import ChannelLike
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of
from jaxcp.fitting.fit import fit_on
from jaxcp.fitting.supplies import Drawing
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.counts import Counts
from jaxcp.simulation.monte_carlo import simulate
from jaxcp.tuning.search import Setting, moved, require_finite, search_step, sizes_of

DEFAULT_SECONDS = 300.0
DEFAULT_TARGET_BER = 1e-4
# Shares of the time: to find the point, and until the search ends. The rest judges the result.
_LOCATING, _SEARCHING = 0.15, 0.72
# Solved frames teach nothing, so the search lowers its SNR until about this share fails.
_FAILED_SHARE = 0.15
_SNR_STEP_DB = 0.03  # for each factor e by which the share misses that
_LAST_STEP_SHARE = 0.15  # steps shrink to this share of their first size
_AVERAGING = 0.1  # the weight of the newest parameters in the running mean that is returned

_PROBE_ERRORS = 20
_FIRST_STEP_DB, _LEAST_STEP_DB, _RANGE_DB = 0.4, 0.02, 40.0
_CLOSE_RATIO = 2.0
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


def _locate(measure: Callable[[float], Counts], target_ber: float, ebn0_db: float) -> float:
    """An Eb/N0 with about this BER, or else the highest at which errors can still be counted."""
    low, high, first, step = -math.inf, math.inf, ebn0_db, _FIRST_STEP_DB
    while high - low > _LEAST_STEP_DB:
        if abs(ebn0_db - first) > _RANGE_DB:
            raise ValueError(
                f"The BER does not cross {target_ber:g} within {_RANGE_DB:g} dB of {first:g} dB. "
                "Check the decoder, the channel and the target."
            )
        counts = measure(ebn0_db)
        countable = counts.frame_errors >= min(_PROBE_ERRORS / 4, counts.frames)
        if countable and 1 / _CLOSE_RATIO < counts.ber / target_ber < _CLOSE_RATIO:
            return ebn0_db
        low, high = (ebn0_db, high) if countable and counts.ber > target_ber else (low, ebn0_db)
        ebn0_db = low + step if high == math.inf else max(high - step, (low + high) / 2)
        ebn0_db, step = round(ebn0_db, 3), 1.5 * step
    return low


class _Run(NamedTuple):
    """What stays the same while tuning."""

    key: Key
    decoder: Decoder
    channel: Any
    seconds: float
    should_stop: Callable[[], bool]
    tell: Callable[[str], None]

    def errors(self, params: Params, ebn0_db: float, seconds: float, **limits: Any) -> Counts:
        """On frames of their own. The time runs from the first batch, which may have compiled."""
        ends: list[float] = []

        def is_over() -> bool:
            ends[:] = ends or [time.monotonic() + seconds]
            return time.monotonic() > ends[0] or self.should_stop()

        key = stream_key(self.key, Stream.VALIDATION)
        options = {"channel": self.channel, "should_stop": is_over} | limits
        return simulate(key, self.decoder, params, ebn0_db, **options)

    def fitted(self, ebn0_db: float, frames: int | None) -> Params:
        return fit_on(self.decoder, Drawing(self.key, ebn0_db, self.channel, frames))


def _first_state(
    run: _Run, start: Params, ebn0_db: float | None, target_ber: float | None, frames: int | None
) -> TuningState:
    began, code = time.monotonic(), run.decoder.code
    if target_ber is not None or ebn0_db is None:
        few = max(1, (1 << 20) // code.length)  # enough for a fit that only finds the point

        def measure(snr: float) -> Counts:
            run.tell(f"Looking for the target BER at {snr:g} dB.")
            params = run.fitted(snr, few) if start is None else start
            batch = max(2, (1 << 21) // frame_of(run.decoder).length)
            seconds = _LOCATING * run.seconds / 8
            return run.errors(params, snr, seconds, frame_errors=_PROBE_ERRORS, batch=batch)

        first = round(shannon_limit(code.rate, run.channel) + 1, 1) if ebn0_db is None else ebn0_db
        ebn0_db = _locate(measure, target_ber or DEFAULT_TARGET_BER, first)
    if start is None and not run.decoder.fixed:
        run.tell(f"Fitting the start at {ebn0_db:g} dB.")
    params = jax.device_get(run.fitted(ebn0_db, frames) if start is None else start)
    params = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), params)
    return TuningState(params, params, params, ebn0_db, ebn0_db, 0, time.monotonic() - began)


def _next_state(run: _Run, state: TuningState, progress: float) -> TuningState:
    began, sizes = time.monotonic(), sizes_of(state.mean)
    esn0_db = esn0_from_ebn0(state.search_db, run.decoder.code.rate, run.channel)
    setting = Setting(run.decoder, run.channel, esn0_db)
    key = stream_key(run.key, Stream.TUNING)
    step = search_step(setting, state.params, sizes, key, state.steps)
    require_finite(step, state.steps)
    params = moved(state.params, step.direction, 1 - (1 - _LAST_STEP_SHARE) * progress, sizes)
    miss = math.log(max(step.failed_share / _FAILED_SHARE, 0.1))
    return state._replace(
        params=params,
        mean=jax.tree.map(lambda old, new: old + _AVERAGING * (new - old), state.mean, params),
        search_db=min(state.search_db + _SNR_STEP_DB * miss, state.ebn0_db),
        steps=state.steps + 1,
        seconds=state.seconds + time.monotonic() - began,
    )


def _judged(run: _Run, state: TuningState) -> Tuned:
    seconds = max(run.seconds - state.seconds, (1 - _SEARCHING) * run.seconds / 2) / 3
    run.tell(f"Judging the result of {state.steps} steps, on other frames.")
    before = run.errors(state.start, state.ebn0_db, seconds, frame_errors=_JUDGING_ERRORS)
    # All of the same frames, even after a request to stop.
    patient = run._replace(should_stop=lambda: False)
    after = patient.errors(
        state.mean, state.ebn0_db, math.inf, frames=before.frames, frame_errors=0
    )
    if after.bit_errors < before.bit_errors:
        return Tuned(state.mean, state.ebn0_db, before, after, True, state)
    return Tuned(state.start, state.ebn0_db, before, before, False, state)


def tune(
    key: Key,
    decoder: Decoder,
    ebn0_db: float | None = None,
    *,
    target_ber: float | None = None,
    time_limit: float = DEFAULT_SECONDS,
    channel: ChannelLike = "bpsk",
    start: Params | TuningState = None,
    frames: int | None = None,
    steps: int | None = None,
    on_step: Callable[[TuningState], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
    on_phase: Callable[[str], None] | None = None,
) -> Tuned:
    """Tune all parameters of any decoder together, for its error rate, on every core.

    It never returns a schedule that makes more errors than its start on the frames that judge it.

    Args:
        key: A JAX key or a seed.
        decoder: Any decoder or chain that has parameters.
        ebn0_db: Where to tune. With `target_ber`, where to begin looking for that.
        target_ber: Tune where the start has about this BER, or as near to it as errors can be
            counted. Without `ebn0_db`, the default is 1e-4.
        time_limit: In seconds, for the whole run, with the time of a state that it resumes from.
        channel: A name, a `Channel` or a function; see `make_channel`.
        start: A schedule, or a state to resume from. The default is a fit by GMI, or the
            decoder's fixed coefficients.
        frames: For that fit.
        steps: End the search after this many, and not by the time. The search then repeats exactly.
        on_step: Receives the state after each step.
        should_stop: Asked after each step; the result so far is then judged briefly.
        on_phase: Receives a sentence as each part of the work begins.
    """
    if not (decoder.half_iterations and jax.tree.leaves(decoder.init())):
        raise ValueError(f"The decoder {decoder.settings['decoder']} has no parameters to tune.")
    if target_ber is not None and not 0 < target_ber < 0.5:
        raise ValueError(f"The target BER must lie between 0 and 0.5, but is {target_ber}.")
    if not 0 < time_limit < math.inf:
        raise ValueError(f"The time limit must be a positive number of seconds, not {time_limit}.")
    stops, tell = should_stop or (lambda: False), on_phase or (lambda _: None)
    run = _Run(key, decoder, channel_on(channel, decoder.code), time_limit, stops, tell)
    if start is not None:
        decoder.schedules(start.params if isinstance(start, TuningState) else start)
    state = (
        start
        if isinstance(start, TuningState)
        else _first_state(run, start, ebn0_db, target_ber, frames)
    )
    most = None if steps is None else require_integer("steps", steps, 1)

    def progress() -> float:
        return state.steps / most if most else state.seconds / (_SEARCHING * time_limit)

    tell(f"Searching for a better schedule at {state.ebn0_db:g} dB.")
    while (progress() < 1 or not state.steps) and not run.should_stop():
        state = _next_state(run, state, min(progress(), 1))
        if on_step:
            on_step(state)
    return _judged(run, state)
