"""Information carried by LLRs, and the Shannon limit."""

import math

import jax
import numpy as np

from jaxcp.channels.frames import random_bits
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import crossing_point, ebn0_from_esn0
from jaxcp.fitting.gmi import gmi


def binary_entropy(probability: np.ndarray) -> np.ndarray:
    """In bits."""
    both = np.stack([probability, 1 - probability])
    return -(both * np.log2(np.where(both > 0, both, 1))).sum(0)


def gaussian_information(mean: float) -> float:
    """The mutual information of a Gaussian LLR whose variance is twice its mean."""
    nodes = np.linspace(-12, 12, 2001)
    weights = np.exp(-(nodes**2) / 2)
    loss = np.logaddexp(0, -mean - math.sqrt(2 * mean) * nodes) / math.log(2)
    return float(1 - weights @ loss / weights.sum())


def gaussian_mean(information: float) -> float:
    """The inverse of `gaussian_information`, kept between 1e-6 and 100."""
    low, high = 1e-6, 100.0
    wanted = min(max(information, gaussian_information(low)), gaussian_information(high))
    return crossing_point(lambda mean: wanted - gaussian_information(mean), low, high)


def estimate_ebn0(llr: np.ndarray, rate: float) -> float:
    """The Eb/N0 in dB at which BPSK over AWGN tells as much as these true LLRs claim to."""
    information = 1 - binary_entropy(np.exp(-np.logaddexp(0, np.abs(llr)))).mean(dtype=np.float64)
    return 10 * math.log10(gaussian_mean(float(information)) / (4 * rate))


def shannon_limit(rate: float, channel: ChannelLike = "bpsk") -> float:
    """The Eb/N0 in dB at which the channel's LLRs carry `rate` bits of information a bit.

    It is exact for BPSK over AWGN, and estimated from 2^21 bits otherwise.

    >>> round(jaxcp.shannon_limit(0.5), 3)
    0.187
    """
    if not 0 < rate < 1:
        raise ValueError(f"The rate must lie between 0 and 1, but is {rate}.")
    model = make_channel(channel)
    if model.name == "bpsk":
        return 10 * math.log10(gaussian_mean(rate) / (4 * rate))
    from scipy.optimize import brentq

    bits = random_bits(jax.random.key(0), (2048, 1024))
    information = jax.jit(lambda snr, bits: gmi(model.transmit(jax.random.key(1), bits, snr), bits))

    def excess(esn0_db: float) -> float:
        return float(information(np.float32(esn0_db), bits)) - rate

    if not excess(-30) < 0 < excess(70):
        raise ValueError(
            f"The channel {model.name} has no Shannon limit between -30 and 70 dB. To search over "
            "the SNR, a channel must take esn0_db as its third argument, and return true LLRs."
        )
    return ebn0_from_esn0(brentq(excess, -30, 70, xtol=1e-3), rate, model)
