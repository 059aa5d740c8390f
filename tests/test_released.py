"""Programs written against a release keep working, and what it stored opens and resumes."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxcp
from jaxcp.stores.estimates import read_estimates
from tests import surface
from tests.small import CODE, OPTIONS, slow, tally

DATA = Path(__file__).parent / "data"
# What commits a2ee1de and 3782f1e promised, as `python -m tests.surface` recorded it there.
RELEASES = {v: json.loads((DATA / f"surface-{v}.json").read_text()) for v in ("0.1", "0.2")}
NAMES = [(version, name) for version, record in RELEASES.items() for name in record["names"]]
RESULTS = list({repr(case): case for x in RELEASES.values() for case in x["results"]}.values())


def assert_takes_the_same_calls(old, new):
    by_name = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        assert by_name[name][0] == kind and default in ("required", by_name[name][1]), name
    positional = [[name for name, kind, _ in each if "POSITIONAL" in kind] for each in (old, new)]
    assert positional[1][: len(positional[0])] == positional[0]
    assert all(x[2] != "required" or "VAR" in x[1] for x in new if x[0] not in [y[0] for y in old])


@pytest.mark.parametrize(("version", "name"), NAMES)
def test_names_arguments_and_fields(version, name):
    old, new = RELEASES[version]["names"][name], surface.describe(getattr(jaxcp, name))
    assert_takes_the_same_calls(old["parameters"], new["parameters"])
    assert new.get("fields") == old.get("fields")
    assert set(old.get("members", ())) <= set(new.get("members", ()))
    for method, parameters in old.get("methods", {}).items():
        assert_takes_the_same_calls(parameters, new["methods"][method])


@pytest.mark.parametrize("version", RELEASES)
def test_commands_flags_and_their_defaults(version):
    now = surface.flags()
    for command, flags in RELEASES[version]["flags"].items():
        assert flags.items() <= now[command].items()


@pytest.mark.slow
def test_json_keys(cli):
    for line in RELEASES["0.2"]["keys"]:
        keys = {key for record in RELEASES.values() for key in record["keys"].get(line, ())}
        assert keys <= set(cli(f"{line} --json").records[0]), line


@pytest.mark.parametrize(
    ("name", "code", "options", "expected"),
    [*RESULTS[:3], *(slow(*case) for case in RESULTS[3:])],
)
def test_a_decoder_keeps_its_point_and_its_counts(name, code, options, expected):
    point, *counts = surface.results(name, code, options)
    assert point == expected[0]
    assert counts == pytest.approx(expected[1:], rel=0.01)  # another processor may round otherwise


def damped(params, soft):
    return jnp.where(soft.has_alternative, params["gamma"], params["delta"]) * soft.w


@pytest.mark.slow
def test_a_composed_decoder_resumes_with_a_warning_and_no_other_does(tmp_path):
    shutil.copytree(DATA / "composed-0.1", tmp_path, dirs_exist_ok=True)
    path, post = tmp_path / "r.csv", jaxcp.linear_scaling()._replace(apply=damped)
    mine, other = (jaxcp.iterative(CODE, jaxcp.chase(p), post, 4, name="mine") for p in (2, 1))
    (before,) = jaxcp.read_results(path)
    with pytest.warns(UserWarning, match="nothing confirms") as caught:
        resumed = jaxcp.Campaign(path, fit_frames=1024).measure(mine, 2.5, frames=300)
    assert len(caught) == 2  # of the schedule, and of the counts
    assert resumed.point.schedule == before.point.schedule
    (after,) = jaxcp.read_results(path)
    assert tally(after.counts) == tally(resumed.counts) and after.counts.frames == 300
    assert after.counts.seconds > before.counts.seconds > 0

    params = jaxcp.Campaign(path, fit_frames=1024).schedule(mine, 2.5)
    apart = jaxcp.Campaign(path).measure(other, 2.5, params=params, frames=100)
    assert tally(apart.counts) == tally(jaxcp.simulate(0, other, params, 2.5, frames=100))


def test_a_checkpoint_resumes(cli):
    shutil.copy(DATA / "checkpoint-1.json", "s.json.checkpoint")
    stored = json.loads(Path("s.json.checkpoint").read_text())
    line = f"train {OPTIONS} --decoder mcpd-gmi --ebn0 2 --frames 256 --steps 4 --out s.json --json"
    (record,) = cli(line).records
    assert (record["gmi"], record["loss"][:2]) == (stored["gmi"], stored["losses"])
    unbroken = [1.50951, 1.51525, 1.51464, 1.55092]  # the run that wrote it, left to finish
    assert record["loss"] == pytest.approx(unbroken, rel=0.01)


def test_a_file_of_estimates_opens_whole_and_keeps_its_rows(cli):
    shutil.copy(DATA / "floor-1.csv", "f.csv")
    stored = Path("f.csv").read_text().splitlines()
    old = read_estimates("f.csv")[0].estimate
    assert f",{old.fer!r},{old.fer_interval[0]!r}," in stored[1]
    assert old.reliable and old.search.older_checks
    line = "floor --code 8,4 --decoder ibdd --half-iterations 1 --ebn0 16 --out f.csv --json"
    assert cli(line).records[0]["fer"] == pytest.approx(old.fer, rel=0.3, abs=0)
    assert Path("f.csv").read_text().splitlines()[:-1] == stored
