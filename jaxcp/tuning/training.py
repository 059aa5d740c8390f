"""Training a whole schedule with optax, and judging the result on frames that it never saw."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp.channels.frames import Key, Stream, channel_on, stream_key
from jaxcp.channels.models import ChannelLike
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of
from jaxcp.fitting.gradient_solver import adam
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.counts import Counts
from jaxcp.simulation.monte_carlo import simulate
from jaxcp.tuning.backpropagation import autodiff_step
from jaxcp.tuning.search import Setting, require_finite, search_step, sizes_of

# For each gradient: the function that takes a step, and the peak of the learning rate.
GRADIENTS = {"smoothed": (search_step, 0.02), "autodiff": (autodiff_step, 0.002)}
_JUDGING_ERRORS = 1000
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
    """The state before the first step."""
    return TrainingState(params, (adam(1, 1).init(params), params), [])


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
    state = start if isinstance(start, TrainingState) else initial_state(start)
    if not (decoder.half_iterations and jax.tree.leaves(state.params)):
        raise ValueError("This decoder has no parameters to train.")
    decoder.schedules(state.params)
    model, first = channel_on(channel, decoder.code), state.optimizer[1]
    count = None if frames is None else require_integer("frames", frames, 1)
    setting = Setting(decoder, model, esn0_from_ebn0(ebn0_db, decoder.code.rate, model), count)
    take_step, usual_rate = GRADIENTS[gradient]
    rate = usual_rate if learning_rate is None else learning_rate
    optimizer = adam(rate, require_integer("steps", steps, 0))
    sizes = sizes_of(first) if gradient == "smoothed" else jax.tree.map(np.ones_like, first)

    @jax.jit
    def update(params: Params, memory: Any, downhill: Params) -> tuple[Params, Any]:
        updates, memory = optimizer.update(jax.tree.map(jnp.negative, downhill), memory)
        return optax.apply_updates(params, jax.tree.map(jnp.multiply, updates, sizes)), memory

    own_key = stream_key(key, Stream.TRAINING)
    for number in range(len(state.losses), steps):
        step = take_step(setting, jax.device_get(state.params), sizes, own_key, number)
        require_finite(step, number)
        downhill = jax.tree.map(np.float32, step.direction)
        params, memory = update(state.params, state.optimizer[0], downhill)
        state = TrainingState(params, (memory, first), [*state.losses, step.loss])
        if on_step:
            on_step(state)

    def errors(params: Params, **limits: Any) -> Counts:
        other_key = stream_key(key, Stream.VALIDATION)
        return simulate(other_key, decoder, params, ebn0_db, channel=model, **limits)

    bits = _JUDGING_BITS_A_STEP * max(steps, _LEAST_JUDGING_STEPS)
    before = errors(
        first, frames=-(-bits // frame_of(decoder).length), frame_errors=_JUDGING_ERRORS
    )
    after = errors(state.params, frames=before.frames, frame_errors=0)
    improved = after.bit_errors < before.bit_errors
    if steps and not improved:
        warnings.warn(
            f"Training found nothing better, so the start is kept: on {before.frames} other frames "
            f"its BER is {before.ber:.2e}, and that of the last step {after.ber:.2e}. Train for "
            "more steps, or where more frames fail.",
            stacklevel=2,
        )
    if on_verdict:
        on_verdict(before, after if improved else before)
    return state.params if improved else first
