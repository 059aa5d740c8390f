"""The gradient by `jax.grad` through the whole decoder, which holds the Chase lists fixed.

Each half iteration is run again in the backward pass, so only its input is stored.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled, parallel_map, workers
from jaxcp.backend.memory import require_memory
from jaxcp.backend.primitives import signs
from jaxcp.channels.frames import frame_indices, transmit_frames
from jaxcp.channels.models import Channel
from jaxcp.codes.frames import Segment, counted_part
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of
from jaxcp.fitting.gmi import information_loss
from jaxcp.postprocessing.base import Params
from jaxcp.tuning.improving import Run, Slope, TuningState

_COUNTED_SHARE = 0.5  # of a stream to train on; the backward pass holds all its windows
# A frame whose loss is under this many bits is solved, and has nothing more to teach.
_SOLVED_LOSS = 5.0
_BITS_A_STEP = 1 << 18
_BITS_A_GROUP = 1 << 16  # of the frames whose gradient is clipped together, on every device


@compiled(0, 1)
def _gradient(
    decoder: Decoder,
    channel: Channel,
    params: Params,
    key: Array,
    esn0_db: Array,
    indices: Array,
) -> tuple[Array, Params]:
    """Give the loss of a group of frames, and its clipped gradient."""
    import optax

    frame = frame_of(decoder, _COUNTED_SHARE)
    sent, llr = transmit_frames(frame, channel, key, esn0_db, indices)
    first = 0 if isinstance(frame, Segment) else decoder.half_iterations // 2

    def loss(params: Params) -> Array:
        history = decoder.decode(params, llr, diagnostics=True, sent=sent).diagnostics
        assert history is not None
        margins, _ = counted_part(frame, history.llr[:, first:] * signs(sent == 1)[:, None])
        losses = information_loss(margins).sum((2, 3)) / _SOLVED_LOSS
        return jnp.log1p(losses).mean()

    value, gradient = jax.value_and_grad(loss)(params)
    # Twenty half iterations can blow up one frame's gradient; no group may outvote the others.
    return value, optax.clip_by_global_norm(1.0).update(gradient, optax.EmptyState())[0]


def autodiff_slope(run: Run, state: TuningState) -> Slope:
    """Differentiate the logarithm of each frame's information loss, over the second half of the
    half iterations, or over each stage's output in the middle of a stream."""
    decoder = run.decoder
    length = frame_of(decoder, _COUNTED_SHARE).length
    frames = run.step_frames or max(1, _BITS_A_STEP // length)
    groups = min(frames, -(-frames * length // _BITS_A_GROUP))
    width = -(-frames // groups)
    needed = width * length * (400 + 24 * decoder.half_iterations)
    require_memory(
        needed, "This training", "Use fewer iterations or cores.", workers=len(workers())
    )
    of_group = partial(_gradient, decoder, run.channel, state.params, *run.source(state))
    indices = [frame_indices((state.steps << 32) + at, width) for at in range(0, frames, width)]
    each = jax.device_get(parallel_map(of_group, indices))
    loss, gradient = jax.tree.map(lambda *values: np.mean(values, 0), *each)
    downhill, units = jax.tree.map(np.negative, gradient), jax.tree.map(np.ones_like, gradient)
    return Slope(downhill, units, float(loss))
