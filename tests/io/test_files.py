"""An output replaces only its own kind, whole, and leaves nothing else behind."""

import json
import os
import stat
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxcp
from jaxcp.io import kinds
from jaxcp.io.files import atomic_write, read_parsed, read_text, require_replaceable
from jaxcp.readers.writing import frame_writer, packed_writer
from tests.small import DECODER, PARAMS

RANDOM = np.random.default_rng(0)
VALUES = {
    "bits": RANDOM.integers(0, 2, (40, 32, 32), np.uint8),
    "llr": RANDOM.normal(0, 9, (40, 32, 32)).astype(np.float32),
    "symbols": RANDOM.choice([1 + 1j, -3 + 1j], (99, 2)).astype(np.complex64),
}
DATA = Path(__file__).parent.parent / "data"


def write(path, name, values=None):
    values = VALUES[name] if values is None else values
    with frame_writer(path, values.shape, values.dtype.type, name) as put:
        put(values)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "csv", "txt", "f32"])
@pytest.mark.parametrize(("name", "other"), [("bits", "llr"), ("llr", "bits")])
def test_an_array_replaces_its_own_kind_only(tmp_path, suffix, name, other):
    path = tmp_path / f"a.{suffix}"
    write(path, name, np.ones_like(VALUES[name][:1]))
    write(path, name)
    write(path, name)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="is not replaced"):
        write(path, other)
    assert path.read_bytes() == before


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "cf32"])
def test_symbols_replace_symbols(tmp_path, suffix):
    for _ in range(2):
        write(tmp_path / f"a.{suffix}", "symbols")


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("a.mat", lambda f: scipy.io.savemat(f, {"bits": [0, 1], "H": [1, 1]})),
        ("a.npz", lambda f: np.savez(f, llr=[0.5], snr=3)),
        ("a.npy", lambda f: np.save(f, np.arange(256, dtype=np.uint8))),
        ("a.npy", lambda f: np.save(f, np.linspace(-1, 1))),
        ("a.bin", lambda f: VALUES["llr"].astype(np.int8).tofile(f)),
        ("a.csv", lambda f: f.write_text("3.5,1e-3\n3.6,1e-4\n")),
        ("a.txt", lambda f: f.write_text("1 0 1\n0 1 1\n")),
        ("a.txt", lambda f: f.write_text("THE_NOTES_OF")),
        ("a.pdf", lambda f: f.write_bytes(b"%PDF-1.5\n%\xd0\xd4\xc5\xd8\n/Creator (Matplotlib)")),
        ("a.json", lambda f: f.write_text('{"all": {"format": "jaxcp-schedule"}}')),
        ("a.csv", lambda f: f.write_bytes((DATA / "results-1.csv").read_bytes())),
        ("a.json", lambda f: f.write_bytes((DATA / "checkpoint-1.json").read_bytes())),
    ],
)
def test_no_output_replaces_these(tmp_path, name, make):
    make(path := tmp_path / name)
    before = path.read_bytes()
    for kind in (*kinds.OF_VARIABLE.values(), kinds.FIGURE, kinds.CURVES, kinds.ESTIMATES):
        with pytest.raises(ValueError, match="is not replaced"):
            require_replaceable(path, kind)
    with pytest.raises(ValueError, match="does not hold a jaxcp-schedule"):
        jaxcp.save_schedule(path, DECODER, PARAMS, 2)
    assert path.read_bytes() == before and os.listdir(tmp_path) == [name]


def test_packed_bits_replace_only_as_many_bytes(tmp_path):
    def pack(bits):
        with packed_writer(tmp_path / "a.bin", bits.shape, "msb") as put:
            put(bits)

    pack(0 * VALUES["bits"])
    pack(VALUES["bits"])
    pack(1 - VALUES["bits"])
    with pytest.raises(ValueError, match="does not hold 128 bytes of packed bits"):
        pack(VALUES["bits"][0])


def test_the_mode_and_a_symbolic_link_stay(tmp_path):
    (path := tmp_path / "s.json").touch(0o600)
    (link := tmp_path / "link.json").symlink_to(path)
    for ebn0_db in (2, 3):
        jaxcp.save_schedule(link, DECODER, PARAMS, ebn0_db)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and link.is_symlink()
    assert '"ebn0_db": 3.0' in path.read_text()


def test_a_pipe_gets_the_output_and_stays_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "a.mat")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write(path, "symbols")
        (copy := tmp_path / "copy.mat").write_bytes(pipe.read())
    np.testing.assert_array_equal(scipy.io.loadmat(copy)["symbols"], VALUES["symbols"])
    assert path.is_fifo()
    with pytest.raises(ValueError, match="no ordinary file"):
        jaxcp.Campaign(path)


def test_two_writers_do_not_meet_and_a_kill_leaves_no_part_for_good(tmp_path):
    (left := tmp_path / ".a.txt.0.part").write_text("of a kill during the work")
    os.utime(left, (0, 0))
    with atomic_write(tmp_path / "a.txt", kinds.BITS) as file:
        file.write(b"0\n1\n")
        with atomic_write(tmp_path / "a.txt", kinds.BITS) as other:
            other.write(b"1\n0\n")
    assert os.listdir(tmp_path) == ["a.txt"] and (tmp_path / "a.txt").read_text() == "0\n1\n"


def test_an_error_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.txt").write_text("0\n1\n")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, kinds.BITS) as file:
        file.write(b"1\n")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["a.txt"] and path.read_text() == "0\n1\n"


@pytest.mark.parametrize(
    ("text", "encodings"),
    [
        ("1,2 3\n", "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32"),
        ("−1,5\n", "utf-8 utf-8-sig utf-16 utf-16-le"),
        ("# Größe ±3 °C\n1\xa0000;2\n", "utf-8 utf-16-be cp1252"),
        ("\x1b[1m# FRA\x1b[0m\n1|2\n", "utf-8 utf-16"),
        ("1,2\n" * 100_000 + "−1\n", "utf-8"),
    ],
    ids=["ascii", "minus", "latin", "colours", "late"],
)
def test_text_reads_as_it_was_written(tmp_path, text, encodings):
    for encoding in encodings.split():
        (tmp_path / "a.txt").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "a.txt") == text, encoding


@pytest.mark.parametrize("parse", [json.loads, tomllib.loads])
def test_deep_nesting_is_refused(tmp_path, parse):
    (path := tmp_path / "a").write_text("a = " * (parse is tomllib.loads) + "[" * 200_000)
    with pytest.raises(ValueError, match="too deeply"):
        read_parsed(path, 1 << 20, parse)
