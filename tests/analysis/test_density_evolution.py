import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.analysis.capacity import gaussian_information
from tests.small import DECODER

PARITY = jaxcp.ProductCode(jaxcp.spc(3))


def test_parity_checks_follow_a_literal_density_evolution():
    decoder = jaxcp.make_decoder("bp", PARITY, half_iterations=5)
    run = jaxcp.density_evolution(0, decoder, 1, samples=200_000, stop_early=False)
    rng, mean, v = np.random.default_rng(0), 4 * (1 / 3) * 10**0.1, np.zeros(400_000)
    for error_probability in run.error_probability:
        inputs = rng.choice(v, (2, v.size)) + rng.normal(mean, np.sqrt(2 * mean), (2, v.size))
        v = 2 * np.arctanh(np.tanh(inputs / 2).prod(0))
        assert error_probability == pytest.approx((v < 0).mean(), abs=0.006)
    np.testing.assert_allclose(run.params["gamma"], 1, atol=0.03)
    np.testing.assert_allclose(run.histograms @ np.diff(run.bin_edges), 1, atol=1e-4)


@pytest.mark.slow
def test_a_threshold_of_table_two_without_recompiling(caplog):
    decoder = jaxcp.make_decoder(
        "ecpd-gmi", jaxcp.ProductCode(jaxcp.ebch(32, 26)), p=3, half_iterations=50
    )
    found = jaxcp.find_threshold(0, decoder, samples=100_000, seeds=1, resolution_db=0.02)
    assert found.ebn0_db == pytest.approx(1.87, abs=0.06)
    assert found.above.converged and not found.below.converged
    assert jaxcp.density_evolution(0, decoder, 2.5, samples=100_000).converged
    with jax.log_compiles():
        hopeless = jaxcp.density_evolution(0, decoder, 0.5, samples=100_000)
    assert not hopeless.converged and len(hopeless.gmi) < 50
    assert not [line for line in caplog.messages if "Compiling" in line]


@pytest.mark.slow
def test_says_so_when_nothing_converges():
    silent = jaxcp.PostProcessing(lambda index: {}, lambda params, soft: 0 * soft.w, fixed=True)
    decoder = jaxcp.iterative(PARITY, jaxcp.max_log_app(), silent, 2)
    with pytest.raises(ValueError, match="does not converge, even at"):
        jaxcp.find_threshold(0, decoder, samples=1000)


def test_a_schedule_that_is_too_short_is_refused():
    with pytest.raises(ValueError, match="needs parameters of shapes"):
        jaxcp.density_evolution(0, DECODER, 2, params={"gamma": np.ones(3), "delta": np.ones(3)})


def test_more_samples_than_memory_are_refused_at_once():
    with pytest.raises(ValueError, match=r"needs about .* GB, but .* allows"):
        jaxcp.density_evolution(0, DECODER, 2, samples=10**13)


def test_exit_curve_of_a_repetition_code_is_the_j_function():
    def swap(code, l_in, l_ch):
        return jaxcp.SoftOutput(l_in[:, ::-1], True, jnp.sign(l_in), l_in, l_ch, {})

    a_priori = [0, gaussian_information(3)]
    expected = [gaussian_information(2), gaussian_information(2 + 3)]
    for component in (swap, jaxcp.app()):
        _, curve = jaxcp.exit_curve(0, component, jaxcp.spc(2), 0, rate=0.5, a_priori=a_priori)
        np.testing.assert_allclose(curve, expected, atol=0.006)
    assert gaussian_information(2) == pytest.approx(0.486, abs=1e-3)  # BPSK's capacity at 0 dB


@pytest.mark.slow
def test_hard_decoding_converges_only_on_a_clean_channel():
    decoder = jaxcp.make_decoder("ibdd", jaxcp.ProductCode(jaxcp.ebch(32, 21)))
    runs = [
        jaxcp.density_evolution(0, decoder, snr, samples=1000, assume_extrinsic=True)
        for snr in (-2, 7)
    ]
    assert [run.converged for run in runs] == [False, True]
