"""Simulating on the BSC from the places of the errors alone.

A hard decoder treats all codewords alike, so it decodes the error pattern itself: no message is
drawn, nothing is encoded, and no float is stored for any bit.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.blocks import block_elements, stream_elements
from jaxcp.backend.packing import pack
from jaxcp.backend.primitives import signs
from jaxcp.backend.reductions import reduce_first
from jaxcp.channels.frames import random_codewords
from jaxcp.channels.sparse import error_places, transmit_sparse
from jaxcp.codes.frames import Frame, Segment
from jaxcp.codes.product import ProductCode
from jaxcp.components.base import DECODES
from jaxcp.decoding.counters import of_both
from jaxcp.decoding.decoder import Decoder, as_params
from jaxcp.decoding.packed.graphs import Graph, ProductGraph, StreamGraph
from jaxcp.decoding.packed.run import has_failed_words, run_rule
from jaxcp.decoding.packed.state import to_bits, with_errors, without_errors
from jaxcp.decoding.trials import frame_of, frames_per_block
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.errors import Outcome, costs_of, decoded_outcome, outcome_of

# A packed word takes about as much cache as this many LLRs, and a block ends with its last frame.
_LLRS_A_WORD = 32


def graph_of(decoder: Decoder, frame: Frame) -> Graph:
    """The words of one frame or stream, for the packed wiring of the first stage."""
    first = decoder.iterating[0]
    if isinstance(frame, Segment):
        return StreamGraph(first.window(), frame.blocks)
    assert isinstance(frame, ProductCode)
    return ProductGraph(frame, first.half_iterations, first.columns_first)


def sparse_width(decoder: Decoder) -> int:
    """How many frames are decoded side by side."""
    frame = frame_of(decoder)
    if not decoder.hard_rule or not decoder.iterating[0].half_iterations:
        return frames_per_block(decoder)
    words = graph_of(decoder, frame).span(0, 0).size
    streams = 2 * stream_elements() // frame.length  # of bits alone, which take less room
    return max(1, min(block_elements() // (_LLRS_A_WORD * words), streams))


def _wrong_information_bits(graph: Graph, frame: Frame, bits: Array) -> Array:
    """The ones among each frame's packed information bits that count."""
    places, owners = (np.zeros(size, bool) for size in graph.stored_shape)
    if isinstance(frame, Segment):
        assert isinstance(graph, StreamGraph)
        code, first = frame.code, graph.margin + frame.lead
        places[: code.component.dimension - code.copies] = True
        owners[first * code.period : (first + frame.counted) * code.period] = True
    else:
        assert isinstance(frame, ProductCode)
        places[frame.column.message_positions] = owners[frame.row.message_positions] = True
    ones = lax.population_count(bits & pack(jnp.asarray(places))[:, None, None])
    by_owner = reduce_first(ones, np.int32(0), lax.add)
    return reduce_first(jnp.where(owners[:, None], by_owner, 0), np.int32(0), lax.add)


def sparse_errors(
    params: Params,
    key: Array,
    esn0_db: Array,
    patience: Array,
    indices: Array,
    *,
    decoder: Decoder,
    most: int,
    early_stop: bool,
) -> Outcome:
    """That of each of these frames; `most` is from `most_errors`."""
    later, frame, first = decoder.stages[1:], frame_of(decoder), decoder.iterating[0]
    if not decoder.hard_rule:
        sent, llr = transmit_sparse(frame, most, key, esn0_db, indices)
        return decoded_outcome(decoder, params, llr, sent, early_stop, patience)
    places, present = error_places(frame, most, key, esn0_db, indices)
    graph = graph_of(decoder, frame)
    clean = without_errors(graph, len(indices), first.needs_sent)
    received = with_errors(graph, clean, places, present)
    ends_early = early_stop and not isinstance(frame, Segment)
    state, used, _ = run_rule(
        decoder.hard_rule, graph, received, patience=patience if ends_early else None
    )
    used = used if ends_early else jnp.full_like(used, first.half_iterations)
    costs = costs_of(used, {DECODES: graph.decodes(used)}, frame)
    alone = Outcome(_wrong_information_bits(graph, frame, state.bits), costs)
    if not later:
        return alone

    def through_later_stages() -> Outcome:
        sent, _ = random_codewords(frame, key, indices)
        llr = signs((sent == 1) ^ to_bits(graph, state).reshape(sent.shape))
        rest, schedules = Decoder(later), as_params(params[1:])
        found = outcome_of(
            frame, rest.decode(schedules, llr, early_stop=early_stop, sent=sent), sent
        )
        return found._replace(counters=of_both(costs, found.counters))

    if not ends_early:
        return through_later_stages()
    failed, further = has_failed_words(state), jax.jit(through_later_stages, inline=True)
    names = jax.eval_shape(further).counters
    alone = alone._replace(counters={x: costs.get(x, 0 * costs[DECODES]) for x in names})
    return jax.tree.map(
        partial(jnp.where, failed), lax.cond(failed.any(), further, lambda: alone), alone
    )
