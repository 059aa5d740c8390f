"""Maximising the GMI of one half iteration over any differentiable post-processing, by optax."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.blocks import entry
from jaxcp.backend.reductions import sum_first
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import Observed, keeping_nan
from jaxcp.fitting.gmi import information_loss
from jaxcp.fitting.population import greedy_messages, objective_base
from jaxcp.postprocessing.base import Params

# Moving a parameter by 1 costs this many bits of total loss. It is nothing beside real evidence,
# and holds a parameter that has none, whose optimum may lie at infinity.
_ANCHOR = 5.0
_LEAST_WRONG_BITS = 50  # with fewer, the last parameters are kept
# Each step looks at about this many bits, in whole frames.
_STEP_BITS = 1 << 15


def adam(learning_rate: float, steps: int) -> Any:
    """Adam, with a warm-up and a cosine decay."""
    import optax

    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 10, max(steps, 2))
    return optax.adam(schedule, b2=0.99)


def _frame_losses(stage: MessagePassing, params: Params, block: Observed) -> tuple[Array, Array]:
    """Each frame's loss and its number of wrong bits."""
    v = greedy_messages(stage, params, block)
    llr = keeping_nan(v + objective_base(stage, block.soft), block.soft.l_in)
    margin = block.sent.astype(jnp.float32) * llr
    losses = jnp.where(block.sent != 0, information_loss(margin), 0)
    return sum_first(losses).sum(1), sum_first((margin < 0).astype(jnp.float32)).sum(1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class GradientSolver:
    """Adam from the previous θ, on frames drawn in proportion to their loss.

    Frames without a wrong bit count with `solved_weight`; at 1, the objective is the GMI.
    """

    steps: int = 200
    learning_rate: float = 0.03
    solved_weight: float = 1.0
    solves: ClassVar[bool] = True

    def choose(
        self, stage: MessagePassing, row: Array, previous: Params, observed: Observed
    ) -> Params:
        import optax

        observed = lax.stop_gradient(observed)
        _, length, frames, words = observed.soft.w.shape
        surveys = lax.map(lambda block: _frame_losses(stage, previous, block), observed)
        losses, wrong = (each.ravel() for each in surveys)
        importance = jnp.where(wrong > 0, 1.0, jnp.float32(self.solved_weight))
        share = importance * (losses + 0.05 * losses.mean())
        share /= share.sum()
        shape = (self.steps, max(1, _STEP_BITS // (length * words)))
        levels = jax.random.uniform(jax.random.key(0), shape, jnp.float32)
        picks = jnp.minimum(jnp.searchsorted(share.cumsum(), levels), len(share) - 1)
        scale = importance @ losses  # makes the objective about 1, however few errors are left
        weights = jnp.where(share[picks] > 0, importance[picks] / share[picks] / scale, 0)
        optimizer = adam(self.learning_rate, self.steps)

        def frame(index: Array) -> Observed:
            own = entry(observed, index // frames)
            return jax.tree.map(lambda x: x[:, index % frames % x.shape[1]], own)

        def loss(params: Params, picked: Array, weight: Array) -> Array:
            block = jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(frame, picked))
            moved = optax.tree.norm(optax.tree.sub(params, previous), squared=True)
            return (
                weight * _frame_losses(stage, params, block)[0]
            ).mean() + _ANCHOR / scale * moved

        def update(state: tuple[Params, Any], batch: tuple[Array, Array]) -> tuple[Any, None]:
            updates, memory = optimizer.update(jax.grad(loss)(state[0], *batch), state[1])
            return (optax.apply_updates(state[0], updates), memory), None

        def descend() -> Params:
            return lax.scan(update, (previous, optimizer.init(previous)), (picks, weights))[0][0]

        found = lax.cond(wrong.sum() >= _LEAST_WRONG_BITS, descend, lambda: previous)
        return jax.tree.map(lambda x: keeping_nan(x, scale), found)
