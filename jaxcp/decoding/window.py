"""The wiring of a coupled code: a window that slides along the stream.

At each *tick* a group of blocks whose words share no bit enters a ring, the steps run on groups
at fixed distances behind it, and the oldest group leaves. A word writes its messages into its own
place in the ring, and reads the other word's through the code's map.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcp.backend.blocks import entry, groups_per_block, with_entry
from jaxcp.backend.primitives import gather
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import (
    NO_PARTNER,
    CoupledCode,
    from_groups,
    in_groups,
    links,
    no_history,
    word_sources,
    words_of,
)
from jaxcp.components.syndromes import is_codeword
from jaxcp.decoding.step import (
    Memories,
    Reply,
    Rules,
    Wiring,
    Words,
    channel_values,
    first_memories,
    keeping_nan,
    look_up_and_scan,
)
from jaxcp.llrs import CERTAIN
from jaxcp.postprocessing.base import Params

Group = Float[Array, "streams blocks bits"]


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Ring:
    """The window. Its arrays are `[groups, n, streams, words]`."""

    said: Array  # each word's last messages; after its last step, its results where no word follows
    given: tuple[Array, Array | None]  # `l_ch` and `sent`
    memory: Memories
    tick: Array  # the number of the newest group
    blocks: Array  # in the whole stream


@dataclass(frozen=True)
class Window(Wiring):
    """Decodes every word `steps` times: in as many passes that follow each other along the
    stream, or else in `sweeps` sweeps of a window, from its newest block to its oldest."""

    code: CoupledCode
    steps: int
    sweeps: int | None
    in_place: bool  # whether a bit has one message, the latest, as in hard decoding

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        return (self.code.component,)

    @property
    def parts(self) -> tuple[slice, ...]:
        """The copies have heard from their other word more lately than the rest."""
        return slice(self.code.copies), slice(self.code.copies, None)

    @property
    def group(self) -> int:
        """Blocks that enter at a tick."""
        return 1 if self.sweeps else self.code.delays[0]

    @property
    def reach(self) -> int:
        """Groups back to the furthest copy."""
        return math.ceil(self.code.delays[1] / self.group)

    @cached_property
    def offsets(self) -> np.ndarray:
        """For each step of a tick, how many groups behind the newest it works."""
        steps = np.arange(self.steps, dtype=np.int32)
        return steps % (self.steps // self.sweeps) if self.sweeps else steps * self.reach

    @property
    def latency(self) -> int:
        """Ticks from a group's entry until its bits are decided."""
        return int(self.offsets.max(initial=0)) + self.reach

    @property
    def streams_per_block(self) -> int:
        """How many streams are decoded side by side."""
        return groups_per_block(self.code.component.length, self.group * self.code.period)

    @cached_property
    def _links(self) -> tuple[np.ndarray, ...]:
        """For each bit of a group, `[n, words]`: its other word's block, group, position, lane."""
        link = links(self.code, self.group)
        group, within = np.divmod(np.where(link.block < NO_PARTNER, link.block, 0), self.group)
        return link.block, group, link.position, within * self.code.period + link.word

    def _places(self, ring: Ring, slot: Array, tables: tuple[np.ndarray, ...]) -> Array:
        """Indices into a flat ring, from `[rows, words]` tables of group, position and lane."""
        slots, n, streams, words = ring.said.shape
        group, position, lane = tables
        size = n * streams * words
        start = (group % slots * size + position * streams * words + lane).astype(np.int32)
        index = start[:, None] + (slot * size + words * lax.iota(jnp.int32, streams))[None, :, None]
        return jnp.where(index >= slots * size, index - slots * size, index)

    def _linked(self, ring: Ring, number: Array, block: np.ndarray, own: np.ndarray) -> Array:
        """Whether the other word, `block` blocks after the start of group `number`, has entered
        and holds this bit of the block `own`."""
        first, arrived = number * self.group, jnp.minimum((ring.tick + 1) * self.group, ring.blocks)
        linked = (block >= -first) & (block < arrived - first)
        if self.code.first_copy:
            linked &= jnp.maximum(jnp.asarray(block), own) >= self.code.first_copy - first
        return linked[:, None]

    def _own_blocks(self) -> np.ndarray:
        return np.arange(self.group, dtype=np.int32).repeat(self.code.period)[None]

    def start(self, rules: Rules, streams: int, blocks: Array | int, truth: bool = False) -> Ring:
        """The window before the first tick, when all bits are known to be 0."""
        shape = (
            self.latency + 1,
            self.code.component.length,
            streams,
            self.group * self.code.period,
        )
        return Ring(
            said=jnp.zeros(shape, jnp.float32),
            given=(
                jnp.full(shape, CERTAIN, jnp.float32),
                jnp.zeros(shape, jnp.int8) if truth else None,
            ),
            memory=first_memories(rules, shape),
            tick=jnp.int32(-1),
            blocks=jnp.asarray(blocks, jnp.int32),
        )

    def enter(self, rules: Rules, ring: Ring, llr: Group, sent: Array | None = None) -> Ring:
        """Begin a tick with the next group."""
        ring, m = dataclasses.replace(ring, tick=ring.tick + 1), self.code.copies
        slot, (block, *places) = ring.tick % len(ring.said), self._links
        l_ch = channel_values(rules, llr.reshape(-1, self.code.length))
        starts = np.arange(len(llr), dtype=np.int32)[None, :, None] * llr[0].size
        own = jnp.asarray(word_sources(self.code, self.group)[m:, None]) + starts
        copies = self._places(ring, slot, tuple(table[:m] for table in places))
        linked = self._linked(ring, ring.tick, block[:m], self._own_blocks())
        exists = (ring.tick * self.group + self._own_blocks() < ring.blocks)[None]

        def words(held: Array, values: Array, known: float) -> Array:
            front = jnp.where(linked, gather(held.ravel(), copies), known)
            return jnp.concatenate([front, jnp.where(exists, gather(values.ravel(), own), known)])

        truth = None if sent is None else words(ring.given[1], sent, 0)
        fresh = words(ring.given[0], l_ch, CERTAIN), truth
        shape = ring.said.shape[1:]
        return dataclasses.replace(
            ring,
            said=with_entry(ring.said, slot, jnp.zeros(shape, jnp.float32))
            if self.in_place
            else ring.said,
            given=with_entry(ring.given, slot, fresh),
            memory=with_entry(ring.memory, slot, first_memories(rules, shape)),
        )

    def _read(self, ring: Ring, index: Array) -> tuple[Words, Array, Array]:
        """The step's words, their place in the ring, and which of their bits are linked."""
        offset = jnp.asarray(self.offsets)[index]
        slot, (block, *places) = (ring.tick - offset) % len(ring.said), self._links
        linked = heard = self._linked(ring, ring.tick - offset, block, self._own_blocks())
        if self.in_place and self.sweeps:  # a word that has left spoke before this one last did
            active = self.steps // self.sweeps
            heard &= ((block >= offset - active + (index >= active)) | (index == 0))[:, None]
        (l_ch, sent), memory = entry((ring.given, ring.memory), slot)
        others = gather(ring.said.ravel(), self._places(ring, slot, tuple(places)))
        message = jnp.where(heard, others, entry(ring.said, slot) if self.in_place else 0)
        return Words(l_ch + message, l_ch, sent, memory), slot, linked

    def survey(self, state: Ring, index: Array, phase: int, look: Callable[[Words], Any]) -> Any:
        return jax.tree.map(lambda x: x[None], look(self._read(state, index)[0]))

    def visit(
        self, state: Ring, index: Array, phase: int, answer: Callable[..., Reply], seen: Any
    ) -> tuple[Ring, Any]:
        words, slot, linked = self._read(state, index)
        reply = answer(words, entry(seen, 0))
        is_copy = np.arange(len(linked))[:, None, None] < self.code.copies
        # A bit whose next word has yet to enter is not linked, but does need this message.
        first = (state.tick - jnp.asarray(self.offsets)[index]) * self.group
        follows = jnp.asarray(self._links[0])[:, None]
        awaited = (
            ~is_copy & (follows >= self.code.first_copy - first) & (follows < state.blocks - first)
        )
        last = (index == self.steps - 1) & ~awaited
        said = jnp.where(last, reply.result, keeping_nan(reply.v, words.l_in))
        said, memory = with_entry((state.said, state.memory), slot, (said, reply.memory))
        record = jax.tree.map(lambda x: x[None], reply.record)
        return dataclasses.replace(state, said=said, memory=memory), record

    def leave(self, ring: Ring) -> Group:
        """The oldest group's output LLRs, each from the last word that decoded its bit."""
        m, number = self.code.copies, ring.tick - self.latency
        order = np.argsort(word_sources(self.code, self.group)[m:].ravel())
        position, lane = np.indices(self._links[0].shape, np.int32)
        tables = (*self._links, position * 0, position, lane, lane // self.code.period)
        block, *places, own = (table[m:].reshape(1, -1)[:, order] for table in tables)
        later, first = (
            self._places(ring, number % len(ring.said), tuple(x)) for x in (places[:3], places[3:])
        )
        index = (
            jnp.where(self._linked(ring, number, block, own), later, first) if self.steps else first
        )
        values = gather((ring.said if self.steps else ring.given[0]).ravel(), index)
        return values.reshape(-1, self.group, self.code.length)


def slide(
    rules: Rules, wiring: Window, params: Params, ring: Ring, groups: Array
) -> tuple[Ring, Array]:
    """One tick for each of the `groups`. Returns the groups that leave, `latency` ticks behind."""

    @partial(jax.checkpoint, prevent_cse=False)
    def tick(ring: Ring, llr: Group) -> tuple[Ring, Group]:
        ring, _ = look_up_and_scan(
            rules, wiring, params, wiring.enter(rules, ring, llr), wiring.steps
        )
        return ring, wiring.leave(ring)

    return lax.scan(tick, ring, groups)


def decode_streams(rules: Rules, wiring: Window, params: Params, llr: Group) -> Group:
    """The output LLRs of whole streams."""
    blocks = llr.shape[1]
    groups = in_groups(llr, wiring.group, math.ceil(blocks / wiring.group) + wiring.latency, 0)
    _, decided = slide(rules, wiring, params, wiring.start(rules, len(llr), blocks), groups)
    return from_groups(decided[wiring.latency :], blocks)


def satisfied(
    code: CoupledCode, bits: Array, history: Array | None = None, first: Any = 0
) -> Array:
    """Whether all words of each of the `[streams, blocks, length]` blocks are codewords."""
    streams, blocks, _ = bits.shape
    history = no_history(code, streams) if history is None else history
    stream = jnp.concatenate([history, bits.astype(jnp.uint8)], axis=1)

    def check(block: Array) -> Array:
        near = lax.dynamic_slice_in_dim(stream, block, history.shape[1] + 1, 1)
        words = words_of(code, near[:, :-1], first + block, near[:, -1:])
        return is_codeword(code.component, words != 0).all(-1)

    return lax.map(check, jnp.arange(blocks, dtype=jnp.int32)).T
