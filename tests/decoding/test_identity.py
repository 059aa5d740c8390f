"""Parts that compute different things never share stored results."""

import ctypes
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_barriers
from jaxcp.campaigns.points import point_of
from jaxcp.decoding.chain import digests_of
from tests.small import CODE, DECODER, PARAMS

LEVEL = 0.5


def composed(apply=None, component=None, **options):
    post = jaxcp.unscaled()._replace(apply=apply) if apply else jaxcp.unscaled()
    return jaxcp.iterative(CODE, component or jaxcp.chase(1), post, 2, **options)


def on_the_host(function):
    def apply(params, soft):
        return jax.pure_callback(function, soft.w, soft.w, vmap_method="expand_dims")

    return composed(apply)


def times(factor):
    return lambda w: factor * w


def remembering(weight, start=0.0):
    def step(code, l_in, l_ch, last):
        return jaxcp.chase(1)(code, l_in + weight * last, l_ch), l_in

    return composed(component=jaxcp.stateful(lambda code: np.full(code.length, start, "f4"), step))


def wrapped(bits):
    narrow = functools.partial(jaxcp.quantize, bits=bits, step=4)
    return composed(prepare=functools.update_wrapper(narrow, jaxcp.quantize))


def straight_through(slope):
    rounded = jax.custom_jvp(lambda w: jnp.round(w))
    rounded.defjvps(lambda tangent, value, w: slope * tangent)
    return composed(lambda params, soft: rounded(soft.w))


def averaging(per_word):
    decoder = composed(lambda params, soft: soft.w / jnp.abs(soft.w).mean())
    return dataclasses.replace(decoder, post=decoder.post._replace(per_word=per_word))


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda x: on_the_host(times(x)), (0.5, -3)),
        (lambda x: on_the_host(functools.partial(np.multiply, np.float32(x))), (0.5, -3)),
        (remembering, (0.0, 0.3)),
        (lambda x: remembering(0.3, x), (0.0, 1.0)),
        (wrapped, (2, 6)),
        (straight_through, (1.0, 0.5)),
        (averaging, (True, False)),
    ],
)
@pytest.mark.newest
def test_parts_that_differ_have_other_digests_and_equal_ones_the_same(build, values):
    first, again, second = (digests_of(build(x)) for x in (values[0], *values))
    assert first == again != second


def test_what_cannot_be_seen_through_says_so():
    foreign = ctypes.CFUNCTYPE(ctypes.c_float, ctypes.c_float)(abs)
    with pytest.warns(UserWarning, match="no stored result of this part is resumed"):
        digests_of(on_the_host(lambda w: foreign(1) * w))


def test_a_changed_global_is_refused_and_poisons_nothing(monkeypatch):
    def build():
        return composed(apply)

    def apply(params, soft):
        return LEVEL * soft.w

    used = build()
    hash(used)
    monkeypatch.setitem(globals(), "LEVEL", -3)
    with pytest.raises(ValueError, match="Build the decoder again"):
        jaxcp.Campaign().measure(used, 3, frames=10)
    with pytest.raises(ValueError, match="Build the decoder again"):
        jaxcp.simulate(0, used, {}, 3, frames=10)
    assert build() != used


@pytest.mark.newest
def test_a_digest_does_not_depend_on_what_was_called_first():
    def own(code, l_in, l_ch):
        return jaxcp.chase(1)(code, l_in, l_ch)

    with use_barriers(True):
        inside = digests_of(composed(component=own))
    assert inside == digests_of(composed(component=own))


def impulsive(chance, size=0):
    def channel(key, bits, esn0_db):
        llr = jaxcp.make_channel().transmit(key, bits, esn0_db)
        return (
            jnp.where(jax.random.uniform(key, bits.shape) < chance, -llr, llr)
            if bits.size > size
            else llr
        )

    return channel


def test_channels_that_differ_have_points_of_their_own(monkeypatch):
    def by_global(key, bits):
        return LEVEL * (1 - 2.0 * bits)

    def point(channel, decoder=DECODER):
        return point_of(decoder, jaxcp.make_channel(channel), 3, True, PARAMS, True).id

    named = [jaxcp.Channel("mine", impulsive(x)) for x in (1e-5, 1e-3)]
    made = jaxcp.make_channel(by_global)
    found = [point(x) for x in (impulsive(1e-5), impulsive(1e-3), *named, made)]
    monkeypatch.setitem(globals(), "LEVEL", 2)
    assert len({*found, point(made)}) == 6 and point(impulsive(1e-5)) == found[0]
    large = jaxcp.make_decoder("mcpd-gmi", jaxcp.ProductCode(jaxcp.ebch(32, 26)), half_iterations=4)
    assert point(impulsive(1e-5, 500), large) != point(impulsive(1e-3, 500), large)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="frames of the same shape"):
        jaxcp.gmi(np.ones((4, 16, 1)), np.zeros((4, 1, 16)))
    with pytest.raises(ValueError, match="frames of the same shape"):
        jaxcp.gmi(np.ones((4, 16, 16)), np.zeros((16, 1)))
    with pytest.raises(ValueError, match=r"one number.*sweep"):
        jaxcp.simulate(0, DECODER, PARAMS, np.array([2.0, 3.0]))
    with pytest.raises(ValueError, match="opposite sign"):
        jaxcp.simulate(0, DECODER, PARAMS, 3, channel=lambda key, bits: 8.0 * bits - 4, frames=1)
    for name in ("ibdd", "recall2"):
        with pytest.warns(UserWarning, match="nothing is fitted"):
            jaxcp.fit_gmi(0, jaxcp.make_decoder(name, CODE, p=2), 3)
