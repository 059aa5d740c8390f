import math

import numpy as np
import pytest

import jaxcp
from tests import reference
from tests.small import slow


@pytest.mark.parametrize("name", ["16,11", slow("31,21")])
def test_the_public_list_equals_the_literal_one(name):
    code = jaxcp.component_code(name)
    _, llr = reference.noisy(code, (2, 10), mean=2)
    found = jaxcp.chase_list(code, llr, 3)
    for at in np.ndindex(2, 10):
        bits, metric, distinct, flips = (np.asarray(field)[at] for field in found)
        expected = reference.chase_list(code, llr[at], range(8))
        assert sorted(bits[distinct].tolist()) == sorted(expected.tolist())
        changed = bits != (llr[at] < 0)
        np.testing.assert_allclose(metric[distinct], changed[distinct] @ np.abs(llr[at]), rtol=1e-5)
        assert [set(x) - {code.length} for x in flips] == [set(np.flatnonzero(x)) for x in changed]


def literal(code, llr, earlier):
    masks = range(0, 8, 2) if code.extended else range(4)
    found = reference.chase_list(code, llr, masks, match_parity=code.extended).tolist()
    found = np.array(found + [x for x in earlier if x not in found]).reshape(-1, code.length)
    outside = np.log1p(np.exp(-np.sort(np.abs(llr))[2 + code.extended :].astype(float))).sum()
    t = code.radius
    first = outside ** (t + 1) / math.factorial(t + 1)
    q = 2.0 ** (code.dimension - code.length) * first / (first + 1 + outside * (t + 1) / (t + 2))
    best = found[np.argsort(found @ llr)[:1]].tolist()
    return reference.list_probability(found, llr, q), best


@pytest.mark.parametrize("name", ["32,21", slow("31,26"), slow("16,11")])
def test_recall_is_list_probability_with_the_last_best_codeword(name):
    code, component = jaxcp.component_code(name), jaxcp.recall(2)
    _, first = reference.noisy(code, (60,), mean=3)
    second = first + np.random.default_rng(1).normal(size=first.shape).astype(np.float32) * 1.5
    before = component(code, first)
    after, alone = (
        component(code, second, second, before.features["memory"]),
        component(code, second),
    )
    assert (np.abs(after.w - alone.w).max(1) > 0.3).sum() > 2
    for word in range(len(first)):
        w, best = literal(code, first[word], [])
        np.testing.assert_allclose(before.w[word], w, atol=0.02)
        w, best = literal(code, second[word], best)
        np.testing.assert_allclose(after.w[word], w, atol=0.02)
        assert not best or (np.asarray(after.decision[word]) < 0).tolist() == best[0]


@pytest.mark.slow
def test_the_decoder_hands_each_word_its_own_memory():
    code = jaxcp.ProductCode(jaxcp.ebch(32, 21), jaxcp.ebch(16, 11))
    decoder = jaxcp.make_decoder("recall2", code, p=2, half_iterations=5)
    decoder = jaxcp.iterative(code, decoder.component, decoder.post, 5)  # with its plain output
    params, (_, llr) = decoder.init(), reference.noisy(code, (4,), mean=2)
    l_in, memories = llr, [None, None]
    for h in range(5):
        theta = {name: values[h] for name, values in params.items()}
        v, soft = decoder.half_iteration(
            theta, l_in, llr, columns=h % 2 == 1, earlier=memories[h % 2]
        )
        output, l_in, memories[h % 2] = v + l_in, llr + v, soft.features["memory"]
    np.testing.assert_allclose(decoder.decode(params, llr).llr, output, atol=0.02)


@pytest.mark.slow
def test_recall_beats_the_papers_decoder_out_of_the_box():
    decoder = jaxcp.make_decoder("recall2", jaxcp.ProductCode(jaxcp.ebch(64, 51)))
    counts = jaxcp.simulate(0, decoder, decoder.init(), 2.0, frames=3000)
    assert counts.ber < 3e-4  # the paper's decoder has 2e-3 there
