"""Extrinsic information transfer curves of component decoders."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.analysis.assumptions import is_assumed_of_component
from jaxcp.analysis.capacity import binary_entropy, gaussian_mean
from jaxcp.backend.devices import compiled
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import Key, Purpose, random_bits, stream_key
from jaxcp.channels.models import Channel, ChannelLike, channel_for
from jaxcp.channels.noise import normal
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder

_BINS = 64


class AssumedCurve(NamedTuple):
    """The EXIT curve of a component decoder that is not extrinsic."""

    a_priori: np.ndarray
    assumed_extrinsic: np.ndarray


@compiled(0, 1, 2, 3)
def _outputs(
    component: ComponentDecoder,
    code: ComponentCode,
    channel: Channel,
    words: int,
    key: Array,
    esn0_db: Array,
    mean: Array,
) -> tuple[Array, Array]:
    message_key, channel_key, prior_key = jax.random.split(key, 3)
    bits = code.encode(random_bits(message_key, (words, code.dimension))).astype(jnp.uint8)
    sent = 1 - 2 * bits.astype(jnp.float32)
    l_ch = channel.transmit(channel_key, bits, esn0_db)
    prior = sent * mean + jnp.sqrt(2 * mean) * normal(prior_key, bits.shape)
    soft = component(code, l_ch + prior, l_ch)
    return sent * soft.w, jnp.broadcast_to(soft.has_alternative, bits.shape)


def _information(margin: np.ndarray, has_alternative: np.ndarray) -> float:
    """The mutual information, from the error rate in each class and bin of |w|."""
    size = np.abs(margin)
    edges = np.unique(np.quantile(size[:: size.size // 50_000 | 1], np.linspace(0, 1, _BINS)))
    cell = 2 * np.searchsorted(edges, size) + has_alternative
    counts = np.bincount(cell)
    errors = np.bincount(cell, (1 - np.sign(margin)) / 2)
    return float(1 - counts @ binary_entropy(errors / np.maximum(counts, 1)) / margin.size)


def exit_curve(
    key: Key,
    component: ComponentDecoder,
    code: ComponentCode,
    ebn0_db: float,
    *,
    rate: float | None = None,
    channel: ChannelLike = "bpsk",
    a_priori: Sequence[float] | None = None,
    samples: int = 1 << 18,
    assume_extrinsic: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The information in `w`, against that in Gaussian a-priori LLRs. Returns both, in bits.

    It is the mutual information, so no scaling of `w` changes it. Eb/N0 refers to `rate`, by
    default the design rate 2k/n - 1. `a_priori` defaults to 21 values from 0 to 1.

    A component whose `w` holds some of the bit's own input, as that of `chase` does, would get too
    high a curve. It is refused, or with `assume_extrinsic` its curve is an `AssumedCurve`, which
    `plot_exit_curves` labels.
    """
    rate = 2 * code.rate - 1 if rate is None else rate
    inputs = np.linspace(0, 1, 21) if a_priori is None else np.asarray(a_priori, float)
    if not (rate > 0 and ((inputs >= 0) & (inputs <= 1)).all()):
        raise ValueError(f"The rate, {rate:.3f}, must be positive, and a_priori from 0 to 1.")
    words = -(-require_integer("samples", samples, 1000) // code.length)
    require_memory(96 * samples, "This EXIT curve", "Ask for fewer samples.")
    model = channel_for(channel, (words, code.length))
    esn0_db = np.float32(esn0_from_ebn0(ebn0_db, rate, model))
    assumed = is_assumed_of_component(component, code, assume_extrinsic)
    own_key = stream_key(key, Purpose.ENSEMBLE)
    outputs = []
    for information in inputs:
        mean = np.float32(gaussian_mean(information))
        margin, has_alternative = _outputs(component, code, model, words, own_key, esn0_db, mean)
        outputs.append(_information(np.ravel(margin), np.ravel(has_alternative)))
    curve = inputs, np.array(outputs)
    return AssumedCurve(*curve) if assumed else curve
