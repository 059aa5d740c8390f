"""Whether a codeword explains what was received. Only then is its frame valid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled
from jaxcp.llrs import LLR_LIMIT

# A frame's own scale is the one that suits it best: 1, or one that gives such a quartile of |LLR|.
_QUARTILES = 0.5, 1.0, 2.0, 4.0, 8.0
_SAMPLED = 32  # values of a frame, for its quartile
_MOST_BELIEVED = 6.0  # so that one spike proves nothing
# The nats by which a frame's two worst lines look unrelated to what was received. Right frames of
# (8,4)² and (16,11)² get there less than once in 2,000 times, and longer codes less often.
_REPLACED = 10.0
_MOST_DILUTED = 3.0  # replaced lines lower a frame's own scale, by about this factor at most
_LARGEST_SIZE = 64.0


def _surprise(margin: Array) -> Array:
    return jnp.log(1 + jnp.exp(-jnp.clip(margin, -_MOST_BELIEVED, 30)))


@compiled(0)
def support(rate: float, received: Array, decided: Array) -> Array:
    """Weigh "this codeword was sent" against "the bits are random", for each frame, in nats.

    The LLRs are `[frames, rows, columns]`. The result is -inf where a line was not corrected but
    replaced. That is how a frame decodes if it has slipped, or if some of its bits are inverted.
    """
    margin = jnp.clip(jnp.where(decided < 0, -received, received), -LLR_LIMIT, LLR_LIMIT)
    flat = margin.reshape(len(margin), -1)
    sampled = jnp.abs(flat[:, np.random.RandomState(0).permutation(flat.shape[1])[:_SAMPLED]])
    quartile = jnp.sort(jnp.where(sampled > 0, sampled, LLR_LIMIT))[:, sampled.shape[1] // 4]
    scales = jnp.stack([jnp.ones_like(quartile), *(each / quartile for each in _QUARTILES)])
    surprises = jax.lax.map(lambda scale: _surprise(scale[:, None] * flat).sum(1), scales)
    best = jnp.take_along_axis(scales, surprises.argmin(0)[None], 0)[0]
    # Hard decisions have no scale but their own.
    is_soft = jnp.ptp(sampled, axis=1) > 0
    scale = jnp.where(is_soft, jnp.clip(1, best, _MOST_DILUTED * best), best)
    unrelated = _surprise(scale[:, None, None] * margin) - math.log(2)
    lines = jnp.maximum(jnp.hstack([unrelated.sum(1), unrelated.sum(2)]), 0)
    replaced = jax.lax.top_k(lines, 2)[0].sum(1) > _REPLACED
    return jnp.where(
        replaced, -jnp.inf, (1 - rate) * flat.shape[1] * math.log(2) - surprises.min(0)
    )


class Habit(NamedTuple):
    """What a recording's frames are like. It tells a frame of zeros from a frame with no signal.

    Any input that keeps to one side of zero decodes to a constant word, so the code says nothing.
    """

    width: int  # bits in a symbol
    level: float  # the mean |LLR|, or NaN if every frame is constant
    noise: float  # the mean change of |LLR| from one symbol to the next, over the level

    @staticmethod
    def _measure(llr: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.abs(llr).clip(1e-9, _LARGEST_SIZE)
        return sizes.mean(1), np.abs(sizes[:, width:] - sizes[:, :-width]).mean(1) / sizes.mean(1)

    @staticmethod
    def of(llr: np.ndarray, width: int) -> "Habit":
        """Measure `[frames, bits]` LLRs, by the frames that hold both bits if there are any."""
        varied = (llr[:, width:] * np.sign(llr[:, :-width]) < 0).mean(1) > 1 / 3
        level, noise = Habit._measure(llr[varied] if varied.any() else llr, width)
        return Habit(width, np.median(level) if varied.any() else math.nan, np.median(noise))

    def is_constant(self, decided: np.ndarray) -> np.ndarray:
        """Tell for `[frames, bits]` LLRs whether all symbols of a frame are the same."""
        return ((decided[:, self.width :] < 0) == (decided[:, : -self.width] < 0)).all(1)

    def is_broken(self, llr: np.ndarray) -> np.ndarray:
        """Tell which frames have another level than the rest, or lack their noise."""
        level, noise = self._measure(llr, self.width)
        return (np.abs(np.log(level / self.level)) > math.log(1.8)) | (noise < 0.4 * self.noise)
