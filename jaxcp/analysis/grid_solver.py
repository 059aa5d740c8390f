"""Maximising the GMI over (gamma, delta): a coarse grid, refined by Halley's method.

The objective is concave, and separates into two *classes*: the bits with an alternative, and
those without. It is a log-likelihood, so its curvature tells how well the data fix a scale.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.analysis.gmi import information_loss
from jaxcp.analysis.population import Observed, block_sum, objective_base, total
from jaxcp.backend.devices import tuned
from jaxcp.backend.layout import stored
from jaxcp.decoding.iterative import Decoder
from jaxcp.decoding.postprocessing import Params

MAX_SCALE = 16.0
# Without errors the GMI grows for ever with the scale, and with few it is mostly noise. Past this
# uncertainty the last scale is kept, since it will meet the frames that are still wrong.
_MOST_UNCERTAINTY = 0.07
# Kept for good, though, a small v could never outvote a channel value that is far wrong, and
# single wrong bits would form a floor. So once all is solved, the mean |v| climbs gently.
_RISE = 0.5
_DECISIVE = 8.0
# While errors abound, a quarter of each word gives this uncertainty or less.
_AMPLE = 0.01

_GRID = np.geomspace(0.02, MAX_SCALE, 32, dtype=np.float32)
_GRID_SAMPLES = 1 << 13
_MAX_STEPS = 30


def _margins(decoder: Decoder, share: int, block: Observed) -> tuple[Array, Array, Array]:
    """`w` and its base as they would be for bit 0, in the first 1/`share` of each word."""
    soft, sent = jax.tree.map(lambda x: x[: max(1, len(x) // share)], block)
    sent = sent.astype(jnp.float32)
    return sent * soft.w, sent * objective_base(decoder, soft), soft.has_alternative


def _by_class(values: Array, has_alternative: Array) -> Array:
    members = has_alternative, ~has_alternative
    return jnp.stack([block_sum(jnp.where(member, values, 0)) for member in members])


@tuned(0)
def _best_on_grid(decoder: Decoder, observed: Observed) -> Array:
    """The best grid value for each class, on a sample of the first block."""
    first = _margins(decoder, 1, jax.tree.map(lambda x: x[0], observed))
    w, base, has_alternative = (x.ravel()[:: x.size // _GRID_SAMPLES | 1] for x in first)
    losses = jax.vmap(lambda s: _by_class(information_loss(base + s * w), has_alternative))(_GRID)
    return jnp.asarray(_GRID)[losses.argmin(0)]


@tuned(0)
def _sizes(decoder: Decoder, observed: Observed) -> Array:
    """For each class: the sum of |w|, and how many are not 0."""

    def block(observed: Observed) -> Array:
        w, _, has_alternative = _margins(decoder, 4, observed)
        return jnp.stack([_by_class(x, has_alternative) for x in (abs(w), jnp.sign(abs(w)))])

    return lax.map(block, observed)


@tuned(0, 1)
def _derivatives(decoder: Decoder, share: int, scales: Array, observed: Observed) -> Array:
    """For each class: the objective's slope, its curvature, and how fast that falls."""

    def block(observed: Observed) -> Array:
        w, base, has_alternative = _margins(decoder, share, observed)
        w, has_alternative = stored(w), stored(has_alternative)
        margin = base + jnp.where(has_alternative, scales[0], scales[1]) * w
        slope = stored(w / (1 + jnp.exp(jnp.minimum(margin, 80))))
        curvature = slope * (w - slope)
        terms = slope, curvature, curvature * (w - 2 * slope)
        return jnp.stack([_by_class(term, has_alternative) for term in terms])

    return lax.map(block, observed)


def _within(uncertainty: float, scales: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Whether the standard error is that small; above a scale of 1, relative to it."""
    return curvature * (uncertainty * np.maximum(scales, 1)) ** 2 >= 1


def _maximize(
    decoder: Decoder, observed: list[Observed], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best scales, and which of them are well founded."""

    def derivatives(share: int, at: np.ndarray) -> np.ndarray:
        return total(partial(_derivatives, decoder, share, at.astype(np.float32)), observed)

    scales, (slope, curvature, fall) = start, derivatives(4, start)
    share = 4 if (_within(_AMPLE, start, curvature) | (curvature == 0)).all() else 1
    # The grid's sample is small, so the last value is the better start unless it is far off.
    far_off = (np.abs(slope) > 0.7 * start * curvature) & _within(_AMPLE, start, curvature)
    if far_off.any():
        coarse = np.asarray(_best_on_grid(decoder, observed[0]), np.float64)
        scales = np.where(far_off & (coarse < MAX_SCALE / 4), coarse, start)
    low, high = np.zeros(2), np.full(2, MAX_SCALE)
    for step in range(_MAX_STEPS):
        if step or share == 1 or far_off.any():
            slope, curvature, fall = derivatives(share, scales)
        founded = _within(_MOST_UNCERTAINTY, np.minimum(start, scales), curvature)
        runaway = ~founded & (slope >= 0)
        low, high = np.where(slope > 0, scales, low), np.where(slope > 0, high, scales)
        newton = slope / np.maximum(curvature, 1e-12)
        bend = newton * fall / np.maximum(2 * curvature, 1e-12)
        halley = scales + newton / (1 - np.minimum(bend, 0.5))
        inside = (low <= halley) & (halley <= high)
        # Halley's error is about its step times the square of the bend.
        close = (np.abs(bend) < 0.2) & (np.abs(newton) < 0.3 * scales)
        settled = np.where(inside, close, high - low < 1e-3)
        scales = np.where(runaway, scales, np.where(inside, halley, (low + high) / 2))
        if (settled | runaway).all():
            break
    return scales, founded


def solve_by_grid(decoder: Decoder, observed: list[Observed], previous: Params) -> Params:
    """The (gamma, delta) of the largest GMI; `previous` stands in where too little is wrong."""
    held = np.array([previous["gamma"], previous["delta"]], np.float64)
    scales, founded = _maximize(decoder, observed, held)
    if not founded.any():
        size, present = total(partial(_sizes, decoder), observed)
        mean = np.where(present > 0, size / np.maximum(present, 1), np.inf)
        risen = np.minimum(held + _RISE / mean, np.minimum(_DECISIVE / mean, MAX_SCALE))
        held = np.maximum(held, risen)
    gamma, delta = np.where(founded, scales, held).astype(np.float32)
    return {"gamma": gamma, "delta": delta}
