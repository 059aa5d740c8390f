"""Parts that compute different things never share stored results."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_barriers
from jaxcp.campaigns.points import point_of
from jaxcp.receiver.link_runs import _digest_of
from tests.small import CODE, DECODER, PARAMS

LEVEL = 0.5


def composed(apply=None, component=None, **options):
    post = jaxcp.unscaled()._replace(apply=apply) if apply else jaxcp.unscaled()
    return jaxcp.iterative(CODE, component or jaxcp.chase(1), post, 2, **options)


def on_the_host(function, **options):
    def apply(params, soft):
        return jax.pure_callback(function, soft.w, soft.w, vmap_method="expand_dims")

    return composed(apply, **options)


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
    post = jaxcp.PostProcessing(lambda _: 0.5, lambda scale, soft: rounded(scale * soft.w))
    return jaxcp.iterative(CODE, jaxcp.chase(1), post, 2)


def averaging(per_word):
    post = jaxcp.unscaled()._replace(apply=lambda _, soft: soft.w / jnp.abs(soft.w).mean())
    return jaxcp.iterative(CODE, jaxcp.chase(1), post._replace(per_word=per_word), 2)


def with_a_table(entry, array=np.asarray):
    table = np.ones(50_000, np.float32)
    table[25_000] = entry
    table = array(table)
    return composed(lambda _, soft: jnp.take(table, soft.w.astype(int)) * soft.w)


def with_a_memory_from(start):
    post = jaxcp.recurrent(lambda _: {}, lambda _, soft, last: (soft.w + last, soft.w), start)
    return jaxcp.iterative(CODE, jaxcp.chase(1), post, 2)


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda x: on_the_host(times(1), name=f"mine@{x}"), (1, 2)),
        (with_a_table, (2, 3)),
        (lambda x: with_a_table(x, jnp.asarray), (2, 3)),
        (with_a_memory_from, (0.0, 1.0)),
        (lambda x: jaxcp.chain(DECODER, lambda code, l_ch, llr: llr + x * l_ch), (0.1, 0.2)),
        (remembering, (0.0, 0.3)),
        (lambda x: remembering(0.3, x), (0.0, 1.0)),
        (wrapped, (2, 6)),
        (straight_through, (1.0, 0.5)),
        (averaging, (True, False)),
    ],
)
@pytest.mark.newest
def test_parts_that_differ_have_other_digests_and_equal_ones_the_same(build, values):
    first, again, second = (build(x).digest for x in (values[0], *values))
    assert first == again != second


@pytest.mark.newest
def test_a_host_callback_without_a_version_shares_nothing():
    def on_host(key, bits):
        return jax.pure_callback(times(1), 1.0 * bits, 1 - 2.0 * bits, vmap_method="expand_dims")

    with pytest.warns(UserWarning, match="name with a version"):
        first, second = (on_the_host(times(0.5), name="mine") for _ in range(2))
        assert first.digest == first.digest != second.digest
    campaigns = [jaxcp.Campaign(channel=on_host) for _ in range(2)]
    with pytest.warns(UserWarning, match="name with a version"):
        ids = [point_of(DECODER, campaigns[x].channel, 3, True, PARAMS, True).id for x in (0, 0, 1)]
    assert ids[0] == ids[1] != ids[2]


@pytest.mark.filterwarnings("error")
def test_a_stage_with_a_callback_takes_a_version():
    def digest(name):
        def stage(code, l_ch, llr):
            return jax.pure_callback(np.negative, llr, llr)

        stage.__name__ = name
        return jaxcp.chain(DECODER, stage).digest

    assert digest("mine@1") == digest("mine@1") != digest("mine@2")


@pytest.mark.filterwarnings("error")
def test_printing_is_no_reason_not_to_resume():
    def printing(params, soft):
        jax.debug.print("{}", soft.w)
        return soft.w

    assert composed(printing).digest == composed(printing).digest


def test_links_that_differ_have_other_digests():
    def digest(recover):
        tables = np.arange(256).reshape(256, 1, 1), np.array([1, -1]), np.eye(257, 1)
        parts = lambda payload: payload[None], lambda messages: (recover(messages[0]), [])
        link = jaxcp.Link("mine", CODE, 121, *parts, *tables, 1 + np.arange(256), slice(1))
        return _digest_of(link)

    assert digest(np.copy) == digest(lambda bits: bits) != digest(np.flip)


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
        inside = composed(component=own).digest
    with jax.set_mesh(jax.make_mesh((1,), ("frames",))):
        on_a_mesh = composed(component=own).digest
    assert inside == on_a_mesh == composed(component=own).digest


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
