"""A decoder is a sequence of stages, and a user can write one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.campaigns.points import point_of
from jaxcp.receiver.pieces import decode_pieces
from tests import reference
from tests.small import CODE, DECODER, PARAMS

HARD = jaxcp.make_decoder("ibdd:2", CODE)


def back_to_the_channel(code, l_ch, llr):
    return l_ch


def blended(code, l_ch, llr):
    return llr + 0.25 * l_ch


def point(decoder):
    return point_of(decoder, jaxcp.make_channel(), 3, True, decoder.init(), False)


def test_a_function_gets_the_channel_and_the_output_before_it():
    _, llr = reference.noisy(CODE, (2, 3), mean=4)
    plain = HARD.decode({}, llr, diagnostics=True)
    found = jaxcp.chain(HARD, blended).decode({}, llr, diagnostics=True)
    np.testing.assert_allclose(found.llr, plain.llr + 0.25 * llr, atol=1e-6)
    expected = plain.diagnostics.llr + 0.25 * llr[:, :, None]
    np.testing.assert_allclose(found.diagnostics.llr, expected, atol=1e-6)


def test_validity_is_that_of_the_last_output_and_counting_sees_the_channels_sizes():
    undone = jaxcp.chain(HARD, back_to_the_channel)
    _, llr = reference.noisy(CODE, (6,), mean=8)
    assert HARD.decode({}, llr).valid.any()
    assert not undone.decode({}, llr, early_stop=True).valid.any()
    assert HARD.hard_rule and not undone.hard_rule
    counts = jaxcp.simulate(0, undone, {}, 5, frames=400, frame_errors=0)
    uncoded = jaxcp.make_channel().uncoded_ber(jaxcp.esn0_from_ebn0(5, CODE.rate))
    assert counts.ber == pytest.approx(uncoded, rel=0.1)


def test_polish_is_shorthand_and_functions_add_no_parameters():
    spelt_out = jaxcp.chain(DECODER, jaxcp.polish)
    assert spelt_out == jaxcp.make_decoder("mcpd-gmi", CODE, p=2, half_iterations=4, polish=True)
    assert spelt_out.digest is None and jaxcp.chain(DECODER) == DECODER
    mine = jaxcp.chain(DECODER, blended)
    assert jax.tree.structure(mine.init()) == jax.tree.structure(PARAMS)
    assert len(jaxcp.chain(mine, HARD, blended).init()) == 2
    assert pickle.loads(pickle.dumps(mine)) == mine != DECODER
    assert "then=blended" in point(mine).options and point(mine).id != point(DECODER).id


def test_a_chain_by_hand_is_the_named_one_or_has_another_point():
    soft = jaxcp.make_decoder("mcpd-gmi:2", CODE)
    by_hand = jaxcp.chain(HARD, soft)
    assert by_hand == jaxcp.make_decoder("ibdd:2+mcpd-gmi:2", CODE) == jaxcp.chain(*by_hand.stages)
    polishing = jaxcp.chain(HARD, jaxcp.make_decoder("recall2:2", CODE))
    assert point(polishing).id != point(jaxcp.make_decoder("ibdd:2+recall2:2", CODE)).id


def test_a_chain_is_quantised_stage_by_stage():
    chain = jaxcp.make_decoder("mcpd-gmi:2+ibdd:1+pyndiah:2", CODE)
    narrow = jaxcp.quantized(chain, 5, 0.5)
    assert isinstance(narrow, jaxcp.Decoder) and narrow.stages[1] == chain.stages[1]
    assert {"1.bits", "3.bits"} <= set(narrow.settings) and narrow.digest is None


@pytest.mark.slow
def test_a_function_on_a_stream_also_runs_piece_by_piece():
    code = jaxcp.staircase(jaxcp.ebch(16, 11))
    decoder = jaxcp.chain(jaxcp.make_decoder("ibdd:1", code), blended)
    llr = np.random.default_rng(0).normal(4, 2.5, (20, code.length)).astype(np.float32)
    whole = decoder.decode({}, llr.ravel()).llr
    pieces = decode_pieces(decoder, {}, lambda first, count: llr[first:][:count], 20, size=8)
    np.testing.assert_allclose(np.concatenate([x["llr"] for x in pieces]).ravel(), whole, 1e-6)
    assert (np.abs(whole) != 1).all()


@pytest.mark.slow
def test_the_gradient_passes_through_a_function():
    _, llr = reference.noisy(CODE, (2,), mean=3)

    def slope(decoder):
        return jax.grad(lambda params: decoder.decode(params, llr).llr.sum())(PARAMS)["gamma"]

    tripled = jaxcp.chain(DECODER, lambda code, l_ch, llr: 3 * llr)
    np.testing.assert_allclose(slope(tripled), 3 * slope(DECODER), rtol=1e-4)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ((blended, DECODER), "begins with a decoder"),
        ((), "one or more decoders"),
        ((HARD, "polish"), "decoders and functions"),
        ((HARD, lambda code, l_ch, llr: llr[0]), "of the shape"),
        ((HARD, lambda code, l_ch, llr: llr < 0), "1 - 2.0"),
    ],
)
def test_mistakes_are_named(stages, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcp.chain(*stages).decode({}, jnp.ones(CODE.shape))
