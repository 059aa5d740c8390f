"""Training post-processing with optax: greedily, and end to end through the scan."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.blocks import block_elements, even_block
from jaxcp.backend.devices import parallel_map, tuned, workers
from jaxcp.backend.memory import require_memory
from jaxcp.backend.primitives import signs
from jaxcp.channels.frames import (
    Key,
    Stream,
    frame_indices,
    frame_keys,
    stream_key,
    transmit_frames,
)
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.frames import Segment, counted_part
from jaxcp.decoding.chain import AnyDecoder, frame_of, schedules_of
from jaxcp.fitting.fit import fit_on
from jaxcp.fitting.gmi import information_loss
from jaxcp.fitting.gradient_solver import adam
from jaxcp.fitting.population import HalfIteration
from jaxcp.fitting.smoothing import smoothed
from jaxcp.fitting.supplies import Drawing
from jaxcp.postprocessing.base import Params

_COUNTED_SHARE = 0.5  # of a stream to train on; the backward pass holds all its windows
# A frame whose loss is under this many bits is solved, and has nothing more to teach.
_SOLVED_LOSS = 5.0
_MOST_PAIRS = 4  # of perturbations in a block of frames
GRADIENTS = ("autodiff", "smoothed")


class TrainingState(NamedTuple):
    """End-to-end training after some steps; it can be resumed from here.

    Attributes:
        params: The schedule.
        optimizer: The state of the optimiser.
        losses: The learning curve, one value a step.
    """

    params: Params
    optimizer: Any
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
    descent = {"steps": require_integer("steps", steps, 2), "learning_rate": float(learning_rate)}
    if not jax.tree.leaves(decoder.init()):
        raise ValueError("This decoder has no parameters to train.")
    supply = Drawing(key, ebn0_db, make_channel(channel), frames)
    return fit_on(decoder, supply, "optax", on_step, None, **descent, solved_weight=solved_weight)


def initial_state(params: Params) -> TrainingState:
    """The state before the first step."""
    return TrainingState(params, adam(1, 1).init(params), [])


@tuned(0, 1, 2)
def _gradient(
    decoder: AnyDecoder,
    channel: Channel,
    smooth: bool,
    params: Params,
    key: Array,
    esn0_db: Array,
    indices: Array,
) -> tuple[Array, Params]:
    import optax

    frame = frame_of(decoder, _COUNTED_SHARE)
    sent, llr = transmit_frames(frame, channel, key, esn0_db, indices)
    first = 0 if isinstance(frame, Segment) else decoder.half_iterations // 2

    def loss(params: Params, sent: Array, llr: Array) -> Array:
        history = decoder.decode(params, llr, diagnostics=True, sent=sent).diagnostics
        assert history is not None
        margins, _ = counted_part(frame, history.llr[:, first:] * signs(sent == 1)[:, None])
        return jnp.log1p(information_loss(margins).sum((2, 3)) / _SOLVED_LOSS).mean()

    if smooth:
        pairs = math.gcd(len(indices), _MOST_PAIRS)
        own_key = frame_keys(jax.random.fold_in(key, 0), indices[:1])[0, 0]
        objective = smoothed(loss, pairs=pairs, split=True)
        value, gradient = jax.value_and_grad(objective)(params, own_key, sent, llr)
    else:
        value, gradient = jax.value_and_grad(loss)(params, sent, llr)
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
    gradient: str = "autodiff",
) -> Params:
    """Improve all half iterations together, by gradients through the whole decoder.

    The loss is the logarithm of each frame's information loss, over the second half of the half
    iterations; on a coupled code, that of each stage's output in the middle of a stream.
    It is flat for solved frames, so the frames that are still wrong do the teaching.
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
        gradient: `"smoothed"` sees the Chase list change, as `smoothed` does, and suits a few
            parameters. `"autodiff"` holds the list fixed, and is less noisy for a network.
    """
    import optax

    if gradient not in GRADIENTS:
        raise ValueError(f"Unknown gradient {gradient!r}. Use {' or '.join(GRADIENTS)}.")
    model = make_channel(channel)
    code = frame_of(decoder, _COUNTED_SHARE)
    esn0_db = np.float32(esn0_from_ebn0(ebn0_db, decoder.code.rate, model))
    state = start if isinstance(start, TrainingState) else initial_state(start)
    if not (decoder.half_iterations and jax.tree.leaves(state.params)):
        raise ValueError("This decoder has no parameters to train.")
    schedules_of(decoder, state.params)
    count = require_integer(
        "frames", max(1, (1 << 18) // code.length) if frames is None else frames, 1
    )
    width = even_block(count, block_elements() // code.length)
    needed = width * code.length * (400 + 24 * decoder.half_iterations)
    remedy = "Use fewer frames, half iterations or cores."
    require_memory(needed, "This training", remedy, workers=len(workers()))
    optimizer = adam(learning_rate, require_integer("steps", steps, 0))
    own_key = stream_key(key, Stream.TRAINING)

    @jax.jit
    def update(params: Params, memory: Any, gradients: list[Params]) -> tuple:
        mean = jax.tree.map(lambda *each: jnp.nan_to_num(jnp.stack(each)).mean(0), *gradients)
        updates, memory = optimizer.update(mean, memory)
        return optax.apply_updates(params, updates), memory

    for index in range(len(state.losses), steps):
        blocks = [frame_indices((index << 32) + first, width) for first in range(0, count, width)]
        at_params = partial(
            _gradient,
            decoder,
            model,
            gradient == "smoothed",
            jax.device_get(state.params),
            own_key,
            esn0_db,
        )
        losses, gradients = zip(*jax.device_get(parallel_map(at_params, blocks)), strict=True)
        if np.isnan(losses).any():
            raise ValueError(
                "The loss is NaN, from the channel or the post-processing. Both must give numbers."
            )
        params, memory = update(state.params, state.optimizer, list(gradients))
        state = TrainingState(params, memory, [*state.losses, float(np.mean(losses))])
        if on_step:
            on_step(state)
    return state.params
