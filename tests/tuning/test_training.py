from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_form
from tests.small import CODE, DECODER, OPTIONS, PARAMS, slow

SPOILT = PARAMS | {"gamma": PARAMS["gamma"].at[:2].multiply(0.2)}


def test_it_mends_early_steps_says_by_how_much_and_resumes():
    states, verdict = [], []
    options = {"steps": 20, "frames": 512, "on_verdict": lambda *both: verdict.extend(both)}
    trained = jaxcp.train_end_to_end(0, DECODER, SPOILT, 3, on_step=states.append, **options)
    before, after = (jaxcp.simulate(0, DECODER, x, 3, frame_errors=500) for x in (SPOILT, trained))
    assert after.ber < before.ber / 1.5
    assert [x.ber for x in verdict] == pytest.approx([before.ber, after.ber], rel=0.25)
    chex.assert_trees_all_equal(
        jaxcp.train_end_to_end(0, DECODER, states[11], 3, **options), trained
    )
    assert verdict[2].bit_errors == verdict[0].bit_errors


@pytest.mark.slow
def test_its_defaults_lower_the_ber_of_recall2_from_spoilt_early_steps():
    decoder = jaxcp.make_decoder(
        "recall2", jaxcp.ProductCode(jaxcp.ebch(32, 26)), p=3, iterations=3
    )
    good = decoder.init()
    start = good | {name: good[name].at[:3].multiply(0.3) for name in ("gamma", "delta")}
    trained = jaxcp.train_end_to_end(0, decoder, start, 2.6)
    rates = [
        jaxcp.simulate(0, decoder, x, 2.6, frame_errors=400).ber for x in (start, trained, good)
    ]
    print(rates)
    assert rates[1] < rates[0] / 3 and rates[1] < 1.3 * rates[2]


@pytest.mark.parametrize("gradient", [slow("smoothed"), slow("autodiff")])
def test_another_devices_blocks_take_the_same_steps(gradient, monkeypatch):
    def steps(form):
        states = []
        with use_form(form):
            options = {"steps": 12, "frames": 720, "gradient": gradient, "on_step": states.append}
            jaxcp.train_end_to_end(0, DECODER, SPOILT, 3, **options)
        return jax.tree.map(jnp.subtract, states[-1].params, SPOILT)

    expected = steps("cpu")
    monkeypatch.setattr("jaxcp.backend.blocks.has_small_blocks", lambda: False)
    chex.assert_trees_all_close(steps("gpu"), expected, rtol=0.02, atol=1e-4)


def rooted(params, soft):
    return soft.w * (0.5 + jnp.sqrt(params["extra"]))


@pytest.mark.parametrize("gradient", ["smoothed", slow("autodiff")])
def test_it_stops_at_a_gradient_that_is_not_finite(gradient):
    post = jaxcp.PostProcessing(lambda index: {"extra": 0.0}, rooted)
    decoder = jaxcp.iterative(CODE, jaxcp.hard_decision(), post, 2)
    with pytest.raises(ValueError, match="not finite at step 1"):
        jaxcp.train_end_to_end(0, decoder, decoder.init(), 3, frames=16, gradient=gradient)


def test_a_worse_result_is_not_returned():
    with pytest.warns(UserWarning, match="nothing better"):
        kept = jaxcp.train_end_to_end(0, DECODER, PARAMS, 3, steps=3, frames=512, learning_rate=2)
    assert kept is PARAMS


@pytest.mark.slow
def test_the_command_reports_the_ber_and_keeps_another_runs_schedule(cli):
    jaxcp.save_schedule("spoilt.json", DECODER, SPOILT, 3)
    line = f"train {OPTIONS} --decoder mcpd-gmi --schedule spoilt.json --steps 10 --json"
    (record,) = cli(f"{line} --ebn0 3").records
    assert record["improved"] and record["after"]["ber_high"] < record["before"]["ber_low"]
    assert Path("schedule.learning.png").exists() and not Path("schedule.json.checkpoint").exists()
    written = Path("schedule.json").read_text()
    assert "another run" in cli(f"{line} --ebn0 2").err
    assert Path("schedule.json").read_text() == written


def test_a_greedy_fit_leaves_what_reads_the_bits_own_input():
    decoder = jaxcp.make_decoder("recall2", CODE, p=2, half_iterations=4, bits=6, step=0.5)
    with pytest.warns(UserWarning, match="nothing is fitted"):
        chex.assert_trees_all_equal(jaxcp.train_greedy(0, decoder, 3), decoder.init())


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
@pytest.mark.newest
def test_smoothed_refuses_the_slopes_that_it_does_not_have(wrap):
    key, batch = jax.random.key(0), np.linspace(0, 2, 8, dtype=np.float32)
    loss = wrap(jaxcp.smoothed(lambda x, batch: (x * batch > 1).mean() + x**2))
    assert jax.grad(loss)(1.0, key, batch) > 0
    with pytest.raises(ValueError, match="only in its first argument"):
        jax.grad(loss, 2)(1.0, key, batch)
    with pytest.raises(ValueError, match="only in its first argument"):
        jax.grad(wrap(lambda y: jaxcp.smoothed(lambda x: 1.0 * (x * y > 1))(1.0, key)))(1.0)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(loss)(1.0, key, batch)
