import itertools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp.analysis.bounds import lightest
from jaxcp.rare import estimates, noise_laws, probes
from jaxcp.rare.sampler import Sampler
from tests import reference
from tests.small import CODE, DECODER, PARAMS

SMALL = jaxcp.ProductCode(jaxcp.ebch(8, 4))


def crossover(code, ebn0_db):
    return special.ndtr(-math.sqrt(2 * code.rate * 10 ** (ebn0_db / 10)))


def one_pass_of_bdd(code, ebn0_db):
    """The exact FER and BER, from every error pattern of a row."""
    n, k, p = code.row.length, code.row.dimension, crossover(code, ebn0_db)
    errors = np.array(list(itertools.product((0, 1), repeat=n)))
    chance = p ** errors.sum(1) * (1 - p) ** (n - errors.sum(1))
    wrong = np.asarray(jaxcp.bdd(code.row, errors)[0])[:, :k].sum(1)
    return -math.expm1(k * math.log1p(-chance[wrong > 0].sum())), chance @ wrong / k


@pytest.mark.parametrize("channel", ["bpsk", "bsc"])
@pytest.mark.slow
def test_intervals_cover_an_exact_answer_at_1e_15(channel):
    decoder = jaxcp.make_decoder("ibdd", SMALL, half_iterations=1)
    fer, ber = one_pass_of_bdd(SMALL, 18.3)
    assert 1e-16 < fer < 1e-14
    runs = [jaxcp.estimate_floor(seed, decoder, {}, 18.3, channel=channel) for seed in range(20)]
    assert all(run.reliable and 0.8 < run.fer / fer < 1.25 for run in runs)
    assert sum(run.fer_interval[0] <= fer <= run.fer_interval[1] for run in runs) >= 17
    assert sum(run.ber_interval[0] <= ber <= run.ber_interval[1] for run in runs) >= 17


@pytest.mark.parametrize("ebn0_db", [0, 9, 14, 20])
def test_no_decoding_at_any_depth(ebn0_db):
    decoder, p = jaxcp.make_decoder("ibdd", CODE, half_iterations=0), crossover(CODE, ebn0_db)
    found = jaxcp.estimate_floor(0, decoder, {}, ebn0_db)
    assert found.reliable and found.ber == pytest.approx(p, rel=0.12, abs=0)
    assert found.fer == pytest.approx(-math.expm1(121 * math.log1p(-p)), rel=0.12, abs=0)


@pytest.mark.slow
def test_it_agrees_with_counting():
    counts = jaxcp.simulate(0, DECODER, PARAMS, 4.5, frame_errors=300)
    found = jaxcp.estimate_floor(0, DECODER, PARAMS, 4.5)
    assert (found.fer, found.ber) == pytest.approx((counts.fer, counts.ber), rel=0.3)
    frame = found.failures[0]
    decoded = DECODER.decode(PARAMS, frame.llr, early_stop=True).bits
    np.testing.assert_array_equal(decoded != frame.sent, frame.wrong)


@pytest.mark.slow
def test_a_planted_floor_on_the_long_code():
    """With a message of ±24 and no more, a bit stays wrong if its channel value is below -24."""
    code = jaxcp.ProductCode(jaxcp.ebch(256, 239))
    post = jaxcp.unscaled()._replace(apply=lambda params, soft: 24 * soft.decision)
    decoder = jaxcp.iterative(code, jaxcp.hard_decision(), post, 1, decide=lambda v, s: v + s.l_ch)
    mean = 4 * code.rate * 10**1.2
    found = jaxcp.estimate_floor(0, decoder, {}, 12)
    single, p = special.ndtr((-24 - mean) / math.sqrt(2 * mean)), crossover(code, 12)
    assert single > 1e3 * p**3 * math.comb(255, 2)
    assert found.reliable and found.ber == pytest.approx(single, rel=0.25, abs=0)
    assert found.failures[0].shape == "1 bits in 1 x 1"


@pytest.mark.parametrize("noise", [noise_laws.Gaussian(2.0), noise_laws.Flips(1.5)])
def test_each_law_has_the_density_that_weighs_it(noise):
    random = np.random.default_rng(0)
    plain = noise.tilted(random, np.zeros(1), 400_000)
    tilted = noise.tilted(random, np.full(2, 0.4), 200_000)
    weight = np.exp(noise_laws.tilt_moments(noise, 0.4)[0] - 0.4 * noise.loss(tilted))
    assert (weight * noise.loss(tilted)).mean() == pytest.approx(noise.loss(plain).mean(), rel=0.02)
    for shift in (1.5, noise_laws.SURELY_WRONG):
        shifted = noise.shifted(random, shift, (200_000,))
        wrong = np.exp(-noise.log_ratio(shift, shifted)) * (noise.llr(shifted) < 0)
        assert wrong.mean() == pytest.approx(stats.norm.sf(noise.distance), rel=0.02)


@pytest.mark.parametrize("name", ["16,11", "15,7", "32,21:22,11", "8,7"])
def test_the_lightest_words_by_brute_force(name):
    code = jaxcp.component_code(name)
    weights = reference.codewords(code).sum(1)[1:]
    weight, number, sample = lightest(code)
    assert (weight, number) == (weights.min(), (weights == weights.min()).sum())
    assert not (code.parity_check_matrix[:, sample].sum(2) % 2).any()


@pytest.mark.parametrize("channel", ["bpsk", "bsc"])
def test_the_bound_lies_just_under_maximum_likelihood(channel):
    code, rng = jaxcp.ProductCode(jaxcp.spc(4)), np.random.default_rng(0)
    messages = np.array(list(itertools.product((0, 1), repeat=9))).reshape(-1, 3, 3)
    words = np.asarray(code.encode(messages)).reshape(-1, 16).astype(np.float32)
    ebn0_db = 5 if channel == "bpsk" else 8
    received = math.sqrt(2 * code.rate * 10 ** (ebn0_db / 10)) + rng.normal(size=(100_000, 16))
    received = (
        received
        if channel == "bpsk"
        else np.sign(received) + 1e-3 * rng.normal(size=received.shape)
    )
    fer = (received.astype(np.float32) @ words.T).argmin(1).astype(bool).mean()
    assert 0.4 * fer < jaxcp.ml_bound(code, ebn0_db, channel)[0] < fer


def verdict(sums, squares, largest, hidden=0.0, bound=0.0):
    rounds = [
        estimates.Round(1000, (x, x), (squares,) * 2, (largest,) * 2, 0, hidden) for x in sums
    ]
    return estimates.estimate_of(3, estimates.Search([], [], rounds, []), (bound, bound), 0, 0, [])


@pytest.mark.parametrize(
    ("estimate", "doubt"),
    [
        (verdict([1e-3] * 8, 1e-8, 1e-5), None),
        (verdict([0] * 8, 0, 0), "no failing frame"),
        (verdict([1e-3] * 8, 1e-6, 1e-3), "6 effective frames"),
        (verdict([1e-3] * 8, 1e-7, 9e-4), "one frame makes 15%"),
        (verdict([1e-3, 2e-3] * 4, 1e-8, 1e-5), "halves disagree"),
        (verdict([1e-1] + [1e-3] * 7, 1e-8, 1e-5), "an early round saw far more"),
        (verdict([1e-3] * 8, 1e-8, 1e-5, hidden=1e-3), "do not reveal"),
        (verdict([1e-3] * 8, 1e-8, 1e-5, bound=2e-6), "below the maximum-likelihood bound"),
    ],
)
def test_a_failed_check_is_named_and_claims_no_interval(estimate, doubt):
    assert estimate.reliable == (doubt is None) == (estimate.fer_interval is not None)
    assert doubt is None or doubt in estimate.doubts[0]


def test_the_command_resumes_keeps_frames_and_plots(cli):
    line = "floor --code 8,4 --decoder ibdd --half-iterations 1 --ebn0 16 --json"
    (early,) = cli(f"{line} --decodes 1 --out f.csv").records
    assert (early["reliable"], early["fer_low"], early["ber_high"]) == (False, None, None)
    (resumed,), (unbroken,) = cli(f"{line} --out f.csv --plot f.svg").records, cli(line).records
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0} and resumed["reliable"]
    (frames,) = Path("f.csv.frames").iterdir()
    assert np.load(frames)["shape"][0] == "2 bits in 1 x 2"
    assert "maximum-likelihood bound" in Path("f.svg").read_text()
    assert cli("plot f.csv --out f.dat --metric fer").status == 0
    assert np.loadtxt("f.dat", skiprows=3)[0, 2] == pytest.approx(resumed["fer"], abs=0, rel=1e-6)
    assert "not counts" in cli("simulate --code 8,4 -p 1 --ebn0 4 --out f.csv").err


@pytest.mark.slow
def test_a_floor_at_one_place_is_never_called_reliable():
    """One information bit keeps its channel's sign, so the FER is at least the crossover."""
    code = jaxcp.ProductCode(jaxcp.ebch(32, 26))

    def decide(v, soft):
        place = np.arange(32)[:, None, None], np.arange(32)[None, None]
        return jnp.where((place[0] == 5) & (place[1] == 9), soft.l_ch, soft.decision)

    decoder = jaxcp.iterative(code, jaxcp.hard_decision(), jaxcp.unscaled(), 1, decide=decide)
    for seed in range(3):
        found = jaxcp.estimate_floor(seed, decoder, {}, 14, decodes=20_000)
        assert not found.reliable or found.fer > crossover(code, 14) / 2
    # Had the proposals missed it, the probe would find it.
    law = noise_laws.Gaussian(-special.ndtri(crossover(code, 14)))
    sampler = Sampler(decoder, {}, True, law, jax.random.key(0), 0, code)
    assert "row 9, column 5" in probes.probe(sampler, law.crossover / 100, [])[0]
    assert not probes.probe(sampler, 2 * law.crossover, [])


@pytest.mark.slow
def test_stalls_that_a_miscorrection_completes_are_not_overlooked():
    """Häger and Pfister counted a BER of 1.5e-10 here; the plain stall patterns make 3.3e-11."""
    code = jaxcp.ProductCode(jaxcp.component_code("256,239:195,178"))
    decoder = jaxcp.make_decoder("ibdd", code, half_iterations=8)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(0.0077, code.rate)
    found = jaxcp.estimate_floor(0, decoder, {}, ebn0_db, channel="bsc")
    assert not found.reliable or 0.5 < found.ber / 1.5e-10 < 2


def test_an_estimate_from_the_older_checks_says_so():
    with pytest.warns(UserWarning, match="older checks"):
        curve, _ = jaxcp.read_curves(Path(__file__).parent.parent / "data" / "floor-1.csv")
    assert curve.label.endswith("(older checks)") and curve.low[0] < curve.rate[0] < curve.high[0]
