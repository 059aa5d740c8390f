"""The wiring of a product code: all rows or all columns, and a transpose between them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcp.backend.blocks import (
    Take,
    block_elements,
    entry,
    groups_per_block,
    map_tiles,
    over_blocks,
    whole,
    with_entry,
)
from jaxcp.backend.forms import pinned, stage, steps_in_pairs
from jaxcp.backend.primitives import transpose
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.components.syndromes import is_codeword
from jaxcp.decoding.decisions import Decoded, Diagnostics, is_founded
from jaxcp.decoding.step import (
    Block,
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
from jaxcp.postprocessing.base import Params

Frames = Float[Array, "frames rows columns"]


def frames_per_block(code: ProductCode) -> int:
    """How many frames are decoded side by side."""
    return groups_per_block(max(code.shape), min(code.shape))


def to_block(frames: Array, columns: bool) -> Block:
    """Frames as a block of row words, or of column words."""
    return transpose(frames, (1, 0, 2) if columns else (2, 0, 1))


def to_frames(block: Block, columns: bool) -> Frames:
    """The inverse of `to_block`."""
    return transpose(block, (1, 0, 2) if columns else (1, 2, 0))


def _turned(block: Array) -> Array:
    """Rows become columns."""
    return transpose(block, (2, 1, 0))


@stage
def _fetched(block: Array) -> Array:
    """A block is read from main memory in its own order, before it is turned."""
    return block


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Crossing:
    """Blocks of frames between two half iterations. Every array begins with the block's index."""

    inputs: Array  # the next `l_in`, in the layout of the words that wrote it
    given: tuple[tuple[Array, Array | None], ...]  # by phase, `l_ch` and `sent` in its layouts
    memory: tuple[Memories, Memories]  # that of this direction, and of the other
    running: Array  # [blocks, frames]
    used: Array  # [blocks, frames] half iterations


@dataclass(frozen=True)
class Product(Wiring):
    """Passes messages between rows and columns, for any number of blocks."""

    code: ProductCode
    columns_first: bool

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        """With one code on rows and columns, one compiled step may serve both directions."""
        codes = word_codes(self.code)[:: -1 if self.columns_first else 1]
        return codes * 2 if len(codes) == 1 and steps_in_pairs() else codes

    def start(self, rules: Rules, llr: Frames, sent: Array | None = None) -> Crossing:
        """One block, without the axis for its index."""
        period, given = len(self.codes), (channel_values(rules, llr), sent)
        first = jax.tree.map(lambda x: to_block(x, self.columns_first), given)
        both = [first, jax.tree.map(_turned, first)]
        return Crossing(
            inputs=both[1][0],
            given=tuple(
                jax.tree.map(lambda *x: jnp.stack(x), *both[phase::period])
                for phase in range(period)
            ),
            memory=(first_memories(rules, first[0].shape), first_memories(rules, both[1][0].shape)),
            running=jnp.ones(len(llr), bool),
            used=jnp.zeros(len(llr), jnp.int32),
        )

    def read(self, state: Crossing, index: Array, phase: int, block: Any, take: Take) -> Words:
        """The words of one block, or of one tile of it."""
        inputs, given, memory = entry((state.inputs, state.given[phase], state.memory[0]), block)
        layout = index % 2 if len(self.codes) == 1 else 0
        l_ch, sent = entry(jax.tree.map(lambda x: take(x, 3), given), layout)
        memory = jax.tree.map(lambda x: take(x, 2), memory)
        inputs = _fetched(take(inputs, 0)) if state.inputs.size > take(inputs, 0).size else inputs
        return Words(_turned(inputs), l_ch, sent, memory)

    def survey(self, state: Crossing, index: Array, phase: int, look: Callable[..., Any]) -> Any:
        def one(_: None, block: Array) -> tuple[None, Any]:
            return None, look(self.read(state, index, phase, block, whole))

        return over_blocks(one, None, len(state.inputs))[1]

    def visit(
        self, state: Crossing, index: Array, phase: int, answer: Callable[..., Reply], seen: Any
    ) -> tuple[Crossing, Any]:
        def one(now: Crossing, block: Array) -> tuple[Crossing, Any]:
            words = self.read(now, index, phase, block, whole)
            reply = answer(words, entry(seen, block))
            old = now.inputs, now.memory[0]
            inputs, memory = with_entry(old, block, (words.l_ch + reply.v, reply.memory))
            return dataclasses.replace(
                now, inputs=inputs, memory=(memory, now.memory[1])
            ), reply.record

        state, records = over_blocks(one, state, len(state.inputs))
        blocks, words, frames, length = state.inputs.shape
        inputs = state.inputs.reshape(blocks, length, frames, words)
        return dataclasses.replace(state, inputs=inputs, memory=state.memory[::-1]), records


def _is_valid(code: ProductCode, bits: Array, columns: bool) -> Array:
    codes = (code.column, code.row) if columns else (code.row, code.column)
    along = is_codeword(codes[0], bits).all(-1)
    # Checking across the words costs a transpose, and is seldom needed before the end.
    return lax.cond(
        along.any(), lambda: along & is_codeword(codes[1], _turned(bits)).all(-1), lambda: along
    )


@stage
def _unless_ended(running: Array, result: Block, held: Block) -> Block:
    return jnp.where(running[None, :, None], result, held)


@dataclass(frozen=True)
class Deciding(Product):
    """The product wiring for one block, in which a frame that has ended holds its result."""

    total: int
    early_stop: bool
    diagnostics: bool
    in_tiles: bool

    def idle(self, state: Crossing) -> Array | None:
        return ~state.running.any() if self.early_stop and not self.diagnostics else None

    def as_frames(self, block: Block, index: Array | int) -> Frames:
        """Undo the layout of half iteration `index`."""
        if isinstance(index, int):
            return to_frames(block, self.columns_first ^ (index % 2 == 1))
        return jnp.where(index % 2 == 1, self.as_frames(block, 1), self.as_frames(block, 0))

    def visit(
        self, state: Crossing, index: Array, phase: int, answer: Callable[..., Reply], seen: None
    ) -> tuple[Crossing, Any]:
        running, used = state.running[0], state.used[0] + state.running[0].astype(jnp.int32)
        ends = used == self.total

        def one(take: Take) -> tuple[Any, ...]:
            words = self.read(state, index, phase, 0, take)
            v, result, memory, soft, _ = answer(words, None)
            message = keeping_nan(words.l_ch + v, words.l_in)
            if self.early_stop:
                result = _unless_ended(running, result, words.l_in)
            else:
                message = jnp.where(ends[None, :, None], result, message)
            share = jnp.broadcast_to(soft.has_alternative, v.shape).astype(jnp.float32).mean(0)
            return message, result, memory, share if self.diagnostics else None

        _, count, frames, length = state.inputs.shape
        limit = block_elements() // (frames * length) if self.in_tiles else count
        message, result, memory, share = map_tiles(one, count, limit)
        if self.early_stop:
            ends |= ~running | _is_valid(self.code, result < 0, self.columns_first != (phase == 1))
            message = jnp.where(ends[None, :, None], result, message)
        record = None
        if self.diagnostics:
            llr = self.as_frames(result, index if len(self.codes) == 1 else phase)
            record = llr, share.mean(1)
        state = dataclasses.replace(
            state,
            # Unpinned, they are carried in another layout, and copied back at every step.
            inputs=pinned(message[None]),
            memory=(state.memory[1], jax.tree.map(lambda x: x[None], memory)),
            running=(running & ~ends)[None],
            used=used[None],
        )
        return state, record


def decode_block(rules: Rules, wiring: Deciding, params: Params, frames: Frames) -> Decoded:
    """Decode frames that fit in one block."""
    code, total = wiring.code, wiring.total

    def valid(llr: Frames) -> Array:
        founded = is_founded(frames.reshape(len(llr), -1), llr.reshape(len(llr), -1), code.rate)
        return founded & _is_valid(code, to_block(llr < 0, True), True)

    state = jax.tree.map(lambda x: x[None], wiring.start(rules, frames))
    state, records = look_up_and_scan(rules, wiring, params, state, total)
    skips = wiring.idle(state) is not None and len(wiring.codes) == 1
    llr = wiring.as_frames(state.inputs[0], (state.used.max() if skips else total) - 1)
    history = None
    if records is not None:
        each = Diagnostics(records[0], lax.map(valid, records[0]), records[1])
        history = jax.tree.map(lambda x: x.swapaxes(0, 1), each)
    return Decoded((llr < 0).astype(jnp.uint8), llr, valid(llr), state.used[0], history)
