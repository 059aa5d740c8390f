"""Simulating on the BSC from the places of the errors alone.

A hard decoder treats all codewords alike, so it decodes the error pattern itself: no message is
drawn, nothing is encoded, and no float is stored for any bit.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.blocks import block_elements
from jaxcp.backend.packing import pack
from jaxcp.backend.primitives import reduce_first, signs
from jaxcp.channels.frames import random_codewords
from jaxcp.channels.sparse import error_places, transmit_sparse
from jaxcp.codes.frames import Frame, Segment
from jaxcp.decoding.decoder import Decoder, as_params
from jaxcp.decoding.packed.graphs import Graph, ProductGraph, StreamGraph
from jaxcp.decoding.packed.run import has_failed_words, run_rule
from jaxcp.decoding.packed.state import from_errors, to_bits
from jaxcp.decoding.trials import frame_of, frames_per_block
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.errors import wrong_bits

# A packed word takes about as much cache as this many LLRs, and a block ends with its last frame.
_LLRS_A_WORD = 32
_MOST_BITS = 1 << 27  # of the streams that are decoded side by side


def graph_of(decoder: Decoder, frame: Frame) -> Graph:
    """The words of one frame or stream, for the packed wiring of the first stage."""
    first = decoder.iterating[0]
    if isinstance(frame, Segment):
        return StreamGraph(first.window(), frame.blocks)
    return ProductGraph(frame, first.half_iterations, first.columns_first)


def sparse_width(decoder: Decoder) -> int:
    """How many frames are decoded side by side."""
    frame = frame_of(decoder)
    if not decoder.hard_rule or not decoder.iterating[0].half_iterations:
        return frames_per_block(decoder)
    words = graph_of(decoder, frame).span(0, 0).size
    return max(1, min(block_elements() // (_LLRS_A_WORD * words), _MOST_BITS // frame.length))


def _wrong_information_bits(graph: Graph, frame: Frame, bits: Array) -> Array:
    """The ones among each frame's packed information bits that count."""
    places, owners = (np.zeros(size, bool) for size in graph.stored_shape)
    if isinstance(frame, Segment):
        assert isinstance(graph, StreamGraph)
        code, first = frame.code, graph.margin + frame.lead
        places[: code.component.dimension - code.copies] = True
        owners[first * code.period : (first + frame.counted) * code.period] = True
    else:
        places[frame.column.message_positions] = owners[frame.row.message_positions] = True
    ones = lax.population_count(bits & pack(jnp.asarray(places))[:, None, None])
    by_owner = reduce_first(ones, np.int32(0), lax.add)
    return reduce_first(jnp.where(owners[:, None], by_owner, 0), np.int32(0), lax.add)


def sparse_errors(
    params: Params,
    key: Array,
    esn0_db: Array,
    indices: Array,
    *,
    decoder: Decoder,
    most: int,
    early_stop: bool,
) -> Array:
    """The wrong information bits of each of these frames; `most` is from `most_errors`."""
    later, frame = decoder.stages[1:], frame_of(decoder)
    if not decoder.hard_rule:
        sent, llr = transmit_sparse(frame, most, key, esn0_db, indices)
        output = decoder.decode(params, llr, early_stop=early_stop, sent=sent).llr
        return wrong_bits(frame, output, sent)
    places, present = error_places(frame, most, key, esn0_db, indices)
    graph = graph_of(decoder, frame)
    received = from_errors(graph, places, present, decoder.iterating[0].needs_sent)
    state = run_rule(decoder.hard_rule, graph, received)[0]
    errors = _wrong_information_bits(graph, frame, state.bits)
    if not later:
        return errors

    def through_later_stages() -> Array:
        sent, _ = random_codewords(frame, key, indices)
        llr = signs((sent == 1) ^ to_bits(graph, state).reshape(sent.shape))
        rest, schedules = Decoder(later), as_params(params[1:])
        output = rest.decode(schedules, llr, early_stop=early_stop, sent=sent).llr
        return wrong_bits(frame, output, sent)

    if not early_stop or isinstance(frame, Segment):
        return through_later_stages()
    failed = has_failed_words(state)
    return jnp.where(failed, lax.cond(failed.any(), through_later_stages, lambda: errors), errors)
