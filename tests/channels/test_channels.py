from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxcp
from tests.small import CODE, slow

UNCODED = jaxcp.make_decoder("mcpd-gmi", CODE, p=2, half_iterations=0)
Q = norm.sf


def gray_pam4(a):
    return (3 * Q(a) + 2 * Q(3 * a) - Q(5 * a)) / 4


def gray_pam8(a):
    return (7 * Q(a) + 6 * Q(3 * a) - Q(5 * a) + Q(9 * a) - Q(13 * a)) / 12


# From the energy of a coded bit over N0, as in textbooks.
CLOSED_FORMS = {
    "bpsk": lambda snr: Q(np.sqrt(2 * snr)),
    "bsc": lambda snr: Q(np.sqrt(2 * snr)),
    "qpsk": lambda snr: Q(np.sqrt(2 * snr)),
    "rayleigh": lambda snr: (1 - np.sqrt(snr / (1 + snr))) / 2,
    "pam4": lambda snr: gray_pam4(np.sqrt(4 * snr / 5)),
    "qam16 max-log": lambda snr: gray_pam4(np.sqrt(4 * snr / 5)),
    "qam64 max-log": lambda snr: gray_pam8(np.sqrt(2 * snr / 7)),
}


@pytest.mark.parametrize(
    "name", [x if x in ("bpsk", "rayleigh", "qam16 max-log") else slow(x) for x in CLOSED_FORMS]
)
def test_ber_without_decoding_is_the_closed_form(name):
    expected = CLOSED_FORMS[name](CODE.rate * 10**0.7)
    counts = jaxcp.simulate(
        0, UNCODED, UNCODED.init(), 7, channel=name, frames=4000, frame_errors=0
    )
    # The interleaver is fixed, so the information bits hold a slightly uneven mix of bit levels.
    assert counts.ber == pytest.approx(expected, rel=0.06 if "am" in name else 0.03)
    assert jaxcp.ebn0_from_pre_fec_ber(expected, CODE.rate, name) == pytest.approx(7)


@pytest.mark.parametrize("name", ["bpsk", "bsc", "qam16", "rayleigh-pam4"])
def test_exact_llrs_are_true_ones(name):
    bits = np.random.default_rng(0).integers(0, 2, 200_000)
    llr = jax.jit(jaxcp.make_channel(name).transmit)(jax.random.key(0), bits, np.float32(3))
    assert jaxcp.best_gmi(llr, bits)[1] == pytest.approx(1, abs=0.03)


def test_faded_symbols_match_their_closed_form():
    channel, bits = jaxcp.make_channel("rayleigh-qam16 max-log"), np.arange(400_000) % 7 % 2
    bits ^= np.random.default_rng(0).integers(0, 2, bits.size)
    llr = jax.jit(channel.transmit)(jax.random.key(0), bits, np.float32(12))
    assert ((llr < 0) != bits).mean() == pytest.approx(channel.uncoded_ber(12), rel=0.02)


def test_llrs_of_zero_do_not_score_zero_errors():
    counts = jaxcp.simulate(0, UNCODED, UNCODED.init(), 0, channel=lambda key, bits: 0.0 * bits)
    assert counts.ber == pytest.approx(0.5, abs=0.02)


def test_published_limits_and_gains():
    assert jaxcp.shannon_limit(0.5, "bsc") == pytest.approx(1.772, abs=0.03)
    assert jaxcp.net_coding_gain(0, 1e-15) == pytest.approx(14.99, abs=0.01)


@pytest.mark.parametrize(
    ("channel", "hint"),
    [
        ("qam32", "Use bsc, 8psk, or one of"),
        (lambda key, bits: bits.ravel() * 1.0, "one LLR a bit"),
        (lambda key, bits: bits * np.nan, "holds NaN"),
        (lambda key, bits: 8.0 * bits - 4, "opposite sign"),
    ],
)
def test_mistakes_name_the_remedy(channel, hint):
    with pytest.raises(ValueError, match=hint):
        jaxcp.simulate(0, UNCODED, UNCODED.init(), 0, channel=channel)


@pytest.mark.slow
def test_a_channel_without_an_snr_needs_none(cli):
    Path("own.py").write_text(
        "import jax\n"
        "def flips(key, bits):\n"
        "    return 2 - 4.0 * (bits ^ jax.random.bernoulli(key, 0.1, bits.shape))\n"
    )
    line = "simulate --code 8,4 --decoder ibdd --half-iterations 0 --channel own.py:flips"
    (record,) = cli(f"{line} --frames 2000 --frame-errors 0 --json").records
    assert record["ber"] == pytest.approx(0.1, abs=0.01)
    curve = cli(f"{line} --ebn0 1,2")
    assert curve.status == 2 and "takes no SNR" in curve.err


def test_a_channel_that_ignores_the_snr_has_no_shannon_limit():
    with pytest.raises(ValueError, match="third argument"):
        jaxcp.shannon_limit(0.5, lambda key, bits: 9 - 18.0 * bits)


@pytest.mark.parametrize("name", ["8psk", "rayleigh-8psk"])
def test_8psk_has_true_llrs_and_its_closed_form_ber(name):
    bits = np.random.default_rng(0).integers(0, 2, 300_000)
    channel = jaxcp.make_channel(f"{name} max-log")  # whose signs are the symbol decisions
    llr = channel.transmit(jax.random.key(0), bits, np.float32(7))
    assert ((llr < 0) != bits).mean() == pytest.approx(channel.uncoded_ber(7), rel=0.02)
    exact = jaxcp.make_channel(name).transmit(jax.random.key(0), bits, np.float32(7))
    assert jaxcp.best_gmi(exact, bits)[1] == pytest.approx(1, abs=0.03)


def test_the_textbook_line_works_on_all_bits():
    code = jaxcp.ProductCode(jaxcp.ebch(8, 4))
    sent, llr = jaxcp.draw_frames(0, code, 0, 2, channel=lambda key, bits: 200 * (1 - 2 * bits))
    np.testing.assert_array_equal(llr, np.where(sent, -200, 200))
    listed = jaxcp.chase_list(code.row, llr, p=0).bits[..., 0, :]
    for bits in (sent, jaxcp.bdd(code.row, sent)[0], listed):
        np.testing.assert_array_equal(1 - 2 * bits, np.sign(llr))
