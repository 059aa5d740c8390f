"""The wirings of density evolution: random graphs in place of a code's own.

In the turbo-like ensemble all words of a block carry one codeword, so a *row* of a block, one
position of all its words, carries one bit value. Between half iterations each row goes to a random
row of the same value, turned by a random number of words. A word then hears from n words that
have nothing in common, as after a uniform permutation, but messages move in whole rows and never
change their sign.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcp.backend.blocks import entry, over_blocks
from jaxcp.backend.indexing import turned_rows
from jaxcp.channels.frames import random_bits
from jaxcp.channels.models import Channel
from jaxcp.channels.noise import REFINED_TAIL
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import frames_abreast, word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.step import (
    Memories,
    Respond,
    Wiring,
    Words,
    first_memories,
)
from jaxcp.postprocessing.base import Memory

_LEAST_BLOCKS = 8  # so that codewords, and with them the share of ones, vary
_LEAST_LEVEL = 2.0**-64  # in place of 0, whose noise would be infinite


@chex.dataclass(frozen=True, mappable_dataclass=False)
class Pool:
    """Messages as they were written, `[blocks, n, frames, words]`. Where no alternative exists,
    `v` depends on the bit's own channel value, so all that belongs to a bit travels together."""

    l_in: Array
    l_ch: Array
    # The post-processing's, for the next half iteration and the one after. A component decoder
    # always has its `fresh` state, since no word is decoded twice.
    memory: tuple[Memory, Memory]
    fresh: tuple[Any, ...]
    bits: tuple[Array, ...]  # by phase, each block's codeword
    key: Array
    route: tuple[Array, Array]  # for each row of the next half iteration, its source and its turn


@dataclass(frozen=True)
class Ensemble(Wiring):
    """The turbo-like ensemble of a product code, with at least `samples` messages."""

    code: ProductCode
    columns_first: bool
    samples: int

    @property
    def codes(self) -> tuple[ComponentCode, ...]:
        return word_codes(self.code)[:: -1 if self.columns_first else 1]

    def _shape(self, phase: int) -> tuple[int, int, int, int]:
        words = max(self.code.shape)
        frames = min(frames_abreast(self.code), self.samples // (_LEAST_BLOCKS * words**2)) or 1
        length = self.codes[phase].length
        return -(-self.samples // (length * frames * words)), length, frames, words

    def start(self, stage: MessagePassing, channel: Channel, key: Array, esn0_db: Array) -> Pool:
        """The channel's LLRs, as if the half iteration before the first had written them."""
        noise_key, own_key, *word_keys = jax.random.split(key, 2 + len(self.codes))
        bits = tuple(
            code.encode(
                random_bits(word_keys[phase], (self._shape(phase)[0], code.dimension))
            ).astype(jnp.uint8)
            for phase, code in enumerate(self.codes)
        )
        blocks, length, frames, words = shape = self._shape(len(self.codes) - 1)

        def draw(_: None, block: Array) -> tuple[None, Array]:
            sent = jnp.broadcast_to(bits[-1][block][None, :, None], (frames, length, words))
            block_key = jax.random.fold_in(noise_key, block)
            if channel.name == "bpsk":
                llr = (1 - 2.0 * sent) * _stratified(block_key, sent.shape, block, blocks, esn0_db)
            else:
                keys = jax.random.split(block_key, frames)
                llr = jax.vmap(channel.transmit, (0, 0, None))(keys, sent, esn0_db)
            return None, stage.prepare.of_any(llr.astype(jnp.float32)).swapaxes(0, 1)

        l_ch = over_blocks(draw, None, blocks)[1]
        memory = first_memories(stage, self.codes[-1], shape).post
        return Pool(
            l_in=l_ch.copy(),
            l_ch=l_ch,
            memory=(memory, jax.tree.map(jnp.copy, memory)),
            fresh=tuple(
                first_memories(stage, code, self._shape(phase)[1:]).component
                for phase, code in enumerate(self.codes)
            ),
            bits=bits,
            key=own_key,
            route=self._route(bits, own_key, 0, 0),
        )

    def _route(
        self, bits: tuple[Array, ...], key: Array, index: Array | int, phase: int
    ) -> tuple[Array, Array]:
        old, new = bits[phase - 1].ravel(), bits[phase].ravel()
        order_key, turn_key = jax.random.split(jax.random.fold_in(key, index))
        shuffled = jnp.argsort(old + jax.random.uniform(order_key, old.shape, jnp.float32) / 2)
        # Two different codes may have a few rows more of one value, which then are drawn twice.
        ones, wanted = old.sum(dtype=jnp.int32), new.sum(dtype=jnp.int32)
        rank = (
            jnp.where(new == 1, new.cumsum(dtype=jnp.int32), (1 - new).cumsum(dtype=jnp.int32)) - 1
        )
        have = jnp.maximum(jnp.where(new == 1, ones, len(old) - ones), 1)
        need = jnp.where(new == 1, wanted, len(new) - wanted)
        rank = jnp.where(have > need, (rank * (have / need)).astype(jnp.int32), rank % have)
        _, length, frames, words = self._shape(phase)
        rows = shuffled[rank + new * (len(old) - ones)].astype(jnp.int32).reshape(-1, length)
        return rows, jax.random.randint(turn_key, rows.shape, 0, frames * words, jnp.int32)

    def blocks(self, state: Pool, phase: int) -> int:
        return self._shape(phase)[0]

    def _moved(self, pool: Pool, phase: int, block: Array, tree: Any) -> Any:
        """What arrives in this block of the pool's arrays in `tree`."""

        def moved(values: Array) -> Array:
            table = values.reshape(pool.bits[phase - 1].size, -1)
            return turned_rows(table, *entry(pool.route, block)).reshape(self._shape(phase)[1:])

        return jax.tree.map(moved, tree)

    def read(self, state: Pool, index: Array, phase: int, block: Any) -> Words:
        own = state.l_in, state.l_ch, state.memory[0]
        l_in, l_ch, memory = self._moved(state, phase, block, own)
        sent = (1 - 2 * state.bits[phase][block].astype(jnp.int8))[:, None, None]
        return Words(l_in, l_ch, sent, Memories(state.fresh[phase], memory))

    def visit(self, state: Pool, index: Array, phase: int, respond: Respond) -> tuple[Pool, Any]:
        def one(_: None, block: Array) -> tuple[None, Any]:
            words = self.read(state, index, phase, block)
            reply = respond(words, block)
            memory = self._moved(state, phase, block, state.memory[1]), reply.memory.post
            return None, (reply.l_in, words.l_ch, memory, reply.record)

        l_in, l_ch, memory, record = over_blocks(one, None, self._shape(phase)[0])[1]
        route = self._route(state.bits, state.key, index + 1, (phase + 1) % len(self.codes))
        return dataclasses.replace(state, l_in=l_in, l_ch=l_ch, memory=memory, route=route), record


def _stratified(
    key: Array, shape: tuple[int, ...], block: Array, blocks: int, esn0_db: Array
) -> Array:
    """BPSK's LLRs for bit 0, one from each of as many equally likely intervals as the pool has
    samples. Plain draws would move a threshold by 0.01 dB at a million samples."""
    frames, length, words = shape
    frame, row, word = (lax.broadcasted_iota(jnp.float32, shape, axis) for axis in range(3))
    rows, lanes = length * blocks, frames * words
    row, lane = row * blocks + block, frame * words + word
    within = jax.random.uniform(key, shape, jnp.float32)
    below = (lane + (row + within) / rows) / lanes
    # Near 1 a float32 is too coarse, so the upper tail is counted from the top.
    above = (lanes - 1 - lane + (rows - 1 - row + (1 - within)) / rows) / lanes
    is_top = above < REFINED_TAIL
    noise = ndtri(jnp.maximum(jnp.where(is_top, above, below), _LEAST_LEVEL))
    mean = 4 * 10 ** (esn0_db / 10)
    return mean + jnp.sqrt(2 * mean) * jnp.where(is_top, -noise, noise)


@cache
def lifted(code: CoupledCode, factor: int) -> CoupledCode:
    """A code of the coupled ensemble: `factor` times the words in a block, and each bit copied
    from a random word of the block that `code` takes it from."""
    if code.uncoupled:
        raise ValueError(
            f"{code.name} has words without copies, and so no ensemble here. Use a staircase code "
            "of about its size, such as staircase:1024,993."
        )
    period, random = code.period * factor, np.random.RandomState(0)
    back = np.repeat(code.source_word // code.period, factor, axis=0)
    word = (code.source_word % code.period)[:, None] * factor + np.arange(factor)[:, None]
    word = word.reshape(period, -1)
    at = np.repeat(code.source_position, factor, axis=0)
    for delay in np.unique(back):
        order = random.permutation((own := back == delay).sum())
        word[own], at[own] = word[own][order], at[own][order]
    tables = (back * period + word).astype(np.int32), at
    sent = np.arange(code.length * factor)
    message = np.arange(code.dimension * factor)
    word, position = tables
    return CoupledCode(f"ensemble of {code.name}", code.component, word, position, sent, message)
