"""A user's own program on several devices. They must be set up before JAX starts."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcp
from tests import reference
from tests.small import CODE, slow

PROGRAM = """
import sys
import jax, jax.numpy as jnp, numpy as np, jaxcp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

name, family = sys.argv[1:]
words = jaxcp.component_code("31,16" if name == "pyndiah" else "8,4" if name == "bp" else "16,11")
code = jaxcp.staircase(words) if family == "staircase" else jaxcp.ProductCode(words)
if family == "zipper":
    code = jaxcp.delayed_diagonal(words, 4)
decoder = jaxcp.make_decoder(name, code, p=2, iterations=2)
params, shape = decoder.init(), getattr(code, "shape", (6 * code.length,))
llr = np.random.default_rng(0).normal(4, 2.8, (8, *shape)).astype(np.float32)

def decode(params, llr):
    return decoder.decode(params, llr, early_stop=True)

def both(decode):
    loss = lambda params, llr: jnp.tanh(decode(params, llr).llr / 8).mean()
    return lambda params, llr: (decode(params, llr), jax.grad(loss)(params, llr))

expected = jax.jit(both(decode))(params, llr)
for kind in ("automatic", "explicit", "shard_map"):
    mesh = jax.make_mesh((4,), ("frames",), (AxisType.Auto,) if kind == "automatic" else None)
    sharded = jax.device_put(llr, NamedSharding(mesh, P("frames")))
    function = decode
    if kind == "shard_map":
        frames = P("frames")
        function = jax.shard_map(decode, mesh=mesh, in_specs=(P(), frames), out_specs=frames)
    if kind == "explicit":
        jax.set_mesh(mesh)
    compiled = jax.jit(both(function)).lower(params, sharded).compile()
    text, found = compiled.as_text(), compiled(params, sharded)
    assert "all-gather" not in text and "all-to-all" not in text, kind
    assert found[0].llr.sharding.shard_shape(llr.shape)[0] == 2, kind
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-3), found, expected)
"""


@pytest.mark.parametrize(
    ("name", "family"),
    [
        slow("mcpd-gmi", "product"),
        slow("mcpd-gmi", "staircase"),
        slow("recall2:2+ibdd:2", "product"),
        slow("recall2:1+anchor:1", "zipper"),
        slow("pyndiah", "product"),
        slow("ecpd-gmi", "product"),
        slow("bp", "product"),
    ],
)
def test_a_batch_stays_sharded(name, family):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-c", PROGRAM, name, family]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]


@pytest.mark.parametrize("code", [CODE, jaxcp.staircase(CODE.row)])
@pytest.mark.slow
def test_an_exported_decoder_takes_any_batch_size(code):
    decoder = jaxcp.make_decoder("mcpd-gmi:2+ibdd:1", code, p=2)
    shape = reference.noisy(CODE, (), 3)[1].shape if code is CODE else (4 * code.length,)

    def decode(llr):
        return decoder.decode(decoder.init(), llr, early_stop=True).bits

    frames = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("frames"), *shape), np.float32)
    exported = jax.export.export(jax.jit(decode))(frames)
    llr = np.random.default_rng(0).normal(3, 2.4, (37, *shape)).astype(np.float32)
    expected = decode(llr)
    for count in (1, 37):
        np.testing.assert_array_equal(exported.call(llr[:count]), expected[:count])
