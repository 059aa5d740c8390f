import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcp
from jaxcp.components.patterns import make_patterns
from tests import reference
from tests.small import slow


def assert_max_log(code, llr, soft, lists):
    for word, candidates in enumerate(lists):
        w, exists, _ = reference.max_log(candidates, llr[word])
        np.testing.assert_array_equal(soft.has_alternative[word], exists)
        np.testing.assert_allclose(soft.w[word], w, atol=2e-4)
        decided = soft.decision[word] < 0
        if len(candidates):  # any of several equally likely candidates will do
            assert (candidates == decided).all(1).any()
            best = ((1 - 2 * candidates) @ llr[word]).max()
            assert soft.decision[word] @ llr[word] == pytest.approx(best, abs=1e-2)
        else:
            np.testing.assert_array_equal(decided, llr[word] < 0)
        assert soft.features["list_size"][word, 0] == len(candidates)


@pytest.mark.parametrize(
    ("name", "p", "patterns"),
    [
        ("256,239", 5, "chase2"),
        ("64,51", 0, "chase2"),
        slow("32,21", 2, "chase2"),
        slow("16,11", 10, "chase2"),
        ("8,4", 8, "chase2"),
        slow("31,16", 3, "logistic"),
        slow("32,21:30,19", 4, "parity"),
        ("64,51", 5, "parity-logistic"),
        ("6,5", 3, "chase2"),
        ("16,7", 0, [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
    ],
)
def test_soft_output_is_the_papers(name, p, patterns):
    code, chosen = jaxcp.component_code(name), make_patterns(p, patterns)
    _, llr = reference.noisy(code, (40,), mean=4)
    llr[20:] = np.round(llr[20:] / 2)  # ties in magnitude and metric, and zeros
    soft = jax.device_get(jaxcp.chase(p, patterns=patterns)(code, llr))
    lists = [reference.chase_list(code, x, chosen.masks, True, chosen.match_parity) for x in llr]
    assert_max_log(code, llr, soft, lists)
    if (name, p) == ("64,51", 0):
        assert any(not len(each) for each in lists)


CODE, CHASE = jaxcp.ebch(16, 7), jaxcp.chase(3)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.integers(-4, 4), min_size=16, max_size=16))
def test_any_small_integers(values):
    llr = np.array([values], np.float32)
    soft = jax.device_get(CHASE(CODE, llr))
    assert_max_log(CODE, llr, soft, [reference.chase_list(CODE, llr[0], range(8))])


def test_magnitudes_one_ulp_apart_are_told_apart():
    llr = np.full((1, 16), 5, np.float32)
    llr[0, [1, 2, 3, 9]] = 0.1, 0.2, np.nextafter(np.float32(1), 2), 1
    assert CHASE(CODE, llr).features["weakest_2"][0, 0] == 1


def test_pattern_sets():
    assert make_patterns(3, "logistic").masks == (0, 0b1, 0b10, 0b11, 0b100, 0b101, 0b1000, 0b110)
    for name, p in itertools.product(
        ("chase2", "logistic", "parity", "parity-logistic"), range(11)
    ):
        assert len(set(make_patterns(p, name).masks)) == 2**p


@pytest.mark.slow
def test_any_batch_shape():
    _, llr = reference.noisy(CODE, (2, 3), mean=3)
    together = CHASE(CODE, llr).w
    np.testing.assert_array_equal(together[1, 2], CHASE(CODE, llr[1, 2]).w)
    np.testing.assert_array_equal(together, jax.vmap(lambda x: CHASE(CODE, x).w)(llr))


@pytest.mark.parametrize(
    ("name", "patterns", "mean"),
    [("256,239", "chase2", 8), ("32,21", "parity-logistic", 3), slow("31,26", "chase2", 12)],
)
def test_list_probability_equals_float64(name, patterns, mean):
    code, chosen = jaxcp.component_code(name), make_patterns(4, patterns)
    _, llr = reference.noisy(code, (30,), mean)
    w = np.asarray(jaxcp.list_probability(4, patterns=patterns)(code, llr).w)
    for ours, word in zip(w, llr, strict=True):
        candidates = reference.chase_list(code, word, chosen.masks, True, chosen.match_parity)
        q = 2.0 ** (code.dimension - code.length)
        np.testing.assert_allclose(ours, reference.list_probability(candidates, word, q), atol=1e-3)


def test_explored_term_is_the_probability_of_the_covered_words():
    code = jaxcp.ebch(16, 7)
    _, llr = reference.noisy(code, (8,), mean=1.5)
    w = np.asarray(jaxcp.list_probability(3, unlisted="explored")(code, llr).w)
    flips = np.array(list(itertools.product((0, 1), repeat=16)))
    for ours, word in zip(w, llr, strict=True):
        wrong = 1 / (1 + np.exp(np.abs(word.astype(float))))
        covered = flips[flips[:, np.argsort(np.abs(word))[3:]].sum(1) <= 2]
        q = 2.0**-9 * (1 - np.where(covered, wrong, 1 - wrong).prod(1).sum())
        expected = reference.list_probability(reference.chase_list(code, word, range(8)), word, q)
        np.testing.assert_allclose(ours, expected, atol=2e-3)


def test_full_list_without_q_is_exact_app():
    code = jaxcp.ebch(8, 4)
    _, llr = reference.noisy(code, (20,), mean=3)
    expected = [reference.list_probability(reference.codewords(code), word, 0) for word in llr]
    w = jaxcp.list_probability(8, unlisted="none")(code, llr).w
    np.testing.assert_allclose(w, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["3,2", "8,4", "15,7", "16,11:12,7"])
def test_app_and_max_log_equal_brute_force(name):
    code = jaxcp.component_code(name)
    _, llr = reference.noisy(code, (12,), mean=3)
    llr[6:] *= 8
    words = reference.codewords(code)
    exact = [reference.list_probability(words, word, 0) for word in llr]
    np.testing.assert_allclose(jaxcp.app()(code, llr).w, exact, atol=2e-4)
    max_log = [reference.max_log(words, word)[0] for word in llr]
    np.testing.assert_allclose(jaxcp.max_log_app()(code, llr).w, max_log, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "p", "patterns"),
    [
        ("32,26", 4, "chase2"),
        ("32,21", 2, "parity-logistic"),
        slow("15,7", 0, "chase2"),
        slow("8,4", 7, "chase2"),
    ],
)
def test_extrinsic_equals_n_decodes_a_word(name, p, patterns):
    code, chosen = jaxcp.component_code(name), make_patterns(p, patterns)
    bits, l_ch = reference.noisy(code, (12,), mean=4)
    noise = np.random.default_rng(1).normal(size=bits.shape)
    strength = np.repeat([0.5, 15], 6)[:, None]  # early, and nearly converged
    l_in = (l_ch + (1 - 2.0 * bits) * strength + noise * np.sqrt(2 * strength)).astype(np.float32)
    l_in[::3], l_ch[::3] = np.round(l_in[::3]), np.round(l_ch[::3])
    soft = jax.device_get(jaxcp.extrinsic_chase(p, patterns=patterns)(code, l_in, l_ch))
    for word, i in itertools.product(range(12), range(code.length)):
        llr = l_in[word].copy()
        llr[i] = l_ch[word, i]
        candidates = reference.chase_list(code, llr, chosen.masks, True, chosen.match_parity)
        w, exists, _ = reference.max_log(candidates, llr)
        assert soft.has_alternative[word, i] == exists[i]
        assert soft.w[word, i] == pytest.approx(w[i], abs=2e-4)


@pytest.mark.slow
def test_extrinsic_output_ignores_its_own_input():
    code, decoder = jaxcp.ebch(256, 239), jaxcp.extrinsic_chase(5)
    _, l_ch = reference.noisy(code, (256,), mean=8)
    l_in = l_ch + np.random.default_rng(2).normal(size=l_ch.shape).astype(np.float32)
    own = np.eye(256, dtype=bool)
    expected = np.asarray(jaxcp.chase(5)(code, np.where(own, l_ch, l_in)).w)[own]
    for value in (-30, -0.01, 0, 2, 30):
        w = np.asarray(decoder(code, np.where(own, np.float32(value), l_in), l_ch).w)
        np.testing.assert_allclose(w[own], expected, atol=1e-4)
