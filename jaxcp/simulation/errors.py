"""Comparing a decoder's output with what was sent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.reductions import sum_first
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import Frame, Segment, counted_part
from jaxcp.decoding.decisions import Decoded
from jaxcp.decoding.decoder import Decoder, run_stages
from jaxcp.decoding.stages import Request
from jaxcp.decoding.trials import frame_of
from jaxcp.postprocessing.base import Params

HALF_ITERATIONS = "half_iterations"  # the counter of them


class Outcome(NamedTuple):
    """What a simulation keeps of each frame. Every array begins with the frames."""

    errors: Array  # as `wrong_bits` gives them
    counters: dict[str, Array]  # a second axis is that of a histogram's bins


def wrong_bits(frame: Frame, output: Array, sent: Array) -> Array:
    """Each frame's wrong information bits, or -1 if its output LLRs hold NaN."""
    (output, counted) = counted_part(frame, output)
    (sent, _) = counted_part(frame, sent)
    wrong = jnp.where((output < 0) != (sent == 1), counted.astype(np.float32)[None], 0)
    by_column = sum_first(jnp.where(jnp.isnan(output), -np.inf, wrong).swapaxes(0, 1))
    errors = jnp.maximum(by_column, 0).astype(jnp.int32).sum(1, dtype=jnp.int32)
    return jnp.where((by_column < 0).any(1), -1, errors)


def costs_of(used: Array, counters: dict[str, Array], frame: Frame) -> dict[str, Array]:
    """What decoding used. Of a stream's counters, only the share of its middle counts."""
    share = frame.counted / frame.blocks if isinstance(frame, Segment) else 1
    counters = {name: share * values for name, values in counters.items()}
    return counters | {HALF_ITERATIONS: used.astype(jnp.float32)}


def outcome_of(frame: Frame, result: Decoded, sent: Array) -> Outcome:
    costs = costs_of(result.half_iterations, result.counters, frame)
    return Outcome(wrong_bits(frame, result.llr, sent), costs)


def decoded_outcome(
    decoder: Decoder, params: Params, llr: Array, sent: Array, early_stop: bool, patience: Array
) -> Outcome:
    """That of one block of frames; `Request` explains `patience`."""
    ends_early = early_stop and not isinstance(decoder.code, CoupledCode)
    request = Request(ends_early, False, False, patience if ends_early and len(llr) > 1 else None)
    truth = [1 - 2 * sent.astype(jnp.int8)] if decoder.needs_sent else []
    result = run_stages(decoder, request, decoder.schedules(params), llr.astype("float32"), *truth)
    return outcome_of(frame_of(decoder), result, sent)
