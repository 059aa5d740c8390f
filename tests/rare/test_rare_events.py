import itertools
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcp
from jaxcp.analysis.bounds import lightest
from jaxcp.rare.estimates import Progress, Search, estimate_of, pooled
from jaxcp.rare.families import families_of
from jaxcp.rare.noise_laws import flips
from jaxcp.rare.rounds import with_decodes_owed
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.tallies import Findings, Tally
from tests import reference
from tests.small import CODE, DECODER, PARAMS, slow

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


@pytest.mark.slow
def test_intervals_cover_an_exact_answer_at_1e_15():
    decoder = jaxcp.make_decoder("ibdd", SMALL, half_iterations=1)
    fer, ber = one_pass_of_bdd(SMALL, 18.3)
    assert 1e-16 < fer < 1e-14
    runs = [jaxcp.estimate_floor(seed, decoder, {}, 18.3, precision=0.12) for seed in range(20)]
    assert all(run.reliable and 0.8 < run.fer / fer < 1.25 for run in runs)
    assert sum(run.fer_interval[0] <= fer <= run.fer_interval[1] for run in runs) >= 17
    assert sum(run.ber_interval[0] <= ber <= run.ber_interval[1] for run in runs) >= 17


@pytest.mark.parametrize("ebn0_db", [0, slow(9), slow(14), slow(20)])
def test_no_decoding_at_any_depth(ebn0_db):
    decoder, p = jaxcp.make_decoder("ibdd", CODE, half_iterations=0), crossover(CODE, ebn0_db)
    found = jaxcp.estimate_floor(0, decoder, {}, ebn0_db, precision=0.08)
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
    # The interval of one seed is as wide as the tolerance.
    found = pooled([jaxcp.estimate_floor(seed, decoder, {}, 12) for seed in range(3)])
    single, p = special.ndtr((-24 - mean) / math.sqrt(2 * mean)), crossover(code, 12)
    assert single > 1e3 * p**3 * math.comb(255, 2)
    assert found.reliable and found.ber == pytest.approx(single, rel=0.25, abs=0)
    assert found.failures[0].shape == "1 bits in 1 x 1"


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


def family(kinds, *, effective=100, decodes=200_000, least=0, largest=None):
    """One that has found these FERs, by kind."""

    def rates(value):
        return (Tally(value, value**2 / effective, largest or value / effective),) * 2

    findings = Findings(1, rates(sum(kinds.values())), {x: rates(kinds[x]) for x in kinds})
    return Progress(1, 8, 0.5, 8, decodes, least, findings)


def verdict(main, other=None, bound=0.0, **search):
    families = {"2 x 2": main} | ({"3 x 3": other} if other else {})
    return estimate_of(3, Search(families, **search), (bound, bound), 0, 0, [])


GOOD = family({"2 x 2": 1e-6})


@pytest.mark.parametrize(
    ("estimate", "doubt"),
    [
        (verdict(GOOD), None),
        (verdict(family({})), "no failing frame"),
        (verdict(GOOD, untried=("tilt",)), "not been tried"),
        (verdict(family({"2 x 2": 1e-6}, effective=6)), "6 effective frames"),
        (verdict(family({"2 x 2": 1e-6}, largest=1.5e-7)), "one frame makes 15%"),
        (verdict(family({"2 x 2": 1e-6}, least=240_000)), "has been too short"),
        (
            verdict(GOOD, family({"3 x 3": 1e-9}, effective=1, decodes=400)),
            "bound the part of the family 3 x 3",
        ),
        (verdict(GOOD, family({"3 x 3": 1e-9}, effective=1)), None),
        (verdict(GOOD, bound=2e-6), "below the maximum-likelihood bound"),
        (verdict(GOOD, caveats=("an odd map",)), "an odd map"),
    ],
)
def test_a_failed_check_is_named_and_claims_no_interval(estimate, doubt):
    assert estimate.reliable == (doubt is None) == (estimate.fer_interval is not None)
    assert doubt is None or doubt in estimate.doubts[0]


def test_a_short_annealing_of_the_tilt_clears_less_than_that_of_a_shape():
    """On oFEC with `ibdd`, one showed 1e-15 of failures that counting puts at 4e-9."""
    short = family({"2 words": 1e-15}, effective=1, decodes=704)
    stalls = family({"6 words": 1e-9})

    def with_short(name):
        return estimate_of(3, Search({"3 x 3": stalls, name: short}), (0, 0), 0, 0, [])

    assert with_short("4 x 4").reliable
    assert "the part of the family tilt" in with_short("tilt").doubts[0]


def test_kinds_add_up_and_none_counts_twice():
    main = family({"2 x 2": 4e-6, "2 x 3": 1e-7})
    other = family({"2 x 2": 5e-6, "2 x 3": 1e-6, "3 x 3": 2e-6}, effective=20)
    found = verdict(main, other)
    owners = [(kind.name, kind.family) for kind in found.kinds]
    assert owners == [("2 x 2", "2 x 2"), ("3 x 3", "3 x 3"), ("2 x 3", "3 x 3")]
    assert found.fer == pytest.approx(7e-6)


def test_a_family_that_shows_more_beyond_doubt_speaks_before_a_more_precise_one():
    found = verdict(family({"2 x 2": 4e-6}), family({"2 x 2": 6e-6}, effective=36))
    assert found.fer == pytest.approx(6e-6)


def test_the_command_resumes_keeps_frames_and_plots(cli):
    line = "floor --code 8,4 --decoder ibdd --half-iterations 1 --ebn0 16 --precision 0.4"
    (early,) = cli(f"{line} --json --decodes 1 --out f.csv").records
    assert (early["reliable"], early["fer_low"], early["ber_high"]) == (False, None, None)
    (resumed,) = cli(f"{line} --json --out f.csv --plot f.svg --kinds kinds.svg").records
    (unbroken,) = cli(f"{line} --json").records
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0} and resumed["reliable"]
    assert resumed["kinds"][0]["name"] == "1 x 2"
    assert "1 x 2: 100% of the BER" in Path("kinds.svg").read_text()
    assert re.search(r"1 x 2 .* 100% of the BER", cli(f"{line} --out f.csv").out)
    (frames,) = Path("f.csv.frames").iterdir()
    assert np.load(frames)["shape"][0] == "2 bits in 1 x 2"
    assert "maximum-likelihood bound" in Path("f.svg").read_text()
    assert cli("plot f.csv --out f.dat --metric fer").status == 0
    assert np.loadtxt("f.dat", skiprows=3)[0, 2] == pytest.approx(resumed["fer"], abs=0, rel=1e-6)
    assert "not counts" in cli("simulate --code 8,4 -p 1 --ebn0 4 --out f.csv").err


@pytest.mark.slow
def test_a_floor_at_one_place_is_found():
    """One information bit keeps its channel's sign, so the FER is about the crossover."""
    code = jaxcp.ProductCode(jaxcp.ebch(32, 26))

    def decide(v, soft):
        place = np.arange(32)[:, None, None], np.arange(32)[None, None]
        return jnp.where((place[0] == 5) & (place[1] == 9), soft.l_ch, soft.decision)

    decoder = jaxcp.iterative(code, jaxcp.hard_decision(), jaxcp.unscaled(), 1, decide=decide)
    found = jaxcp.estimate_floor(0, decoder, {}, 14)
    assert found.search.weak_bits == (9 * 32 + 5,)
    assert found.reliable and found.fer == pytest.approx(crossover(code, 14), rel=0.3, abs=0)


@pytest.mark.slow
def test_stalls_that_a_miscorrection_completes_are_counted():
    """Häger and Pfister counted a BER of 1.5e-10 here; the plain stall patterns make 3.3e-11."""
    code = jaxcp.ProductCode(jaxcp.component_code("256,239:195,178"))
    decoder = jaxcp.make_decoder("ibdd", code, half_iterations=8)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(0.0077, code.rate)
    found = jaxcp.estimate_floor(0, decoder, {}, ebn0_db, channel="bsc", precision=0.4)
    assert found.reliable and 0.6 < found.ber / 1.5e-10 < 1.6


@pytest.mark.slow
def test_qam_agrees_with_counting():
    decoder = jaxcp.make_decoder("ibdd", CODE, half_iterations=4)
    counts = jaxcp.simulate(0, decoder, {}, 10, channel="qam16", frame_errors=200)
    found = jaxcp.estimate_floor(0, decoder, {}, 10, channel="qam16", precision=0.3)
    assert found.reliable and found.ber == pytest.approx(counts.ber, rel=0.4)


def test_a_family_that_mattered_above_is_searched_again():
    decoder = jaxcp.make_decoder("ibdd", SMALL, half_iterations=1)
    above = verdict(GOOD)
    found = jaxcp.estimate_floor(0, decoder, {}, 16, decodes=1, above=above)
    assert found.search.families["2 x 2"].least_decodes > found.search.families["2 x 2"].decodes
    assert not found.search.families["3 x 3"].least_decodes


def test_the_tilt_alone_takes_more_frames_than_counting_would_need_to_meet_a_failure():
    sampler = Sampler(DECODER, PARAMS, True, flips(gain=2), jax.random.key(0))

    def after(decodes):
        search = Search({"tilt": family({"waterfall": 2e-3}, decodes=decodes)})
        return estimate_of(3, with_decodes_owed(search, families_of(sampler)), (0, 0), 0, 0, [])

    assert "has been too short" in after(1_500).doubts[0]
    assert after(15_000).reliable


def test_a_channel_without_a_table_is_refused():
    with pytest.raises(ValueError, match="without fading, not on rayleigh-bpsk"):
        jaxcp.estimate_floor(0, DECODER, PARAMS, 9, channel="rayleigh")


def test_a_point_that_is_too_high_is_refused_before_the_others_run(cli):
    result = cli("floor --code 8,4 --decoder ibdd --ebn0 10,60")
    assert result.status == 2 and "At 60 dB" in result.err and not result.out
