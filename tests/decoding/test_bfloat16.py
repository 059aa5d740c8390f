"""Messages that are stored in 16 bits."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_form
from tests.small import slow

CODE = jaxcp.ProductCode(jaxcp.ebch(16, 11), jaxcp.ebch(8, 4))


def rounded(values):
    return jnp.asarray(values).astype(jnp.bfloat16).astype(jnp.float32)


@pytest.mark.parametrize("form", ["gpu", slow("cpu"), slow("tpu")])
def test_it_is_the_plain_loop_with_each_input_rounded(form):
    parts = CODE, jaxcp.chase(p=2), jaxcp.linear_scaling(gamma=0.5, delta=2.0), 3
    decoder = jaxcp.iterative(*parts, decide=lambda v, soft: v + soft.l_ch, bfloat16=True)
    _, llr = jaxcp.draw_frames(0, CODE, 3.0, 8)
    l_in = l_ch = rounded(llr)
    for index in range(3):
        theta = {name: values[index] for name, values in decoder.init().items()}
        v, _ = decoder.half_iteration(theta, l_in, l_ch, columns=index == 1)
        l_in = rounded(l_ch + v)
    with use_form(form):
        output = decoder.decode(decoder.init(), llr).llr
    assert output.dtype == np.float32 and np.array_equal(output, l_in)


@pytest.mark.slow
def test_a_stream_decodes_about_as_in_float32():
    code = jaxcp.staircase(jaxcp.ebch(32, 26))
    exact, narrow = (
        jaxcp.make_decoder("recall2", code, p=3, iterations=3, bfloat16=x) for x in (False, True)
    )
    sent, llr = jaxcp.draw_frames(0, exact, 2.5, 20)
    first, second = (x.decode(x.init(), llr).llr for x in (exact, narrow))
    assert np.array_equal(second, rounded(second)) and not np.array_equal(first, second)
    errors = [int(((x < 0) != sent).sum()) for x in (first, second)]
    assert errors[0] > 100 and errors[1] == pytest.approx(errors[0], rel=0.15)


def test_it_is_refused_where_it_would_change_nothing():
    with pytest.raises(ValueError, match="no option bfloat16"):
        jaxcp.make_decoder("anchor", CODE, bfloat16=True)
    with pytest.raises(ValueError, match="Leave out bfloat16"):
        jaxcp.density_evolution(0, jaxcp.make_decoder("ecpd", CODE, p=1, bfloat16=True), 3.0)
