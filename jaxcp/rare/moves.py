"""Redrawing parts of a population's noise, on the device. Each move keeps the law of its level."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.devices import compiled
from jaxcp.channels.noise import exponential_of
from jaxcp.rare.crossings import NONE
from jaxcp.rare.noise_laws import Law, chosen
from jaxcp.rare.sampler import Mapping, Tables
from jaxcp.rare.seeds import Random, bits_at, seeds_from, uniforms, uniforms_at

# A run is a whole number of tiles. Near its threshold a decoder is chaotic, and even the least
# change mends most frames. One tile takes about a nat from a rare failure; less would gain little.
TILES = 20
_SYMBOLS_A_HIT, _HITS_A_TURN = 512, (512, 1 << 14)
_MOST_HITS = 6  # of a symbol, on average; only the search for an onset tilts QAM further
_LOG_OF_NOTHING = -1e4
MOST_MOVED = 1 / 9  # of a shape's bits, in one move


class Frames(NamedTuple):
    """The state of a population."""

    outcomes: Array  # [frames, symbols]
    core: Array  # [frames, bits]: the place of each one's shape, filled up with `NONE`


def _with_excess(
    law: Law, seeds: Array, parts: Array, tilts: Array, start: Array, size: Array
) -> Array:
    """Let some symbols of a run in each of `[frames, parts, symbols]` draw from the law's excess.

    A Poisson process of rate ln(1 + excess) hits the right share of them, some more than once.
    """
    frames, count, symbols = parts.shape
    log_excess = law.log_excess(tilts)
    log_scales = jnp.maximum(log_excess.max(1), _LOG_OF_NOTHING)
    cumulative = jnp.exp(log_excess - log_scales[:, None]).cumsum(1)
    rates = jax.nn.softplus(log_scales + jnp.log(cumulative[:, -1]))
    ends = jnp.minimum(rates, _MOST_HITS) * frames * size
    hits = math.ceil(np.clip(parts.size // _SYMBOLS_A_HIT, *_HITS_A_TURN) / count)
    part = lax.iota(jnp.int32, count)[:, None]

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, clocks, flat = state
        counters = (number * count + part) * hits + lax.iota(jnp.int32, hits)[None]
        times = clocks[:, None] + exponential_of(*bits_at(seeds[0], counters)).cumsum(1)
        frame, offset = bits_at(seeds[1], counters)
        frame, offset = frame % frames, offset % size.astype(jnp.uint32)
        places = (frame.astype(jnp.int32) * count + part) * symbols + offset.astype(jnp.int32)
        outcomes = chosen(cumulative, uniforms_at(seeds[2], places)).astype(flat.dtype)
        places = jnp.where(times < ends[:, None], start + places, flat.size)
        return number + 1, times[:, -1], flat.at[places].set(outcomes, mode="drop")

    state = jnp.int32(0), jnp.zeros(count, jnp.float32), parts.ravel()
    return lax.while_loop(lambda x: (x[1] < ends).any(), turn, state)[2].reshape(parts.shape)


@compiled()
def _with_run(
    law: Law, seeds: Array, outcomes: Array, tilts: Array, start: Array, size: Array
) -> Array:
    parts = outcomes.reshape(len(outcomes), len(tilts), -1)
    symbols = parts.shape[2]
    tile = math.ceil(symbols / TILES)
    firsts = symbols * lax.iota(jnp.int32, outcomes.size // symbols).reshape(*parts.shape[:2], 1)

    def with_tile(number: Array, parts: Array) -> Array:
        at = jnp.minimum(start + number * tile, symbols - tile)
        fresh = law.base(seeds[0], firsts + at + lax.iota(jnp.int32, tile)[None, None])
        return lax.dynamic_update_slice_in_dim(parts, fresh, at, axis=2)

    parts = lax.fori_loop(0, -(-size // tile), with_tile, parts)
    return _with_excess(law, seeds[1:], parts, tilts, start, size).reshape(outcomes.shape)


def with_fresh_run(
    law: Law, random: Random, outcomes: Array, tilts: np.ndarray, share: float
) -> Array:
    """Redraw about this share of the symbols: a run in each of as many parts as `tilts`."""
    symbols = outcomes.shape[1] // len(tilts)
    size = min(max(round(share * TILES), 1) * math.ceil(symbols / TILES), symbols)
    start = min(max(int(random.integers(symbols)) - size // 2, 0), symbols - size)
    run = np.int32(start), np.int32(size)
    return _with_run(law, seeds_from(random, 4), outcomes, tilts.astype(np.float32), *run)


def _with_symbols(outcomes: Array, symbols: Array, values: Array, where: Array) -> Array:
    symbols = jnp.where(where, symbols, outcomes.shape[1])
    return outcomes.at[jnp.arange(len(outcomes))[:, None], symbols].set(values, mode="drop")


@compiled(donate=(2,))
def with_shifted_core(
    mapping: Mapping, seed: Array, outcomes: Array, core: Array, shift: Array
) -> tuple[Array, Array]:
    """The outcomes with these bits shifted, and the logarithms of their weights at that level."""
    law, symbols, slots = mapping.law, mapping.symbol_of[core], mapping.slot_of[core]
    # Of several bits in one symbol only the first is shifted; the weight makes up for it.
    is_first = (core != NONE) & ~jnp.tril(symbols[:, :, None] == symbols[:, None], -1).any(2)
    shifted = law.shifted(seed, shift, slots)
    outcomes = _with_symbols(outcomes, symbols, shifted, is_first)
    of_others = -shift * mapping.llrs_at(outcomes, core)
    return outcomes, jnp.where(is_first, law.log_mean_of_shift(shift)[slots], of_others).sum(1)


class CoreMove(NamedTuple):
    """How a shape's bits, and the noise along them, are redrawn."""

    bits: np.int32  # of each frame, that take a Metropolis step
    share: np.float32  # of the two words of the first of them
    level: np.float32
    shift: np.float32  # of the law that proposes those steps


def places_in(core: Array, shares: Array) -> Array:
    """Of bits in each frame's `core`, for `[frames, some]` uniforms."""
    return jnp.ceil(shares * (core[0] != NONE).sum()).astype(jnp.int32) - 1


@compiled()
def with_moved_core(
    tables: Tables, seeds: Array, frames: Frames, outcomes: Array, move: CoreMove
) -> Array:
    """Put the core of `frames` into `outcomes`, with this move made."""
    (law, symbol_of, slot_of), crossings, core = tables.mapping, tables.crossings, frames.core
    number, is_bit = jnp.arange(len(core)), core != NONE
    for_choice, for_step = uniforms(seeds[0], 2, len(core), math.ceil(MOST_MOVED * core.shape[1]))
    moved = places_in(core, for_choice)

    along = crossings.bits[crossings.words[core[number, moved[:, 0]]]].reshape(len(core), -1)
    is_redrawn = uniforms(seeds[1], *along.shape) <= move.share
    fresh = law.true(seeds[2], number[:, None] * outcomes.shape[1] + symbol_of[along])
    outcomes = _with_symbols(outcomes, symbol_of[along], fresh, is_redrawn & (along != NONE))

    symbols, slots = symbol_of[core], slot_of[core]
    proposed = law.shifted(seeds[3], move.shift, jnp.take_along_axis(slots, moved, axis=1))

    def step(turn: Array, old: Array) -> Array:
        bit = moved[:, turn]
        new = jnp.where(symbols == symbols[number, bit][:, None], proposed[:, turn, None], old)
        gains = jnp.where(is_bit, law.llr[new, slots] - law.llr[old, slots], 0)
        log_ratio = move.shift * gains[number, bit] - move.level * gains.sum(1)
        return jnp.where((log_ratio >= jnp.log(for_step[:, turn]))[:, None], new, old)

    own = lax.fori_loop(0, move.bits, step, jnp.take_along_axis(frames.outcomes, symbols, axis=1))
    return _with_symbols(outcomes, symbols, own, is_bit)
