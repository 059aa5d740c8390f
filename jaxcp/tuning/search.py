"""One step of the search: the gradient of `fitting.smoothing`, shaped for schedules.

Neighbouring half iterations want similar coefficients, so perturbations are smooth along the
schedule. That leaves a few directions for each coefficient, where there were dozens.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.devices import compiled, parallel_map, workers
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import frame_indices, transmit_frames
from jaxcp.channels.models import Channel
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import Frame, counted_part
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of
from jaxcp.fitting.smoothing import LEAST_SIZE
from jaxcp.postprocessing.base import Params, structure_of

PAIRS = 16  # of opposite perturbations in a step, each on frames of its own
_BITS_A_PAIR = 1 << 17
_BYTES_PER_BIT = 128  # of a pair's frames, at the most
_ROUNDING = 1e-6  # of a loss
_COUNTED_SHARE = 1.0  # of a stream to tune on, over its ends
_PERTURBATION = 0.1  # of a parameter's size
_STEP_SIZE = 0.9  # how many perturbations a step moves along a direction that explains all
# Up to about so many wrong bits, a frame's loss grows in proportion, as the BER does. With much
# fewer, the search would lower the FER and leave the BER.
_FEW_WRONG_BITS = 64.0


class Setting(NamedTuple):
    """What is decoded, and where."""

    decoder: Decoder
    channel: Channel
    esn0_db: float
    frames: int | None = None  # in a step


class Step(NamedTuple):
    """What a step found."""

    direction: Params  # in units of each parameter's size
    failed_share: float  # of the frames, or of a stream's blocks
    loss: float  # a frame's; NaN if the decoder gave that


def tuning_frame(decoder: Decoder) -> Frame:
    """A frame, or a stream that is shorter than a simulation's."""
    return frame_of(decoder, _COUNTED_SHARE)


def _frame_losses(decoder: Decoder, params: Params, sent: Array, llr: Array) -> tuple[Array, Array]:
    """The mean loss of some frames, and the share that fail.

    The logarithm keeps one lost frame from outweighing many that are nearly right.
    """
    result = decoder.decode(params, llr, early_stop=True, sent=sent)
    wrong, _ = counted_part(tuning_frame(decoder), result.bits != sent)
    errors = wrong.sum(-1) if isinstance(decoder.code, CoupledCode) else wrong.sum((1, 2))
    loss = jnp.log1p(errors / _FEW_WRONG_BITS).sum() / len(sent)
    return jnp.where(jnp.isnan(result.llr).any(), jnp.nan, loss), (errors > 0).mean()


@compiled(0, 1)
def _pair(
    decoder: Decoder, channel: Channel, both: Params, key: Array, esn0_db: Array, indices: Array
) -> tuple[Array, Array]:
    """The losses of two schedules on the same frames, and the shares that fail."""
    sent, llr = transmit_frames(tuning_frame(decoder), channel, key, esn0_db, indices)
    return lax.map(lambda params: _frame_losses(decoder, params, sent, llr), both)


@cache
def _smooth_basis(rows: int, coupled: bool) -> np.ndarray:
    """`[rows, directions]`, scaled so that each row's perturbation has about unit variance."""
    if coupled:  # the two halves of a word share most of a direction
        both, apart = np.ones((2, 1)), np.array([[0.5], [-0.5]])
        basis = _smooth_basis(rows // 2, False)
        return np.c_[np.kron(basis, both), np.kron(basis, apart)]
    time, ramp = np.arange(rows), np.linspace(-1, 1, rows)
    ends = np.exp(-time / 1.2), np.exp(-time[::-1] / 1.5)
    return np.stack([0.7 + 0 * time, 0.7 * ramp, 0.4 * (2 * ramp**2 - 1), *ends], axis=1)


def perturbation(random: np.random.Generator, params: Params, coupled: bool) -> Params:
    """A random direction, in units of each parameter's size."""

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        if not leaf.ndim:
            return random.standard_normal()
        basis = _smooth_basis(len(leaf), coupled)
        noise = random.standard_normal((basis.shape[1], *leaf.shape[1:]))
        # The entries of a network's layer add up in what it computes.
        return np.tensordot(basis, noise, 1) / math.prod(leaf.shape[1:]) ** 0.25

    return jax.tree.map(of_leaf, params)


def moved(params: Params, direction: Params, distance: float, sizes: Params) -> Params:
    """`params`, `distance` perturbations along `direction`."""

    def of_leaf(leaf: np.ndarray, way: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (leaf + distance * _PERTURBATION * size * way).astype(np.float32)

    return jax.tree.map(of_leaf, params, direction, sizes)


def sizes_of(params: Params) -> Params:
    """What each parameter's perturbations are in proportion to."""
    return jax.tree.map(lambda leaf: np.maximum(np.abs(leaf), LEAST_SIZE), params)


def _losses(
    setting: Setting, candidates: Sequence[tuple[Params, Params]], key: Array, number: int
) -> tuple[np.ndarray, float]:
    """The `[pairs, 2]` losses, and the share of frames that fail."""
    length = tuning_frame(setting.decoder).length
    frames = -(-setting.frames // PAIRS) if setting.frames else max(1, _BITS_A_PAIR // length)
    needed = frames * length * _BYTES_PER_BIT
    require_memory(needed, "A step", "Use fewer frames or cores.", workers=len(workers()))

    def of_pair(index: int) -> Any:
        indices = frame_indices((number << 32) + index * frames, frames)
        both = jax.tree.map(lambda *each: np.stack(each), *candidates[index])
        where = key, np.float32(setting.esn0_db), indices
        return jax.device_get(_pair(setting.decoder, setting.channel, both, *where))

    losses, failed = map(np.array, zip(*parallel_map(of_pair, range(len(candidates))), strict=True))
    return losses, float(failed.mean())


def descent(directions: Sequence[Params], differences: np.ndarray) -> Params:
    """The mean direction downhill. Differences count by their square roots, which tames the few
    frames that flip from right to lost, and only relative to each other."""
    # Equal losses that were summed in another order are still equal.
    differences = np.where(np.abs(differences) < _ROUNDING, 0, differences)
    weights = -np.sign(differences) * np.sqrt(np.abs(differences))
    weights *= _STEP_SIZE / (len(weights) * math.sqrt(np.mean(weights**2)) or 1)
    leaves = zip(*map(jax.tree.leaves, directions), strict=True)
    combined = [np.tensordot(weights, np.stack(each), 1) for each in leaves]
    return structure_of(directions[0]).unflatten(combined)


def require_finite(step: Step, number: int) -> None:
    """Going on would hide a fault, or pass it off as an optimum."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(step)):
        raise ValueError(
            f"The loss or its gradient is not finite at step {number + 1}. The channel, the "
            "component decoder and the post-processing must give numbers, with finite slopes, for "
            "all parameters near this schedule. A root or a logarithm at 0 is the usual cause."
        )


def search_step(setting: Setting, params: Params, sizes: Params, key: Array, number: int) -> Step:
    """Try `PAIRS` perturbations. The step depends on `key` and its `number` alone."""
    random = np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), number])
    coupled = isinstance(setting.decoder.code, CoupledCode)
    directions = [perturbation(random, params, coupled) for _ in range(PAIRS)]
    pairs = [(moved(params, x, 1, sizes), moved(params, x, -1, sizes)) for x in directions]
    losses, failed_share = _losses(setting, pairs, key, number)
    return Step(
        descent(directions, losses[:, 0] - losses[:, 1]), failed_share, float(losses.mean())
    )
