"""The integer decoders against a reference that was written from their page alone."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp.backend.forms import use_form
from tests import reference_integer
from tests.reference_integer import Reference
from tests.small import slow

PAGE = Path(__file__).parents[2] / "docs" / "integer-decoders.md"
ORDINARY = {
    "alternative",
    "no alternative",
    "channel half",
    "positive half",
    "negative half",
    "known bit",
    "known bit opposed",
    "saturated message",
    "sum of 0 settled as 1",
}


def product(row, column=None):
    return jaxcp.ProductCode(jaxcp.component_code(row), jaxcp.component_code(column or row))


def staircase(name):
    return jaxcp.staircase(jaxcp.component_code(name))


def zipper():
    """Its copies come from one to three blocks back."""
    return jaxcp.delayed_diagonal(jaxcp.ebch(16, 11), 3)


def own_matrix():
    """Rows with t = 0 that are no parity check code, and columns from a matrix with t = 1."""
    checks = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]])
    row = jaxcp.linear_code(checks, matrix="checks", message_at="first")
    checks = jaxcp.ebch(16, 11).parity_check_matrix
    return jaxcp.ProductCode(row, jaxcp.linear_code(checks, matrix="checks", message_at="first"))


class Case(NamedTuple):
    name: str
    code: object
    options: dict
    meets: set = frozenset()  # beside the ordinary ones
    blocks: int = 0
    frames: slice = slice(None)


def case(name, code, *meets, blocks=0, frames=slice(None), **options):
    if not blocks:
        options.setdefault("half_iterations", 4)
    return Case(name, code, options, set(meets), blocks, frames)


EMPTY, METRIC, INPUT, TIED = "empty list", "saturated metric", "saturated input", "tied best"
STOPS = "early stop", "no early stop"
LONG = slice(-2, None)
NARROW = {"channel_bits": 4, "message_bits": 5, "input_bits": 4, "metric_bits": 3}
CASES = {
    "list": case("list-int", product("16,11"), TIED, "weak parity bit", *STOPS, p=2),
    "chase narrow": case(
        "chase-int", product("15,7:13,5"), EMPTY, METRIC, INPUT, TIED, *STOPS, p=2, **NARROW
    ),
    "list staircase": case(
        "list-int", staircase("32,21:24,13"), EMPTY, TIED, p=1, iterations=2, blocks=3
    ),
    "list defaults": case("list-int", product("32,21"), TIED, *STOPS, half_iterations=20),
    "chase defaults": case("chase-int", product("32,26"), TIED, *STOPS, half_iterations=20),
    "list narrow": case(
        "list-int",
        product("32,21:22,11", "15,11"),
        *(EMPTY, METRIC, INPUT, TIED, "Q too high"),
        p=2,
        half_iterations=3,
        rounding="even",
        **NARROW,
    ),
    "list t=3": case("list-int", product("31,16", "16,5"), EMPTY, p=3, bits=5, rounding="up"),
    "chase t=3": case("chase-int", product("32,16", "8,7"), EMPTY, p=3, bits=4, rounding="zero"),
    "list t=0": case("list-int", product("8,7", "6,5"), TIED, p=2, step=1.3, rounding="floor"),
    "list matrix": case("list-int", own_matrix(), EMPTY, p=1, fraction_bits=1, rounding="zero"),
    "list p=0": case("list-int", product("16,7", "15,7"), EMPTY, p=0, bits=3),
    "chase p=0": case("chase-int", product("16,7", "7,4"), EMPTY, p=0, rounding="up"),
    "list 2 bits": case("list-int", product("8,4"), TIED, p=2, bits=2, metric_bits=2),
    "list widest": case(
        "list-int", product("16,7"), p=3, bits=10, input_bits=12, fraction_bits=7, step=0.125
    ),
    "chase widest": case(
        "chase-int", product("16,7"), p=3, bits=10, input_bits=12, fraction_bits=7, rounding="even"
    ),
    "list long": case(
        "list-int", product("256,239", "4,3"), "limited E", "Q too low", p=2, metric_bits=5
    ),
    "list chase2": case("list-int", product("16,7"), EMPTY, p=2, patterns="chase2"),
    "chase parity": case("chase-int", product("16,7"), p=2, patterns="parity", rounding="floor"),
    "chase window": case("chase-int", staircase("16,11"), TIED, p=2, window=4, sweeps=2, blocks=5),
    "list zipper": case("list-int", zipper(), TIED, p=2, iterations=3, blocks=9),
    "list zipper window": case("list-int", zipper(), TIED, p=2, window=6, sweeps=2, blocks=9),
    "list ofec": case("list-int", jaxcp.ofec(), EMPTY, p=2, iterations=2, blocks=13, frames=LONG),
    "chase g709": case("chase-int", jaxcp.g709(), EMPTY, p=1, iterations=1, blocks=2, frames=LONG),
}
QUICK = ["chase narrow", "list staircase"]
IN_EVERY_FORM = [*QUICK, "list narrow", "chase t=3", "list zipper window", "list ofec"]
NEVER = {"chase p=0": {"alternative"}}


def make_frames(case, step):
    """LLRs of each kind that the page has a rule for."""
    rng, code = np.random.default_rng(0), case.code
    shape = (case.blocks * code.dimension,) if case.blocks else code.message_shape
    sent = 1.0 - 2.0 * np.asarray(code.encode(rng.integers(0, 2, shape)))

    def noisy(sigma):
        return 2 * (sent + sigma * rng.normal(size=sent.shape)) / sigma**2

    def some(share):
        return rng.random(sent.shape) < share

    def pick(*values):
        return rng.choice(values, sent.shape)

    wrong = np.where(some(0.15), -sent, sent)
    halves = np.float32((np.floor(noisy(0.7) / step) + 0.5) * step)
    halves = np.nextafter(halves, halves + np.float32(pick(-1, 0, 1)))
    # The last of these sizes is just too small for a known bit, and some known bits are wrong.
    known = np.where(some(0.2), wrong * pick(np.inf, 1e30, 2.0**20, 2.0**20 - 1 / 16), halves)
    frames = [
        *(noisy(sigma) for sigma in (0.4, 0.6, 0.75, 0.9)),
        0.0 * wrong,
        step * wrong,
        step * pick(-2, -1, 0, 1, 2),
        1000 * wrong,
        1000 * pick(-1, 1),
        np.where(some(0.02), 500 * wrong, noisy(0.6)),
        halves,
        noisy(0.5),
        known,
    ]
    return np.float32(frames)[case.frames]


def make_schedules(params, case):
    """The defaults, then values between the grid's, and then values beyond the limits."""
    rng, unit = np.random.default_rng(1), 2.0 ** -case.options.get("fraction_bits", 5)

    def schedule(step, draw):
        values = {key: draw(np.shape(value)) for key, value in params.items()} | {"step": step}
        return {key: np.asarray(value, np.float32) for key, value in values.items()}

    def between(shape):
        return (
            np.floor(rng.uniform(0.3, 1.5, shape) / unit) + rng.choice([0.5, 0.3], shape)
        ) * unit

    def beyond(shape):
        return np.resize(rng.permutation([0.5, 300, -200, 5.5]), shape)

    def small_then_large(shape):
        return np.resize([0.5, 100], shape)

    if case.frames == LONG:
        return [params, schedule(40.5 / 64, small_then_large)]
    return [
        params,
        schedule(40.5 / 64, between),
        schedule(37.5 / 64, small_then_large),
        schedule(0.01, beyond),
        schedule(9.0, beyond),
    ]


def assert_equal(found, expected, what):
    np.testing.assert_array_equal(np.asarray(found), np.array(expected), what)
    assert np.shape(found) == np.shape(expected), what


def check(case):
    """Compares every value, and gives the special cases that the reference has met."""
    decoder = jaxcp.make_decoder(case.name, case.code, **case.options)
    lengths = ("half_iterations", "iterations", "step")  # the schedule holds these
    options = {key: value for key, value in case.options.items() if key not in lengths}
    met = Counter()
    for params in make_schedules(decoder.init(), case):
        reference = Reference.from_schedule(case.name, case.code, params, **options)
        llr = make_frames(case, reference.S / 64)
        runs = [reference.decode(frame) for frame in llr]
        met += reference.met

        found = jaxcp.trace(decoder, params, llr)
        unknown = np.abs(llr) < reference_integer.KNOWN  # the others have a test of their own
        assert_equal(found.channel * unknown, [run.channel for run in runs] * unknown, "channel")
        assert len(found.inputs) == len(runs[0].inputs)
        for half in range(len(found.inputs)):
            for kind in ("inputs", "messages", "decisions"):
                expected = [getattr(run, kind)[half] for run in runs]
                assert_equal(getattr(found, kind)[half], expected, f"{kind} {half} with {params}")

        whole = [(run.llr, len(reference.rows)) for run in runs]
        early = [(run.early_llr, run.early_half_iterations) for run in runs]
        for early_stop, ends in ((False, whole), (True, early)):
            decoded = decoder.decode(params, llr, early_stop=early_stop)
            what = f"early_stop={early_stop} with {params}"
            assert_equal(decoded.half_iterations, [used for _, used in ends], what)
            assert_equal(decoded.llr, [output for output, _ in ends], what)
            assert_equal(decoded.bits, [output < 0 for output, _ in ends], what)
    return met


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "cpu") if name in QUICK else slow(name, "cpu") for name in CASES]
    + [slow(name, form) for name in IN_EVERY_FORM for form in ("gpu", "tpu")],
)
def test_every_value_equals_the_reference(name, form):
    with use_form(form):
        met = check(CASES[name])
    assert not (ORDINARY | CASES[name].meets) - NEVER.get(name, set()) - set(met)


def test_the_channel_value_of_a_known_bit_is_saturated():
    case = CASES["chase narrow"]
    decoder = jaxcp.make_decoder(case.name, case.code, **case.options)
    llr = np.full_like(make_frames(case, 1), np.inf)
    with use_form("cpu"):
        assert (jaxcp.trace(decoder, decoder.init(), llr).channel == 7).all()


@pytest.mark.slow
def test_a_copy_that_the_code_sets_to_zero_is_known():
    code = jaxcp.ofec()
    decoder = jaxcp.make_decoder("chase-int", code, p=0, iterations=1)
    found = jaxcp.trace(decoder, decoder.init(), np.full(4 * code.length, -10.0))
    assert (found.inputs[0][0, :, : code.copies] == 63).all()


@pytest.mark.slow
def test_the_forms_are_different_programs():
    """Otherwise the test above would compare one of them three times."""
    decoder = jaxcp.make_decoder("list-int", CASES["list"].code, **CASES["list"].options)
    params, programs = decoder.init(), set()
    for form in ("cpu", "gpu", "tpu"):
        with use_form(form):
            lowered = jax.jit(lambda llr: decoder.decode(params, llr).llr).lower(np.ones((16, 16)))
        programs.add(lowered.as_text())
    assert len(programs) == 3


def printed_table(name):
    """The cells of each row, with the header first."""
    table = re.search(rf"<!-- table: {name} -->\s+((?:\|.*\n)+)", PAGE.read_text("utf-8"))[1]
    header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
    return header, *rows


def test_the_printed_f_follows_from_its_formula():
    _, *rows = printed_table("integer_f")
    assert rows
    for S, values in rows:
        expected = np.trim_zeros(reference_integer.table_f(int(S)), "b")
        assert list(map(int, values.split())) == expected


def test_the_printed_g_follows_from_its_formula():
    _, *rows = printed_table("integer_g")
    assert rows
    for t, values in rows:
        assert list(map(int, values.split())) == reference_integer.table_g(int(t))


def test_the_printed_steps_are_the_defaults():
    (_, *widths), (_, *steps) = printed_table("integer_steps")
    printed = {
        int(width.split()[0]): float(step) for width, step in zip(widths, steps, strict=True)
    }
    for name in ("list-int", "chase-int"):
        for bits in range(2, 11):
            for narrower in ("channel_bits", "message_bits"):
                decoder = jaxcp.make_decoder(name, product("16,11"), bits=10, **{narrower: bits})
                assert decoder.init()["step"] == printed[min(bits, max(printed))]
