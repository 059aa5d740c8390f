"""`polish` steps to a more likely codeword, and never to a less likely one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.analysis.bounds import lightest
from jaxcp.decoding.description import is_polishing
from tests.small import slow

TINY = jaxcp.ProductCode(jaxcp.ebch(8, 4))


def likelihood(l_ch, bits):
    return -(np.asarray(l_ch) * np.asarray(bits)).sum((-2, -1))


@pytest.mark.parametrize(
    ("row", "column"),
    [("64,51", "64,51"), slow("63,57", "32,21"), slow("64,45", "64,51:48,35")],
)
def test_it_takes_back_a_wrong_codeword_that_the_channel_speaks_against(row, column):
    code = jaxcp.ProductCode(jaxcp.component_code(row), jaxcp.component_code(column))
    random, frames = np.random.default_rng(0), 40
    sent, l_ch = map(np.array, jaxcp.draw_frames(0, code, 4.5, frames))
    wrong = np.zeros(sent.shape, bool)
    for frame in range(frames):
        rows, columns = (random.choice(lightest(x).sample) for x in (code.column, code.row))
        wrong[frame][np.ix_(rows, columns)] = True
    # These bits are weak, as where a decoder goes wrong, but on the whole for the word sent.
    l_ch[wrong] = (1 - 2.0 * sent[wrong]) * random.normal(3, 3, wrong.sum())
    polished = np.asarray(jaxcp.polish(code, l_ch, 9 - 18.0 * (sent ^ wrong)))
    assert np.array_equal(polished < 0, sent)
    gain = likelihood(l_ch, sent) - likelihood(l_ch, sent ^ wrong)
    reliability = np.where(wrong, gain[:, None, None], 9)
    np.testing.assert_allclose(np.abs(polished), reliability, rtol=1e-4)


@pytest.mark.slow
def test_it_finds_rectangles_that_are_too_faint_to_show_in_any_one_word():
    component = jaxcp.ebch(128, 113)
    code, words = jaxcp.ProductCode(component), lightest(component).sample
    random, mean, gain = np.random.default_rng(0), 6.7, 5  # the mean LLR is that at 3.3 dB
    l_ch = random.normal(mean, np.sqrt(2 * mean), (1000, *code.shape))
    decided = np.ones_like(l_ch)
    for frame in range(len(l_ch)):
        rectangle = np.ix_(random.choice(words), random.choice(words))
        own = l_ch[frame][rectangle]
        l_ch[frame][rectangle] = own - own.mean() + gain / own.size
        decided[frame][rectangle] = -1
    # The cheapest codewords of single rows and columns miss 17 in 1000 of these.
    assert (np.asarray(jaxcp.polish(code, l_ch, decided)) < 0).any((1, 2)).sum() <= 2


@pytest.mark.slow
def test_it_brings_a_decoder_nearer_to_maximum_likelihood():
    messages = np.array(list(itertools.product((0, 1), repeat=16))).reshape(-1, 4, 4)
    codewords = np.asarray(TINY.encode(messages), np.float32).reshape(-1, 64)
    _, l_ch = jaxcp.draw_frames(0, TINY, 1.5, 400)
    best = -(np.reshape(l_ch, (-1, 64)) @ codewords.T).min(1)
    plain, polished = (
        jaxcp.make_decoder("recall2", TINY, p=1, half_iterations=6, polish=polish)
        for polish in (False, True)
    )
    before, after = (x.decode(x.init(), l_ch, early_stop=True) for x in (plain, polished))
    assert np.array_equal(before.valid, after.valid)
    np.testing.assert_allclose(after.llr, jaxcp.polish(TINY, l_ch, before.llr), atol=1e-3)
    assert (likelihood(l_ch, after.bits) >= likelihood(l_ch, before.bits)).all()
    missed = [(x.valid & (likelihood(l_ch, x.bits) < best - 1e-3)).sum() for x in (before, after)]
    assert missed[0] >= 6 and missed[1] <= missed[0] / 2


def test_neither_a_spike_nor_known_bits_are_outvoted():
    code, right = jaxcp.ProductCode(jaxcp.ebch(64, 51)), np.ones((40, 64, 64), np.float32)
    l_ch = 4 * right
    l_ch[0, 2, 3] = -1e4
    l_ch[1] = np.where(np.arange(64) < 59, np.inf, -1)  # every row codeword holds a known bit
    assert np.array_equal(jaxcp.polish(code, l_ch, right), right)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    word = TINY.encode(jnp.zeros((4, 4), int).at[0, 0].set(1))

    def total(l_ch):
        return jaxcp.polish(TINY, l_ch, 1.0 - 2.0 * word).sum()

    slopes = jax.jit(jax.vmap(jax.grad(total)))(jnp.ones((2, 8, 8)))
    np.testing.assert_allclose(slopes, np.broadcast_to(16.0 * word, (2, 8, 8)))


def test_recall2_polishes_short_and_weak_codes_unasked():
    def polishes(code, name="recall2", **options):
        decoder = jaxcp.make_decoder(name, jaxcp.ProductCode(jaxcp.ebch(*code)), p=1, **options)
        return is_polishing(decoder.stages[-1])

    assert polishes((64, 51)) and polishes((128, 120)) and not polishes((128, 113))
    assert not polishes((8, 4), polish=False) and not polishes((8, 4), half_iterations=0)
    assert not polishes((8, 4), "mcpd-gmi:2+recall2:2")


def test_it_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="Only a product code"):
        jaxcp.make_decoder("recall2", jaxcp.staircase(jaxcp.ebch(16, 11)), polish=True)
    with pytest.raises(ValueError, match="no option polish"):
        jaxcp.make_decoder("ibdd", TINY, polish=True)


@pytest.mark.slow
def test_a_polished_decoder_has_points_of_its_own(cli):
    line = "simulate --code 8,4 --decoder recall2 -p 1 --half-iterations 6 --ebn0 1.5 --frames 400"
    for flag in ("--no-polish", ""):
        cli(f"{line} {flag} --out both.csv")
    assert [x.point.options for x in jaxcp.read_results("both.csv")] == ["polish=off", "revision=2"]
