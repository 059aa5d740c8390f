import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxcp
from tests import reference
from tests.readers.test_spellings import save_v73
from tests.small import CODE, DECODER, OPTIONS, PARAMS

SENT, LLR = reference.noisy(CODE, (16,), mean=9)
MESSAGE = SENT[:, :11, :11]


def raw(array, before=b"", after=b""):
    return lambda name: Path(name).write_bytes(before + array.tobytes() + after)


def saved(array):
    return lambda name: np.save(name, array)


@pytest.mark.parametrize(
    ("name", "write", "options", "remark"),
    [
        ("a.npy", saved(LLR), "", None),
        ("a.npy", saved(LLR * 1e7), "", "--scale"),
        ("a.npy", saved(LLR * 1e7), "--scale 1e-7", None),
        ("a.npy", saved(np.round(3 * LLR + 128).astype(np.uint8)), "", "offset binary"),
        ("a.npy", saved(np.round(LLR / 4 + 3.5).clip(0, 7)), "--offset 3.5", "--scale"),
        ("a.npy", saved(np.round(3 * LLR).astype("i1").view("u1")), "", "two's complement"),
        ("a.npy", saved(LLR < 0), "", "hard bits"),
        (
            "a.csv",
            lambda f: np.savetxt(f, (LLR < 0).ravel(), "%d"),
            "--hard --positive-means 1",
            "",
        ),
        ("a.bin", raw((9 * LLR).clip(-127, 127).astype("i1")), "--sample-type int8", "--scale"),
        ("a.dat", raw((99 * LLR).astype("<i2"), b"RIFF"), "--sample-type int16 --skip-bytes 4", ""),
        ("a.f32", raw(LLR, after=bytes(402)), "--drop-partial", None),
        ("a.mat", lambda f: scipy.io.savemat(f, {"x": np.moveaxis(LLR, 0, 2)}), "", "the last"),
        ("a.mat", lambda f: scipy.io.savemat(f, {"x": LLR}), "", "the first"),
        ("a.mat", lambda f: save_v73(f, {"x": np.moveaxis(LLR, 0, 2)}), "--frame-axis last", None),
        ("a.npz", lambda f: np.savez(f, x=LLR, y=np.array([{}, {}])), "--variable x", ""),
        (
            "a.mat",
            lambda f: scipy.io.savemat(f, {"r": {"x": LLR}, "y": [1, 2]}),
            "--variable r",
            "",
        ),
    ],
)
def test_a_recording_gives_its_message(cli, name, write, options, remark):
    write(name)
    axis = "--frame-axis first" if name.endswith("npy") else ""
    outcome = cli(f"decode {name} --out out.npy {OPTIONS} {axis} {options}")
    np.testing.assert_array_equal(np.load("out.npy"), MESSAGE)
    assert remark in outcome.err if remark is not None else not outcome.err


@pytest.mark.parametrize(
    ("name", "write", "hint"),
    [
        ("a.bin", raw((3 * LLR).astype("i1")), "--sample-type"),
        ("a.bin", raw((99 * LLR).astype("<i2")), "--sample-type"),
        ("a.bin", raw(LLR.astype("<f8")), "--sample-type"),
        ("a.bin", raw(np.sign(LLR).astype("<f8")), "--sample-type"),
        ("a.f32", raw(LLR, after=bytes(400)), "--drop-partial"),
        ("a.npy", saved(np.round(LLR / 4 + 3.5).clip(0, 7)), "--offset 3.5"),
        ("a.mat", lambda f: scipy.io.savemat(f, {"r": {"x": LLR}, "y": [1, 2]}), "['r.x', 'y']"),
        ("a.npy", saved((LLR < 0) * -2 + 5.1 + LLR / 99), "Give the value that stands for zero"),
        ("a.npy", saved(np.int8(20 - 40.0 * SENT + LLR / 4).view("u1")), "--twos-complement 8"),
        ("a.mat", lambda f: Path(f).write_text("# Created by Octave 9\n# name: x\n"), "-v7"),
        ("a.mat", lambda f: Path(f).write_bytes(b"MATLAB 5.0".ljust(127)), "not a whole .mat"),
    ],
)
def test_what_cannot_be_told_is_refused(cli, name, write, hint):
    write(name)
    outcome = cli(f"decode {name} --out out.npy {OPTIONS}")
    assert outcome.status == 2 and hint in outcome.err


def test_as_many_messages_as_rows(cli):
    np.savetxt("m.csv", MESSAGE[:11].reshape(-1, 11), "%d", ",")
    assert "Took the first (--frame-axis)" in cli("encode m.csv --code 16,11 --out c.npz").err
    np.testing.assert_array_equal(np.load("c.npz")["bits"], SENT[:11])
    assert zipfile.ZipFile("c.npz").namelist() == ["bits.npy"]
    scipy.io.savemat("m.mat", {"x": np.moveaxis(MESSAGE[:11], 0, 2)})
    assert "Give --frame-axis" in cli("encode m.mat --code 16,11 --out c.npy").err
    cli("encode m.mat --code 16,11 --out c.npy --frame-axis last")
    np.testing.assert_array_equal(np.load("c.npy"), SENT[:11])


def test_nothing_received_is_not_decoded(cli):
    np.save("a.npy", np.zeros((4, 16, 16)))
    assert cli(f"decode a.npy --out b.npy {OPTIONS} --json").records[0]["valid_frames"] == 0


@pytest.mark.parametrize(
    ("channel", "ebn0_db", "factor"), [("bpsk", 3, 15), ("rayleigh", 7, 1), ("rayleigh", 7, 0.02)]
)
@pytest.mark.slow
def test_the_scale_is_found(cli, channel, ebn0_db, factor):
    llr = factor * np.array(jaxcp.draw_frames(0, CODE, ebn0_db, 200, channel=channel)[1])
    np.save("a.npy", np.round(llr).clip(-127, 127).astype("i1") if factor > 1 else llr)
    said = re.search(r"by (\S+) \(--scale", cli(f"decode a.npy --out b.npy {OPTIONS}").err)
    assert float(said[1] if said else 1) * factor == pytest.approx(1, abs=0.25)
    assert bool(said) == (factor != 1)


@pytest.mark.parametrize(
    ("text", "points", "remark"),
    [("0:2:2", [0, 2], ""), ("0:2:4", [0, 2, 4], "as MATLAB's"), ("0:4:2", [0, 2, 4], "")],
)
def test_matlabs_ranges(cli, text, points, remark):
    outcome = cli(
        f"simulate --code 8,4 --decoder ibdd --iterations 0 --frames 1 --ebn0 {text} --json"
    )
    assert [record["ebn0_db"] for record in outcome.records] == points
    assert remark in outcome.err and bool(remark) == bool(outcome.err)


def test_a_schedule_with_numbers_spelled_otherwise(tmp_path):
    jaxcp.save_schedule(path := tmp_path / "s.json", DECODER, PARAMS, 2)
    document = json.loads(path.read_text()) | {"version": 1.0, "ebn0_db": "2"}
    document["decoder"] |= {"p": "2", "half_iterations": 4.0}
    path.write_text(json.dumps(document))
    assert jaxcp.load_schedule(path, DECODER, 2)["gamma"].tolist() == PARAMS["gamma"].tolist()
    path.write_text(json.dumps(document | {"version": "one"}))
    with pytest.raises(ValueError, match="its version must be a whole number"):
        jaxcp.load_schedule(path, DECODER)


LIMITED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from jaxcp.cli.main import main
print([main(line.split()) for line in sys.argv[1:]])
"""


def test_limits_refuse_under_a_memory_cap(cli):
    Path("h.alist").write_text("3 4000000000000\n1 3\n1 1 1\n3\n1\n1\n1\n1 2 3\n")
    Path("h.qc").write_text("2 1 900000\n0 0\n")
    Path("n.json").write_text("[" * 3000 + "]" * 3000)
    Path("n.toml").write_text("ebn0 = " + "[" * 1500 + "]" * 1500)
    with open("big.csv", "wb") as file:
        file.truncate(1 << 30)
    lines = {
        "simulate --code h.alist --ebn0 1": "67108864 entries",
        "simulate --code h.qc --ebn0 1": "67108864 entries",
        f"simulate {OPTIONS} --ebn0 1 --schedule n.json": "too deeply",
        "simulate n.toml": "too deeply",
        "simulate --ebn0 1 --half-iterations 1000000000": "0 to 100000",
        "simulate --code ofec --ebn0 1 --window 1000000 --sweeps 1000": "shorter window",
        "simulate --code ofec --ebn0 1 --decoder ibdd --iterations 50000": "limit allows",
        "simulate --code big.csv --ebn0 1": "16 MiB",
        "decode big.csv --out b.npy": "limit allows",
    }
    done = subprocess.run([sys.executable, "-c", LIMITED, *lines], capture_output=True, text=True)
    assert done.stdout.strip() == str([2] * len(lines)), done.stderr
    for message, hint in zip(done.stderr.splitlines(), lines.values(), strict=True):
        assert hint in message
