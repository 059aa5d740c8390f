"""Every device's form, on the CPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_form
from jaxcp.backend.rough import rough_exp, rough_log
from jaxcp.components import algebraic, syndromes
from tests import reference
from tests.small import CODE, DECODER, slow


@pytest.mark.parametrize("form", ["gpu", "tpu"])
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("mcpd-gmi", "32,21"),
        ("recall", "16,11"),
        slow("learned", "64,51:40,27"),
        slow("pyndiah", "31,16"),
        slow("recall", "63,51"),
        slow("ecpd-gmi", "16,7"),
        slow("bp", "8,4"),
        slow("ibdd-sr", "8,7"),
    ],
)
def test_decoders_give_the_cpus_results(name, code, form):
    product = jaxcp.ProductCode(jaxcp.component_code(code))
    decoder = jaxcp.make_decoder(name, product, p=3, half_iterations=3)
    _, llr = reference.noisy(product, (16,), mean=4)
    expected = decoder.decode(decoder.init(), llr).llr
    with use_form(form):
        found = decoder.decode(decoder.init(), llr).llr
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("form", ["gpu", "tpu"])
@pytest.mark.slow
def test_fitting_density_evolution_and_a_window_give_the_cpus_results(form):
    window = jaxcp.make_decoder("mcpd-gmi", jaxcp.staircase(CODE.row), p=2, iterations=2)

    def run():
        evolved = jaxcp.density_evolution(0, DECODER, 2, samples=5000, stop_early=False)
        decoded = window.decode(window.init(), np.random.default_rng(0).normal(3, 2, 640)).llr
        return jaxcp.fit_gmi(0, DECODER, 2, frames=64), evolved.gmi, evolved.histograms, decoded

    expected = run()
    with use_form(form):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=2e-3, atol=2e-3), run(), expected)


@pytest.mark.parametrize("name", ["256,239", "255,247", "32,21:25,14", "1024,1003"])
def test_the_closed_form_equals_the_table_for_every_syndrome(name):
    code = jaxcp.component_code(name)
    every = np.arange(1 << len(code.checks), dtype=np.int32)[:: 1 + 4 * (code.length > 256)]
    with use_form("tpu"):
        found = jax.jit(lambda x: algebraic.locate_errors(code, [x]))(every)
    jax.tree.map(
        np.testing.assert_array_equal, found, syndromes.by_table(code, jax.device_put(every))
    )


@pytest.mark.parametrize("name", ["mcpd-gmi", "recall", "learned"])
def test_no_accelerator_scatters_and_a_tpu_gathers_nothing(name):
    """A GPU adds scattered floats in no fixed order, which would change counts from run to run."""
    decoder = jaxcp.make_decoder(name, jaxcp.ProductCode(jaxcp.ebch(256, 239)))
    frame = jax.ShapeDtypeStruct((1, 256, 256), np.float32)
    for form, platform, banned in (("gpu", "cuda", set()), ("tpu", "tpu", {"gather"})):
        with use_form(form):
            decode = jax.jit(partial(decoder.decode, early_stop=True))
            text = jax.export.export(decode, platforms=[platform])(
                decoder.init(), frame
            ).mlir_module()
        operations = re.findall(r"stablehlo\.(\w+)", text)
        assert operations.count("while") == 1  # the half iterations, and no loop over words
        assert not set(operations) & {"scatter", "sort", "custom_call", *banned}


def test_rough_functions_and_their_slopes():
    x = np.linspace(-80, 80, 20_001, dtype=np.float32)
    np.testing.assert_allclose(rough_exp(x), np.exp(x), rtol=2e-4)
    np.testing.assert_allclose(rough_log(np.exp(x)), x, atol=1e-3)
    assert jax.grad(lambda x: rough_log(3 * rough_exp(2 * x)))(0.7) == pytest.approx(2)
