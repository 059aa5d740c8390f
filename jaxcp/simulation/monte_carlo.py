"""Monte-Carlo error rates.

Frames are counted in the order of their indices, and a run ends on the very frame that meets its
stop rule. The counts therefore depend neither on batches, nor on workers, nor on interruptions.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.devices import parallel_map, tuned, workers
from jaxcp.backend.hosts import gather_from_hosts
from jaxcp.backend.layout import even_block, on_cpu, sum_first
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import Key, Stream, draw_frames, frame_indices, stream_key
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import reject_nan, require_integer
from jaxcp.decoding.combinators import AnyDecoder
from jaxcp.decoding.iterative import frames_per_block
from jaxcp.decoding.postprocessing import Params
from jaxcp.simulation.counts import Counts

BATCH_SECONDS = 2.0
_MAX_BATCH = 1 << 22
_BLOCKS_A_CALL = 64  # each call pays for fresh scratch memory
_BYTES_PER_BIT = 128  # of a block in flight, at the most


class Batch(NamedTuple):
    """Consecutive frames that have been counted.

    Attributes:
        first_frame: The index of the first.
        counts: Their errors.
        failed: The indices of the frames with errors.
    """

    first_frame: int
    counts: Counts
    failed: list[int]


@tuned(0, 1, 2)
def _bit_errors(
    decoder: AnyDecoder,
    channel: Channel,
    early_stop: bool,
    params: Params,
    key: Array,
    esn0_db: Array,
    indices: Array,
    blocks: Array,
) -> Array:
    """Each frame's wrong information bits, or -1 for NaN, in the first `blocks` of `indices`."""

    counted = np.zeros(decoder.code.shape, np.float32)
    counted[np.ix_(decoder.code.column.message_positions, decoder.code.row.message_positions)] = 1

    def block(indices: Array) -> Array:
        sent, llr = draw_frames(decoder.code, channel, key, esn0_db, indices)
        output = decoder.decode(params, llr, early_stop=early_stop).llr
        wrong = jnp.where((output < 0) != (sent == 1), counted[None], 0)
        wrong = jnp.where(jnp.isnan(llr) | jnp.isnan(output), -np.inf, wrong)
        return jnp.maximum(sum_first(wrong.swapaxes(0, 1)).sum(1), -1).astype(jnp.int32)

    def add(index: Array, errors: Array) -> Array:
        return errors.at[index].set(block(indices[index]))

    return lax.fori_loop(np.int32(0), blocks, add, jnp.zeros(indices.shape[:2], jnp.int32))


def _count_range(
    run: Callable[[np.ndarray, np.int32], Array], width: int, first: int, count: int
) -> np.ndarray:
    """The errors of `count` frames, in blocks of `width` shared out over hosts and workers."""
    # A frame always takes the same place in its block, so not even rounding can differ.
    lead = first % width
    starts = range(first - lead, first + count, width)
    each = -(-len(starts) // jax.process_count())
    mine = starts[jax.process_index() * each :][:each]
    most = _BLOCKS_A_CALL if on_cpu() else 1
    size = even_block(-(-len(mine) // len(workers())), most)

    def call(group: range) -> np.ndarray:
        indices = frame_indices(group[0], most * width).reshape(most, width, 2)
        return np.asarray(run(indices, np.int32(len(group))))[: len(group)].ravel()

    parts = parallel_map(call, [mine[at : at + size] for at in range(0, len(mine), size)])
    own = np.concatenate([*parts, np.zeros((each - len(mine)) * width, np.int32)])
    return gather_from_hosts(own).ravel()[lead : lead + count]


def simulate(
    key: Key,
    decoder: AnyDecoder,
    params: Params,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    frames: int | None = None,
    frame_errors: int = 100,
    early_stop: bool = True,
    batch: int | None = None,
    start: Counts | None = None,
    on_batch: Callable[[Batch], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Counts:
    """Count errors in the information bits of random codewords, on all cores, devices and hosts.

    Args:
        key: A JAX key or a seed. Frame i depends on it, `ebn0_db` and i alone.
        decoder: The decoder.
        params: Its schedule.
        ebn0_db: Eb/N0, from the code's true rate.
        channel: A name, a `Channel` or a function; see `make_channel`.
        frames: Stop after exactly this many frames.
        frame_errors: Stop after this many bad frames; 0 means no such target.
        early_stop: Whether a frame ends once it is a product codeword.
        batch: Frames between calls of `on_batch`. The default takes about two seconds.
        start: The counts of an earlier run with this key, to carry on from.
        on_batch: Receives each finished batch.
        should_stop: Asked after each batch.
    """
    model = make_channel(channel)
    esn0_db = np.float32(esn0_from_ebn0(ebn0_db, decoder.code.rate, model))
    limit = 1 << 63 if frames is None else require_integer("frames", frames, 1)
    target = require_integer("frame_errors", frame_errors, 0) or 1 << 63
    if frames is None and not frame_errors and should_stop is None:
        raise ValueError("Nothing would end this run. Set frames or frame_errors.")
    if batch is not None:
        batch = min(require_integer("batch", batch, 1), _MAX_BATCH)
    params = jax.device_get(params)
    for leaf in jax.tree.leaves(params):
        reject_nan("The schedule", leaf)
    point_key, width = stream_key(key, Stream.SIMULATION, ebn0_db), frames_per_block(decoder.code)
    in_flight = (len(workers()) if on_cpu() else 1) * width * decoder.code.length
    require_memory(in_flight * _BYTES_PER_BIT, "Decoding on every core", "Use fewer cores.")

    run = partial(_bit_errors, decoder, model, early_stop, params, point_key, esn0_db)
    counts = start or Counts()
    # One block for each worker. All hosts must agree on it, as on every decision below.
    unit = width * int(gather_from_hosts(np.array([len(workers())], np.int32)).sum())
    units = 1
    while counts.frames < limit and counts.frame_errors < target:
        began = time.perf_counter()
        size = min(batch or units * unit, limit - counts.frames)
        errors = _count_range(run, width, counts.frames, size)
        if (errors < 0).any():
            raise ValueError(
                f"Frame {counts.frames + int(errors.argmin())} holds NaN, from the channel "
                f"{model.name} or from the post-processing. Both must return numbers."
            )
        failed = np.flatnonzero(errors)[: min(target - counts.frame_errors, size)]
        if len(failed) == target - counts.frame_errors:
            errors = errors[: failed[-1] + 1]
        seconds = time.perf_counter() - began
        fresh = Counts.from_frames(errors, decoder.code.dimension, seconds)
        if on_batch:
            on_batch(Batch(counts.frames, fresh, [counts.frames + int(at) for at in failed]))
        counts += fresh
        status = np.array([seconds, bool(should_stop and should_stop())], np.float32)
        slowest, stop = gather_from_hosts(status).max(0).tolist()
        if stop:
            break
        expected = (target - counts.frame_errors) * counts.frames / (counts.frame_errors + 1) / unit
        wanted = min(4 * units, units * BATCH_SECONDS / slowest, expected, _MAX_BATCH / unit)
        units = max(1, int(wanted))
    return counts


def replay(
    key: Key, decoder: AnyDecoder, ebn0_db: float, frame: int, *, channel: ChannelLike = "bpsk"
) -> tuple[Array, Array]:
    """The codeword and the channel LLRs of one frame of `simulate`, ready for `decoder.decode`."""
    model = make_channel(channel)
    esn0_db = np.float32(esn0_from_ebn0(ebn0_db, decoder.code.rate, model))
    width = frames_per_block(decoder.code)
    place = require_integer("The frame index", frame, 0, (1 << 63) - 1) % width
    point_key = stream_key(key, Stream.SIMULATION, ebn0_db)
    sent, llr = _draw(decoder.code, model, point_key, esn0_db, frame_indices(frame - place, width))
    return sent[place], llr[place]


_draw = tuned(0, 1)(draw_frames)
