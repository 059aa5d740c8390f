"""The files of radios, instruments and testbenches."""

import json
import wave
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf

import jaxcp
from jaxcp.readers.symbols import symbols_of
from tests.receiver.faults import decoded
from tests.small import CODE, DECODER

IQ = np.random.default_rng(0).integers(-100, 100, (300, 2))
SYMBOLS = IQ @ [1, 1j]
MESSAGE = np.random.default_rng(0).integers(0, 2, (30, 11, 11))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, polarisations=1, **options):
    symbols = symbols_of(jaxcp.open_recording(name, **options), polarisations, real=False)
    return np.vstack([symbols.read(first, 70) for first in range(0, symbols.size, 70)]).squeeze()


def as_24_bits(name):
    with wave.open(name, "wb") as file:
        file.setparams((2, 3, 8000, 0, "NONE", ""))
        file.writeframes(IQ.astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())


def as_text(form, title=""):
    text = title + "\n".join(form.format(*x) for x in IQ).replace("+ -", "- ")
    return lambda name: Path(name).write_text(text)


@pytest.mark.parametrize(
    ("name", "write", "scale"),
    [
        ("a.cfile", SYMBOLS.astype("c8").tofile, 1),
        ("a.cs16", IQ.astype("<i2").tofile, 1),
        ("a.cs8", IQ.astype("i1").tofile, 1),
        ("a.cu8", (IQ + 128).astype("u1").tofile, 1),
        ("a.wav", lambda f: scipy.io.wavfile.write(f, 8000, IQ.astype("i2")), 2**15),
        ("a.wav", lambda f: scipy.io.wavfile.write(f, 8000, (IQ + 128).astype("u1")), 2**7),
        ("a.wav", as_24_bits, 2**23),
        ("a.csv", as_text("{:.2f}{:+.2f}i", "Run 7\nsymbol\n"), 1),
        ("a.csv", as_text('"{},0{:+},0i"'), 1),
        ("a.txt", as_text("  {:.1f} + {:.1f}i"), 1),
        ("a.txt", lambda f: np.savetxt(f, SYMBOLS.reshape(-1, 3)), 1),
    ],
)
def test_symbols_are_read(name, write, scale):
    write(name)
    np.testing.assert_allclose(read(name) * scale, SYMBOLS, atol=0.71 * (name == "a.cu8"))


@pytest.mark.parametrize(
    ("name", "form"),
    [("a.txt", "{:02x}\n{:02x}"), ("a.txt", "0x{:02X}, 0x{:02X},"), ("a.mem", "@0 {:x} {:x} // I")],
)
def test_hexadecimal_is_read(name, form):
    Path(name).write_text("\n".join(form.format(*x) for x in IQ % 256))
    stored = jaxcp.open_recording(name).stored
    np.testing.assert_array_equal(stored.read((slice(None),)).ravel(), IQ.ravel() % 256)


def as_sigmf(data, datatype, captures=({"core:sample_start": 0},), **fields):
    Path("a.sigmf-data").write_bytes(data)
    top = {"core:datatype": datatype, "core:version": "1.2.0"}
    top |= {f"core:{name}": value for name, value in fields.items()}
    meta = {"global": top, "captures": list(captures), "annotations": []}
    Path("a.sigmf-meta").write_text(json.dumps(meta))


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"])
@pytest.mark.parametrize("fields", [{}, {"dataset": "a.sigmf-data"}])
def test_the_header_of_every_sigmf_capture_is_skipped(name, fields):
    first, second = (x.astype("c8").tobytes() for x in np.split(SYMBOLS, [100]))
    captures = [{"core:sample_start": at, "core:header_bytes": n} for at, n in ((0, 16), (100, 24))]
    as_sigmf(b"h" * 16 + first + b"h" * 24 + second, "cf32_le", captures, **fields)
    if name != "a.sigmf-meta":
        sigmf.fromfile("a.sigmf-meta").tofile(name)
    np.testing.assert_array_equal(read(name), SYMBOLS)


def test_sigmf_channels_stay_apart_and_real_samples_stay_real():
    as_sigmf(SYMBOLS.astype("c8").tobytes(), "cf32_le", num_channels=2)
    with pytest.raises(ValueError, match="column="):
        read("a.sigmf-meta")
    np.testing.assert_array_equal(read("a.sigmf-meta", column=1), SYMBOLS[1::2])
    np.testing.assert_array_equal(read("a.sigmf-meta", 2), SYMBOLS.reshape(-1, 2))
    as_sigmf(IQ.astype("f4").tobytes(), "rf32_le")
    with pytest.raises(ValueError, match="1 real channel"):
        read("a.sigmf-meta")


def test_doubles_that_matlab_stores_as_bytes_keep_their_value():
    scipy.io.savemat("a.mat", {"x": np.uint8([2, 0, 2, 1]), "z": [1j, 2]})
    data = bytearray(Path("a.mat").read_bytes())
    assert data[144] == 9  # the first variable's class: uint8, which becomes double
    data[144] = 6
    Path("a.mat").write_bytes(data)
    np.testing.assert_array_equal(read("a.mat", variable="x"), [2, 2 + 1j])
    np.testing.assert_array_equal(read("a.mat", variable="z"), [1j, 2])


def test_a_column_of_times_is_left_out():
    volts = 0.2 * (1 - 2 * np.ravel(CODE.encode(MESSAGE)))
    np.savetxt("a.csv", np.c_[1e-9 * np.arange(len(volts)), volts], "%g", ",", header="s,V")
    outcome = decoded("a.csv", DECODER)
    assert "times (column=)" in outcome.said
    np.testing.assert_array_equal(outcome.bits, MESSAGE.reshape(30, -1))


@pytest.mark.parametrize("width", [4, 6])
def test_the_labels_of_3gpp_are_found(width):
    s = (1 - 2 * np.reshape(CODE.encode(MESSAGE), (-1, width))).T
    # The formulas of TS 38.211, for 16-QAM and for 64-QAM.
    i, q = s[:2] * (2 - s[2:4] if width == 4 else 4 - s[2:4] * (2 - s[4:6]))
    noise = np.random.default_rng(0).normal(0, 0.3, (len(i), 2)) @ [1, 1j]
    outcome = decoded(i + 1j * q + noise, DECODER, modulation=f"qam{2**width}")
    assert "3gpp" in outcome.said and outcome.valid.all()
    np.testing.assert_array_equal(outcome.bits, MESSAGE.reshape(30, -1))


def test_the_textbook_line_gives_plus_and_minus_one(cli):
    staircase = jaxcp.staircase(jaxcp.ebch(16, 11))
    np.save("m.npy", MESSAGE)
    cli("encode m.npy --code 16,11 --out sent.npy")
    sent, llr = jaxcp.draw_frames(0, CODE, 3.0, 2)
    coded = [CODE.encode(MESSAGE), CODE.row.encode(MESSAGE), sent]
    for bits in [*coded, staircase.encode(MESSAGE.ravel()[: staircase.dimension])]:
        assert np.unique(999 * (1 - 2 * bits)).tolist() == [-999, 999]
    for bits in (np.load("sent.npy"), DECODER.decode(DECODER.init(), llr).bits):
        assert np.unique(8 * (1 - 2 * bits)).tolist() == [-8, 8] and bits.itemsize == 1


def test_frames_that_are_last_are_advised_to_move():
    with pytest.raises(ValueError, match=r"np.moveaxis\(array, -1, 0\);"):
        DECODER.decode(DECODER.init(), np.ones((16, 16, 4)))
