"""Zipper codes: a component code and a periodic map (Sukmadji, Martínez-Peñas and Kschischang)."""

import dataclasses
import hashlib
import math
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Int32, Shaped

from jaxcp.backend.indexing import gather
from jaxcp.checks import require_bits
from jaxcp.codes.component import ComponentCode, encode_first_axis

NO_PARTNER = 1 << 24  # the distance in blocks to the copy of a bit that has none


class Links(NamedTuple):
    """For each bit of a run of blocks, `[n, words]`, the other word that holds it."""

    block: np.ndarray  # counted from the run's first block
    position: np.ndarray
    word: np.ndarray  # within that block


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CoupledCode:
    """An endless stream of component words, whose first bits are copies from earlier words.

    Make one with `staircase`, `delayed_diagonal`, `ofec` or `zipper`. A *block* is one period of
    the map. Only the bits after the copies are sent, and copies from before the start are 0.

    Attributes:
        name: Identifies the code in files.
        component: The code of every word.
        source_word: For each word of block 0 and each of its copies, the word copied from.
        source_position: The position in that word.
        sent_order: For each bit of a block as it is sent, its index among the words' own bits.
        message_order: The same for a block's information bits, among the words' fresh ones.
        first_copy: In blocks before this one, all copies are 0.
        uncoupled: The words of a block whose copies are always 0, whatever the tables say.
    """

    name: str
    component: ComponentCode
    source_word: np.ndarray
    source_position: np.ndarray
    sent_order: np.ndarray
    message_order: np.ndarray
    first_copy: int = 0
    uncoupled: tuple[int, ...] = ()

    @cached_property
    def _key(self) -> tuple[object, ...]:
        tables = self.source_word, self.source_position, self.sent_order, self.message_order
        digest = hashlib.sha256(b"".join(np.asarray(x, "<i4").tobytes() for x in tables))
        return self.name, self.component, self.first_copy, self.uncoupled, digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CoupledCode) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"CoupledCode({self.name})"

    @property
    def period(self) -> int:
        """Words in a block."""
        return len(self.source_word)

    @property
    def copies(self) -> int:
        """The bits at the front of each word that are copies."""
        return self.source_word.shape[1]

    @property
    def length(self) -> int:
        """Coded bits in a block."""
        return len(self.sent_order)

    @property
    def dimension(self) -> int:
        """Information bits in a block."""
        return len(self.message_order)

    @property
    def rate(self) -> float:
        """Information bits over coded bits."""
        return self.dimension / self.length

    @property
    def design_rate(self) -> float:
        """The rate, which the ensemble shares."""
        return self.rate

    @property
    def delays(self) -> tuple[int, int]:
        """How many blocks back the nearest and the furthest copy comes from."""
        blocks = self.source_word // self.period
        return -int(blocks.max()), -int(blocks.min())

    @cached_property
    def word_delays(self) -> np.ndarray:
        """For each word of a block, how many blocks back its furthest copy comes from."""
        return -(self.source_word // self.period).min(1).astype(np.int32)

    def first_copies(self, mid_stream: bool = False) -> np.ndarray:
        """For each word of a block, the first block in which its copies are not all 0."""
        first = np.full(self.period, 0 if mid_stream else self.first_copy, np.int32)
        first[list(self.uncoupled)] = NO_PARTNER
        return first

    def encode(self, message: Shaped[ArrayLike, "*batch fresh"]) -> Int32[Array, "*batch sent"]:
        """Encode a stream of whole blocks of information bits, from its start, to int32 bits."""
        blocks = in_blocks("The message", message, self.dimension)
        require_bits("The message", message)
        sent = encode_after(self, no_history(self, len(blocks)), 0, blocks)[1]
        return sent.reshape(*np.shape(message)[:-1], -1).astype(jnp.int32)

    def message(self, stream: Shaped[ArrayLike, "*batch sent"]) -> Shaped[Array, "*batch fresh"]:
        """The information bits of a stream of bits or LLRs."""
        blocks = in_blocks("The stream", stream, self.length)
        return blocks[..., message_positions(self)].reshape(*np.shape(stream)[:-1], -1)


def require_whole_blocks(name: str, shape: tuple[int, ...], size: int) -> None:
    """Explain why an array of this shape holds no streams of blocks of `size`, if so."""
    bits = (1, *shape)[-1]
    if bits % size or any(length == 0 for length in shape):
        raise ValueError(
            f"{name} has {bits} values along its last axis, but must be whole blocks of {size}. "
            f"Add {-bits % size or size}, or drop the last {bits % size}."
        )


def in_blocks(name: str, stream: ArrayLike, size: int) -> Array:
    """`[..., bits]` as `[streams, blocks, size]`."""
    require_whole_blocks(name, np.shape(stream), size)
    return jnp.asarray(stream).reshape(-1, np.shape(stream)[-1] // size, size)


def message_positions(code: CoupledCode) -> np.ndarray:
    """Where a block's information bits lie among the bits sent."""
    word, fresh = np.divmod(code.message_order, code.component.dimension - code.copies)
    return np.argsort(code.sent_order)[word * (code.component.length - code.copies) + fresh]


def links(code: CoupledCode, blocks: int) -> Links:
    """The links of `blocks` blocks in a row."""
    n, period = code.component.length, code.period
    back, word = code.source_word // period, code.source_word % period
    tables = np.zeros((3, n, period), np.int32)
    tables[0] = NO_PARTNER
    tables[:, : code.copies] = back.T, code.source_position.T, word.T
    own_word, own_position = np.indices(back.shape)
    real = ~np.isin(own_word, code.uncoupled)
    tables[:, code.source_position[real], word[real]] = (
        -back[real],
        own_position[real],
        own_word[real],
    )
    block, position, word = np.tile(tables, blocks)
    return Links(block + np.arange(blocks, dtype=np.int32).repeat(period), position, word)


def word_sources(code: CoupledCode, blocks: int) -> np.ndarray:
    """`[n, words]`: where the bits of these blocks' words lie in the stream, from their start."""
    m, real = code.copies, code.component.length - code.copies
    place = np.argsort(code.sent_order).reshape(code.period, real)
    link = links(code, blocks)
    own = np.arange(blocks).repeat(code.period)
    front = link.block[:m] * code.length + place[link.word[:m], link.position[:m] - m]
    return np.vstack([front, own * code.length + np.tile(place.T, blocks)]).astype(np.int32)


def no_history(code: CoupledCode, streams: int) -> Array:
    """The blocks before the start of a stream, as far back as a copy reaches."""
    return jnp.zeros((streams, code.delays[1], code.length), jnp.uint8)


def words_of(code: CoupledCode, history: Array, first: Array | int, blocks: Array) -> Array:
    """The `[n, streams, words]` words of `blocks`, the first of which has the number `first`."""
    count = blocks.shape[1]
    stream = jnp.concatenate([history, blocks], axis=1)
    starts = np.arange(len(stream), dtype=np.int32)[:, None] * stream[0].size + history[0].size
    words = gather(stream.ravel(), jnp.asarray(word_sources(code, count))[:, None] + starts[None])
    early = first + np.arange(count, dtype=np.int32).repeat(code.period) < np.tile(
        code.first_copies(), count
    )
    is_copy = np.arange(len(words))[:, None, None] < code.copies
    return jnp.where(is_copy & early[None, None], 0, words)


def in_groups(blocks: Array, group: int, groups: int, fill: float) -> Array:
    """`[streams, blocks, size]` as `[groups, streams, group, size]`, filled up at the end."""
    padding = ((0, 0), (0, groups * group - blocks.shape[1]), (0, 0))
    padded = jnp.pad(blocks, padding, constant_values=fill)
    return padded.reshape(len(blocks), groups, group, -1).swapaxes(0, 1)


def from_groups(groups: Array, blocks: int) -> Array:
    """The inverse of `in_groups`."""
    return lax.collapse(groups.swapaxes(0, 1), 1, 3)[:, :blocks]


@partial(jax.jit, static_argnums=0)
def encode_after(
    code: CoupledCode, history: Array, first: Array | int, message: Array
) -> tuple[Array, Array]:
    """Encode `[streams, blocks, dimension]` bits after `history`. Returns the next history too."""
    m, group, count = code.copies, code.delays[0], message.shape[1]

    def encode(history: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        number, bits = item
        blank = jnp.zeros((len(bits), group, code.length), jnp.uint8)
        front = words_of(code, history, number, blank)[:m]
        fresh = bits[..., np.argsort(code.message_order)].reshape(
            len(bits), group * code.period, -1
        )
        words = encode_first_axis(
            code.component, jnp.concatenate([front, fresh.transpose(2, 0, 1)])
        )
        sent = words[m:].transpose(1, 2, 0).reshape(blank.shape)[..., code.sent_order]
        return jnp.concatenate([history, sent], axis=1)[:, group:], sent

    groups = in_groups(message.astype(jnp.uint8), group, math.ceil(count / group), 0)
    numbers = first + group * jnp.arange(len(groups), dtype=jnp.int32)
    sent = from_groups(lax.scan(encode, history, (numbers, groups))[1], count)
    return jnp.concatenate([history, sent], axis=1)[:, count:], sent
