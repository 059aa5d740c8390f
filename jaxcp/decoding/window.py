"""The wiring of a coupled code: a window that slides along the stream.

At each *tick* a group of blocks whose words share no bit enters a ring, the steps run on groups
at fixed distances behind it, and the oldest group leaves. A word writes its messages into its own
place in the ring, and reads the other word's through the code's map.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcp.backend.blocks import entry, groups_per_block, with_entry, with_slack
from jaxcp.backend.primitives import gather, joined
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import (
    NO_PARTNER,
    CoupledCode,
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

    # Each word's last messages; after its last step, its results where no word follows. One more
    # group, which stays 0, stands for the words that have said nothing. Its rows have some slack.
    said: Array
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

    def _places(self, held: Array, number: Array, tables: Sequence[np.ndarray]) -> Array:
        """Indices into a flat ring, from `[rows, words]` tables of group, position and lane."""
        (_, n, streams, words), slots = held.shape, self.latency + 1
        (group, position, lane), size = tables, n * streams * words
        start = (group % slots * size + position * streams * words + lane).astype(np.int32)
        own = number % slots * size + words * lax.iota(jnp.int32, streams)
        index = start[:, None] + own[None, :, None]
        return jnp.where(index >= slots * size, index - slots * size, index)

    def _followed(self, number: Array, block: np.ndarray, end: Array) -> Array:
        """Whether a word before the block `end` copies a bit of the group `number`, where `block`
        is that word's."""
        first = number * self.group
        return ((self.code.first_copy - first <= block) & (end - first > block))[:, None]

    @property
    def _is_copy(self) -> np.ndarray:
        return np.arange(self.code.component.length)[:, None, None] < self.code.copies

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
            said=jnp.zeros((shape[0] + 1, *shape[1:3], with_slack(shape[3])), jnp.float32),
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
        slot, (_, *places) = ring.tick % (self.latency + 1), self._links
        l_ch = channel_values(rules, llr.reshape(-1, self.code.length))
        starts = np.arange(len(llr), dtype=np.int32)[None, :, None] * llr[0].size
        own = jnp.asarray(word_sources(self.code, self.group)[m:, None]) + starts
        copies = self._places(ring.given[0], ring.tick, [table[:m] for table in places])
        blocks = (ring.tick * self.group + self._own_blocks())[None]
        linked, exists = blocks >= self.code.first_copy, blocks < ring.blocks

        def words(held: Array, values: Array, known: float) -> Array:
            both = joined([gather(held.ravel(), copies), gather(values.ravel(), own)])
            return jnp.where(jnp.where(self._is_copy, linked, exists), both, known)

        held = ring.given[1]
        truth = None if sent is None or held is None else words(held, sent, 0)
        fresh = words(ring.given[0], l_ch, CERTAIN), truth
        shape = ring.given[0].shape[1:]
        return dataclasses.replace(
            ring,
            said=with_entry(ring.said, slot, jnp.zeros(shape, jnp.float32))
            if self.in_place
            else ring.said,
            given=with_entry(ring.given, slot, fresh),
            memory=with_entry(ring.memory, slot, first_memories(rules, shape)),
        )

    def _read(self, ring: Ring, index: Array) -> tuple[Words, Array]:
        """The step's words, and the number of their group. What a copy of a known 0 hears is
        lost beside its mark."""
        offset, (block, *places) = jnp.asarray(self.offsets)[index], self._links
        number, size = ring.tick - offset, ring.said[0].size
        arrived = jnp.minimum((ring.tick + 1) * self.group, ring.blocks)
        heard, slot = (
            self._is_copy | self._followed(number, block, arrived),
            number % (self.latency + 1),
        )
        if self.in_place and self.sweeps:  # a word that has left spoke before this one last did
            active = self.steps // self.sweeps
            heard &= ((block >= offset - active + (index >= active)) | (index == 0))[:, None]
        instead: Array | int = (self.latency + 1) * size
        if self.in_place:
            own = lax.iota(jnp.int32, size).reshape(ring.said.shape[1:])
            instead = slot * size + own[..., : block.shape[1]]
        source = jnp.where(heard, self._places(ring.said, number, places), instead)
        (l_ch, sent), memory = entry((ring.given, ring.memory), slot)
        return Words(l_ch + gather(ring.said.ravel(), source), l_ch, sent, memory), number

    def survey(self, state: Ring, index: Array, phase: int, look: Callable[[Words], Any]) -> Any:
        return jax.tree.map(lambda x: x[None], look(self._read(state, index)[0]))

    def visit(
        self, state: Ring, index: Array, phase: int, answer: Callable[..., Reply], seen: Any
    ) -> tuple[Ring, Any]:
        words, number = self._read(state, index)
        reply, slot = answer(words, entry(seen, 0)), number % (self.latency + 1)
        awaited = ~self._is_copy & self._followed(number, self._links[0], state.blocks)
        last = (index == self.steps - 1) & ~awaited
        said = jnp.where(last, reply.result, keeping_nan(reply.v, words.l_in))
        said, memory = with_entry((state.said, state.memory), slot, (said, reply.memory))
        record = jax.tree.map(lambda x: x[None], reply.record)
        return dataclasses.replace(state, said=said, memory=memory), record

    def leave(self, ring: Ring) -> Group:
        """The oldest group's output LLRs, each from the last word that decoded its bit."""
        m, number = self.code.copies, ring.tick - self.latency
        held = ring.said if self.steps else ring.given[0]
        order = np.argsort(word_sources(self.code, self.group)[m:].ravel())
        position, lane = np.indices(self._links[0].shape, np.int32)
        tables: list[Any] = [*self._links, position * 0, position, lane]
        block, *places = (table[m:].reshape(1, -1)[:, order] for table in tables)
        index = self._places(held, number, places[3:])
        if self.steps:
            later = self._places(held, number, places[:3])
            index = jnp.where(self._followed(number, block, ring.blocks), later, index)
        values = gather(held.ravel(), index)
        return values.reshape(-1, self.group, self.code.length)


def slide(
    rules: Rules, wiring: Window, params: Params, ring: Ring, llr: Group, *, flush: bool = False
) -> tuple[Ring, Group]:
    """Take these blocks in, and give as many out: those `latency` ticks behind. With `flush`,
    the stream ends here, and they are its own."""
    delay, blocks = wiring.latency * flush, llr.shape[1]
    group = np.arange(wiring.group, dtype=np.int32)

    @partial(jax.checkpoint, prevent_cse=False)
    def tick(ring: Ring, number: Array) -> tuple[Ring, Group]:
        entering = llr.at[:, number * wiring.group + group].get(mode="clip")
        ring = wiring.enter(rules, ring, entering)
        ring, _ = look_up_and_scan(rules, wiring, params, ring, wiring.steps)
        return ring, wiring.leave(ring)

    def advance(carry: tuple[Ring, Group], number: Array) -> tuple[tuple[Ring, Group], None]:
        ring, leaving = tick(carry[0], number)
        places = carry[1].at[:, (number - delay) * wiring.group + group]
        output = places.set(leaving, mode="drop", unique_indices=True, wrap_negative_indices=False)
        return (ring, output), None

    ticks = jnp.arange(math.ceil(blocks / wiring.group) + delay, dtype=jnp.int32)
    return lax.scan(advance, (ring, jnp.zeros_like(llr)), ticks)[0]


def decode_streams(rules: Rules, wiring: Window, params: Params, llr: Group) -> Group:
    """The output LLRs of whole streams."""
    ring = wiring.start(rules, llr.shape[0], llr.shape[1])
    return slide(rules, wiring, params, ring, llr, flush=True)[1]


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
