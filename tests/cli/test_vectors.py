"""`jaxcp vectors`, held to docs/vectors.md and to the reference of the integer decoders."""

import hashlib
import json
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jaxcp
from jaxcp.cli.main import main
from tests import reference_integer
from tests.reference_integer import Reference
from tests.small import slow

# Rows and columns differ, and so do all widths, so that a mix-up shows.
CODE = jaxcp.ProductCode(jaxcp.ebch(16, 7), jaxcp.ebch(8, 4))
VECTORS = (
    "vectors --code 16,7 --column-code 8,4 --decoder list-int -p 1 --half-iterations 3"
    " --channel-bits 5 --message-bits 6 --input-bits 7 --ebn0 2 --frames 2"
)
FRAMES = ["random", "random", "zeros", "ties", "full scale", "empty list"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written") / "vectors"
    assert main([*shlex.split(VECTORS), "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def dump(written, cli):
    """A copy of the vectors, in the folder in which commands run."""
    return Path(shutil.copytree(written, "dump"))


def read_manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def read_values(folder):
    """Each file's values, in their shape and with their signs."""
    values = {}
    for file in read_manifest(folder)["files"]:
        content, bits = (folder / file["name"]).read_bytes(), file["bits"]
        assert hashlib.sha256(content).hexdigest() == file["sha256"]
        lines = content.decode("ascii").splitlines()
        assert {len(line) for line in lines} == {-(-bits // 4)}
        numbers = np.array([int(line, 16) for line in lines]).reshape(file["shape"])
        assert numbers.max() < 2**bits
        signs = 0 if file["kind"] == "decision" else numbers >> (bits - 1)
        values[file["name"]] = numbers - signs * 2**bits
    return values


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rewrite(path, change):
    """`change` maps the file's lines to its new text."""
    path.write_bytes(change(path.read_text().splitlines()).encode())


def plant(folder, name, frame, word, bit, text=None):
    """Changes one value: its lowest bit, or else all of its text."""
    shape = next(file["shape"] for file in read_manifest(folder)["files"] if file["name"] == name)
    lines = (folder / name).read_text().splitlines()
    line = np.ravel_multi_index((frame, word, bit), shape)
    lines[line] = text or f"{int(lines[line], 16) ^ 1:0{len(lines[line])}x}"
    (folder / name).write_text("\n".join(lines) + "\n")


def first_difference(cli):
    outcome = cli(f"{VECTORS} --compare dump --json")
    assert outcome.status == 1, outcome.err
    report = json.loads(outcome.out)
    assert report["equal"] is False
    return report


def place(report):
    return report["file"], report["frame"], report["word"], report["bit"]


def check_against_the_reference(folder, code, **options):
    manifest, values = read_manifest(folder), read_values(folder)
    name, S = manifest["decoder"]["decoder"].split(":")[0], manifest["S"]
    setting = {"S": S, "coefficients": manifest["coefficients"], "p": manifest["decoder"]["p"]}
    reference = Reference(name, code, **setting, **manifest["arithmetic"], **options)
    channel = values.pop("channel.hex")
    if isinstance(code, jaxcp.CoupledCode):
        channel = channel.reshape(len(channel), -1)
    runs = [reference.decode_integers(frame) for frame in channel]
    expected = {
        f"{kind}_{half:02}.hex": [getattr(run, kind + "s")[half] for run in runs]
        for kind in ("input", "message", "decision")
        for half in range(len(runs[0].inputs))
    }
    assert values.keys() == expected.keys()
    for file, found in values.items():
        np.testing.assert_array_equal(found, expected[file], file, strict=True)
    return reference


def test_the_files_equal_the_reference(written):
    assert check_against_the_reference(written, CODE).met["empty list"]


@pytest.mark.parametrize(
    ("line", "code", "options"),
    [
        slow(
            "--code 15,7 --decoder chase-int:3+ibdd:2 -p 2 --bits 4 --step 0.8 --rounding even",
            jaxcp.ProductCode(jaxcp.bch(15, 7)),
            {},
        ),
        slow(
            "--code staircase:32,21 --decoder list-int -p 2 --window 3 --sweeps 2 --blocks 4",
            jaxcp.staircase(jaxcp.ebch(32, 21)),
            {"window": 3, "sweeps": 2},
        ),
    ],
)
def test_other_settings_equal_the_reference(cli, line, code, options):
    assert cli(f"vectors {line} --ebn0 3 --out out").status == 0
    assert check_against_the_reference(Path("out"), code, **options).met["empty list"]


@pytest.mark.slow
@pytest.mark.parametrize("patterns", ["logistic", "parity-logistic"])
def test_the_manifest_specifies_other_patterns(cli, patterns):
    line = f"--code 16,7 --decoder list-int -p 3 --patterns {patterns} --half-iterations 2"
    assert cli(f"vectors {line} --ebn0 2 --out out").status == 0
    (listed,) = read_manifest(Path("out"))["components"]
    assert listed["patterns"] not in (list(range(8)), list(range(0, 16, 2)))
    check_against_the_reference(Path("out"), jaxcp.ProductCode(jaxcp.ebch(16, 7)), patterns=listed)


def test_the_manifest_has_what_the_hardware_holds(written):
    manifest = read_manifest(written)
    assert (manifest["format"], manifest["version"]) == ("jaxcp-vectors", 1)
    assert manifest["arithmetic"] == {
        "channel_bits": 5,
        "message_bits": 6,
        "input_bits": 7,
        "metric_bits": 8,
        "fraction_bits": 5,
        "rounding": "nearest",
    }
    assert manifest["S"] == 40
    assert (manifest["R"], manifest["K"]) == reference_integer.constants(40)
    assert manifest["F"] == reference_integer.table_f(40)
    for listed, code in zip(manifest["components"], (CODE.row, CODE.column), strict=True):
        assert (listed["length"], listed["dimension"]) == (code.length, code.dimension)
        assert listed["G"] == reference_integer.table_g(code.radius)
        assert (listed["patterns"], listed["match_parity"]) == ([0, 2], True)
        assert [list(map(int, row)) for row in listed["checks"]] == code.checks.tolist()
    widths = {(file["kind"], file["bits"]) for file in manifest["files"]}
    assert widths == {("channel", 5), ("input", 7), ("message", 6), ("decision", 1)}


@pytest.mark.slow
def test_the_frames_are_of_the_kinds_that_they_are_called(written):
    assert read_manifest(written)["frames"] == FRAMES
    *random, zeros, ties, full_scale, empty = read_values(written)["channel.hex"]
    coefficients = {"gamma": [32], "delta": [32]}
    reference = Reference("list-int", CODE, S=40, coefficients=coefficients, p=1, channel_bits=5)
    reference.decode_integers(empty)
    assert reference.met["empty list"] == len(empty)
    assert not zeros.any()
    assert set(ties.flat) == {-1, 1}
    assert (full_scale == 15 * ties).all()
    _, llr = jaxcp.draw_frames(0, CODE, 2.0, frames=2)
    assert np.array_equal(random, [reference.decode(frame).channel for frame in llr])


def test_the_vectors_equal_themselves(cli, dump):
    before = contents(dump)
    assert cli(f"{VECTORS} --compare dump --json").records[0]["equal"] is True
    assert contents(dump) == before


@pytest.mark.parametrize(
    ("name", "half", "frame", "word", "bit"),
    [
        slow("input_00.hex", 0, 0, 0, 0),
        ("message_01.hex", 1, 3, 12, 5),
        slow("decision_02.hex", 2, 5, 7, 15),
    ],
)
def test_a_difference_is_named(cli, dump, name, half, frame, word, bit):
    right = read_values(dump)[name][frame, word, bit]
    plant(dump, name, frame, word, bit)
    report = first_difference(cli)
    assert (*place(report), report["half_iteration"]) == (name, frame, word, bit, half)
    outcome = cli(f"{VECTORS} --compare dump")
    assert outcome.status == 1
    text = outcome.out + outcome.err
    assert (
        f"frame {frame} ({FRAMES[frame]}), half iteration {half}, word {word}, bit {bit}." in text
    )
    assert f"{name} should have " in text
    assert f"({right})" in text


def test_the_earliest_difference_is_named(cli, dump):
    latest_first = [
        ("input_00.hex", 2, 0, 0),
        ("input_02.hex", 1, 0, 0),  # an earlier frame
        ("decision_01.hex", 1, 0, 0),  # an earlier half iteration
        ("message_01.hex", 1, 1, 0),  # an earlier kind
        ("input_01.hex", 1, 9, 0),
        ("input_01.hex", 1, 8, 7),  # an earlier word
        ("input_01.hex", 1, 8, 6),  # an earlier bit
        ("channel.hex", 1, 7, 15),
    ]
    for planted in latest_first:
        plant(dump, *planted)
        assert place(first_difference(cli)) == planted


def extended(line):
    """A message of 6 bits in a register of 32."""
    return f"{(int(line, 16) ^ 32) - 32 & 0xFFFFFFFF:08x}"


AS_SIMULATORS_WRITE = {
    "comments": lambda lines: "/* a\n 12 */\n" + "".join(f"// 0x00\n{x} // 1\n" for x in lines),
    "addresses": lambda lines: "".join(f"@{i:08x} {x}\n" for i, x in enumerate(lines)),
    "capitals": lambda lines: "\n".join(lines).upper(),
    "one line": lambda lines: " ".join(lines),
    "windows": lambda lines: "\r\n".join(lines) + "\r\n\r\n",
    "no padding": lambda lines: "\n".join(f"{int(x, 16):x}" for x in lines),
    "extended sign": lambda lines: "\n".join(map(extended, lines)),
}


@pytest.mark.parametrize(
    "style", [x if x == "extended sign" else slow(x) for x in AS_SIMULATORS_WRITE]
)
def test_a_dump_is_read_as_simulators_write_it(cli, dump, style):
    path, original = dump / "message_01.hex", (dump / "message_01.hex").read_bytes()
    rewrite(path, AS_SIMULATORS_WRITE[style])
    assert path.read_bytes() != original
    assert cli(f"{VECTORS} --compare dump").status == 0

    path.write_bytes(original)
    plant(dump, path.name, 1, 9, 3)
    rewrite(path, AS_SIMULATORS_WRITE[style])
    assert place(first_difference(cli)) == (path.name, 1, 9, 3)


@pytest.mark.parametrize("text", ["xx", slow("zz"), slow("0X"), slow("80")])
def test_what_is_no_value_of_the_width_is_a_difference(cli, dump, text):
    assert read_values(dump)["input_00.hex"][2, 1, 4] == 0  # which each of them could be taken for
    plant(dump, "input_00.hex", 2, 1, 4, text)
    assert place(first_difference(cli)) == ("input_00.hex", 2, 1, 4)


@pytest.mark.parametrize("kept", [slow(0), 767, slow(769)])
def test_a_file_of_another_length_is_a_difference(cli, dump, kept):
    rewrite(dump / "message_02.hex", lambda lines: "\n".join([*lines, "00"][:kept]))
    assert first_difference(cli)["file"] == "message_02.hex"


@pytest.mark.slow
def test_addresses_out_of_order_do_not_pass(cli, dump):
    rewrite(dump / "input_00.hex", lambda lines: "\n".join([*lines[:5], "@9", *lines[5:]]))
    outcome = cli(f"{VECTORS} --compare dump")
    assert outcome.status != 0
    assert "input_00.hex" in outcome.out + outcome.err


@pytest.mark.slow
def test_a_dump_of_some_kinds_passes_only_if_they_are_listed(cli, dump):
    for path in [*dump.glob("input_*"), dump / "channel.hex", dump / "manifest.json"]:
        path.unlink()
    outcome = cli(f"{VECTORS} --compare dump")
    assert outcome.status != 0
    assert "--only" in outcome.err
    assert cli(f"{VECTORS} --compare dump --only message,decision").status == 0
    (dump / "message_02.hex").unlink()
    assert cli(f"{VECTORS} --compare dump --only message,decision").status != 0


def test_earlier_vectors_are_replaced_and_other_files_kept(cli, dump):
    before = contents(dump)
    (dump / "notes.txt").write_text("mine")
    assert cli(f"{VECTORS} --seed 1 --only channel,message --out dump").status == 0
    after = contents(dump)
    assert after["channel.hex"] != before["channel.hex"]
    assert after["notes.txt"] == b"mine"
    assert after.keys() == {"notes.txt", "manifest.json", *read_values(dump)}


USERS_WORK = {
    "edited vectors": lambda folder: plant(folder, "message_01.hex", 0, 0, 0),
    "another hex file": lambda folder: (folder / "rom.hex").write_text("00\n"),
    "a dump": lambda folder: (folder / "manifest.json").unlink(),
    "another manifest": lambda folder: (folder / "manifest.json").write_text('{"name": "mine"}'),
}


@pytest.mark.parametrize("work", USERS_WORK)
def test_nothing_of_a_users_is_overwritten(cli, dump, work):
    USERS_WORK[work](dump)
    before = contents(dump)
    outcome = cli(f"{VECTORS} --seed 1 --out dump")
    assert outcome.status != 0
    assert "dump" in outcome.err
    assert contents(dump) == before


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("", "--out"),
        ("--out new --compare dump", "--compare"),
        ("--out mine.txt", "mine.txt"),
        ("--compare absent", "absent"),
        ("--out new --only metric", "metric"),
        ("--out new --decoder ibdd", "ibdd"),
        ("--out new --ebn0 2,3", "one"),
    ],
)
def test_wrong_options_are_refused(cli, dump, options, named):
    Path("mine.txt").write_text("mine")
    outcome = cli(f"{VECTORS} {options}")
    assert outcome.status not in (0, 1)  # a script takes 1 for a difference
    assert named in outcome.err
    assert Path("mine.txt").read_text() == "mine"
    assert not Path("new").exists()


TESTBENCH = """
module bench;
  localparam FRAMES = 6, ROWS = 8, COLUMNS = 16, SIZE = FRAMES * ROWS * COLUMNS;
  reg signed [4:0] channel [0:SIZE-1];
  reg signed [5:0] message [0:SIZE-1];
  reg signed [6:0] given [0:SIZE-1];
  reg decision [0:SIZE-1];
  integer made [0:SIZE-1];  // wider than an input, so its dump has extended signs
  integer heard [0:SIZE-1];  // the messages before, row by row
  integer half, frame, row, column, place, line, sum, checked = 0, wrong = 0;

  initial begin
    $readmemh("vectors/channel.hex", channel);
    $writememh("dump/channel.hex", channel);
    for (place = 0; place < SIZE; place++) heard[place] = 0;
    for (half = 0; half < 3; half++) begin
      $readmemh($sformatf("vectors/input_%02d.hex", half), given);
      $readmemh($sformatf("vectors/message_%02d.hex", half), message);
      $readmemh($sformatf("vectors/decision_%02d.hex", half), decision);
      for (frame = 0; frame < FRAMES; frame++)
        for (row = 0; row < ROWS; row++)
          for (column = 0; column < COLUMNS; column++) begin
            place = (frame * ROWS + row) * COLUMNS + column;
            line = half % 2 ? (frame * COLUMNS + column) * ROWS + row : place;
            sum = channel[place] + heard[place];
            made[line] = sum > 63 ? 63 : sum < -63 ? -63 : sum;
            if (made[line] !== given[line]) wrong++;
            sum = given[line] + message[line];
            if (sum != 0 && decision[line] !== (sum < 0)) wrong++;
            heard[place] = message[line];
            checked++;
          end
      $writememh($sformatf("dump/input_%02d.hex", half), made);
      $writememh($sformatf("dump/message_%02d.hex", half), message);
      $writememh($sformatf("dump/decision_%02d.hex", half), decision);
    end
    $display("%0d checked, %0d wrong", checked, wrong);
  end
endmodule
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
def test_a_verilog_testbench_reads_the_files_and_its_dump_is_read(cli, written):
    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    vectors = Path(shutil.copytree(written, "vectors"))
    Path("dump").mkdir()
    Path("bench.sv").write_text(TESTBENCH)
    run("iverilog", "-g2012", "-o", "bench", "bench.sv")
    assert run("vvp", "bench") == "2304 checked, 0 wrong\n"  # and no warning
    assert cli(f"{VECTORS} --compare dump").status == 0

    plant(vectors, "message_00.hex", 1, 2, 11)
    assert run("vvp", "bench") != "2304 checked, 0 wrong\n"
    assert place(first_difference(cli)) == ("message_00.hex", 1, 2, 11)
    inputs = cli(f"{VECTORS} --compare dump --only input --json")
    assert place(json.loads(inputs.out)) == ("input_01.hex", 1, 11, 2)
