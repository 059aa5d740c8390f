"""Channels: from a key, bits and Es/N0 to LLRs, of which positive means 0."""

import hashlib
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxcp.channels.noise import normal

DEMAPPERS: dict[str, Callable[..., Array]] = {"exact": jax.nn.logsumexp, "max-log": jnp.max}


@dataclass(frozen=True)
class Channel:
    """A modulation, its noise and its demapper. See `make_channel`.

    Attributes:
        name: Identifies the channel in files.
        transmit: `(key, bits, esn0_db) -> llr`, for bits of any shape.
        bits_per_symbol: Relates Es/N0 to Eb/N0.
        uncoded_ber: The closed-form BER of symbol decisions at an Es/N0 in dB, if there is one.
    """

    name: str
    transmit: Callable[[Array, Array, Array], Array]
    bits_per_symbol: int = 1
    uncoded_ber: Callable[[float], float] | None = None


def _bpsk(key: Array, bits: Array, esn0_db: Array) -> Array:
    mean = 4 * 10 ** (esn0_db / 10)
    return jnp.where(bits == 0, mean, -mean) + jnp.sqrt(2 * mean) * normal(key, bits.shape)


def _bsc(key: Array, bits: Array, esn0_db: Array) -> Array:
    distance = jnp.sqrt(2 * 10 ** (esn0_db / 10))
    reliability = log_ndtr(distance) - log_ndtr(-distance)
    return jnp.where(_bpsk(key, bits, esn0_db) < 0, -reliability, reliability)


def _constellation(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Falling amplitudes of unit mean energy, and their Gray labels `[levels, width]`."""
    index = np.arange(1 << width)
    levels = index[::-1] - index
    labels = (index ^ index >> 1)[:, None] >> np.arange(width)[::-1] & 1
    return levels / np.sqrt(np.mean(levels**2)), labels


def _modulated(
    width: int, axes: int, fading: bool, demapper: str, key: Array, bits: Array, esn0_db: Array
) -> Array:
    """`width` bits on each of `axes` real dimensions, which share their fading."""
    levels, labels = _constellation(width)
    noise_key, fading_key, filler_key = jax.random.split(key, 3)
    # NumPy promises that this legacy generator's numbers never change.
    interleaver = np.random.RandomState(0).permutation(bits.size).astype(np.int32)
    filler = jax.random.bernoulli(filler_key, shape=(-bits.size % (width * axes),))
    stream = jnp.concatenate(
        [bits.ravel()[interleaver].astype(jnp.int32), filler.astype(jnp.int32)]
    )
    weights = 1 << np.arange(width, dtype=np.int32)[::-1]
    label = (stream.reshape(width, axes, -1) * weights[:, None, None]).sum(0)
    sent = jnp.asarray(levels[np.argsort(labels @ weights)], jnp.float32)[label]

    gain = jnp.full((1, 1), jnp.sqrt(2 * 10 ** (esn0_db / 10) / axes))  # over a noise of variance 1
    if fading:
        gain *= jnp.sqrt(jax.random.exponential(fading_key, (1, sent.shape[1]), jnp.float32))
    noise = jax.random.normal(noise_key, sent.shape, jnp.float32)
    offsets = gain[None] * (sent[None] - levels.astype(np.float32)[:, None, None])
    metric, total = -0.5 * (offsets + noise[None]) ** 2, DEMAPPERS[demapper]
    llr = [total(metric[bit == 0], axis=0) - total(metric[bit == 1], axis=0) for bit in labels.T]
    return jnp.stack(llr).ravel()[np.argsort(interleaver).astype(np.int32)].reshape(bits.shape)


def _uncoded_ber(width: int, axes: int, fading: bool, esn0_db: Any) -> Any:
    traced = isinstance(esn0_db, jax.core.Tracer)
    levels, labels = _constellation(width)
    borders = (levels[1:] + levels[:-1]) / 2
    snr = (levels[:, None] - borders) ** 2 * 10 ** (esn0_db / 10) / axes
    erfc = jax.lax.erfc if traced else np.vectorize(math.erfc)
    crossed = 1 / (2 * (1 + snr + snr**0.5 * (1 + snr) ** 0.5)) if fading else erfc(snr**0.5) / 2
    # Crossing a border, away from the level sent, adds or removes one wrong bit.
    wrong_bits = (labels[:, None] != labels[None]).sum(-1)
    change = np.diff(wrong_bits, axis=1) * np.sign(levels[:, None] - borders)
    ber = (crossed * change).sum() / labels.size
    return ber if traced else float(ber)


@cache
def _named(name: str, demapper: str) -> Channel:
    aliases = {"awgn": "bpsk", "rayleigh": "rayleigh-bpsk"}
    name = re.sub(r"(\d+)-?(pam|qam)$", r"\2\1", aliases.get(name, name))
    if name in ("bpsk", "bsc"):
        return Channel(
            name, _bpsk if name == "bpsk" else _bsc, 1, partial(_uncoded_ber, 1, 1, False)
        )
    shapes = {"bpsk": (1, 1), "qpsk": (1, 2), "qam4": (1, 2)}
    shapes |= {f"pam{1 << width}": (width, 1) for width in range(1, 6)}
    shapes |= {f"qam{1 << 2 * width}": (width, 2) for width in range(2, 6)}
    modulation = name.removeprefix("rayleigh-")
    if modulation not in shapes:
        raise ValueError(
            f"Unknown channel {name!r}. Use bsc, or one of {', '.join(shapes)}, "
            "with rayleigh- in front for fading."
        )
    (width, axes), fading = shapes[modulation], modulation != name
    return Channel(
        name if demapper == "exact" or width == 1 else f"{name} {demapper}",
        partial(_modulated, width, axes, fading, demapper),
        width * axes,
        partial(_uncoded_ber, width, axes, fading),
    )


@cache
def _users_own(function: Callable[..., Array]) -> Channel:
    parameters = inspect.signature(function).parameters.values()
    takes_snr = sum(each.default is each.empty for each in parameters) > 2

    def transmit(key: Array, bits: Array, esn0_db: Array) -> Array:
        llr = function(key, bits, esn0_db) if takes_snr else function(key, bits)
        if jnp.shape(llr) != bits.shape:
            raise ValueError(
                f"A channel must return one LLR a bit, shape {list(bits.shape)}, "
                f"but this one returned {list(jnp.shape(llr))}."
            )
        return jnp.asarray(llr, jnp.float32)

    # The digest of a sample tells an edited function from the one that made earlier results.
    bits = (np.arange(256).reshape(16, 16) % 3 == 0).astype(np.uint8)
    try:
        sample = transmit(jax.random.key(0), jnp.asarray(bits), jnp.float32(3))
        fingerprint = np.asarray(sample).clip(-6e4, 6e4).astype(np.float16).tobytes()
    except (TypeError, ValueError):  # written for one frame shape only
        fingerprint = inspect.getsource(function).encode()
    label = getattr(function, "__name__", "channel").strip("<>")
    return Channel(f"{label}#{hashlib.sha256(fingerprint).hexdigest()[:8]}", transmit)


ChannelLike = str | Channel | Callable[..., Array]


def make_channel(channel: ChannelLike = "bpsk", *, demapper: str = "exact") -> Channel:
    """A channel by name, or from a function `(key, bits)` or `(key, bits, esn0_db)` to LLRs.

    Names are `bpsk`, `qpsk`, `pam4` to `pam32` and `qam16` to `qam1024`, over AWGN or, with
    `rayleigh-` in front, over fading that the receiver knows; and `bsc`, which is BPSK with hard
    decisions. PAM and QAM are Gray-mapped behind a fixed bit interleaver, and `demapper` is
    `"exact"` or `"max-log"`.

    >>> jaxcp.make_channel("rayleigh-qam16").bits_per_symbol
    4
    """
    if demapper not in DEMAPPERS:
        raise ValueError(f"Unknown demapper {demapper!r}. Use {' or '.join(DEMAPPERS)}.")
    if isinstance(channel, Channel):
        return channel
    if isinstance(channel, str):
        name, _, suffix = channel.strip().lower().partition(" ")
        return _named(name, suffix if suffix in DEMAPPERS else demapper)
    return _users_own(channel)
