import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import monitoring

from jaxcp.cli import terminal
from jaxcp.cli.parsing import numbers
from tests import reference
from tests.small import OPTIONS

KEYS = "ebn0_db frames bits bit_errors frame_errors ber fer ber_low ber_high seconds"


@pytest.mark.newest
def test_fit_simulate_replay_merge_and_plot(cli):
    (fit,) = cli(f"fit {OPTIONS} --ebn0 2.5 --frames 1024 --out s.json --json").records
    assert fit["gmi"] == sorted(fit["gmi"]) and len(fit["gamma"]) == len(fit["delta"]) == 4
    common = f"{OPTIONS} --schedule s.json --json"
    points = cli(
        f"simulate {common} --ebn0 2.5:3:0.5 --frames 333 --frame-errors 0 --out r.csv"
    ).records
    assert set(KEYS.split()) <= set(points[0])
    assert [(each["ebn0_db"], each["bits"]) for each in points] == [
        (2.5, 333 * 121),
        (3, 333 * 121),
    ]
    failed = points[0]["failed_frames"][0]["frame"]
    assert cli(f"replay {common} --ebn0 2.5 --frame {failed}").records[0]["bit_errors"] > 0
    merged = cli("merge r.csv r.csv --out m.csv --json").records
    assert [each["ber"] for each in merged] == [each["ber"] for each in points]

    assert cli("plot m.csv --out f.svg --shannon --threshold BP=1.2").status == 0
    assert "Shannon limit" in Path("f.svg").read_text()
    assert cli("plot s.json --out s.png").status == 0
    cli("plot r.csv --out f.dat --metric fer")
    assert np.loadtxt("f.dat", skiprows=2)[0, 2] == pytest.approx(points[0]["fer"])
    cli("plot r.csv --out f.csv --label =1+1")
    assert Path("f.csv").read_text().splitlines()[1].startswith("'=1+1,")


def test_a_sweep_file_under_the_command_line(cli):
    text = (
        'code = "16,11"\nhalf-iterations = 0\nframes = 9\n[[run]]\ndecoder = ["pyndiah", "ibdd"]\n'
    )
    text += 'p = [1, 2]\nebn0 = [1, 2.5]\n[[run]]\nDecoder = "ibdd"\npre_fec_ber = 0.02\n'
    Path("s.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    records = cli("simulate s.toml --frames 5 --json").records
    assert [(r["p"], r["frames"]) for r in records[::2]] == [(1, 5), (2, 5), (None, 5), (None, 5)]
    assert records[-1]["pre_fec_ber"] == pytest.approx(0.02, rel=1e-4)
    Path("s.toml").write_text("frame = 3")
    assert "Did you mean frames?" in cli("simulate s.toml").err


def test_own_matrix_own_channel_and_a_time_limit(cli):
    np.savetxt("golay.txt", reference.golay_checks(), "%d")
    Path("mine.py").write_text(
        "def one(key, bits):\n    return (1 - 2.0 * bits).at[0, 0].multiply(-1)\n"
    )
    line = "simulate --code golay.txt --column-code 4,3 --decoder ibdd --half-iterations 0 --ebn0 0"
    (record,) = cli(f"{line} --channel mine.py:one --frames 3 --json").records
    assert (record["bits"], record["bit_errors"]) == (3 * 12 * 3, 3)
    assert "time limit" in cli(f"{line} --time-limit 0s").err


@pytest.mark.slow
def test_threshold_and_exit(cli):
    line = "--code 8,7 --decoder max-log --samples 1e4 --json"
    (found,) = cli(
        f"threshold {line} --half-iterations 4 --seeds 2 --resolution 0.1 --plot t.png"
    ).records
    assert found["threshold_db"] == pytest.approx(np.mean(found["per_seed"]))
    (curve,) = cli(f"exit {line} --ebn0 3 --out e.png").records
    assert curve["extrinsic"][0] < curve["extrinsic"][10] < curve["extrinsic"][20]
    assert Path("t.png").exists() and Path("e.png").exists()


@pytest.mark.slow
def test_bench_reports_a_ratio_to_its_peer(cli):
    Path("peer.py").write_text("print('{\"coded_mbit_per_s\": 0.5}')")
    line = f"bench {OPTIONS} --decoder pyndiah --rounds 1 --json --peer '{sys.executable} peer.py'"
    (record,) = cli(line).records
    assert record["ratio_to_peer"] == pytest.approx(2 * record["coded_mbit_per_s"])
    assert "compile_seconds" in record


@pytest.mark.slow
def test_the_demo_shows_the_papers_result(cli):
    assert "mcpd-gmi" in cli("demo").out and Path("demo.png").exists()
    ber = {(r["decoder"], r["ebn0_db"]): r["ber"] for r in cli("merge demo.csv --json").records}
    assert ber["pyndiah", 3.7] == pytest.approx(7e-3, rel=0.5)
    assert ber["mcpd-gmi", 3.675] < ber["pyndiah", 3.7] / 10


def test_long_compiling_is_announced_once(monkeypatch, capsys):
    listeners = []
    monkeypatch.setattr(monitoring, "register_scalar_listener", listeners.append)
    monkeypatch.setattr(monitoring, "register_event_duration_secs_listener", listeners.append)
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0.1)
    terminal.announce_compiling()
    start, end = listeners
    for seconds, lines in ((0, 0), (0.3, 1), (0.3, 0)):
        start(jax._src.dispatch.BACKEND_COMPILE_EVENT, 0)
        time.sleep(seconds)
        end(jax._src.dispatch.BACKEND_COMPILE_EVENT, seconds)
        assert capsys.readouterr().err.count("Compiling") == lines


def test_codes(cli):
    listed = {r["k"]: r["distance"] for r in cli("codes -n 128 --json").records}
    assert (listed[127], listed[113], listed[64]) == (2, 6, 22)


def test_help_does_not_start_jax():
    script = "import sys, jaxcp.cli.main as m; m.main(['simulate', '-h']); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "--frame-errors" in done.stdout and "jax" not in done.stdout.split()


@pytest.mark.parametrize(
    "text", ["3.5,3.6,3.7", "3.5:3.7:0.1", "[3.5 3.6 3.7]", "3,5; 3,6; 3,7 dB"]
)
def test_lists_as_people_type_them(text):
    assert numbers(text, "--ebn0") == [3.5, 3.6, 3.7]


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("simulate --code 256,240 --ebn0 3", "(256,239)"),
        ("simulate --code 8,4 -p 9 --ebn0 3", "Lower p"),
        ("simulate --code 8,4 -p 2 --ebn0 ''", "is empty"),
        ("simulate --code 8,4 -p 2 --ebn0 4:3:0.1", "START:STOP:STEP"),
        ("simulate --code 8,4 -p 2 --ebn0 1:1:5", "write 1:5:1"),
        ("simulate --link openroadm-16qam --frames 1 --demapper max-log --ebn0 3", "--demapper"),
        ("simulate --code 8,4 -p 2 --ebn0 nan", "not a finite number"),
        ("simulate --code 8,4 -p 2", "Give one of --ebn0"),
        ("simulate --code 8,4 -p 2 --ebn0 3 --frames 0", "--frames must be"),
        ("simulate --code 8,4 -p 2 --ebn0 3 --out no/r.csv", "does not exist"),
        ("simulate --code 8,4 -p 2 --ebn0 3 --alpha 0.5", "does not apply to mcpd-gmi"),
        ("simulate --code 8,4 -p 2 --ebn0 3 --bits 4", "such as --bits 5 and --step 1.0"),
        ("fit --code 8,4 -p 2 --ebn0 3,4", "takes one SNR"),
        ("fit --code 8,4 -p 2 --ebn0 3 --frames 1e13", "GB"),
        ("plot gone.csv --out f.png", "No such file"),
        ("encode a.npy --out a.npy", "would be overwritten"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(cli, line, hint):
    outcome = cli(line)
    assert (outcome.status, outcome.out) == (2, "")
    assert hint in outcome.err and len(outcome.err.splitlines()) == 1
