"""The laws have the densities that weigh them, and the moves keep those laws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp.analysis.bounds import lightest
from jaxcp.channels.models import Pam
from jaxcp.rare import miscorrections
from jaxcp.rare.families import Move, families_of
from jaxcp.rare.moves import with_fresh_run
from jaxcp.rare.noise_laws import flips, gaussian
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.seeds import seeds_from
from tests.small import slow

LAWS = [gaussian(2.0, Pam(1)), gaussian(4.0, Pam(2)), flips(1.5)]
_propose_jump = jax.jit(miscorrections.propose_jump, static_argnums=0)


def propose_jump(random, code, errors, shape, crossover, set_aside):
    seed = seeds_from(random, 1)[0]
    return jax.device_get(_propose_jump(code, seed, errors, shape, crossover, set_aside[None]))


def true_outcomes(law, random, *shape):
    places = jnp.arange(math.prod(shape)).reshape(shape)
    return np.asarray(jax.jit(type(law).true)(law, seeds_from(random, 1)[0], places))


def assert_follows(law, outcomes, log_density):
    """Pearson's test, on some 50 cells of equal chance."""
    mass = special.softmax(law.log_mass.astype(float) + log_density)
    _, cell = np.unique((50 * (mass.cumsum() - mass)).astype(int).clip(max=49), return_inverse=True)
    seen = np.bincount(cell[outcomes.ravel()], minlength=cell.max() + 1)
    assert stats.chisquare(seen, outcomes.size * np.bincount(cell, mass)).pvalue > 1e-4


@pytest.mark.parametrize("law", LAWS)
def test_each_law_has_the_density_that_weighs_it(law):
    random, tilts = np.random.default_rng(0), np.array([0.2, 0.0, 0.8, 0.5, 0.02])
    assert_follows(law, true_outcomes(law, random, 500_000), 0)
    blank = np.zeros((500, 5 * 1003), law.dtype)
    drawn = np.asarray(with_fresh_run(law, random, blank, tilts, 1)).reshape(500, 5, -1)
    for tilt, outcomes in zip(tilts, drawn.swapaxes(0, 1), strict=True):
        assert_follows(law, outcomes, tilt * law.loss)
        weights = np.exp(law.log_mean_of_tilt(tilt) - tilt * law.loss[outcomes])
        assert weights.mean() == pytest.approx(1, rel=0.01)
    slots = random.integers(law.width, size=200_000)
    shifted = np.asarray(jax.jit(type(law).shifted)(law, seeds_from(random, 1)[0], 0.5, slots))
    for slot, log_mean in enumerate(np.asarray(law.log_mean_of_shift(0.5))):
        assert_follows(law, shifted[slots == slot], -0.5 * law.llr[:, slot])
        llr, crossover = law.llr[shifted[slots == slot], slot], np.exp(law.log_mass) @ (law.llr < 0)
        wrong = np.exp(log_mean + 0.5 * llr) * (llr < 0)
        assert wrong.mean() == pytest.approx(crossover[slot], rel=0.02)


def test_a_tilt_whose_mean_overflows_a_float32_makes_most_bits_wrong():
    law = gaussian(60.0, Pam(3))
    assert law.log_mean_of_tilt(1) > 100
    blank = np.zeros((4, 100), law.dtype)
    drawn = with_fresh_run(law, np.random.default_rng(0), blank, np.ones(1), 1)
    assert (law.llr[np.asarray(drawn)] < 0).mean() > 0.5


def test_runs_redraw_their_share_and_reach_every_symbol():
    random, law, never = np.random.default_rng(0), LAWS[0], 0
    blank = np.full((1, 3 * 203), never, law.dtype)
    runs = [with_fresh_run(law, random, blank, np.array([0.5, 0, 0.2]), 0.1) for _ in range(200)]
    is_fresh = np.reshape(runs, (200, 3, 203)) != never
    assert (is_fresh.sum(2) == 22).all() and is_fresh.any(0).all()


@pytest.mark.parametrize("name", ["bpsk", "qam16 max-log", *map(slow, ["qpsk", "pam4", "qam64"])])
def test_a_table_gives_the_llrs_of_its_channel(name):
    channel, esn0_db = jaxcp.make_channel(name), 6.0
    gain = math.sqrt(2 * 10 ** (esn0_db / 10) * channel.pam.width / channel.bits_per_symbol)
    decoder = jaxcp.make_decoder("ibdd", jaxcp.ProductCode(jaxcp.ebch(8, 4)))
    sampler = Sampler(decoder, {}, True, gaussian(gain, channel.pam), jax.random.key(0))
    random = np.random.default_rng(0)
    ours = np.asarray(
        sampler.mapping.llrs(true_outcomes(sampler.law, random, 8000, sampler.symbols))
    )
    bits = random.integers(0, 2, (8000, 64), np.uint8)
    keys = jax.random.split(jax.random.key(1), 8000)
    theirs = np.asarray(jax.vmap(channel.transmit, (0, 0, None))(keys, bits, esn0_db)) * (
        1 - 2.0 * bits
    )
    # Which bits are the weak ones of a symbol, and which share one, must agree too.
    np.testing.assert_allclose(ours.mean(0), theirs.mean(0), rtol=0.1, atol=0.03)
    np.testing.assert_allclose(stats.spearmanr(ours)[0], stats.spearmanr(theirs)[0], atol=0.07)
    assert stats.ks_2samp(ours.ravel(), theirs.ravel()).statistic < 0.02


def planted(law, name):
    decoder = jaxcp.make_decoder("ibdd", jaxcp.ProductCode(jaxcp.ebch(16, 7)))
    return families_of(Sampler(decoder, {}, True, law, jax.random.key(0)))[name]


@pytest.mark.parametrize(
    ("law", "kind"), [(LAWS[0], "words"), (LAWS[1], "words"), (LAWS[1], "run"), (LAWS[2], "jump")]
)
def test_a_move_keeps_the_law_of_its_level(law, kind):
    family, random, level = planted(law, "3 x 3"), np.random.default_rng(0), 0.55

    def moments(frames):
        return np.c_[family.energy(frames), law.loss[np.asarray(frames.outcomes)].sum(1)]

    def weighted_change():
        frames, log_weights = family.plant(random, level)
        before = moments(frames)
        for _ in range(12):
            frames = family.propose(random, frames, Move(kind, 1.0, level, onset=0.9))
        return np.exp(np.asarray(log_weights, float))[:, None] * (moments(frames) - before)

    change = np.concatenate([weighted_change() for _ in range(50)])
    assert (change[:, 1] != 0).mean() > 0.1
    assert (np.abs(change.sum(0)) <= 3.5 * np.sqrt((change**2).sum(0))).all()


@pytest.mark.parametrize(("name", "held"), [("15,7", 4), ("15,7", 3), ("16,7", 3)])
def test_a_jump_keeps_the_law_of_a_word_and_what_it_leaves_wrong(name, held):
    code, random, crossover = jaxcp.component_code(name), np.random.default_rng(0), 0.15
    errors = first = random.random((20_000, code.length)) < crossover
    shape = np.broadcast_to(
        np.isin(range(code.length), lightest(code).sample[0, :held]), first.shape
    )
    set_aside = np.linspace(0, 0.7, code.length)
    for _ in range(10):
        jump = propose_jump(random, code, errors, shape, crossover, set_aside)
        added = jump.errors.sum(1) - errors.sum(1)
        ratio = np.exp(jump.log_ratio) * (crossover / (1 - crossover)) ** added
        errors = np.where((random.random(len(errors)) < ratio)[:, None], jump.errors, errors)

    def traits(words):
        supplied = (np.asarray(jaxcp.bdd(code, words)[0]) == 1) & shape & ~words
        return np.c_[words.sum(1), (words & shape).sum(1), supplied.sum(1), supplied.any(1)]

    change = traits(errors) - traits(first)
    assert (change != 0).mean(0).min() > 0.01
    assert (np.abs(change.sum(0)) <= 3.5 * np.sqrt((change**2).sum(0))).all()


@pytest.mark.parametrize(("name", "weights"), [("63,51", {6, 7}), ("64,51", {6, 8})])
def test_a_jump_reaches_heavier_codewords_than_the_lightest(name, weights):
    code, random = jaxcp.component_code(name), np.random.default_rng(0)
    shape = np.broadcast_to(np.arange(code.length) < 3, (64, code.length))
    reached = set()
    for _ in range(30):
        jump = propose_jump(random, code, shape, shape, 0.03, np.zeros(code.length))
        supplied = jump.errors[np.isfinite(jump.log_ratio) & (shape & ~jump.errors).any(1)]
        decoded = np.asarray(jaxcp.bdd(code, np.resize(supplied, shape.shape))[0])[: len(supplied)]
        assert decoded[:, :3].all()
        reached |= set(decoded.sum(1).tolist())
    assert reached >= weights


def test_a_jump_takes_a_word_whose_every_bit_is_in_its_one_codeword():
    nothing = np.zeros((8, 2), bool)
    jump = propose_jump(np.random.default_rng(0), jaxcp.spc(2), nothing, nothing, 0.1, np.zeros(2))
    assert not np.isnan(jump.log_ratio).any()
