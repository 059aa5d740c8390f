"""A move for hard decoders: let a miscorrection supply some wrong bits of a shape.

BDD takes a word with all but t ones of a codeword to that codeword. The bits of a shape that the
codeword holds then become wrong, whether or not the channel had flipped them:

    the shape's bits in one word      x x x . . . . .
    a codeword through them           x x x . x . x x
    errors that BDD completes to it   x . . . x . x x

Most stalls of `ibdd` arise so, but redrawing a word at random would seldom hit on such errors. A
*jump* redraws a word so that BDD leaves the same bits of the shape wrong, its *effect*. It goes
from errors in those very bits to a miscorrection, or back. It sets some other errors of the word
aside and leaves them as they are, since the crossing words may correct those first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxcp.analysis.bounds import lightest
from jaxcp.backend.devices import compiled
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.frames import Segment
from jaxcp.components.bdd import correct
from jaxcp.rare.crossings import NONE
from jaxcp.rare.moves import Frames, places_in
from jaxcp.rare.noise_laws import chosen
from jaxcp.rare.sampler import Sampler, Tables
from jaxcp.rare.seeds import Random, seeds_from, uniforms

_JUMPS_A_MOVE = 6  # that are tried, since most change nothing
_SET_ASIDE = 0.6  # about the share of a word's errors that one pass of the crossing words corrects
_FIRST_DECODING = 0.8  # the share of the jumps that take only the earlier words to have had a pass
_MOST_EXTRA_ONES = 4  # of a codeword, beyond the lightest; a noisy word often meets a heavier one


class Jump(NamedTuple):
    """A proposal for each of some words."""

    errors: Array  # [words, n]
    log_ratio: Array  # of the chance to propose the way back, over that of this way


def _decoded(code: ComponentCode, errors: Array) -> Array:
    """The wrong bits that BDD leaves of boolean `[words, n]` errors."""
    return correct(code, errors.T)[0].T


def _some_of(keys: Array, allowed: Array, count: Array, most: int) -> Array:
    """So many of each row's `allowed` positions, uniformly."""
    positions = lax.top_k(keys + allowed, most)[1]
    is_taken = jnp.arange(most)[None] < count[:, None]
    return jnp.zeros_like(allowed).at[jnp.arange(len(count))[:, None], positions].set(is_taken)


def _chances_of_weights(code: ComponentCode, crossover: Array) -> Array:
    """That a jump aims at a codeword of each weight, from 0 to the heaviest. It follows the chance
    of as many more errors as that needs."""
    least = lightest(code).weight
    extra = np.arange(0, min(_MOST_EXTRA_ONES, code.length - least) + 1, 1 + code.extended)
    orders = special.factorial(code.radius + extra).astype(np.float32)
    chances = (code.length * crossover) ** extra / orders
    of_weight = jnp.zeros(least + extra[-1] + 1, jnp.float32)
    return of_weight.at[least + extra].set(chances / chances.sum())


def propose_jump(
    code: ComponentCode,
    seed: Array,
    errors: Array,
    shape: Array,
    crossover: Array,
    set_aside: Array,
) -> Jump:
    """For boolean `[words, n]` errors and bits of the shape, and the chance that an error outside
    the shape is set aside at each position. Where it fails, the ratio is 0."""
    n, t, of_weight = code.length, code.radius, _chances_of_weights(code, crossover)
    most = len(of_weight) - 1
    for_weight, for_aside, for_start, for_direct, for_left_out = uniforms(seed, 5, *errors.shape)
    aside = errors & ~shape & (for_aside < set_aside)
    old = errors & ~aside
    old_decoded = _decoded(code, old)
    effect = old_decoded & shape
    held = effect.sum(1)

    def is_direct(word: Array) -> Array:
        return (word & shape == effect).all(1)

    outwards = is_direct(old)
    weight = chosen(of_weight.cumsum()[None], for_weight[None, :, 0])[0]
    # With so many more ones, BDD may find a codeword of that weight.
    start = effect | _some_of(for_start, ~effect, weight - t - held, most)
    chance = ~shape * crossover * (1 - set_aside)
    drawn = effect | (for_direct <= chance)
    new_decoded = _decoded(code, jnp.where(outwards[:, None], start, drawn))
    left_out = _some_of(for_left_out, new_decoded, jnp.full_like(held, t), most)
    new = jnp.where(outwards[:, None], new_decoded & ~left_out, drawn)

    # The two ends of the jump, and the chance to propose each from the other.
    direct = jnp.where(outwards[:, None], old, new)
    miscorrected = jnp.where(outwards[:, None], new, old)
    ones = jnp.where(outwards[:, None], new_decoded, old_decoded).sum(1)
    missing = ones - t - held
    possible = is_direct(new_decoded) & ~(new & aside).any(1)
    possible &= (miscorrected.sum(1) == ones - t) & ~is_direct(miscorrected)
    possible &= (missing >= 0) & (ones <= most) & (of_weight[ones] > 0)
    possible &= ~outwards | (ones == weight)
    ways = special.comb(np.arange(n + 1)[:, None], np.arange(most + 1))
    log_ways = jnp.asarray(np.log(ways.clip(min=1)), jnp.float32)
    to_direct = jnp.where(direct & ~shape, jnp.log(chance), jnp.log1p(-chance)).sum(1)
    to_codeword = log_ways[ones - held, missing] - log_ways[n - held, missing]
    to_miscorrected = jnp.log(of_weight[ones]) + to_codeword - log_ways[ones, t]
    log_ratio = jnp.where(outwards, 1, -1) * (to_direct - to_miscorrected)
    # The way back must set no more errors aside than this way did.
    log_ratio += (~shape * (new.astype(jnp.int32) - old) * jnp.log1p(-set_aside)).sum(1)
    return Jump(new | aside, jnp.where(possible, log_ratio, -jnp.inf))


@compiled(0, 1)
def _jumped(
    code: ComponentCode,
    columns_first: bool,
    tables: Tables,
    seeds: Array,
    frames: Frames,
    side: Array,
    level: Array,
) -> Array:
    law, crossings, core = tables.mapping.law, tables.crossings, frames.core
    number, llr = jnp.arange(len(core))[:, None], law.llr[0, 0]  # minus the log odds of an error

    def jump(outcomes: Array, seeds: Array) -> tuple[Array, None]:
        for_bit, for_pass, for_step = uniforms(seeds[0], 3, len(core), 1)
        word = crossings.words[core[number, places_in(core, for_bit)], side]
        along = crossings.bits[word[:, 0], : code.length]
        is_bit = along != NONE
        errors = (outcomes[number, along] == 1) & is_bit
        shape = (along[:, None] == core[:, :, None]).any(1) & is_bit
        # An error is set aside only where its other word may have been decoded before.
        is_earlier = (crossings.neighbours[word[:, 0], : code.length] < word) != columns_first
        is_earlier |= for_pass > _FIRST_DECODING
        crossover, set_aside = jnp.exp(law.log_mass[1]), np.float32(_SET_ASIDE) * is_earlier
        proposal = propose_jump(code, seeds[1], errors, shape, crossover, set_aside)
        added = proposal.errors.astype(jnp.int32) - errors
        log_ratio = proposal.log_ratio + llr * (2 * level * (added * shape).sum(1) - added.sum(1))
        accepted = log_ratio >= jnp.log(for_step[:, 0])
        accepted &= ~(proposal.errors & ~is_bit).any(1)
        places = jnp.where(accepted[:, None] & is_bit, along, outcomes.shape[1])
        new = proposal.errors.astype(outcomes.dtype)
        return outcomes.at[number, places].set(new, mode="drop"), None

    return lax.scan(jump, frames.outcomes, seeds.reshape(_JUMPS_A_MOVE, 2, -1))[0]


def with_jumps(sampler: Sampler, random: Random, frames: Frames, level: float) -> Array:
    """The outcomes after some Metropolis steps of the rows, or the columns, of each one's shape."""
    frame, side = sampler.frame, random.integers(2, dtype=np.int32)
    if isinstance(frame, Segment):
        code, columns_first = frame.code.component, False
    else:
        code = (frame.row, frame.column)[side]
        columns_first = sampler.decoder.iterating[0].columns_first
    settings = code, columns_first, sampler.tables, seeds_from(random, 2 * _JUMPS_A_MOVE)
    return _jumped(*settings, frames, side, np.float32(level))
