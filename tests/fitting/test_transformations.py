"""Fitting, density evolution and frames under jit, vmap and grad."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from tests.small import CODE, DECODER, PARAMS

EXACT = jaxcp.make_decoder("bp", jaxcp.ProductCode(jaxcp.spc(4)), half_iterations=3)
KEYS, POINTS = jax.vmap(jax.random.key)(np.arange(2)), np.float32([2.1, 2.7])


def assert_maps(function, **tolerance):
    mapped = jax.jit(jax.vmap(function))(KEYS, POINTS)
    for seed, ebn0_db in enumerate((2.1, 2.7)):
        own = jax.tree.map(lambda x, seed=seed: x[seed], mapped)
        chex.assert_trees_all_close(own, function(seed, ebn0_db), **tolerance)


@pytest.mark.slow
def test_fit_gmi():
    assert_maps(lambda key, x: jaxcp.fit_gmi(key, DECODER, x, frames=1024), rtol=0.01)
    traced = jax.jit(lambda x: jaxcp.fit_gmi(0, DECODER, x, frames=1024))(4.5)
    chex.assert_trees_all_close(traced, jaxcp.fit_gmi(0, DECODER, 4.5, frames=1024), rtol=0.01)


@pytest.mark.slow
def test_fit_gmi_by_optax_of_a_chain_and_of_a_window():
    for decoder, method in [
        (jaxcp.make_decoder("mcpd-gmi:2+ibdd-sr:1", CODE, p=1), "optax"),
        (jaxcp.make_decoder("bp", jaxcp.staircase(jaxcp.spc(8)), iterations=1), "auto"),
    ]:
        assert_maps(
            lambda k, x, d=decoder, m=method: jaxcp.fit_gmi(k, d, x, frames=256, method=m),
            rtol=0.02,
        )


def evolve(key, ebn0_db, params=None):
    return jaxcp.density_evolution(
        key, EXACT, ebn0_db, params=params, samples=20_000, stop_early=False
    )


@pytest.mark.slow
def test_density_evolution():
    assert_maps(lambda key, x: evolve(key, x)[2:6], atol=2e-3)
    plain = evolve(0, 2.1)
    assert type(plain.converged) is bool and isinstance(plain.gmi, np.ndarray)
    with pytest.raises(ValueError, match="stop_early=False"):
        jax.jit(lambda x: jaxcp.density_evolution(0, EXACT, x, samples=20_000))(2.0)


@pytest.mark.slow
def test_the_gradient_of_density_evolution_equals_finite_differences():
    gmi = jax.jit(jax.value_and_grad(lambda params: evolve(0, 2.0, params).gmi[-1]))
    start, step = EXACT.init(), 0.02
    gradient = gmi(start)[1]["gamma"]
    for index, move in enumerate(step * np.eye(3, dtype=np.float32)):
        up, down = (gmi(start | {"gamma": start["gamma"] + x})[0] for x in (move, -move))
        assert (up - down) / (2 * step) == pytest.approx(float(gradient[index]), rel=0.02)


def test_nan_from_post_processing_is_no_figure():
    post = jaxcp.unscaled()._replace(apply=lambda params, soft: jnp.log(soft.w))
    decoder = jaxcp.iterative(CODE, jaxcp.chase(1), post, 2)
    with pytest.raises(ValueError, match="NaN arose"):
        jaxcp.density_evolution(0, decoder, 3, samples=1000, assume_extrinsic=True)
    options = {"samples": 1000, "stop_early": False, "assume_extrinsic": True}
    run = jax.jit(lambda x: jaxcp.density_evolution(0, decoder, x, **options))(9.0)
    assert np.isnan(run.error_probability).all() and not run.converged


class Frames(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_replay_and_draw_frames(self):
        replay = self.variant(lambda key, x, at: jaxcp.replay(key, DECODER, x, at))
        for ebn0_db in (2.1, -0.35, 17.3):
            sent, llr = jaxcp.draw_frames(3, CODE, ebn0_db, 2, first=36)
            chex.assert_trees_all_close(replay(3, ebn0_db, 37), (sent[1], llr[1]), atol=1e-3)

    @chex.variants(with_jit=True, without_jit=True)
    def test_snr_conversions(self):
        for function, value, expected in [
            (lambda x: jaxcp.esn0_from_ebn0(x, 0.5, "qam16"), 3.0, 6.0103),
            (lambda x: jaxcp.ebn0_from_esn0(x, 0.5), 3.0, 6.0103),
            (lambda x: jaxcp.ebn0_from_pre_fec_ber(x, 111 / 128), 0.02, 3.8595),
            (lambda x: jaxcp.net_coding_gain(3.86, x), 1e-15, 11.128),
        ]:
            assert float(self.variant(function)(value)) == pytest.approx(expected, abs=2e-3)


def test_frames_map_over_keys_and_points():
    assert_maps(lambda key, x: jaxcp.replay(key, DECODER, x, 5), atol=1e-4)
    slope = jax.grad(lambda ber: jaxcp.ebn0_from_pre_fec_ber(ber, 1))(0.02)
    ends = [jaxcp.ebn0_from_pre_fec_ber(x, 1) for x in (0.0199, 0.0201)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_a_fit_on_recorded_frames_equals_one_on_drawn_ones():
    sent, llr = jaxcp.draw_frames(0, CODE, 2, 1024)
    recorded = jaxcp.fit_recorded(DECODER, llr, sent)
    chex.assert_trees_all_close(recorded, jaxcp.fit_gmi(0, DECODER, 2, frames=1024), rtol=0.1)
    assert not np.allclose(recorded["gamma"], PARAMS["gamma"], rtol=0.1)
    for values, bits, hint in [
        (-llr, sent, "negate"),
        (llr, sent[:, ::-1, :] ^ np.eye(16, dtype="u1")[None], "not codewords"),
    ]:
        with pytest.raises(ValueError, match=hint):
            jaxcp.fit_recorded(DECODER, values, bits)


@pytest.mark.newest
def test_the_waterfall_serves_all_points_above():
    low, high, higher = (jaxcp.fit_gmi(0, DECODER, x, frames=1024) for x in (2, 4.5, 7))
    chex.assert_trees_all_equal(low, jaxcp.fit_gmi(0, DECODER, 2, frames=1024, fit_at="point"))
    np.testing.assert_array_equal(high["delta"][:-1], higher["delta"][:-1])
    at_point = jaxcp.fit_gmi(0, DECODER, 4.5, frames=1024, fit_at="point")
    assert at_point["delta"][0] > high["delta"][0] > low["delta"][0]
    assert at_point["delta"][-1] == high["delta"][-1]
