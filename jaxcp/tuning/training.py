"""`train_end_to_end`: improve a given schedule at one Eb/N0, by Adam's moves."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.channels.frames import Key, Purpose, channel_on
from jaxcp.channels.models import Channel, ChannelLike
from jaxcp.checks import require_integer
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of
from jaxcp.fitting.fit import fit_on, require_parameters, train_greedy
from jaxcp.fitting.gradient_solver import adam
from jaxcp.fitting.population import HalfIteration
from jaxcp.fitting.supplies import Drawing
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.counts import Counts
from jaxcp.tuning.backpropagation import autodiff_slope
from jaxcp.tuning.improving import Run, Slope, TuningState, improve
from jaxcp.tuning.search import smoothed_slope

# For each gradient: the function that finds it, and the peak of the learning rate.
GRADIENTS = {"smoothed": (smoothed_slope, 0.02), "autodiff": (autodiff_slope, 0.002)}
_JUDGING_BITS_A_STEP, _LEAST_JUDGING_STEPS = 1 << 19, 8


class TrainingState(NamedTuple):
    """End-to-end training after some steps; it can be resumed from here.

    Attributes:
        params: The schedule.
        optimizer: The state of the optimiser, and the schedule that it began with.
        losses: The learning curve, one value a step.
    """

    params: Params
    optimizer: Any
    losses: list[float]


def initial_state(params: Params) -> TrainingState:
    """Give the state before the first step."""
    return TrainingState(params, (adam(1, 1).init(params), params), [])


def greedy_start(
    key: Key, decoder: Decoder, ebn0_db: float, channel: Channel, frames: int | None, steps: int
) -> tuple[Params, list[float]]:
    """Give a schedule to train from, and the GMI of each of its half iterations."""
    rows: list[HalfIteration] = []
    if decoder.fixed:  # such coefficients were chosen together, so they are the better start
        drawing = Drawing(key, ebn0_db, channel_on(channel, decoder.code), frames)
        params = fit_on(decoder, drawing, on_step=rows.append)
    else:
        params = train_greedy(
            key, decoder, ebn0_db, channel=channel, frames=frames, steps=steps, on_step=rows.append
        )
    return params, [row.gmi for row in rows]


def require_gradient(name: str) -> None:
    """Explain why this is no name of a gradient, if so."""
    if name not in GRADIENTS:
        raise ValueError(f"Unknown gradient {name!r}. Use {' or '.join(GRADIENTS)}.")


def train_end_to_end(
    key: Key,
    decoder: Decoder,
    start: Params | TrainingState,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    steps: int = 200,
    frames: int | None = None,
    learning_rate: float | None = None,
    on_step: Callable[[TrainingState], None] | None = None,
    gradient: str = "smoothed",
    on_verdict: Callable[[Counts, Counts], None] | None = None,
) -> Params:
    """Improve all half iterations together, by Adam on the gradient of the whole decoder.

    The start and the result are then counted on the same other frames. If the result makes no
    fewer errors there, it warns and returns the start. A gradient that is not finite is an error.

    Args:
        key: A JAX key or a seed. With the options, it fixes the steps on every device.
        decoder: The decoder.
        start: A schedule, as from `train_greedy`, or a state to resume from.
        ebn0_db: Where to train; choose a point at which some frames still fail.
        channel: A name, a `Channel` or a function; see `make_channel`.
        steps: Steps of Adam in all, each on new frames.
        frames: Frames in a step. The default is 2^21 bits' worth, or 2^18 for `"autodiff"`.
        learning_rate: The peak of a cosine schedule. The default is 0.02 of each parameter's
            size, or an absolute 0.002 for `"autodiff"`.
        on_step: Receives the state after each step.
        gradient: `"smoothed"` sees lists and hard decisions change, and lowers the wrong bits.
            `"autodiff"` holds the lists fixed, and so misses most of the slope of early half
            iterations; it lowers the information loss of the later ones.
        on_verdict: Receives the errors of the start, and those of the schedule that is returned.
    """
    import optax

    require_gradient(gradient)
    require_parameters(decoder)
    training = start if isinstance(start, TrainingState) else initial_state(start)
    steps, first = require_integer("steps", steps, 0), training.optimizer[1]
    find_slope, usual_rate = GRADIENTS[gradient]
    optimizer = adam(usual_rate if learning_rate is None else learning_rate, steps)
    judging_bits = _JUDGING_BITS_A_STEP * max(steps, _LEAST_JUDGING_STEPS)
    run = Run(
        key,
        Purpose.TRAINING,
        decoder,
        channel_on(channel, decoder.code),
        steps,
        step_frames=None if frames is None else require_integer("frames", frames, 1),
        judging_frames=-(-judging_bits // frame_of(decoder).length),
    )

    @jax.jit
    def update(params: Params, memory: Any, downhill: Params, units: Params) -> tuple[Params, Any]:
        updates, memory = optimizer.update(jax.tree.map(jnp.negative, downhill), memory)
        return optax.apply_updates(params, jax.tree.map(jnp.multiply, updates, units)), memory

    def move(state: TuningState, slope: Slope) -> TuningState:
        nonlocal training
        downhill = jax.tree.map(np.float32, slope.downhill)
        params, memory = update(state.params, training.optimizer[0], downhill, slope.units)
        training = TrainingState(params, (memory, first), [*training.losses, slope.loss])
        if on_step:
            on_step(training)
        return state._replace(params=params, mean=params)  # Adam does its own averaging

    latest, taken = training.params, len(training.losses)
    state = TuningState(first, latest, latest, ebn0_db, ebn0_db, taken)
    result = improve(run, state, find_slope, move)
    if steps and not result.improved:
        warnings.warn(
            f"Training found nothing better, so the start is kept: on {result.before.frames} other "
            f"frames its BER is {result.before.ber:.2e}. Train for more steps, or where more "
            "frames fail.",
            stacklevel=2,
        )
    if on_verdict:
        on_verdict(result.before, result.after)
    return result.params
