"""Decoding speed, alone or in turns with a peer."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcp.backend.devices import compiler_options, parallel_map, workers
from jaxcp.backend.layout import on_cpu
from jaxcp.channels.frames import Stream, draw_frames, frame_indices, stream_key
from jaxcp.channels.models import Channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.decoding.combinators import AnyDecoder
from jaxcp.decoding.iterative import frames_per_block
from jaxcp.decoding.postprocessing import Params


class Speed(NamedTuple):
    """Medians over the rounds of a benchmark. The ratio is taken within each round."""

    coded_mbit_per_s: float
    compile_seconds: float
    workers: int
    peer_coded_mbit_per_s: float | None
    ratio_to_peer: float | None


def benchmark(
    decoder: AnyDecoder,
    params: Params,
    channel: Channel,
    ebn0_db: float,
    *,
    rounds: int = 9,
    peer: Callable[[], float] | None = None,
) -> Speed:
    """Time decoding alone, without early stop, on every worker. `peer` returns its own Mbit/s."""
    code, devices = decoder.code, workers()
    frames = max(frames_per_block(code), (1 << 20) // code.length if on_cpu() else 1)
    key, esn0_db = stream_key(0, Stream.SIMULATION), esn0_from_ebn0(ebn0_db, code.rate, channel)
    llr = jax.jit(lambda i: draw_frames(code, channel, key, esn0_db, i)[1])(
        frame_indices(0, frames)
    )
    inputs = [jax.device_put((params, llr), device) for device in devices]
    decode = jax.jit(lambda *args: decoder.decode(*args).bits, compiler_options=compiler_options())
    began = time.perf_counter()
    decode.lower(*inputs[0]).compile()
    compile_seconds = time.perf_counter() - began

    def run() -> float:
        began = time.perf_counter()
        parallel_map(lambda own: decode(*own), inputs)
        return len(devices) * llr.size / (time.perf_counter() - began) / 1e6

    run()
    ours, theirs = np.array([(run(), peer() if peer else np.nan) for _ in range(rounds)]).T
    against = (float(np.median(theirs)), float(np.median(ours / theirs))) if peer else (None, None)
    return Speed(float(np.median(ours)), compile_seconds, len(devices), *against)
