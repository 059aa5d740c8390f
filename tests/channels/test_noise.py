import jax
import numpy as np
import pytest
from scipy import stats

import jaxcp
from jaxcp.campaigns.points import point_of
from jaxcp.channels import noise, sparse
from jaxcp.channels.frames import Purpose, frame_indices, stream_key
from tests.small import CODE, slow


@pytest.mark.parametrize("name", ["normal", slow("exponential")])
def test_all_but_the_extreme_values_are_those_of_jax(name):
    key, law = jax.random.PRNGKey(2**31), stats.norm if name == "normal" else stats.expon
    ours = jax.jit(getattr(noise, name), static_argnums=1)(key, (500, 1000))
    theirs = np.asarray(getattr(jax.random, name)(key, (500, 1000)), float)
    extreme = np.minimum(law.cdf(theirs), law.sf(theirs)) < noise.REFINED_TAIL
    assert 0 < extreme.sum() < 40
    np.testing.assert_allclose(ours[~extreme], theirs[~extreme], atol=1e-6)
    np.testing.assert_allclose(law.cdf(np.asarray(ours, float)), law.cdf(theirs), atol=2**-22)


@pytest.mark.parametrize(
    ("value_of", "law"), [(noise.normal_of, stats.norm), (noise.exponential_of, stats.expon)]
)
def test_both_tails_are_scipys_down_to_1e_18(value_of, law):
    tails = np.geomspace(1e-18, 0.99 * noise.REFINED_TAIL, 200)
    numbers = (tails * 2.0**64).astype(np.uint64)
    for number, tail_at in ((numbers, law.cdf), (~numbers, law.sf)):
        bits, finer = (number >> 32).astype(np.uint32), number.astype(np.uint32)
        finer = finer if tail_at == law.cdf else ~finer  # it counts from the nearer end
        values = np.asarray(jax.jit(value_of)(bits, finer), float)
        np.testing.assert_allclose(tail_at(values), tails, rtol=0.003, atol=2.0**-63)


@pytest.mark.parametrize("crossover", [1e-9, 1e-12])
def test_sparse_errors_keep_their_places_however_rare(crossover, monkeypatch):
    # The first gap is g bits long where the uniform number lies (g + 1/2) p below 1.
    gaps = np.arange(CODE.length)
    number = ((gaps + 0.5) * crossover * 2.0**64).astype(np.uint64)[None]
    words = ~(number >> 32).astype(np.uint32), number.astype(np.uint32)
    monkeypatch.setattr(sparse, "threefry", lambda *_: tuple(map(jax.numpy.asarray, words)))
    esn0_db = np.float32(jaxcp.ebn0_from_pre_fec_ber(crossover, 1))
    draw = jax.jit(lambda key: sparse.error_places(CODE, 1, key, esn0_db, frame_indices(0, 1)))
    np.testing.assert_array_equal(draw(jax.random.key(0))[0][0], gaps)


@pytest.mark.slow
def test_a_frame_of_an_rbg_key_does_not_depend_on_its_batch():
    key = jax.random.key(1, impl="rbg")
    early, late = (jaxcp.draw_frames(key, CODE, 3.0, 4, first=first) for first in (0, 2))
    for ours, again in zip(early, late, strict=True):
        np.testing.assert_array_equal(ours[2:], again[:2])


def test_every_key_becomes_one_whose_bits_do_not_depend_on_the_batch():
    keys = [stream_key(jax.random.key(seed, impl="rbg"), Purpose.SIMULATION) for seed in (1, 2)]
    assert [jax.random.key_impl(key) for key in keys] == ["threefry2x32"] * 2
    assert keys[0] != keys[1]


def test_only_counts_from_the_far_tail_have_another_point():
    decoder = jaxcp.make_decoder("ibdd", CODE, half_iterations=1)

    def name(ebn0_db, **options):
        channel = jaxcp.make_channel("bsc")
        return point_of(decoder, channel, ebn0_db, True, {}, False, **options).id

    # As with noise of 23 bits, at crossover probabilities of 5e-5 and 6e-7.
    assert name(12) == "p6e91eaa117e2cb"
    assert name(14) != name(14, estimated=True) == "p71d2479e53c891"


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_errors_beyond_five_sigma_are_counted(is_sparse):
    code = jaxcp.ProductCode(jaxcp.spc(32))
    decoder = jaxcp.make_decoder("ibdd", code, half_iterations=1)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(2.5e-8, code.rate)
    counts = jaxcp.simulate(0, decoder, {}, ebn0_db, channel="bsc", frames=10**6, sparse=is_sparse)
    low, high = counts.fer_interval(0.999)
    assert low < 2.5e-8 * code.dimension < high
