import jax
import numpy as np
import pytest
from scipy import stats

import jaxcp
from jaxcp.codes.zippers import coupled_code
from jaxcp.decoding.trials import frame_of
from tests import reference
from tests import reference_hard as literal
from tests.small import CODE, slow, tally

BLOCKS = 6


def build(name):
    return coupled_code(name, jaxcp.component_code) or jaxcp.ProductCode(jaxcp.component_code(name))


def received(code, frames, mean, blocks=BLOCKS):
    if isinstance(code, jaxcp.ProductCode):
        return reference.noisy(code, (frames,), mean)
    random = np.random.default_rng(0)
    sent = np.asarray(code.encode(random.integers(0, 2, (frames, blocks * code.dimension))))
    return sent, ((1 - 2.0 * sent) * mean + random.normal(0, (2 * mean) ** 0.5, sent.shape)).astype(
        "f4"
    )


WEIGHTS = {"agree": 1.0, "oppose": 4.0, "failed": 0.2, "extra": 1.5}  # those of the rules below
RULES = {
    "ideal": lambda steps, _, llr, sent: literal.ideal(steps, llr, sent),
    "anchor": lambda steps, _, llr, sent: literal.anchor(steps, llr),
    "ibdd-cr": lambda *x: literal.pass_messages(*x[:3], literal.combined_reliability(1, 4, 0.2)),
    "tb-bmp": lambda *x: literal.pass_messages(*x[:3], literal.two_bit_messages(3.5, 1, 3)),
    "sabm": lambda *x: literal.pass_messages(*x[:3], literal.soft_aided(4 if max(x[1]) > 2 else 2)),
    "flip": lambda *x: literal.pass_messages(*x[:3], literal.stall_removal(erase=False)),
    "erase": lambda *x: literal.pass_messages(*x[:3], literal.stall_removal(erase=True)),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(
    ("code", "mean"),
    [
        ("16,7", 2.2),
        slow("15,11", 4),
        slow("32,16", 2.6),
        slow("31,11", 1.8),
        slow("staircase:32,21", 3.6),
        slow("staircase:32,26", 5.5),
    ],
)
def test_each_decoder_equals_its_literal_version(name, code, mean):
    code = build(code)
    decoder = jaxcp.make_decoder(name, code, iterations=3)
    sent, llr = received(code, 6, mean * (2 if name in ("flip", "erase") else 1))
    if isinstance(code, jaxcp.ProductCode):
        steps = literal.product_steps(code, 6)
    else:
        steps = literal.staircase_steps(code, BLOCKS, 3)
    params = decoder.init()
    params |= {key: np.full(6, value) for key, value in WEIGHTS.items() if key in params}
    found = np.asarray(decoder.decode(params, llr, sent=sent).bits)
    assert (found != (llr < 0)).any()
    for own, *inputs in zip(found, llr, sent, strict=True):
        expected = RULES[name](*steps, *(x.ravel() for x in inputs))
        np.testing.assert_array_equal(own.ravel(), expected)


@pytest.mark.parametrize(
    ("name", "code", "options"),
    [
        ("ibdd", "32,21", {"half_iterations": 5}),
        ("ibdd", "staircase:32,21", {"window": 4, "sweeps": 2}),
        slow("ideal", "31,16", {"half_iterations": 4}),
        slow("ideal", "zipper-4:32,26", {"iterations": 3}),
        slow("ibdd", "8,7", {"half_iterations": 2}),
        slow("ibdd", "ofec", {"iterations": 2}),
        slow("ibdd", "g709.2", {"iterations": 2}),
    ],
)
def test_the_packed_and_the_float_path_give_the_same_bits(name, code, options):
    long, code = code in ("ofec", "g709.2"), build(code)
    packed = jaxcp.make_decoder(name, code, **options)
    floats = jaxcp.chain(packed.stages[0].in_floats())
    blocks = 3 if code.name == "g709.2" else 25
    sent, llr = received(
        code, 1 if long else 9, 13.5 if blocks == 3 else 10 if long else 3.8, blocks
    )
    known = np.random.default_rng(1).random(llr.shape) < 0.03
    llr = np.where(known, (1 - 2.0 * sent) * np.inf, llr)
    for flag in (False, True):
        mode = {"early_stop" if isinstance(code, jaxcp.ProductCode) else "mid_stream": flag}
        a, b = (x.decode({}, llr, sent=sent, **mode) for x in (packed, floats))
        for field in ("bits", "valid", "half_iterations"):
            np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
        assert (a.bits != (llr < 0)).any() == (code.name != "8,7")  # which corrects nothing


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("ibdd", "32,21"),
        slow("anchor:6+erase", "32,21:30,19"),
        slow("ideal", "staircase:32,21"),
        slow("anchor", "zipper-4:32,21"),
        slow("ibdd-sr", "32,21"),
    ],
)
@pytest.mark.newest
def test_a_sparse_run_counts_the_errors_of_its_own_frames(name, code):
    decoder = jaxcp.make_decoder(name, build(code), iterations=3)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(0.09, decoder.code.rate)
    options, params = {"channel": "bsc", "sparse": True}, decoder.init()
    counts = jaxcp.simulate(0, decoder, params, ebn0_db, frames=40, frame_errors=0, **options)
    sent, llr = jaxcp.draw_frames(0, decoder, ebn0_db, 40, **options)
    wrong = decoder.code.message(
        decoder.decode(params, llr, early_stop=True, sent=sent).bits != sent
    )
    if isinstance(decoder.code, jaxcp.CoupledCode):
        frame = frame_of(decoder)
        wrong = frame.middle(wrong)
    assert counts.bit_errors == wrong.sum() > 0
    parts = jaxcp.simulate(
        0, decoder, params, ebn0_db, frames=40, frame_errors=0, batch=7, **options
    )
    assert tally(parts) == tally(counts)


@pytest.mark.parametrize("crossover", [2e-4, 0.02, 0.4])
def test_sparse_errors_are_independent_and_as_frequent_as_asked(crossover):
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(crossover, CODE.rate)
    sent, llr = jaxcp.draw_frames(0, CODE, ebn0_db, 20_000, channel="bsc", sparse=True)
    errors = np.asarray((llr < 0) != sent).reshape(len(sent), -1)
    assert stats.binomtest(int(errors.sum()), errors.size, crossover).pvalue > 1e-3
    assert errors.sum(1).var() == pytest.approx(256 * crossover * (1 - crossover), rel=0.1)
    assert stats.chisquare(errors.sum(0).reshape(16, -1).sum(1)).pvalue > 1e-3


@pytest.mark.parametrize(("name", "side"), [("flip", 3), ("erase", 3), slow("erase", 5)])
@pytest.mark.slow
def test_a_stall_pattern_is_removed_and_a_valid_frame_is_left(name, side):
    code = jaxcp.ProductCode(jaxcp.ebch(32, 21))
    sent, _ = reference.noisy(code, (2,), 3)
    llr = 4 * (1 - 2.0 * sent)
    lines = np.array([1, 4, 9, 20, 27])[:side]
    pattern = (np.arange(side)[:, None] - np.arange(side)) % side < 3  # three errors in each line
    llr[0][np.ix_(lines, lines + 2)] *= np.where(pattern, -1, 1)
    alone, mended = (jaxcp.make_decoder(x, code) for x in ("ibdd:4", f"ibdd:4+{name}"))
    assert alone.decode({}, llr).valid.tolist() == [False, True]
    np.testing.assert_array_equal(mended.decode(mended.init(), llr).bits, sent)
    soft = (1 - 2.0 * sent[1]) * np.random.default_rng(0).uniform(1, 9, code.shape).astype("f4")
    np.testing.assert_allclose(jaxcp.chain(mended.stages[1]).decode({}, soft).llr, soft)


def test_what_these_decoders_cannot_do_is_explained(cli):
    np.save("a.npy", np.ones((16, 16)))
    assert "word that was sent" in cli("decode a.npy --code 16,11 --decoder ideal --out b.npy").err
    assert "--channel bsc" in cli("simulate --code 16,11 --decoder ibdd --ebn0 3 --sparse").err
    with pytest.raises(ValueError, match="word that was sent"):
        jax.eval_shape(jaxcp.make_decoder("ideal", CODE).decode, {}, np.ones((16, 16)))
    for name in ("anchor", "sabm"):
        with pytest.raises(ValueError, match="need no quantiser"):
            jaxcp.make_decoder(name, CODE, bits=4, step=1)
