"""What a hard decoder does to the words of one step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend import control
from jaxcp.decoding.packed.graphs import Graph, Span, StreamGraph
from jaxcp.decoding.packed.state import (
    Packed,
    accept,
    add_at,
    of_span,
    own_syndromes,
    propose,
    read_at,
    syndrome_of_flips,
    toggle,
    with_own_syndromes,
    with_span,
)
from jaxcp.parts import Part


def _keeps_nothing(graph: Graph, frames: int) -> None:
    return None


class HardRule(NamedTuple):
    """A step on packed bits, and the start of what it keeps in `Packed.own`."""

    step: Callable[[Graph, Packed, Span], Packed]
    start: Callable[[Graph, int], Any] = _keeps_nothing


def _bounded_distance(graph: Graph, state: Packed, span: Span) -> Packed:
    proposal = propose(graph, state, span)
    return accept(graph, state, span, proposal, proposal.success)[0]


def _without_miscorrection(graph: Graph, state: Packed, span: Span) -> Packed:
    assert state.errors is not None
    code = graph.codes[span.phase]
    proposal = propose(graph, state, span)
    errors = of_span(state.errors, span)
    state, flips = accept(graph, state, span, proposal, proposal.success & (errors <= code.radius))
    partner = graph.partner(span.phase, span.numbers, flips)
    made = flips < code.length
    left = with_span(state.errors, span, errors - made.sum(0, dtype=jnp.int32))  # type: ignore[arg-type]
    return state._replace(errors=add_at(left, partner.word, -1, made & partner.linked))


IBDD = HardRule(_bounded_distance)
IDEAL = HardRule(_without_miscorrection)


class _Anchors(NamedTuple):
    is_anchor: Array  # [words, frames], 0 or 1
    flips: Array  # [t, words, frames]: those by which each became one
    # In a stream, [2, words, frames]: each one's conflicts in the last step of later words, and
    # in that of earlier ones. In a product code, one step holds all that cross a word.
    conflicts: Array | None


def _no_anchors(graph: Graph, frames: int) -> _Anchors:
    most = max(1, *(code.radius for code in graph.codes))
    return _Anchors(
        jnp.zeros((graph.words, frames), jnp.int32),
        jnp.zeros((most, graph.words, frames), jnp.int32),
        jnp.zeros((2, graph.words, frames), jnp.int32) if isinstance(graph, StreamGraph) else None,
    )


def _from_both_sides(
    stored: Array, near: Span, span: Span, new: Array, anchors: Array
) -> tuple[Array, Array]:
    """The `new` conflicts of `near`'s words, with those of their other side; and what to store."""
    reach, word = (near.size - span.size) // 2, np.arange(near.size)[:, None]
    this_side = np.stack([word < reach, word >= reach + span.size])
    kept = jnp.where(this_side, new[None], of_span(stored, near)) * anchors[None]
    return jnp.where((new > 0) & (anchors == 1), kept[0] + kept[1], new), with_span(
        stored, near, kept
    )


def _decode_against_anchors(
    graph: Graph, state: Packed, span: Span, threshold: int
) -> tuple[Packed, Array]:
    """Decode the words that are no anchors. Returns which of their neighbours must be undone.

    A frozen word makes the same proposal until one of its bits changes, so counting the proposals
    against an anchor counts its stored conflicts too.
    """
    (is_anchor, flips, stored), near = state.own, graph.neighbours(span)
    proposal = propose(graph, state, span)
    was_anchor = of_span(is_anchor, span)
    eligible = proposal.success & (was_anchor == 0)
    partner = graph.partner(span.phase, span.numbers, proposal.flips)
    wanted = eligible[None] & (proposal.flips < graph.codes[span.phase].length) & partner.linked
    # A word that is no anchor starts above the threshold, so it resists no flip.
    anchors = of_span(is_anchor, near)
    target = partner.word - near.first
    conflicts = add_at((1 - anchors) * (threshold + 1), target, 1, wanted)
    if stored is not None:
        conflicts, stored = _from_both_sides(stored, near, span, conflicts, anchors)
    frozen = (wanted & (read_at(conflicts, target, wanted) <= threshold)).any(0)
    accepted = eligible & ~frozen
    state, made = accept(graph, state, span, proposal, accepted)
    kept = jnp.where(accepted[None], made, of_span(flips[: len(made)], span))
    own = _Anchors(
        with_span(is_anchor, span, was_anchor | accepted), with_span(flips, span, kept), stored
    )
    return state._replace(own=own), (anchors == 1) & (conflicts > threshold)


def _backtrack(graph: Graph, state: Packed, span: Span, doomed: Array) -> Packed:
    """Undo the flips of these anchors, except where the crossing word is an anchor."""
    code, (is_anchor, flips, _) = graph.codes[span.phase], state.own
    flips = jnp.where(doomed[None], of_span(flips[: max(code.radius, 1)], span), code.length)
    partner = graph.partner(span.phase, span.numbers, flips)
    made = flips < code.length
    undone = made & (
        (read_at(is_anchor, partner.word, made & partner.linked) & partner.linked) == 0
    )
    change = syndrome_of_flips(graph, span, jnp.where(undone, flips, code.length))
    syndromes = [a ^ b for a, b in zip(own_syndromes(graph, state, span), change, strict=True)]
    state = toggle(with_own_syndromes(state, span, syndromes), partner, undone)
    is_anchor = with_span(is_anchor, span, jnp.where(doomed, 0, of_span(is_anchor, span)))
    return state._replace(own=state.own._replace(is_anchor=is_anchor))


def _anchor(graph: Graph, state: Packed, span: Span, *, threshold: int) -> Packed:
    """Backtracking changes the words of this span, so they are decoded a second time after it."""
    near = graph.neighbours(span)
    state, doomed = _decode_against_anchors(graph, state, span, threshold)

    def again(state: Packed) -> Packed:
        state = _backtrack(graph, state, near, doomed)
        state, later = _decode_against_anchors(graph, state, span, threshold)
        return control.cond(
            later.any(), lambda x: _backtrack(graph, x, near, later), lambda x: x, state
        )

    return control.cond(doomed.any(), again, lambda x: x, state)


def anchor_rule(threshold: int) -> HardRule:
    """Anchor decoding (Häger and Pfister, 2018), with all words of a step decoded at once."""
    return HardRule(Part(_anchor, threshold=threshold), _no_anchors)
