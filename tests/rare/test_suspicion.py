"""What a decoder leaves wrong, and the one place at which that failure counts."""

import itertools

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.channels.models import Pam
from jaxcp.codes.frames import Segment, counted_part
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.families import families_of
from jaxcp.rare.marks import Ones, packed, places_in_packed
from jaxcp.rare.moves import Frames
from jaxcp.rare.noise_laws import flips, gaussian
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.suspicion import is_smallest_stall
from tests.small import slow


@pytest.mark.parametrize("length", [1, 16, 101])
def test_every_mark_is_listed_once(length):
    marks = np.random.default_rng(0).random((4, length)) < np.array([[0], [0.1], [0.6], [1]])
    listed = jax.jit(lambda marks: Ones.of(packed(marks)).listed(np.arange(length + 1)))
    for own, integer, bit, exists in zip(marks, *jax.device_get(listed(marks)), strict=True):
        assert sorted(places_in_packed(length)[integer, bit][exists]) == list(np.flatnonzero(own))


UNEVEN = jaxcp.ProductCode(row=jaxcp.ebch(16, 7), column=jaxcp.component_code("32,26:19,13"))


@pytest.mark.parametrize(
    ("name", "code", "law"),
    [
        ("ibdd", UNEVEN, flips(1.2)),
        slow("ideal", UNEVEN, flips(1.0)),
        slow("anchor", jaxcp.staircase(jaxcp.ebch(16, 11)), flips(1.3)),
        slow("ibdd", jaxcp.ofec(), flips(2.2)),
        slow("ibdd", jaxcp.staircase(jaxcp.ebch(16, 11)), gaussian(2.5, Pam(2))),
    ],
)
def test_the_wrong_bits_are_those_of_the_decoder_itself(name, code, law):
    decoder = jaxcp.make_decoder(name, code, iterations=1)
    sampler = Sampler(decoder, {}, True, law, jax.random.key(0))
    frame, numbers = sampler.frame, np.arange(sampler.size, dtype=np.uint32)
    frames, _ = families_of(sampler)["tilt"].plant(np.random.default_rng(0), 0.05)
    outcome = sampler.decode(frames.outcomes, numbers)

    sent = np.stack([sampler.sent(number) for number in numbers])
    llr = sampler.mapping.llrs(frames.outcomes).reshape(sent.shape) * (1 - 2.0 * sent)
    wrong = np.asarray(decoder.decode({}, llr, sent=sent).bits) != sent
    part, is_information = counted_part(frame, wrong)
    errors = (np.asarray(part) & is_information).reshape(sampler.size, sampler.blocks, -1).sum(2)
    assert errors.any()
    np.testing.assert_array_equal(outcome.bit_errors, errors)
    first = frame.lead * code.length if isinstance(frame, Segment) else 0
    for ours, theirs in zip(sampler.wrong_bits(outcome), part, strict=True):
        np.testing.assert_array_equal(np.sort(ours), first + np.flatnonzero(theirs))


DECODER = jaxcp.make_decoder("ibdd", jaxcp.ProductCode(jaxcp.ebch(16, 7)))
SAMPLER = Sampler(DECODER, {}, True, flips(1.5), jax.random.key(0))
NUMBERS = np.arange(256).reshape(16, 16)


def holds(name, errors, cores):
    """Whether these errors count at each of the cores."""
    filled = np.pad(cores, ((0, 0), (0, 64 - np.shape(cores)[1])), constant_values=NONE)
    outcomes = np.tile(errors.ravel(), (SAMPLER.size, 1))
    frames = Frames(outcomes, np.resize(filled, (SAMPLER.size, 64)).astype(np.int32))
    outcome = SAMPLER.decode(outcomes, np.arange(SAMPLER.size))
    return np.asarray(families_of(SAMPLER)[name].holds(frames, outcome))[: len(cores)].tolist()


def test_another_shape_leaves_the_smallest_stall_to_its_own_family():
    stall, ring = np.zeros((2, 16, 16), np.uint8)
    stall[:3, :3], ring[:4, :4] = 1, 1 - np.eye(4)
    assert holds("3 x 3", stall, [NUMBERS[:3, :3].ravel()]) == [True]
    assert holds("4 x 4", stall, [NUMBERS[:4, :4].ravel()]) == [False]
    assert holds("4 x 4", ring, [NUMBERS[:4, :4].ravel()]) == [True]


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (2, 3), (3, 2), (3, 3)])
def test_a_failure_counts_at_one_place_alone(rows, columns):
    errors, lines = np.zeros((16, 16), np.uint8), ([1, 2, 5, 9], [0, 3, 4, 12])
    errors[np.ix_(*lines)] = 1 - np.eye(4)
    choices = map(itertools.combinations, lines, (rows, columns))
    cores = [NUMBERS[np.ix_(*place)].ravel() for place in itertools.product(*choices)]
    assert sum(holds(f"{rows} x {columns}", errors, cores)) == 1


def test_a_stall_of_unequal_components_is_told_from_its_transpose():
    code = jaxcp.ProductCode(row=jaxcp.ebch(16, 7), column=jaxcp.ebch(16, 11))
    bits = np.stack([NUMBERS[:2, :3].ravel(), NUMBERS[:3, :2].ravel(), NUMBERS[0, :6]])
    assert is_smallest_stall(code, crossings_of(code), bits).tolist() == [True, False, False]
