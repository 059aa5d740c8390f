"""Maximising the GMI of one half iteration over any differentiable post-processing, by optax."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcp.analysis.gmi import information_loss
from jaxcp.analysis.population import Observed, objective_base
from jaxcp.backend.devices import parallel_map, tuned
from jaxcp.decoding.iterative import Decoder
from jaxcp.decoding.postprocessing import Params
from jaxcp.decoding.step import post_process

# Moving a parameter by 1 costs this many bits of total loss. It is nothing beside real evidence,
# and holds a parameter that has none, whose optimum may lie at infinity.
_ANCHOR = 5.0
_LEAST_WRONG_BITS = 50  # with fewer, the last parameters are kept
# Each step looks at about this many bits, in whole frames.
_STEP_BITS = 1 << 15


def _margin(decoder: Decoder, params: Params, block: Observed) -> Array:
    llr = post_process(decoder.post, params, block.soft) + objective_base(decoder, block.soft)
    return block.sent.astype(jnp.float32) * llr


def _frame_losses(decoder: Decoder, params: Params, block: Observed) -> Array:
    losses = information_loss(_margin(decoder, params, block))
    return jnp.where(block.sent != 0, losses, 0).sum((0, 2))


@tuned(0)
def _survey(decoder: Decoder, params: Params, observed: Observed) -> tuple[Array, Array]:
    """Each frame's loss and its number of wrong bits."""

    def block(each: Observed) -> tuple[Array, Array]:
        wrong = _margin(decoder, params, each) < 0
        return _frame_losses(decoder, params, each), wrong.sum((0, 2))

    return lax.map(block, observed)


@tuned(0, 1)
def _descend(
    decoder: Decoder,
    learning_rate: float,
    start: Params,
    frames: Observed,
    picks: Array,
    weights: Array,
    anchor: Array,
) -> Params:
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, len(picks) // 10, len(picks))
    optimizer = optax.adam(schedule, b2=0.99)

    def loss(params: Params, picked: Array, weight: Array) -> Array:
        block = jax.tree.map(lambda x: x[picked].swapaxes(0, 1), frames)
        moved = optax.tree.norm(optax.tree.sub(params, start), squared=True)
        return (weight * _frame_losses(decoder, params, block)).mean() + anchor * moved

    def update(state: tuple[Params, optax.OptState], batch: tuple[Array, Array]) -> tuple:
        params, memory = state
        updates, memory = optimizer.update(jax.grad(loss)(params, *batch), memory)
        return (optax.apply_updates(params, updates), memory), None

    return lax.scan(update, (start, optimizer.init(start)), (picks, weights))[0][0]


def solve_by_gradient(
    decoder: Decoder,
    observed: list[Observed],
    previous: Params,
    *,
    steps: int,
    learning_rate: float,
    solved_weight: float = 1.0,
) -> Params:
    """Adam from `previous`, on frames drawn in proportion to their loss.

    Frames without a wrong bit count with `solved_weight`; at 1, the objective is the GMI.
    """
    surveys = parallel_map(partial(_survey, decoder, previous), observed)
    losses, wrong = (np.concatenate(part).ravel() for part in zip(*surveys, strict=True))
    if wrong.sum() < _LEAST_WRONG_BITS or not jax.tree.leaves(previous):
        return previous
    importance = np.where(wrong > 0, 1.0, solved_weight)
    share = importance * (losses + 0.05 * losses.mean())
    share /= share.sum()
    shape = (steps, max(1, _STEP_BITS // decoder.code.length))
    picks = np.random.RandomState(0).choice(len(share), shape, p=share).astype(np.int32)
    scale = importance @ losses  # makes the objective about 1, however few errors are left
    weights = (importance[picks] / share[picks] / scale).astype(np.float32)

    def join(*chunks: Array) -> np.ndarray:
        by_frame = [np.asarray(chunk).swapaxes(1, 2) for chunk in chunks]
        return np.concatenate(by_frame).reshape(len(share), *by_frame[0].shape[2:])

    frames = jax.tree.map(join, *observed)
    anchor = np.float32(_ANCHOR / scale)
    return _descend(decoder, learning_rate, previous, frames, picks, weights, anchor)
