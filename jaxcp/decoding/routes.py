"""Moving values between the two words of each bit of a coupled code.

Arrays of words are `[positions, streams, words]`, for one *group* of blocks. A *ring* holds several
groups along a first axis; group number g lies in the slot g modulo their count. A map with a
structure moves by slices, transposes and rotations. Only any other needs a gather, which is slow
on a CPU and very slow on a TPU.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import stored, tables_are_cheap
from jaxcp.backend.indexing import gather
from jaxcp.backend.primitives import joined, transpose
from jaxcp.codes.coupled import NO_PARTNER, CoupledCode, links, word_sources
from jaxcp.codes.zippers import is_staircase, ofec


@dataclass(frozen=True)
class Route:
    """Any map, through its tables."""

    code: CoupledCode
    group: int  # blocks

    @property
    def words(self) -> int:
        return self.group * self.code.period

    def _rows(self, ring: Array, number: Array, rows: slice) -> Array:
        """These positions of one group. A ring's rows may be longer than a group's."""
        start: list[Any] = [number % len(ring), np.int32(rows.start), np.int32(0), np.int32(0)]
        size = (1, rows.stop - rows.start, ring.shape[2], self.words)
        return lax.dynamic_slice(ring, start, size)[0]

    def own_values(self, ring: Array, number: Array) -> Array:
        """What a group holds for its own bits, those that are no copies."""
        return self._rows(ring, number, slice(self.code.copies, self.code.component.length))

    @cached_property
    def _partners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each bit, `[n, words]`: its other word's group from here, position and number."""
        link = links(self.code, self.group)
        group, block = np.divmod(np.where(link.block < NO_PARTNER, link.block, 0), self.group)
        return group, link.position, block * self.code.period + link.word

    def _gathered(self, ring: Array, number: Array, rows: slice) -> Array:
        slots, n, streams, words = ring.shape
        group, position, word = (table[rows] for table in self._partners)
        slot_size = n * streams * words
        for_slot_0 = (group % slots * slot_size + position * streams * words + word).astype("i4")
        offset = number % slots * slot_size + words * lax.iota(jnp.int32, streams)
        index = for_slot_0[:, None] + offset[None, :, None]
        return gather(ring.ravel(), jnp.where(index >= ring.size, index - ring.size, index))

    def from_earlier(self, ring: Array, number: Array) -> Array:
        """For each copy of a group: what the word that it was copied from holds for that bit."""
        return self._gathered(ring, number, slice(self.code.copies))

    def from_later(self, ring: Array, number: Array) -> Array:
        """For each own bit: what the word that copies it holds. Without one, it is arbitrary."""
        return self._gathered(ring, number, slice(self.code.copies, None))

    def from_both(self, ring: Array, number: Array) -> Array:
        """`from_earlier` above `from_later`."""
        return self._gathered(ring, number, slice(None))

    @cached_property
    def _sent_places(self) -> np.ndarray:
        return word_sources(self.code, self.group)[self.code.copies :]

    def to_words(self, blocks: Array) -> Array:
        """`[streams, group, length]` values in the order sent, as the words' own bits."""
        starts = np.arange(len(blocks), dtype=np.int32)[None, :, None] * blocks[0].size
        return gather(blocks.ravel(), jnp.asarray(self._sent_places[:, None]) + starts)

    def to_blocks(self, own: Array) -> Array:
        """The inverse of `to_words`."""
        streams = own.shape[1]
        position, word = np.divmod(np.argsort(self._sent_places.ravel()), self.words)
        places = (position * streams * self.words + word).astype(np.int32)
        starts = np.arange(streams, dtype=np.int32)[:, None] * self.words
        values = gather(stored(own).ravel(), jnp.asarray(places)[None] + starts)
        return values.reshape(streams, self.group, self.code.length)


class _Staircase(Route):
    """A block's copies are the transpose of the own bits of the block before."""

    def from_earlier(self, ring: Array, number: Array) -> Array:
        return transpose(self.own_values(ring, number - 1), (2, 1, 0))

    def from_later(self, ring: Array, number: Array) -> Array:
        return transpose(self._rows(ring, number + 1, slice(0, self.code.copies)), (2, 1, 0))

    def from_both(self, ring: Array, number: Array) -> Array:
        return joined([self.from_earlier(ring, number), self.from_later(ring, number)])

    def to_words(self, blocks: Array) -> Array:
        return transpose(blocks.reshape(len(blocks), self.words, -1), (2, 0, 1))

    def to_blocks(self, own: Array) -> Array:
        return transpose(own, (1, 2, 0)).reshape(own.shape[1], 1, -1)


def _xor_shuffle(values: Array, axis: int, by: np.ndarray) -> Array:
    """Entry i along `axis` comes from the entry `i ^ by`; `by` is constant along that axis."""
    index = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    for bit in (1 << place for place in range(int(by.max()).bit_length())):
        up = jnp.roll(values, bit, axis)
        down = jnp.roll(values, -bit, axis)
        values = jnp.where(by & bit != 0, jnp.where(index & bit != 0, up, down), values)
    return values


class _Ofec(Route):
    """Each half of a word is 8 bands of 16 bits. Bit c of band b in the word w of a block is also
    bit c of band b in the other half of the word `w ^ (16 + c)`, 10 - b blocks away."""

    BANDS, TILE, LONGEST_DELAY = 8, 16, 10

    def _across(self, ring: Array, number: Array, first_row: int, direction: int) -> Array:
        bands = []
        for band in range(self.BANDS):
            rows = slice(first_row + band * self.TILE, first_row + (band + 1) * self.TILE)
            groups, blocks = divmod(direction * (self.LONGEST_DELAY - band), self.group)
            both = [self._rows(ring, number + groups + step, rows) for step in (0, 1)]
            first = blocks * self.code.period
            bands.append(jnp.concatenate(both, axis=2)[..., first : first + self.words])
        by = self.TILE + np.arange(self.code.copies)[:, None, None] % self.TILE
        return _xor_shuffle(jnp.concatenate(bands), 2, by)

    def from_earlier(self, ring: Array, number: Array) -> Array:
        return self._across(ring, number, first_row=self.code.copies, direction=-1)

    def from_later(self, ring: Array, number: Array) -> Array:
        return self._across(ring, number, first_row=0, direction=1)

    def from_both(self, ring: Array, number: Array) -> Array:
        return joined([self.from_earlier(ring, number), self.from_later(ring, number)])

    def _untwisted(self, own: Array) -> Array:
        """Bit c of a band of the word w is sent in the place `c ^ (w % 16)` of its line."""
        return _xor_shuffle(own, 0, np.arange(self.words)[None, None] % self.TILE)

    def to_words(self, blocks: Array) -> Array:
        tiles = blocks.reshape(len(blocks), self.group, self.BANDS, self.code.period, self.TILE)
        return self._untwisted(tiles.transpose(2, 4, 0, 1, 3).reshape(-1, len(blocks), self.words))

    def to_blocks(self, own: Array) -> Array:
        shape = (self.BANDS, self.TILE, own.shape[1], self.group, self.code.period)
        tiles = self._untwisted(own).reshape(shape).transpose(2, 3, 0, 4, 1)
        return tiles.reshape(own.shape[1], self.group, self.code.length)


@cache
def _route(code: CoupledCode, group: int, gathers: bool) -> Route:
    if is_staircase(code):
        return _Staircase(code, group)
    return _Ofec(code, group) if not gathers and code == ofec() else Route(code, group)


def route_of(code: CoupledCode, group: int) -> Route:
    """The fastest route for this code on the device in use."""
    return _route(code, group, tables_are_cheap())
