"""Monte-Carlo density evolution of the turbo-like ensemble.

It is fitting with one change: before each half iteration, all messages are permuted at random.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcp.analysis.fitting import choose_solver, follow_schedule, stack_schedule
from jaxcp.analysis.population import (
    HISTOGRAM_EDGES,
    Chunk,
    HalfIteration,
    draw_population,
    evolve,
    summarize,
)
from jaxcp.backend.devices import parallel_map, tuned, workers
from jaxcp.backend.layout import look_up, on_cpu, signs
from jaxcp.channels.frames import Key, Stream, stream_key
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.decoding.combinators import AnyDecoder
from jaxcp.decoding.iterative import Decoder, frames_per_block, require_schedule
from jaxcp.decoding.postprocessing import Params

CONVERGED = 2e-4
# Past its bottleneck a run speeds up about tenfold. One that even this would not save has failed.
_STALL_MARGIN = 25


class Trajectory(NamedTuple):
    """One run of density evolution. Arrays have one entry for each half iteration that ran.

    Attributes:
        ebn0_db: Eb/N0, from the design rate.
        converged: Whether the error probability fell below the target.
        error_probability: Pr[V < 0] for bit 0.
        gmi: The GMI that fitting maximises.
        params: The post-processing's parameters, θ.
        histograms: The density of V for bit 0; the outer bins take all that lies beyond.
        bin_edges: The edges of their bins.
    """

    ebn0_db: float
    converged: bool
    error_probability: np.ndarray
    gmi: np.ndarray
    params: Params
    histograms: np.ndarray
    bin_edges: np.ndarray


def _stratified_bpsk(key: Array, bits: Array, esn0_db: Array) -> Array:
    """One noise sample from each of `bits.size` equally likely intervals; the order is undone by
    the permutation. Plain draws would move a threshold by 0.01 dB at a million samples."""
    rank = np.arange(bits.size, dtype=np.float32).reshape(bits.shape)
    level = (rank + jax.random.uniform(key, bits.shape, jnp.float32)) / bits.size
    mean = 4 * 10 ** (esn0_db / 10)
    return signs(bits == 1) * (mean + jnp.sqrt(2 * mean) * ndtri(jnp.clip(level, 1e-9, 1 - 1e-7)))


_STRATIFIED_BPSK = Channel("bpsk", _stratified_bpsk)


@tuned()
def _as_if_zero(chunk: Chunk) -> Array:
    """Pairs `(l_in, l_ch)` as they would be for bit 0. Where no alternative exists, `v` depends
    on the bit's own channel value, so the two must travel together."""
    sent = chunk.sent[0].astype(jnp.float32)
    return jnp.stack([(sent * chunk.l_in).ravel(), (sent * chunk.l_ch[0]).ravel()], axis=-1)


@tuned()
def _join(parts: list[Array]) -> Array:
    return jnp.concatenate(parts)


@tuned()
def _refill(pairs: Array, sources: Array, shift: Array, sent: Array) -> tuple[Array, Array]:
    # The pairs land on random codewords, so that ties favour neither bit value.
    index = sources - shift
    taken = look_up(pairs, jnp.where(index < 0, index + len(pairs), index))
    l_in, l_ch = (sent.astype(jnp.float32) * values.reshape(sent.shape) for values in taken.T)
    return l_in, l_ch


@lru_cache(maxsize=2)
def _permutation(seed: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """One uniform permutation, and shifts that vary it. New ones would cost as much as decoding."""
    generator = np.random.RandomState(seed)
    return generator.permutation(size).astype(np.int32), generator.randint(size, size=1024)


def _shuffle(seed: int, chunks: list[Chunk], index: int) -> list[Chunk]:
    devices = workers()
    pairs = _join(jax.device_put(parallel_map(_as_if_zero, chunks), devices[0]))
    copies = {device: jax.device_put(pairs, device) for device in set(devices)}
    order, shifts = _permutation(seed, len(pairs))
    sources = order.reshape(len(chunks), -1)

    def refill(number: int) -> Chunk:
        sent, local = chunks[number].sent, copies[devices[number % len(devices)]]
        l_in, l_ch = _refill(local, sources[number], np.int32(shifts[index % len(shifts)]), sent[0])
        return Chunk(l_in, (l_ch, _transposed(l_ch)), sent)

    return parallel_map(refill, range(len(chunks)))


@tuned()
def _transposed(blocks: Array) -> Array:
    return blocks.transpose(0, 3, 2, 1)


def _has_stalled(steps: list[HalfIteration], remaining: int, samples: int) -> bool:
    """Whether the GMI's recent gain, with its sampling noise added, is hopelessly small."""
    window = 2 * (len(steps) // 4)
    if window < 4:
        return False
    now, before = ((steps[-back - 1].gmi + steps[-back - 2].gmi) / 2 for back in (0, window))
    gain = max(now - before, 0) + 0.3 / samples**0.5
    return gain / window * remaining * _STALL_MARGIN < 1 - now


def single_stage(decoder: AnyDecoder) -> Decoder:
    """`decoder`, if density evolution has a meaning for it."""
    if not isinstance(decoder, Decoder):
        raise ValueError(
            "Density evolution follows one decoder, not a chain. Give its first stage."
        )
    if decoder.code.design_rate <= 0 or not decoder.half_iterations:
        raise ValueError(
            "Density evolution needs at least one half iteration, and component codes whose "
            f"rates add up to more than 1; the design rate is {decoder.code.design_rate:.3f}."
        )
    return decoder


def density_evolution(
    key: Key,
    decoder: AnyDecoder,
    ebn0_db: float,
    *,
    params: Params = None,
    channel: ChannelLike = "bpsk",
    samples: int = 1_000_000,
    target: float = CONVERGED,
    stop_early: bool = True,
    on_step: Callable[[HalfIteration], None] | None = None,
) -> Trajectory:
    """Follow the decoder's messages in the ensemble of its component codes.

    Args:
        key: A JAX key or a seed.
        decoder: Any decoder; the analysis is exact for one with an extrinsic component.
        ebn0_db: Eb/N0, from the design rate.
        params: A schedule to use. By default, θ is fitted in each half iteration.
        channel: A name, a `Channel` or a function; see `make_channel`.
        samples: The number of messages, which is rounded up to whole blocks.
        target: The error probability at which a run has converged.
        stop_early: Whether to end a run once it has converged or stalled.
        on_step: Called after each half iteration.
    """
    decoder, model = single_stage(decoder), make_channel(channel)
    if params is not None:
        require_schedule(decoder, params)
    code, model = decoder.code, _STRATIFIED_BPSK if model.name == "bpsk" else model
    esn0_db = esn0_from_ebn0(ebn0_db, code.design_rate, model)
    frames = -(-require_integer("samples", samples, 1000) // code.length)
    # Whole chunks of one size, so that another number of samples needs no new decoder compiled.
    per_chunk = 2 * frames_per_block(code) if on_cpu() else min(frames, frames_per_block(code))
    own_key = stream_key(key, Stream.ENSEMBLE)
    chunks = draw_population(
        own_key, decoder, model, esn0_db, frames + -frames % per_chunk, blocks_per_chunk=2
    )
    solver = choose_solver(decoder) if params is None else follow_schedule(params)
    shuffle = partial(_shuffle, int(jax.random.bits(own_key, (), jnp.uint32)))
    steps: list[HalfIteration] = []
    for theta, observed in evolve(decoder, chunks, solver, shuffle):
        steps.append(summarize(decoder, theta, observed, histogram=True))
        if on_step:
            on_step(steps[-1])
        stalled = _has_stalled(steps, decoder.half_iterations - len(steps), samples)
        if stop_early and (stalled or steps[-1].error_probability < target):
            break
    thetas, gmis, errors, histograms = zip(*steps, strict=True)
    schedule = stack_schedule(decoder, list(thetas))
    arrays = np.array(errors), np.array(gmis)
    return Trajectory(
        ebn0_db, min(errors) < target, *arrays, schedule, np.array(histograms), HISTOGRAM_EDGES
    )
