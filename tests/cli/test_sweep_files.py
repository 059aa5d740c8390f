"""A sweep file means what it says."""

from pathlib import Path

import pytest

from jaxcp.cli import simulate


@pytest.fixture
def parsed(cli, monkeypatch):
    """The sweeps and the job that a file gives, without running them."""

    def parse(text, options=""):
        calls = []
        monkeypatch.setattr(simulate, "run_sweeps", lambda *arguments: calls.append(arguments))
        Path("s.toml").write_text(text)
        outcome = cli(f"simulate s.toml {options}")
        assert outcome.status == 0, outcome.err
        return calls[0]

    return parse


@pytest.mark.parametrize(
    ("group", "key", "off"),
    [
        ("chosen", "polish", False),
        ("chosen", "bfloat16", None),
        ("run", "sparse", False),
        ("run", "early_stop", False),
    ],
)
def test_false_turns_a_flag_off(parsed, group, key, off):
    sweeps, _ = parsed(f"{key} = true\n[[run]]\n[[run]]\n{key} = false")
    assert [getattr(getattr(sweep, group), key) for sweep in sweeps] == [True, off]


def test_a_flag_that_is_off_suits_a_decoder_without_it(parsed):
    (sweep,), _ = parsed('decoder = "ibdd"\ncode = "8,4"\npolish = false')
    assert sweep.chosen.one_decoder().settings == {"decoder": "ibdd"}


def test_typed_values(parsed):
    (sweep,), job = parsed("frames = 1e3\ncode = [16, 11]\nmin_ber = 0\ntime_limit = 02:30:00")
    assert (sweep.run.frames, sweep.chosen.code, job.time_limit) == (1000, "16,11", "02:30:00")


def test_the_top_limits_the_command_and_a_run_itself(parsed):
    text = 'time_limit = "1h"\n[[run]]\n[[run]]\ntime_limit = "2m"'
    sweeps, job = parsed(text)
    assert (job.time_limit, [sweep.seconds for sweep in sweeps]) == ("1h", [float("inf"), 120])
    sweeps, job = parsed(text, "--time-limit 5m")
    assert (job.time_limit, sweeps[1].seconds) == ("5m", float("inf"))


def test_the_next_run_follows_one_whose_time_is_up(cli):
    top = 'code = "16,11"\ndecoder = "ibdd"\niterations = 0\nframes = 1\n'
    runs = "[[run]]\nebn0 = 1\n[[run]]\nebn0 = 2\ntime_limit = 0\n[[run]]\nebn0 = 3"
    Path("s.toml").write_text(top + runs)
    outcome = cli("simulate s.toml --json")
    assert [record["ebn0_db"] for record in outcome.records] == [1, 3] and "Run 2" in outcome.err


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ('decoder = ""', "decoder is empty"),
        ("decoder = []", "decoder is empty"),
        ('column_code = " "', "column_code is empty"),
        ('polish = "false"', "true or false"),
        ("polish = 0", "true or false"),
        ("out = false", "out cannot be false"),
        ('out = ["a.csv", "b.csv"]', "out cannot be"),
        ("seed = true", "seed cannot be true"),
        ("seed = 1.5", "Invalid value for '--seed'"),
        ("run = []", "[[run]]"),
        ("frame-errors = 1\nframe_errors = 2", "given twice"),
        ("[[run]]\n[[run]]\njson = true", "json holds for the whole command"),
        ("[[run]]\n[[run]]\ndistributed = true", "distributed holds for the whole command"),
        ('[[run]]\n[[run]]\ntime_limit = "soon"', "write a duration"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(cli, text, hint):
    Path("s.toml").write_text(text)
    outcome = cli("simulate s.toml")
    assert outcome.status == 2 and hint in outcome.err
