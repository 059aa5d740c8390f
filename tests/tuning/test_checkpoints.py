import json
import shutil
from pathlib import Path

import pytest

import jaxcp
from jaxcp.fitting.smoothing import perturbed_gradient
from jaxcp.stores.schedules import to_json
from jaxcp.tuning.checkpoints import Checkpoint
from tests.small import CODE, DECODER, OPTIONS, PARAMS

DATA = Path(__file__).parent.parent / "data"
BPSK = jaxcp.make_channel("bpsk")


@pytest.mark.parametrize(
    ("line", "suffix"),
    [
        ("train --decoder mcpd-gmi --frames 256", "checkpoint"),
        ("train --decoder mcpd-gmi --schedule poor.json", "checkpoint"),
        ("tune --time-limit 1m --schedule poor.json", "tuning"),
    ],
)
@pytest.mark.slow
def test_an_interrupted_command_ends_as_an_unbroken_one(cli, monkeypatch, line, suffix):
    jaxcp.save_schedule("poor.json", DECODER, PARAMS | {"gamma": PARAMS["gamma"] * 0.4}, 2)
    line = f"{line} {OPTIONS} --ebn0 2 --steps 4 --json"
    (unbroken,) = cli(f"{line} --out a.json").records
    assert unbroken["improved"] or "poor" not in line  # else both could just hold the start
    steps = []

    def interrupted(*args):
        steps.append(args)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return perturbed_gradient(*args)

    monkeypatch.setattr("jaxcp.tuning.search.perturbed_gradient", interrupted)
    assert cli(f"{line} --out b.json").status == 130
    assert json.loads(Path(f"b.json.{suffix}").read_text())["format"] == "jaxcp-checkpoint"
    (resumed,) = cli(f"{line} --out b.json").records
    assert len(steps) == 5  # only the interrupted one was begun twice
    for key in ("gmi", "loss", "steps", "before", "after"):
        assert resumed.get(key) == unbroken.get(key)
    assert Path("a.json").read_text() == Path("b.json").read_text()


def test_a_tuning_of_version_1_opens_whole_and_is_replaced(tmp_path):
    path = shutil.copy(DATA / "release-0.3" / "recall2.json.tuning", tmp_path)
    old, fields = json.loads(Path(path).read_text()), jaxcp.TuningState._fields
    decoder = jaxcp.make_decoder("recall2", CODE, p=2, half_iterations=4)
    for _ in ("as released", "as written again"):
        checkpoint = Checkpoint(path, decoder, BPSK, None, old["goal"])
        state = jaxcp.TuningState(*checkpoint.read(*fields))
        assert [*to_json(state[:3]), *state[3:]] == [old[name] for name in fields]
        checkpoint.write(state)
    assert json.loads(Path(path).read_text())["format"] == "jaxcp-checkpoint"


@pytest.mark.parametrize(
    ("options", "edit", "hint"),
    [
        ("--gradient smoothed", {}, "another plan"),
        ("--seed 1", {}, "another plan"),
        ("--channel bsc", {}, "another channel"),
        ("", {"digest": "12345678"}, "another digest"),
        ("", {"given": to_json(PARAMS)}, "another given"),
        ("", {"plan": None}, "lacks its plan"),
        ("", {"losses": None}, "is damaged"),
        ("", {"gmi": ["x"]}, "is damaged"),
        ("", {"optimizer": []}, "is damaged"),
        ("", {"version": 3}, "Upgrade"),
    ],
)
def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused_and_kept(cli, options, edit, hint):
    text = json.dumps(json.loads((DATA / "checkpoint-1.json").read_text()) | edit)
    Path("s.json.checkpoint").write_text(text)
    line = f"train {OPTIONS} --decoder mcpd-gmi --ebn0 2 --frames 256 --steps 4 --out s.json"
    outcome = cli(f"{line} {options}")
    assert outcome.status == 2 and hint in outcome.err
    assert Path("s.json.checkpoint").read_text() == text
