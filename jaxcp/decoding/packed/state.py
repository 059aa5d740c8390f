"""The packed wiring: bits packed into integers, and a syndrome for each word.

BDD reads only a word's syndrome, and flips at most t bits. A flip changes one stored bit and one
other syndrome. So a step costs a few operations a word, where soft messages cost some for each
bit. Arrays of words are `[words, frames]`, and flips are `[t, words, frames]` positions, of which
n stands for none.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.forms import stored
from jaxcp.backend.indexing import gather, scatter_combined
from jaxcp.backend.packing import PACKED_BITS, pack, packed_rows, unpack
from jaxcp.backend.primitives import row_numbers
from jaxcp.components.bdd import wrong_positions
from jaxcp.components.syndromes import columns, syndrome_of
from jaxcp.decoding.packed.graphs import Graph, Partner, Span, columns_at


class Packed(NamedTuple):
    """Frames, or streams, between two steps."""

    bits: Array  # [packed places, owners, frames]
    syndromes: list[Array]
    known: Array | None  # packed like `bits`: those that must not be flipped
    any_known: Any
    errors: Array | None  # the number of wrong bits in each word, for a genie
    own: Any = None  # what the rule keeps


def from_bits(graph: Graph, bits: Array, known: Array, wrong: Array | None) -> Packed:
    """The state for these boolean frames. `wrong` marks their errors, if a genie is to know."""

    def weight(_: Any, words: Array) -> list[Array]:
        return [words.sum(0, dtype=jnp.int32)]

    return Packed(
        bits=pack(graph.to_owners(bits)),
        syndromes=graph.of_each_word(syndrome_of, bits),
        known=pack(graph.to_owners(known)),
        any_known=known.any(),
        errors=None if wrong is None else graph.of_each_word(weight, wrong)[0],
    )


def without_errors(graph: Graph, frames: int, genie: bool) -> Packed:
    """The state for the zero codeword."""
    (places, owners), zeros = graph.stored_shape, jnp.zeros((graph.words, frames), jnp.int32)
    lanes = max(len(columns(code)) for code in graph.codes)
    bits = jnp.zeros((packed_rows(places), owners, frames), jnp.int32)
    return Packed(bits, [zeros] * lanes, None, False, zeros if genie else None)


def with_errors(graph: Graph, state: Packed, index: Array, present: Array) -> Packed:
    """`state`, with more errors: at those of the `[count, frames]` indices that are `present`."""
    word, position = map(stored, graph.locate(jnp.where(present, index, 0)))
    partner = graph.partner(graph.owner_phase, word, position)
    state = toggle(state, partner, present)
    own = columns_at(graph.codes[graph.owner_phase], position)
    state = state._replace(syndromes=_with_flips(state.syndromes, word, own, present))
    if state.errors is None:
        return state
    errors = add_at(state.errors, word, 1, present)
    return state._replace(errors=add_at(errors, partner.word, 1, present & partner.linked))


def to_bits(graph: Graph, state: Packed) -> Array:
    """The decisions, as boolean frames."""
    return graph.from_owners(unpack(state.bits, graph.stored_shape[0]))


def _flat_index(array: Array, row: Array, where: Array) -> Array:
    """Into `array`, flattened. A place that does not count points into the first row."""
    frames = array.shape[-1]
    frame = lax.broadcasted_iota(jnp.int32, where.shape, where.ndim - 1)
    return jnp.where(where, row, 0) * frames + frame


def _combined_at(array: Array, row: Array, values: Any, where: Array, combine: Any) -> Array:
    index = _flat_index(array, row, where)
    values = jnp.where(where, values, 0)
    return scatter_combined(array, index, values.astype(array.dtype), combine)


def add_at(array: Array, word: Array, values: Any, where: Array) -> Array:
    """`[words, frames]` counts, with `values` added for these words."""
    return _combined_at(array, word, values, where, lax.add)


def read_at(array: Array, word: Array, where: Array) -> Array:
    """The entries of `[words, frames]` for these words; arbitrary outside `where`."""
    return gather(array.ravel(), _flat_index(array, word, where))


def of_span(array: Array, span: Span) -> Array:
    """The entries of these words, on the last axis but one."""
    return stored(lax.dynamic_slice_in_dim(array, span.first, span.size, array.ndim - 2))


def with_span(array: Array, span: Span, values: Array) -> Array:
    """`array` with those entries replaced."""
    return lax.dynamic_update_slice_in_dim(array, stored(values), span.first, array.ndim - 2)


def _with_flips(
    syndromes: list[Array], word: Array, column: list[Array], where: Array
) -> list[Array]:
    changed = [
        _combined_at(lane, word, values, where, lax.bitwise_xor)
        for lane, values in zip(syndromes, column, strict=False)
    ]
    return changed + syndromes[len(changed) :]


def _address(bits: Array, partner: Partner) -> tuple[Array, Array]:
    """The row of a bit in the packed array, and its mask there."""
    row = (partner.place >> PACKED_BITS.bit_length() - 1) * bits.shape[1] + partner.owner
    return row, 1 << (partner.place & PACKED_BITS - 1)


def toggle(state: Packed, partner: Partner, where: Array) -> Packed:
    """Flip these bits, and tell their other words. The flipping word's syndrome is left alone."""
    row, mask = _address(state.bits, partner)
    return state._replace(
        bits=_combined_at(state.bits, row, mask, where, lax.bitwise_xor),
        syndromes=_with_flips(
            state.syndromes, partner.word, partner.column, where & partner.linked
        ),
    )


def syndrome_of_flips(graph: Graph, span: Span, flips: Array) -> list[Array]:
    """What these flips add to the syndromes of the words that make them."""
    return [reduce(jnp.bitwise_xor, x) for x in columns_at(graph.codes[span.phase], flips)]


def own_syndromes(graph: Graph, state: Packed, span: Span) -> list[Array]:
    lanes = len(columns(graph.codes[span.phase]))
    return [of_span(lane, span) for lane in state.syndromes[:lanes]]


def with_own_syndromes(state: Packed, span: Span, new: list[Array]) -> Packed:
    changed = [with_span(lane, span, x) for lane, x in zip(state.syndromes, new, strict=False)]
    return state._replace(syndromes=changed + state.syndromes[len(new) :])


class Proposal(NamedTuple):
    """What BDD would do to the words of a span."""

    syndromes: list[Array]
    flips: Array
    success: Array


def propose(graph: Graph, state: Packed, span: Span) -> Proposal:
    """Run BDD on each word of the span."""
    code = graph.codes[span.phase]
    syndromes = own_syndromes(graph, state, span)
    positions, success = wrong_positions(code, syndromes)
    flips = jnp.full((max(code.radius, 1), *success.shape), code.length, jnp.int32)
    for slot, position in enumerate(positions):  # unlike `jnp.stack`, this fuses and vectorises
        flips = jnp.where(row_numbers(len(flips), flips) == slot, position[None], flips)
    return Proposal(syndromes, stored(flips), success & graph.is_active(span))


def accept(
    graph: Graph, state: Packed, span: Span, proposal: Proposal, accepted: Array
) -> tuple[Packed, Array]:
    """Make the flips of the `accepted` words, but for known bits. Returns those flips too."""
    n = graph.codes[span.phase].length
    partner = graph.partner(span.phase, span.numbers, proposal.flips)
    flips = jnp.where(accepted[None], proposal.flips, n)
    nothing = [jnp.zeros_like(lane) for lane in proposal.syndromes]

    def sparing_known_bits() -> tuple[Array, list[Array]]:
        fixed = jnp.logical_not(partner.is_sent)
        if state.known is not None:
            row, mask = _address(state.known, partner)
            fixed |= read_at(state.known, row, (flips < n) & partner.is_sent) & mask != 0
        left_out = syndrome_of_flips(graph, span, jnp.where(fixed, flips, n))
        return jnp.where(fixed, n, flips), left_out

    careful = state.any_known | graph.may_hold_constants(span)
    residue = nothing
    if careful is not False:
        flips, residue = control.cond(careful, sparing_known_bits, lambda: (flips, nothing))
    syndromes = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), residue, proposal.syndromes)
    return toggle(with_own_syndromes(state, span, syndromes), partner, flips < n), flips
