import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.decoding.window import slide
from jaxcp.receiver import pieces
from tests import reference
from tests import reference_coupled as literal
from tests.small import slow, tally

WORD = jaxcp.ebch(16, 11)
STAIRCASE = jaxcp.staircase(WORD)
SOFT = jaxcp.make_decoder("mcpd-gmi", STAIRCASE, p=2, iterations=2)


def own_map(i, j):
    """Copies from two and three blocks back, so two blocks enter at once; two bits have no copy."""
    return 2 * (i // 2 - 2 - j % 2) + (i + j) % 2, 15 - j


CODES = {
    "staircase": (STAIRCASE, literal.staircase_map(8)),
    "diagonal": (jaxcp.delayed_diagonal(WORD, 3), literal.diagonal_map(8, 3)),
    "own": (jaxcp.zipper(WORD, own_map, 2, copies=7), own_map),
}


def received(code, blocks, mean, seed=0):
    rng = np.random.default_rng(seed)
    bits = np.asarray(code.encode(rng.integers(0, 2, (2, blocks * code.dimension))))
    llr = (1 - 2.0 * bits) * mean + rng.normal(size=bits.shape) * np.sqrt(2 * mean)
    return bits, llr.astype(np.float32)


def order_of(code, blocks, length):
    if "window" in length:
        return literal.order_in_window(blocks, length["window"] - code.delays[1], length["sweeps"])
    return literal.order_in_passes(blocks, length["iterations"])


def correct(word):
    found = reference.codewords(WORD)
    near = found[(found != word).sum(1) <= 1]
    return near[0] if len(near) else word


@pytest.mark.parametrize(
    ("name", "length"),
    [
        ("staircase", {"window": 4, "sweeps": 3}),
        slow("staircase", {"window": 2, "sweeps": 2}),
        slow("staircase", {"iterations": 3}),
        ("diagonal", {"window": 7, "sweeps": 2}),
        ("own", {"iterations": 2}),
        slow("own", {"window": 6, "sweeps": 2}),
    ],
)
@pytest.mark.slow
def test_ibdd_equals_flipping_bits_in_place(name, length):
    (code, source), blocks = CODES[name], 21
    decoder = jaxcp.make_decoder("ibdd", code, **length)
    _, llr = received(code, blocks, 3.3)
    for ours, stream in zip(decoder.decode(decoder.init(), llr).bits, llr, strict=True):
        hard = (stream < 0).astype(int).reshape(-1, 16 - code.copies)
        order = order_of(code, blocks, length)
        expected = literal.hard_decode(correct, source, 16, code.copies, code.period, hard, order)
        assert (expected != hard).any()
        np.testing.assert_array_equal(ours, expected.ravel())


@pytest.mark.parametrize(
    ("name", "length"),
    [
        ("staircase", {"iterations": 2}),
        slow("own", {"iterations": 3}),
        ("diagonal", {"window": 6, "sweeps": 2}),
    ],
)
def test_soft_decoding_equals_the_literal_window(name, length):
    (code, source), blocks = CODES[name], 11
    decoder = jaxcp.make_decoder("mcpd-gmi", code, p=2, **length)
    rows = decoder.half_iterations
    params = {"gamma": np.linspace(0.3, 0.7, rows), "delta": np.linspace(0.5, 2, rows)}
    _, llr = received(code, blocks, 3.3)

    def respond(step, l_in):
        found = reference.chase_list(WORD, l_in, range(4))
        w, exists, _ = reference.max_log(found[~found[:, l_in > 1e9].any(1)], l_in.clip(max=1e6))
        row = 2 * step + (np.arange(16) >= code.copies)
        return np.where(exists, params["gamma"][row], params["delta"][row]) * w

    for ours, stream in zip(decoder.decode(params, llr).llr, llr, strict=True):
        words, order = stream.reshape(-1, 16 - code.copies), order_of(code, blocks, length)
        expected = literal.soft_decode(respond, source, 16, code.copies, code.period, words, order)
        np.testing.assert_allclose(ours, expected.ravel(), atol=1e-3)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    bits, llr = received(STAIRCASE, 11, 3.3)
    params, step = SOFT.init(), 1e-3

    def loss(params, llr):
        return jax.numpy.tanh(SOFT.decode(params, llr).llr * (1 - 2.0 * bits[0]) / 8).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))
    last = {"gamma": np.float32([0, 0, step, 0]), "delta": np.float32([0, 0, step, 0])}
    up, down = (both(jax.tree.map(f, params, last), llr)[0][0] for f in (np.add, np.subtract))
    slope = sum(each[0, 2] for each in both(params, llr)[1].values())
    assert (up - down) / (2 * step) == pytest.approx(float(slope), rel=0.02)


@pytest.mark.slow
def test_a_file_in_many_pieces_equals_the_whole_stream(cli, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_BITS", 3 * STAIRCASE.length)
    message = np.random.default_rng(0).integers(0, 2, 29 * STAIRCASE.dimension)
    np.save("u.npy", message)
    assert cli("encode u.npy --code staircase:16,11 --out y.npy").status == 0
    np.testing.assert_array_equal(np.load("y.npy"), STAIRCASE.encode(message))
    noise = np.random.default_rng(1).normal(size=29 * STAIRCASE.length)
    llr = ((1 - 2.0 * np.load("y.npy")) * 8 + 4 * noise).astype("<f4")
    llr.tofile("llr.f32")
    chain = jaxcp.make_decoder("mcpd-gmi:2+ibdd:1", STAIRCASE, p=2)
    jaxcp.save_schedule("s.json", chain, chain.init(), 5)
    line = (
        "decode llr.f32 --code staircase:16,11 -p 2 --decoder mcpd-gmi:2+ibdd:1 --schedule s.json"
    )
    (record,) = cli(f"{line} --out back.npy --soft-out soft.npy --json").records
    assert record["valid_frames"] == 28 and ((llr < 0) != np.load("y.npy")).sum() > 20
    np.testing.assert_array_equal(np.load("back.npy"), message)
    np.testing.assert_array_equal(np.load("soft.npy"), chain.decode(chain.init(), llr).llr)
    llr[:-1].tofile("llr.f32")
    assert "63 values into block 28" in cli(f"{line} --out back.npy").err


@pytest.mark.slow
def test_only_the_middle_of_a_stream_counts_whatever_the_batches():
    run = [jaxcp.simulate(0, SOFT, SOFT.init(), 3, frames=70, batch=size) for size in (70, 9)]
    assert tally(run[0]) == tally(run[1])
    sent, llr = jaxcp.draw_frames(0, SOFT, 3, 70)
    wrong = np.asarray(STAIRCASE.message(SOFT.decode(SOFT.init(), llr).bits != sent))
    by_block = wrong.reshape(70, -1, STAIRCASE.dimension).sum((0, 2))
    # Two iterations reach two blocks on, so the first three and the last two are left out.
    assert run[0].bit_errors == by_block[3:-2].sum() > 0
    assert run[0].bits == 70 * (len(by_block) - 5) * STAIRCASE.dimension
    assert by_block[0] < by_block[3:-2].mean() < by_block[-1]


@pytest.mark.slow
def test_intervals_cover_although_bursts_span_blocks():
    decoder = jaxcp.make_decoder("ibdd", STAIRCASE, window=4, sweeps=3)
    repeats = [jaxcp.simulate(s, decoder, {}, 7, frames=96, frame_errors=0) for s in range(1, 201)]
    truth = jaxcp.simulate(0, decoder, {}, 7, frames=60_000, frame_errors=0).ber
    covered = [low <= truth <= high for low, high in map(jaxcp.Counts.ber_interval, repeats)]
    assert 0.90 <= np.mean(covered) <= 0.99


@pytest.mark.slow
def test_fitting_gives_each_half_its_own_scale():
    # Parity checks give true LLRs, which need no scaling, however old their inputs are.
    code = jaxcp.staircase(jaxcp.spc(32))
    rows = []
    exact = jaxcp.make_decoder("bp", code, iterations=1)
    params = jaxcp.fit_gmi(0, exact, 5, frames=400, on_step=rows.append)
    np.testing.assert_allclose(params["gamma"], 1, atol=0.06)
    assert rows[0].gmi > rows[1].gmi  # the copies have been through a word already


@pytest.mark.slow
def test_fitting_and_training_beat_the_start():
    def ber(params):
        return jaxcp.simulate(1, SOFT, params, 4, frames=2000, frame_errors=0).ber

    bad = jax.tree.map(lambda x: 0.1 * x, SOFT.init())
    sent, llr = jaxcp.draw_frames(2, SOFT, 3, 5000)
    trained = jaxcp.train_end_to_end(0, SOFT, bad, 4, steps=30, frames=32, learning_rate=0.05)
    fitted = [
        jaxcp.fit_gmi(0, SOFT, 3),  # where errors are ample, and fix each γ to 0.01
        jaxcp.train_greedy(0, SOFT, 4, frames=1024, steps=50),
        jaxcp.fit_recorded(SOFT, llr, sent),
    ]
    for params in (trained, *fitted):
        assert ber(params) < ber(bad) / 3
    np.testing.assert_allclose(fitted[2]["gamma"], fitted[0]["gamma"], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "channel"),
    [
        ("pyndiah", {}, "bpsk"),
        ("aff3ct", {}, "qam16"),
        ("learned", {}, "rayleigh"),
        ("ecpd-gmi", {"bits": 5, "step": 1.0}, "bpsk"),
        ("max-log", {}, "pam4"),
        ("ibdd-sr", {}, "bsc"),
    ],
)
def test_every_kind_of_decoder_and_channel(name, options, channel):
    code = jaxcp.staircase(jaxcp.ebch(32, 26))
    decoder = jaxcp.make_decoder(name, code, p=3, iterations=3, **options)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(0.015, code.rate, channel)
    params = jaxcp.fit_gmi(0, decoder, ebn0_db, channel=channel, frames=128)
    assert jaxcp.simulate(0, decoder, params, ebn0_db, channel=channel, frames=32).ber < 1.5e-3


@pytest.mark.slow
def test_the_staircase_code_of_hager_and_pfister():
    code = jaxcp.staircase(jaxcp.ebch(256, 239))
    decoder = jaxcp.make_decoder("ibdd", code, window=8, sweeps=7)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(2.9 / 256, code.rate)
    counts = jaxcp.simulate(0, decoder, {}, ebn0_db, channel="bsc", frames=8)
    assert counts.ber == pytest.approx(3.6e-3, rel=0.28)  # 0.03 dB


def test_the_start_of_a_stream_does_not_depend_on_how_far_off_its_end_is():
    code = CODES["own"][0]
    decoder = jaxcp.make_decoder("mcpd-gmi", code, p=1, iterations=1)
    (stage,) = decoder.stages
    window = stage.window()
    llr = received(code, 16, 3.0)[1].reshape(2, 16, -1)

    @jax.jit
    def decided(blocks):
        return slide(stage, window, decoder.init(), window.start(stage, 2, blocks), llr)[1]

    lag = window.latency * window.group
    np.testing.assert_array_equal(decided(1 << 30)[:, lag:], decided(100)[:, lag:])
