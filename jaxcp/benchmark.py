"""Decoding speed, alone or in turns with a peer."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcp.backend.blocks import has_small_blocks
from jaxcp.backend.devices import compiled, parallel_map, workers
from jaxcp.channels.models import Channel
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.trials import frame_of, frames_per_block
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.monte_carlo import draw_frames

# In a shorter round, starting the workers would cost far more than it does in a long run.
_ROUND_SECONDS = 0.4
_BITS_A_CALL = 1 << 20  # on a CPU, so that short frames are decoded many at a time


class Speed(NamedTuple):
    """Medians over the rounds of a benchmark. The ratio is taken within each round."""

    coded_mbit_per_s: float
    compile_seconds: float
    workers: int
    peer_coded_mbit_per_s: float | None
    ratio_to_peer: float | None
    bit_errors: int  # in the frames that were timed, which every form should agree on


def benchmark(
    decoder: Decoder,
    params: Params,
    channel: Channel,
    ebn0_db: float,
    *,
    rounds: int = 9,
    peer: Callable[[], float] | None = None,
) -> Speed:
    """Time decoding alone, without early stop, on every worker. `peer` returns its own Mbit/s."""
    devices = workers()
    least = _BITS_A_CALL // frame_of(decoder).length if has_small_blocks() else 1
    frames = max(frames_per_block(decoder), least)
    sent, llr = draw_frames(0, decoder, ebn0_db, frames, channel=channel)
    inputs = [jax.device_put((params, llr), device) for device in devices]
    decode = compiled()(lambda *args: decoder.decode(*args).bits)

    def timed() -> float:
        began = time.perf_counter()
        decode(*inputs[0]).block_until_ready()
        return time.perf_counter() - began

    first_seconds, call_seconds = timed(), timed()

    def speed_of(own: tuple[Params, jax.Array]) -> float:
        """Each worker goes at its own pace, as in a simulation."""
        began, calls = time.perf_counter(), 0
        while (seconds := time.perf_counter() - began) < _ROUND_SECONDS:
            decode(*own).block_until_ready()
            calls += 1
        return calls * llr.size / seconds / 1e6

    def run() -> float:
        return sum(parallel_map(speed_of, inputs))

    errors = int((decode(*inputs[0]) != sent).sum())
    run()
    ours, theirs = np.array([(run(), peer() if peer else np.nan) for _ in range(rounds)]).T
    other, ratio = (float(np.median(x)) for x in (theirs, ours / theirs)) if peer else (None, None)
    compile_seconds = first_seconds - call_seconds
    return Speed(float(np.median(ours)), compile_seconds, len(devices), other, ratio, errors)
