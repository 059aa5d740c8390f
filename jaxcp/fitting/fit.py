"""Fitting a schedule: each half iteration's parameters maximise its GMI."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Shaped

from jaxcp.backend.blocks import even_block
from jaxcp.backend.devices import is_traced, tuned
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import (
    Key,
    Stream,
    frame_indices,
    stream_key,
    transmit_frames,
    warn_of_opposite_sign,
)
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import Decibels, esn0_from_ebn0
from jaxcp.checks import require_bits, require_integer, require_llrs
from jaxcp.codes.coupled import CoupledCode, in_blocks, in_groups
from jaxcp.codes.frames import Segment, frame_shape
from jaxcp.decoding.chain import AnyDecoder, Before, stagewise
from jaxcp.decoding.decoder import Decoder, Received
from jaxcp.decoding.product import Product, frames_per_block
from jaxcp.decoding.running import window_of
from jaxcp.decoding.step import Schedule, Source, Wiring
from jaxcp.decoding.window import Window
from jaxcp.fitting.gradient_solver import GradientSolver
from jaxcp.fitting.population import BYTES_PER_BIT, HalfIteration, Population, evolve
from jaxcp.fitting.scale_solver import ScaleSolver
from jaxcp.postprocessing.base import Params

METHODS = ("auto", "grid", "optax")
DEFAULT_BITS = 1 << 23
_DEFAULT_BITS_A_STEP = 1 << 20  # of a window

OnStep = Callable[[HalfIteration], None] | None
# Gives a stage's population, from the stage and what comes before it.
Supply = Callable[[Decoder, Before], Population]


def choose_source(decoder: Decoder, method: str = "auto", **descent: Any) -> Source:
    """The solver of this method; `"auto"` leaves fixed coefficients as they are."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use {', '.join(METHODS)}.")
    if method == "grid" and not decoder.post.scaling:
        raise ValueError("The method grid fits only plain scales. Use the method optax.")
    if (method == "auto" and decoder.fixed) or not jax.tree.leaves(decoder.post.init(0)):
        return Schedule(params=decoder.init())
    if method == "optax" or not decoder.post.scaling:
        return GradientSolver(**descent)
    # An iteration of a window does the work of several half iterations, and its scales leap.
    return ScaleSolver(leaps=isinstance(decoder.code, CoupledCode) and not decoder.sweeps)


def _wiring(decoder: Decoder) -> Wiring:
    if isinstance(decoder.code, CoupledCode):
        return window_of(decoder)
    return Product(decoder.code, decoder.columns_first)


def settling_blocks(window: Window) -> int:
    """How long a stream must be for the steps of its last tick to lie well clear of its start."""
    ticks = 2 * window.latency + math.ceil(window.code.first_copy / window.group) + 1
    return ticks * window.group


def _signs(bits: Array, counted: Array) -> Array:
    return (1 - 2 * bits.astype(jnp.int8)) * counted.astype(jnp.int8).reshape(-1, 1, 1)


def in_window(decoder: Decoder, llr: Array, bits: Array, blocks: int) -> Population:
    """The first `blocks` of `[streams, blocks, length]`, ready to enter a window."""
    window = window_of(decoder)
    groups = partial(in_groups, group=window.group, groups=blocks // window.group, fill=0)
    stream = groups(llr[:, :blocks]), groups(_signs(bits[:, :blocks], jnp.ones(1)))
    return Population(window.start(decoder, len(llr), blocks, truth=True), stream)


def _in_blocks(decoder: Decoder, frames: int, take: Callable[[Array], tuple[Array, Array]]) -> Any:
    """A product code's population, from the bits and LLRs that `take` gives for frame numbers."""
    wiring = _wiring(decoder)
    assert isinstance(wiring, Product)
    width = even_block(frames, frames_per_block(wiring.code))

    def block(numbers: Array) -> Any:
        bits, llr = take(numbers)
        return wiring.start(decoder, llr, _signs(bits, numbers < frames))

    numbers = jnp.arange(frames + -frames % width, dtype=jnp.uint32).reshape(-1, width)
    return Population(lax.map(block, numbers))


def _segment(decoder: Decoder, before: Before) -> Segment:
    """A stream in which the stages before have settled too, and whose end they do not reach."""
    earlier = sum(w.latency * w.group for w in map(window_of, before.stages))
    window = window_of(decoder)
    lead = earlier + -earlier % window.group
    return Segment(window.code, lead, settling_blocks(window), earlier)


@tuned(0, 1, 2)
def _drawn(
    decoder: Decoder, channel: Channel, frames: int, before: Before, key: Array, esn0_db: Array
) -> Population:
    if isinstance(decoder.code, CoupledCode):
        segment = _segment(decoder, before)
        bits, llr = transmit_frames(segment, channel, key, esn0_db, frame_indices(0, frames))
        llr, bits = (x.reshape(frames, segment.blocks, -1) for x in (before(llr, bits), bits))
        return in_window(decoder, llr, bits, segment.lead + segment.counted)

    def take(numbers: Array) -> tuple[Array, Array]:
        indices = jnp.stack([0 * numbers, numbers], axis=-1)
        bits, llr = transmit_frames(decoder.code, channel, key, esn0_db, indices)  # type: ignore[arg-type]
        return bits, before(llr, bits)

    return _in_blocks(decoder, frames, take)


@tuned(0)
def _recorded(decoder: Decoder, before: Before, llr: Array, bits: Array) -> Population:
    if not isinstance(decoder.code, CoupledCode):
        llr, bits = (x.reshape(-1, *decoder.code.shape) for x in (llr, bits))
        return _in_blocks(decoder, len(llr), lambda at: (bits[at], before(llr[at], bits[at])))
    # A long recording is cut into streams. The words at a cut lack their copies, and do not count.
    segment, size = _segment(decoder, before), decoder.code.length
    llr, bits = (in_blocks("The LLR array", x, size) for x in (before(llr, bits), bits))
    length = segment.lead + segment.counted
    if not (cuts := (llr.shape[1] - segment.tail) // length) > 0:
        raise ValueError(
            f"This decoder needs streams of {segment.blocks} blocks or more to fit on."
        )
    # The window takes copies from before a cut for 0, so it is shown the codeword of zeros and
    # then a random one, on which the noise has the same effect.
    noise = (llr * (1 - 2.0 * bits))[:, : cuts * length].reshape(-1, length, size)
    message = jax.random.bernoulli(
        jax.random.key(0), shape=(len(noise), length * decoder.code.dimension)
    )
    other = decoder.code.encode(message).reshape(noise.shape)
    return in_window(decoder, noise * (1 - 2.0 * other), other, length)


def drawing(key: Key, ebn0_db: Decibels, channel: ChannelLike, frames: int | None) -> Supply:
    """Random frames. The same noise at every SNR makes schedules vary smoothly along a curve."""
    model = make_channel(channel)
    own_key = stream_key(key, Stream.FITTING)
    count = None if frames is None else require_integer("frames", frames, 1)

    def supply(decoder: Decoder, before: Before) -> Population:
        esn0_db = jnp.asarray(esn0_from_ebn0(ebn0_db, decoder.code.rate, model), jnp.float32)
        warn_of_opposite_sign(model, decoder.code, esn0_db)
        # The defaults fix the coefficients to about a hundredth.
        size = decoder.code.length
        default = min(max(8, DEFAULT_BITS // size), 4096)
        if isinstance(decoder.code, CoupledCode):
            default = min(-(-_DEFAULT_BITS_A_STEP // (window_of(decoder).group * size)), 4096)
            size = _segment(decoder, before).length
            default = max(1, min(default, 8 * DEFAULT_BITS // size))
        bits = (count or default) * size
        remedy = "Ask for fewer frames or samples."
        require_memory(bits * BYTES_PER_BIT, f"Holding {bits:.3g} bits", remedy)
        return _drawn(decoder, model, count or default, before, own_key, esn0_db)

    return supply


def fit_on(
    decoder: AnyDecoder,
    supply: Supply,
    method: str = "auto",
    on_step: OnStep = None,
    on_pause: Callable[[], None] | None = None,
    **descent: Any,
) -> Params:
    """Fit on any supply of frames."""

    def watch(row: HalfIteration) -> None:
        if on_step:
            on_step(row)

    def fit(stage: Decoder, before: Before, alone: bool) -> Params:
        source = choose_source(stage, method if alone or not stage.fixed else "auto", **descent)
        if not stage.half_iterations or not (source.solves or on_step):
            return stage.init()
        population = supply(stage, before)
        rows = evolve(
            stage, _wiring(stage), source, population, on_step=on_step and watch, on_pause=on_pause
        )
        return rows.params if is_traced(rows) else jax.device_put(rows.params)

    return stagewise(decoder, fit)


def _warn_if_nothing_to_fit(decoder: AnyDecoder, method: str) -> None:
    name = decoder.settings["decoder"]
    if not jax.tree.leaves(decoder.init()):
        warnings.warn(f"The decoder {name} has no parameters, so nothing is fitted.", stacklevel=3)
    elif decoder.fixed and method == "auto":
        warnings.warn(
            f"The coefficients of {name} are fixed, so nothing is fitted, and they are returned as "
            "they are. Use tune to adapt them.",
            stacklevel=3,
        )


def fit_gmi(
    key: Key,
    decoder: AnyDecoder,
    ebn0_db: Decibels,
    *,
    channel: ChannelLike = "bpsk",
    frames: int | None = None,
    method: str = "auto",
    on_step: OnStep = None,
) -> Params:
    """Choose each half iteration's parameters in turn, for the largest GMI over many frames.

    Where too few outputs are still wrong to found an estimate on, the previous parameters are
    kept. The frames are random codewords, and are never those that `simulate` draws. Without
    `on_step` it works under `jit`, and under `vmap` over `key` and `ebn0_db`.

    Args:
        key: A JAX key or a seed.
        decoder: Its `objective` says whether the GMI is that of `v + l_in` or `v + l_ch`.
        ebn0_db: Where to fit.
        channel: A name, a `Channel` or a function; see `make_channel`.
        frames: The default is 2^23 bits' worth, and at most 4096. On a coupled code, the number
            of streams; each is fitted on at one place, clear of its ends.
        method: `"grid"` for plain scales as in `linear_scaling`, `"optax"` for any differentiable
            post-processing, or `"auto"`.
        on_step: Called after each half iteration.

    Returns:
        The parameters for `decoder.decode`, with the half iteration as their leading axis.
    """
    esn0_from_ebn0(ebn0_db, decoder.code.rate, channel)  # checks its range
    _warn_if_nothing_to_fit(decoder, method)
    return fit_on(decoder, drawing(key, ebn0_db, channel, frames), method, on_step)


def fit_recorded(
    decoder: AnyDecoder,
    llr: Received,
    bits: Shaped[ArrayLike, "..."],
    *,
    method: str = "auto",
    on_step: OnStep = None,
) -> Params:
    """`fit_gmi` on your own channel LLRs, and the coded `bits` that were sent, of equal shape."""
    require_llrs("The LLR array", llr, frame_shape(decoder.code))
    require_bits("The bits", bits)
    if np.shape(bits) != np.shape(llr) or not np.size(llr):
        raise ValueError(
            f"The bits have shape {list(np.shape(bits))} and the LLRs {list(np.shape(llr))}. "
            "Give one coded bit for each LLR; code.encode makes them from the message."
        )
    require_memory(np.size(llr) * BYTES_PER_BIT, "This recording", "Fit on a part of it.")
    values = jnp.asarray(llr, jnp.float32)
    sent = jnp.asarray(bits).astype(jnp.uint8)
    if not is_traced(values, sent):
        if (decoder.code.encode(decoder.code.message(sent)) != sent).any():
            raise ValueError("The bits are not codewords of this code. Check it, and their order.")
        if (jnp.sign(values) * (1 - 2.0 * sent)).mean() < 0:
            raise ValueError(
                "Most LLRs contradict their bits. A positive one means 0: negate them."
            )
    _warn_if_nothing_to_fit(decoder, method)
    return fit_on(decoder, lambda *stage: _recorded(*stage, values, sent), method, on_step)
