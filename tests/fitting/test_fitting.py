import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcp
from experiments import published
from tests import reference
from tests.small import CODE, DECODER


def test_gmi_equals_its_definition():
    bits, llr = reference.noisy(CODE, (200,), mean=3)
    expected = 1 - np.log2(1 + np.exp(-0.7 * (1 - 2.0 * bits) * llr.astype(float))).mean()
    assert jaxcp.gmi(llr, bits, 0.7) == pytest.approx(expected, abs=1e-5)
    best, s = jaxcp.best_gmi(5 * llr, bits)
    assert s == pytest.approx(0.2, rel=0.03)
    assert best == pytest.approx(float(jaxcp.gmi(llr, bits)), abs=1e-3)
    assert np.isfinite(jaxcp.gmi(np.array([-np.inf, 1e38, -1e38])))


def lopsided(key, bits):
    """Ones are received with more noise than zeros, and the LLRs do not know."""
    noise = jax.random.normal(key, bits.shape)
    return jnp.where(bits == 0, 4 + 1.5 * noise, -4 + 4 * noise)


@pytest.mark.parametrize("objective", ["l_in", "l_ch"])
@pytest.mark.slow
def test_the_fit_is_scipys_optimum_on_a_channel_that_is_not_symmetric(objective):
    decoder = jaxcp.make_decoder("mcpd-gmi", CODE, p=2, objective=objective, half_iterations=2)
    params = jaxcp.fit_gmi(0, decoder, 0, channel=lopsided, frames=2048)
    bits, _ = reference.noisy(CODE, (2048,), mean=1)
    l_in = l_ch = np.asarray(lopsided(jax.random.key(1), bits), float)
    for index in range(2):
        theta = {name: values[index] for name, values in params.items()}
        v, soft = jax.device_get(DECODER.half_iteration(theta, l_in, l_ch, columns=index == 1))
        base, sent = l_in if objective == "l_in" else l_ch, 1 - 2.0 * bits
        for name, member in (("gamma", soft.has_alternative), ("delta", ~soft.has_alternative)):
            terms = (sent * base)[member], (sent * soft.w)[member]
            best = minimize_scalar(lambda s, b, w: np.logaddexp(0, -b - s * w).sum(), args=terms)
            assert theta[name] == pytest.approx(best.x, rel=0.06)
        l_in = l_ch + v


@pytest.mark.slow
def test_grid_and_optax_agree():
    grid, adam = (jaxcp.fit_gmi(0, DECODER, 2, frames=4096, method=m) for m in ("grid", "optax"))
    for name in grid:
        np.testing.assert_allclose(adam[name], grid[name], rtol=0.04)


@pytest.mark.parametrize("ebn0_db", [-20, 7, 100])
def test_schedules_stay_sane_when_nothing_or_everything_converges(ebn0_db):
    params = jaxcp.fit_gmi(0, DECODER, ebn0_db, frames=1024)
    assert all(((values >= 0) & (values < 5)).all() for values in params.values())
    counts = jaxcp.simulate(0, DECODER, params, ebn0_db, frames=200)
    assert counts.ber == pytest.approx(0.47 if ebn0_db < 0 else 0, abs=0.02)


def test_table_one_and_the_papers_error_rate():
    decoder = jaxcp.make_decoder("mcpd-gmi", jaxcp.ProductCode(jaxcp.ebch(256, 239)))
    params = jaxcp.fit_gmi(0, decoder, 3.7)
    np.testing.assert_allclose(params["gamma"][:14], published.GAMMA[:14], atol=0.03)
    for ours, theirs in zip(params["delta"][:14], published.DELTA, strict=False):
        assert ours == pytest.approx(theirs, rel=0.15, abs=0.04)
    assert jaxcp.simulate(0, decoder, params, 3.7, frames=300).ber < 2e-4


@pytest.mark.slow
def test_scaled_reliability_beats_plain_ibdd():
    code = jaxcp.ProductCode(jaxcp.ebch(32, 21))
    rates = []
    for name in ("ibdd", "ibdd-sr"):
        decoder = jaxcp.make_decoder(name, code, half_iterations=10)
        params = jaxcp.fit_gmi(0, decoder, 4.2, frames=512)
        rates.append(jaxcp.simulate(0, decoder, params, 4.2, frames=2000, frame_errors=0).ber)
    assert rates[1] < rates[0] / 1.5


@pytest.mark.parametrize("post", [jaxcp.piecewise_linear(), jaxcp.neural()])
@pytest.mark.slow
def test_greedy_training_beats_linear_scaling(post):
    steps = {"linear": [], "trained": []}
    jaxcp.fit_gmi(0, DECODER, 2, frames=1024, on_step=steps["linear"].append)
    decoder = jaxcp.iterative(CODE, jaxcp.chase(2), post, 2)
    jaxcp.train_greedy(0, decoder, 2, frames=1024, on_step=steps["trained"].append)
    assert steps["trained"][1].gmi > steps["linear"][1].gmi


@pytest.mark.slow
def test_the_default_fit_is_sound_where_few_frames_fail():
    code = jaxcp.ProductCode(jaxcp.ebch(32, 26))
    decoder = jaxcp.make_decoder("mcpd-gmi", code, p=4, half_iterations=8)
    counts = jaxcp.simulate(0, decoder, jaxcp.default_schedule(decoder, 3), 3, frames=100_000)
    assert counts.ber < 1.4e-5  # fitted at 3 dB itself, it is 2.1e-5


@pytest.mark.slow
def test_a_fit_that_converges_early_leaves_no_floor_of_single_errors():
    decoder = jaxcp.make_decoder("mcpd-gmi", CODE, p=2)
    params = jaxcp.fit_gmi(0, decoder, 5)
    assert params["gamma"].max() < 1.2 and params["delta"][-1] == pytest.approx(8)
    llr = np.full(CODE.shape, 9.0)
    llr[7, 7] = -11
    assert not decoder.decode(params, llr).bits.any()
