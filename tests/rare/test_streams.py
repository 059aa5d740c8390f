"""Coupled codes: the places of their shapes, and estimates against counting."""

import itertools
import math
from functools import partial

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.codes.frames import Segment
from jaxcp.rare.annealing import Effort
from jaxcp.rare.crossings import crossings_of
from jaxcp.rare.families import Tilted
from jaxcp.rare.noise_laws import flips
from jaxcp.rare.probes import caveats_of
from jaxcp.rare.rounds import run_population
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.shapes import places_of, shapes_of
from jaxcp.rare.suspicion import is_smallest_stall
from jaxcp.rare.tallies import BER
from tests.small import slow

WORD = jaxcp.ebch(32, 21)
STAIRCASE = jaxcp.staircase(WORD)


def places(frame, name):
    return places_of(frame, {shape.name: shape for shape in shapes_of(frame)}[name])


def test_a_staircase_has_as_many_stall_patterns_as_published():
    """Smith et al. count C(m,3) (C(2m,3) - C(m,3)) for each block."""
    expected = math.comb(16, 3) * (math.comb(32, 3) - math.comb(16, 3))
    assert places(Segment(STAIRCASE, 4, 7, 4), "3 x 3").number / 7 == pytest.approx(expected, 0.04)


def test_the_smallest_stall_is_told_from_as_many_bits_in_more_words():
    frame = Segment(STAIRCASE, 4, 7, 4)
    is_stall = partial(is_smallest_stall, frame, crossings_of(frame))
    assert is_stall(places(frame, "3 x 3").bits).all()
    assert not is_stall(places(frame, "2 x 6c").bits[:, :9]).any()


def test_the_places_of_a_zipper_code_by_brute_force():
    frame = Segment(jaxcp.delayed_diagonal(jaxcp.ebch(16, 11)), 6, 13, 4)
    crossings = crossings_of(frame)
    near = [set(row) - {-1} for row in crossings.neighbours[: frame.blocks * 8].tolist()]
    # Each square of words has two diagonals, and each of those one earlier word.
    pairs = ((a, b) for a in range(80, 88) for b in range(a + 1, len(near)))
    squares = sum(math.comb(len(near[a] & near[b]), 2) for a, b in pairs) / 2
    assert places(frame, "2 x 2").number / 13 == pytest.approx(squares, 0.04)
    assert places(frame, "cross").number / 13 == pytest.approx(64 * 15 * 15)
    for bits in places(frame, "2 x 2").bits[:50]:
        assert np.unique(crossings.words[bits], return_counts=True)[1].tolist() == [2] * 4


@pytest.mark.parametrize("code", [STAIRCASE, slow(jaxcp.ofec())])
def test_each_word_of_the_tables_is_a_codeword(code):
    frame = Segment(code, 11, 3, 1)
    sent = np.asarray(code.encode(np.random.default_rng(0).integers(0, 2, frame.message_shape)))
    words = np.append(sent, 0)[crossings_of(frame).bits]
    assert words.any() and not (words @ code.component.parity_check_matrix.T % 2).any()


def test_a_map_whose_stalls_are_no_shapes_says_so():
    codes = STAIRCASE, jaxcp.delayed_diagonal(WORD), jaxcp.delayed_diagonal(WORD, 2)
    codes += (jaxcp.zipper(WORD, lambda i, j: (i - j - 9, 8 + j), period=1, copies=8),)
    found = [caveats_of(Segment(x, 20, 6 * x.delays[1] + 1, 20)) for x in codes]
    assert found[:2] == [(), ()]
    three_words, one_word = itertools.chain(*found)
    assert "three words" in three_words and "one word only" in one_word


@pytest.mark.parametrize(
    ("name", "channel", "ebn0_db"), [slow("ibdd", "bsc", 6.5), slow("pyndiah", "bpsk", 6.0)]
)
def test_an_estimate_agrees_with_counting(name, channel, ebn0_db):
    decoder = jaxcp.make_decoder(name, STAIRCASE, p=2, window=3, sweeps=2)
    run = (0, decoder, decoder.init(), ebn0_db)
    counts = jaxcp.simulate(*run, channel=channel, sparse=channel == "bsc", frame_errors=150)
    found = jaxcp.estimate_floor(*run, channel=channel, precision=0.35)
    assert found.reliable and found.ber == pytest.approx(counts.ber, rel=0.4)


def test_the_fer_is_that_of_one_block(cli):
    line = "floor --code staircase:16,11 --decoder ibdd --iterations 0 --channel bsc"
    (found,) = cli(f"{line} --pre-fec-ber 1e-9 --json --kinds kinds.png").records
    assert found["reliable"] and found["ber"] == pytest.approx(1e-9, rel=0.3, abs=0)
    assert found["fer"] == pytest.approx(found["ber"] * 8 * 3, rel=0.01, abs=0)


def test_the_tilt_of_a_stream_fades_away_from_its_focus_and_is_unbiased():
    """Without decoding, the BER is the crossover, whatever the profile."""
    decoder = jaxcp.make_decoder("ibdd", jaxcp.staircase(jaxcp.ebch(16, 11)), iterations=0)
    law = flips(gain=3.5)
    family = Tilted(Sampler(decoder, {}, True, law, jax.random.key(0)))
    random, onset, size = np.random.default_rng(0), 0.4, family.sampler.size
    drawn = [family.plant(random, onset)[0].outcomes for _ in range(30)]
    errors = np.reshape(drawn, (30 * size, family.sampler.frame.blocks, -1)).mean((0, 2))
    assert errors[len(errors) // 2] > 10 * max(errors[0], errors[-1])
    # Most draws fail, so the first few must stand for many.
    effort = Effort(onset, draws=8 * size, size=size, steps=8)
    runs = [run_population(family, random, effort, lambda: False) for _ in range(40)]
    assert runs[0].survivors > 2 * size
    ber = np.mean([run.findings.overall[BER].value for run in runs])
    assert ber == pytest.approx(law.crossover, rel=0.15)


@pytest.mark.slow
def test_deep_trees_of_errors_are_not_lost_behind_bursts():
    """Counting gave a BER of 5.0e-9 in 150 bad streams. From a high onset, the tilt gave 3e-10."""
    decoder = jaxcp.make_decoder("ibdd", jaxcp.ofec(), iterations=4)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(0.0076, decoder.code.rate)
    found = jaxcp.estimate_floor(0, decoder, {}, ebn0_db, channel="bsc", decodes=200_000)
    assert 0.5 < found.ber / 5.0e-9 < 2
