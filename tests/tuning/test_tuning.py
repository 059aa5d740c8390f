import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.tuning.gain import measure_gain
from tests.small import CODE, DECODER, OPTIONS, PARAMS, slow


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.newest
def test_the_slope_of_a_staircase_function_on_any_pytree(split):
    def loss(params, x):
        return (jnp.round(50 * params["a"][0] * x).mean() + 3 * jnp.round(50 * params["b"])) / 50

    gradient = jax.grad(jaxcp.smoothed(loss, split=split), allow_int=True)
    params, keys = (
        {"a": [jnp.ones(())], "b": 2.0, "n": 7},
        jax.random.split(jax.random.key(0), 9000),
    )
    found = jax.jit(jax.vmap(gradient, (None, 0, None)))(params, keys, np.linspace(1, 3, 8))
    assert (found["a"][0].mean(), found["b"].mean()) == pytest.approx((2, 3), rel=0.06)


@pytest.mark.parametrize(
    ("name", "options"),
    [slow("mcpd-gmi", {}), slow("recall2", {}), slow("mcpd-gmi", {"bits": 5, "step": 0.75})],
)
def test_the_smoothed_gradient_sees_the_slope_of_the_expected_loss(name, options):
    decoder = jaxcp.make_decoder(name, CODE, p=2, half_iterations=4, **options)
    params = decoder.init() | {"gamma": jnp.full(4, 0.3)}

    def loss(gamma, sent, llr):
        output = decoder.decode(params | {"gamma": gamma}, llr).llr
        return jax.nn.softplus(-output * (1 - 2.0 * sent)).mean()

    compile = partial(jax.jit, compiler_options=jaxcp.compiler_options())
    estimate, value = compile(jax.grad(jaxcp.smoothed(loss, pairs=32, split=True))), compile(loss)
    batches = [jaxcp.draw_frames(seed, CODE, 2.5, 512) for seed in range(60)]
    gradient = np.mean([estimate(params["gamma"], i, *x) for i, x in enumerate(batches)], axis=0)
    for way in (np.array([1, 1, 0, 0], "f4"), np.array([0, 0, 1, 1], "f4")):
        ends = [
            np.mean([value(params["gamma"] + s * way, *x) for x in batches]) for s in (0.03, -0.03)
        ]
        assert gradient @ way == pytest.approx((ends[0] - ends[1]) / 0.06, rel=0.25)


@pytest.mark.slow
def test_tune_improves_a_poor_schedule_and_resumes(cli):
    jaxcp.save_schedule("poor.json", DECODER, PARAMS | {"gamma": PARAMS["gamma"] * 0.4}, 3.5)
    line = f"tune {OPTIONS} --ebn0 3.5 --schedule poor.json --time-limit 5s --json"
    (record,) = cli(f"{line} --steps 20 --out s.json").records
    assert record["improved"] and record["after"]["ber_high"] < record["before"]["ber_low"]
    assert 0 < record["gain_low"] < record["gain_db"] < record["gain_high"]
    state = json.loads(Path("s.json.tuning").read_text())
    assert cli(f"{line} --steps 22 --out s.json").records[0]["steps"] == 22
    assert json.loads(Path("s.json.tuning").read_text())["start"] == state["start"]
    assert jaxcp.load_schedule("s.json", DECODER)["gamma"].mean() > 0.25
    assert "another plan" in cli(f"{line} --steps 22 --out s.json --seed 1").err


@pytest.mark.slow
def test_a_worse_schedule_is_never_returned():
    worse = PARAMS | {"gamma": -PARAMS["gamma"]}
    state = jaxcp.TuningState(PARAMS, worse, worse, 3.0, 3.0, steps=1)
    found = jaxcp.tune(0, DECODER, start=state, steps=1, time_limit=1)
    assert not found.improved and found.params is PARAMS and found.after == found.before


def test_a_known_gain_in_db_is_found():
    # The start stands for a decoder that needs half a decibel more.
    before = jaxcp.simulate(1, DECODER, PARAMS, 2.5, frame_errors=1500)
    tuned = jaxcp.Tuned(PARAMS, 3.0, before, before, True, None)
    gain = measure_gain(jaxcp.Campaign(), DECODER, tuned)
    assert 0.3 < gain.low_db < 0.5 < gain.high_db < 0.7
    few = tuned._replace(before=jaxcp.Counts(1000, 121_000, 20, 5, 80))
    assert measure_gain(jaxcp.Campaign(), DECODER, few) is None


def test_what_cannot_be_tuned_is_explained(cli):
    assert "no parameters to tune" in cli("tune --code 16,11 --decoder ibdd").err
    assert "between 0 and 0.5" in cli(f"tune {OPTIONS} --target-ber 2").err
