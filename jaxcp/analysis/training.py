"""Training post-processing with optax: greedily, and end to end through the scan."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcp.analysis.fitting import choose_solver, fit_stages
from jaxcp.analysis.gmi import information_loss
from jaxcp.analysis.population import HalfIteration
from jaxcp.backend.devices import parallel_map, tuned, workers
from jaxcp.backend.layout import even_block, signs
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import Key, Stream, draw_frames, frame_indices, stream_key
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.decoding.combinators import AnyDecoder
from jaxcp.decoding.iterative import frames_per_block
from jaxcp.decoding.postprocessing import Params

# A frame whose loss is under this many bits is solved, and has nothing more to teach.
_SOLVED_LOSS = 5.0


class TrainingState(NamedTuple):
    """End-to-end training after some steps; it can be resumed from here.

    Attributes:
        params: The schedule.
        optimizer: The state of the optimiser.
        losses: The learning curve, one value a step.
    """

    params: Params
    optimizer: optax.OptState
    losses: list[float]


def train_greedy(
    key: Key,
    decoder: AnyDecoder,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    frames: int | None = None,
    steps: int = 200,
    learning_rate: float = 0.03,
    solved_weight: float = 0.1,
    on_step: Callable[[HalfIteration], None] | None = None,
) -> Params:
    """Maximise each half iteration's GMI in turn, by `steps` steps of Adam from the one before.

    Frames without a wrong bit count only with `solved_weight`, so late half iterations learn from
    the frames that are still wrong. At 1 this is `fit_gmi`, which explains the other arguments.
    """
    if not 0 <= solved_weight <= 1:
        raise ValueError(f"solved_weight must be from 0 to 1, but is {solved_weight}.")
    solver = partial(
        choose_solver, steps=steps, learning_rate=learning_rate, solved_weight=solved_weight
    )
    return fit_stages(key, decoder, ebn0_db, channel, frames, "optax", solver, on_step)


def _optimizer(learning_rate: float, steps: int) -> optax.GradientTransformation:
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 10, max(steps, 2))
    return optax.adam(schedule, b2=0.99)


def initial_state(params: Params) -> TrainingState:
    """The state before the first step."""
    return TrainingState(params, _optimizer(1, 1).init(params), [])


@tuned(0, 1)
def _gradient(
    decoder: AnyDecoder,
    channel: Channel,
    params: Params,
    key: Array,
    esn0_db: Array,
    indices: Array,
) -> tuple[Array, Params]:
    sent, llr = draw_frames(decoder.code, channel, key, esn0_db, indices)

    def loss(params: Params) -> Array:
        history = decoder.decode(params, llr, diagnostics=True).diagnostics
        assert history is not None
        margins = history.llr[:, decoder.half_iterations // 2 :] * signs(sent == 1)[:, None]
        return jnp.log1p(information_loss(margins).sum((2, 3)) / _SOLVED_LOSS).mean()

    value, gradient = jax.value_and_grad(loss)(params)
    # Twenty half iterations can blow up one frame's gradient; no block may outvote the others.
    return value, optax.clip_by_global_norm(1.0).update(gradient, optax.EmptyState())[0]


def train_end_to_end(
    key: Key,
    decoder: AnyDecoder,
    start: Params | TrainingState,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    steps: int = 200,
    frames: int | None = None,
    learning_rate: float = 0.002,
    on_step: Callable[[TrainingState], None] | None = None,
) -> Params:
    """Improve all half iterations together, by gradients through the whole decoder.

    The loss is the logarithm of each frame's information loss, over the second half of the half
    iterations. It is flat for solved frames, so the frames that are still wrong do the teaching.
    Each half iteration is run again in the backward pass, so only its input is stored.

    Args:
        key: A JAX key or a seed.
        decoder: The decoder.
        start: A schedule, as from `train_greedy`, or a state to resume from.
        ebn0_db: Where to train; choose a point at which some frames still fail.
        channel: A name, a `Channel` or a function; see `make_channel`.
        steps: Steps of Adam in all, each on new frames.
        frames: Frames in a step. The default is 2^18 bits' worth.
        learning_rate: The peak of a cosine schedule.
        on_step: Receives the state after each step.
    """
    model, code = make_channel(channel), decoder.code
    esn0_db = np.float32(esn0_from_ebn0(ebn0_db, code.rate, model))
    state = start if isinstance(start, TrainingState) else initial_state(start)
    if not (decoder.half_iterations and jax.tree.leaves(state.params)):
        raise ValueError("This decoder has no parameters to train.")
    count = require_integer(
        "frames", max(1, (1 << 18) // code.length) if frames is None else frames, 1
    )
    width = even_block(count, frames_per_block(code))
    needed = len(workers()) * width * code.length * (400 + 24 * decoder.half_iterations)
    require_memory(needed, "This training", "Use fewer frames, half iterations or cores.")
    optimizer = _optimizer(learning_rate, require_integer("steps", steps, 0))
    own_key = stream_key(key, Stream.TRAINING)

    @jax.jit
    def update(params: Params, memory: optax.OptState, gradients: list[Params]) -> tuple:
        mean = jax.tree.map(lambda *each: jnp.nan_to_num(jnp.stack(each)).mean(0), *gradients)
        updates, memory = optimizer.update(mean, memory)
        return optax.apply_updates(params, updates), memory

    for index in range(len(state.losses), steps):
        blocks = [frame_indices((index << 32) + first, width) for first in range(0, count, width)]
        at_params = partial(
            _gradient, decoder, model, jax.device_get(state.params), own_key, esn0_db
        )
        losses, gradients = zip(*jax.device_get(parallel_map(at_params, blocks)), strict=True)
        params, memory = update(state.params, state.optimizer, list(gradients))
        state = TrainingState(params, memory, [*state.losses, float(np.mean(losses))])
        if on_step:
            on_step(state)
    return state.params
