"""Every device's form, on the CPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import blocks
from jaxcp.backend.forms import use_form
from jaxcp.backend.reductions import least
from jaxcp.backend.rough import rough_exp, rough_log_ratio
from jaxcp.components import algebraic, syndromes
from tests import reference
from tests.small import CODE, DECODER, slow


@pytest.mark.parametrize("form", ["gpu", "tpu"])
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("mcpd-gmi", "32,21"),
        ("recall2", "16,11"),
        slow("learned", "64,51:40,27"),
        slow("pyndiah", "31,16"),
        slow("recall2", "63,51"),
        slow("ecpd-gmi", "16,7"),
        slow("mcpd-gmi", "128,113"),
        slow("bp", "8,4"),
        slow("ibdd-sr", "8,7"),
    ],
)
def test_decoders_give_the_cpus_results(name, code, form):
    product = jaxcp.ProductCode(jaxcp.component_code(code))
    # Beyond 64 bits and 64 patterns, `pick` and `combine_at` take other branches.
    long = product.row.length > 64
    decoder = jaxcp.make_decoder(name, product, p=7 if long else 3, half_iterations=3)
    _, llr = reference.noisy(product, (1 if long else 16,), mean=7 if long else 4)
    expected = decoder.decode(decoder.init(), llr).llr
    with use_form(form):
        found = decoder.decode(decoder.init(), llr).llr
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("form", ["gpu", "tpu"])
@pytest.mark.slow
def test_fitting_density_evolution_and_a_window_give_the_cpus_results(form):
    window = jaxcp.make_decoder("mcpd-gmi", jaxcp.staircase(CODE.row), p=2, iterations=2)

    def run():
        evolved = jaxcp.density_evolution(
            0, DECODER, 2, samples=5000, stop_early=False, assume_extrinsic=True
        )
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


@pytest.mark.parametrize("name", ["64,45", slow("128,106:100,78"), slow("256,231"), slow("g709.2")])
def test_the_closed_form_for_three_errors_equals_the_search(name):
    code = jaxcp.g709().component if name == "g709.2" else jaxcp.component_code(name)
    every = np.random.default_rng(0).integers(0, 8**code.field.degree, 1 << 17, np.int32)
    columns = syndromes.columns(code)[0] & (8**code.field.degree - 1)
    every = np.r_[every, 0, columns, columns ^ columns[3], columns ^ columns[3] ^ columns[7]]
    found = jax.jit(lambda x: algebraic.locate_errors(code, [x]))(every)
    with use_form("tpu"):
        expected = jax.jit(lambda x: algebraic.locate_errors(code, [x]))(every)
    assert expected[1].mean() > 0.03
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("name", ["mcpd-gmi", "recall2", "learned"])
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


def test_only_extrinsic_decoding_scatters_on_an_accelerator():
    """It overwrites and never adds, so the order of its writes cannot matter."""
    decoder = jaxcp.make_decoder("ecpd-gmi", CODE, p=2, half_iterations=2)
    with use_form("gpu"):
        program = str(jax.make_jaxpr(decoder.decode)(decoder.init(), np.ones(CODE.shape)))
    assert set(re.findall(r"= (scatter[\w-]*)", program)) == {"scatter"}


@pytest.mark.parametrize("name", ["staircase", slow("ofec")])
def test_a_structured_map_needs_no_gather_on_a_tpu_and_gives_the_same_bits(name):
    code = jaxcp.ofec() if name == "ofec" else jaxcp.staircase(CODE.row)
    decoder = jaxcp.make_decoder("mcpd-gmi", code, p=2, iterations=2)
    llr = np.random.default_rng(0).normal(9, 4, 28 * code.length).astype(np.float32)
    expected = decoder.decode(decoder.init(), llr).llr
    with use_form("tpu"):
        decode = jax.jit(lambda llr: decoder.decode(decoder.init(), llr).llr)
        np.testing.assert_allclose(decode(llr), expected, atol=1e-3)
        text = jax.export.export(decode, platforms=["tpu"])(llr).mlir_module()
    assert not set(re.findall(r"stablehlo\.(\w+)", text)) & {"gather", "scatter", "sort"}


@pytest.mark.slow
def test_an_accelerators_large_blocks_give_the_same_results(monkeypatch):
    _, llr = reference.noisy(CODE, (512,), mean=4)
    expected = DECODER.decode(DECODER.init(), llr).llr
    monkeypatch.setattr(blocks, "has_small_blocks", lambda: False)
    assert blocks.groups_per_block(16, 16) >= 512
    with use_form("gpu"):
        np.testing.assert_allclose(DECODER.decode(DECODER.init(), llr).llr, expected, atol=5e-3)


@pytest.mark.parametrize("form", ["cpu", slow("gpu"), slow("tpu")])
@pytest.mark.parametrize(
    "name",
    [slow(x) for x in ("mcpd-gmi", "recall2", "list-gmi", "ecpd-gmi", "bp", "max-log", "ibdd-sr")],
)
def test_second_derivatives_equal_differences_of_the_gradient(name, form):
    code = jaxcp.ProductCode(jaxcp.ebch(8, 4)) if name in ("bp", "max-log") else CODE
    decoder = jaxcp.make_decoder(name, code, p=2, half_iterations=3)
    bits, llr = reference.noisy(code, (), mean=3, seed=3)
    scale, at = "delta" if name == "ibdd-sr" else "gamma", np.array([0.41, 0.53, 0.67], np.float32)

    def loss(values):
        output = decoder.decode(decoder.init() | {scale: values}, llr).llr
        return jax.numpy.tanh(output * (1 - 2.0 * bits) / 8).mean()

    with use_form(form):
        hessian, gradient = jax.jit(jax.hessian(loss))(at), jax.jit(jax.grad(loss))
        steps = np.eye(3, dtype=np.float32) * 2e-4
        middle = gradient(at)
        # The gradient jumps where a Chase list changes, so take the side without a jump.
        sides = [(gradient(at + x) - middle, middle - gradient(at - x)) for x in steps]
        expected = np.array([min(pair, key=np.linalg.norm) for pair in sides]) / 2e-4
    np.testing.assert_allclose(hessian, expected, atol=0.03 * np.abs(expected).max())


def test_second_derivatives_of_the_primitives_survive_a_loop():
    def loss(x):
        def step(y, _):
            rough = rough_log_ratio(rough_exp(y * x), 1.0)
            return least(jax.numpy.stack([y * x, y + 5])) + rough, None

        return jax.lax.scan(jax.checkpoint(step), x, length=2)[0]

    assert jax.hessian(loss)(0.7) == pytest.approx(4 * 6 * 0.7, rel=1e-2)  # of 4 x^3


def test_rough_functions_and_their_slopes():
    x = np.linspace(-80, 80, 20_001, dtype=np.float32)
    np.testing.assert_allclose(rough_exp(x), np.exp(x), rtol=2e-4)
    np.testing.assert_allclose(rough_log_ratio(np.exp(x), 1.0), x, atol=1e-3)
    slope = jax.grad(lambda x: rough_log_ratio(3 * rough_exp(2 * x), rough_exp(x - 70)))(0.7)
    assert slope == pytest.approx(1)
