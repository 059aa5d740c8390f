"""Recordings that start anywhere, packed bits, symbols, and matrices that can be read two ways."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxcp
from jaxcp.receiver.demapping import constellations_of
from tests import reference
from tests.readers.test_spellings import save_v73
from tests.small import CODE, OPTIONS, slow

SENT, LLR = reference.noisy(CODE, (16,), mean=9)
MESSAGE = SENT[:, :11, :11]
STAIRCASE = jaxcp.staircase(jaxcp.ebch(32, 21))
STREAM = "--code staircase:32,21 --decoder pyndiah -p 3 --iterations 3"


def stream(blocks=30, mean=5):
    random = np.random.default_rng(0)
    message = random.integers(0, 2, (blocks, STAIRCASE.dimension))
    sent = np.asarray(STAIRCASE.encode(message.ravel()))
    return message, ((1 - 2.0 * sent) * mean + random.normal(0, (2 * mean) ** 0.5, sent.shape))


@pytest.mark.parametrize("late", [1, 16, 17, 100, 255])
def test_frames_that_start_late_are_found(cli, late):
    LLR.ravel()[late:].tofile("a.f32")
    outcome = cli(f"decode a.f32 --out b.npy {OPTIONS} --drop-partial --json")
    assert outcome.records[0]["start"] == 256 - late and "--start" in outcome.err
    np.testing.assert_array_equal(np.load("b.npy"), MESSAGE[1:])


@pytest.mark.slow
def test_frames_after_a_lost_sample_are_found_again(cli):
    code = jaxcp.ProductCode(jaxcp.ebch(32, 26))
    sent, llr = reference.noisy(code, (40,), mean=9)
    np.delete(llr.ravel(), 25 * code.length + 500).tofile("a.f32")
    outcome = cli("decode a.f32 --out b.npy --code 32,26 --decoder pyndiah --drop-partial --json")
    np.testing.assert_array_equal(np.load("b.npy"), np.delete(sent, 25, 0)[:, :26, :26])
    assert outcome.records[0]["gaps"] == 1 and "from 25600 to 26623" in outcome.err
    # A start that is given holds for the whole file, so the later frames have slipped.
    line = "decode a.f32 --out b.npy --code 32,26 --decoder pyndiah --start 0 --drop-partial --json"
    assert cli(line).records[0]["invalid_frames"] == [*range(25, 39)]


@pytest.mark.parametrize("late", [slow(0), slow(10 * 256), slow(9 * 256 + 61), slow(9 * 256 + 17)])
def test_a_stream_may_start_anywhere(cli, late):
    message, llr = stream()
    llr[late:].astype("f4").tofile("a.f32")
    (record,) = cli(f"decode a.f32 --out b.npy {STREAM} --drop-partial --json").records
    last = record["frames"] - 1
    assert record["mid_stream"] == (0 in record["invalid_frames"]) == (late > 0)
    assert {last} <= set(record["invalid_frames"]) <= {0, 1, last}
    np.testing.assert_array_equal(np.load("b.npy").reshape(-1, 80)[1:-1], message[-last:-1])


@pytest.mark.slow
def test_blocks_on_pages_and_a_decoder_without_a_window(cli):
    message, llr = stream(60, mean=7)
    scipy.io.savemat("a.mat", {"x": np.moveaxis(llr.reshape(-1, 16, 16), 0, 2)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxcp.receiver.pieces._PIECE_BITS", 20 * 256)
        assert cli("decode a.mat --out b.npy --code staircase:32,21 --decoder anchor:4").status == 0
    np.testing.assert_array_equal(np.load("b.npy").reshape(-1, 80)[:-1], message[:-1])


def test_noise_is_written_out_and_explained(cli):
    np.random.default_rng(0).normal(0, 9, (16, 32, 32)).astype("i1").tofile("a.bin")
    line = "decode a.bin --sample-type int8 --out b.npy --code 32,16 --decoder ibdd --iterations 2"
    assert "No place was found" in cli(line).err and np.load("b.npy").shape == (16, 16, 16)


@pytest.mark.parametrize(("order", "numpys"), [("msb", "big"), ("lsb", "little")])
def test_packed_bits_go_in_and_out(cli, order, numpys):
    packed = np.packbits(MESSAGE[:5], bitorder=numpys)  # the last byte is not full
    packed.tofile("m.bin")
    assert "--packed" in cli("encode m.bin --code 16,11 --out c.npy --sample-type uint8").err
    both = f"--code 16,11 --packed {order} --packed-out {order}"
    cli(f"encode m.bin --out c.bin {both}")
    assert Path("c.bin").read_bytes() == np.packbits(SENT[:5], bitorder=numpys).tobytes()
    cli(f"decode c.bin --out d.bin {both} --decoder ibdd --iterations 1")
    assert Path("d.bin").read_bytes() == packed.tobytes()


def as_sigmf(name, symbols):
    np.round(symbols.astype("c8").view("f4") * 20).astype("<i2").tofile("a.sigmf-data")
    top = {"core:datatype": "ci16_le", "core:version": "1.2.0"}
    meta = {"global": top, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path(name).write_text(json.dumps(meta))


@pytest.mark.parametrize(
    ("modulation", "esn0_db", "degrees", "name", "write"),
    [
        ("qpsk", 7, 100, "a.cf32", lambda f, x: x.astype("c8").tofile(f)),
        ("bpsk", 4, -30, "a.npy", np.save),
        ("8psk", 12, 10, "a.mat", lambda f, x: scipy.io.savemat(f, {"rx": x.conj()})),
        ("qam16", 13, 20, "a.sigmf-meta", as_sigmf),
    ],
)
def test_symbols_of_any_scale_and_turn(cli, modulation, esn0_db, degrees, name, write):
    points, labels = constellations_of(modulation)["gray"]
    bits = np.resize(SENT, (-(-SENT.size // labels.shape[1]), labels.shape[1]))
    sent = points[(bits[:, None] == labels).all(2).argmax(1)]
    noise = np.random.default_rng(0).normal(size=(len(sent), 2)) @ [1, 1j] / 2**0.5
    write(name, 37 * np.exp(1j * np.radians(degrees)) * (sent + noise / 10 ** (esn0_db / 20)))
    assert "--modulation" in cli(f"decode {name} --out b.npy {OPTIONS}").err
    line = f"decode {name} --out b.npy {OPTIONS} --modulation {modulation} --ebn0 3 --json"
    assert cli(line).records[0]["esn0_db"] == pytest.approx(esn0_db, abs=0.5)
    # All ones is a codeword, so a quarter turn one way looks like one the other way.
    assert (np.load("b.npy") != MESSAGE).mean() in ((0, 1) if abs(degrees) > 45 else (0,))


def test_a_parity_first_matrix_and_a_generator(cli):
    generator = jaxcp.bch(15, 11).generator_matrix
    parity_first = np.c_[generator[:, 11:], generator[:, :11]]
    np.savetxt("h.txt", np.c_[np.eye(4), generator[:, 11:].T], "%d")
    np.savetxt("g.txt", generator, "%d")
    np.save("m.npy", MESSAGE[:5])
    assert "--message-at last" in cli("encode m.npy --code h.txt --out c.npy").err
    assert not cli("encode m.npy --code h.txt --out c.npy --message-at last").err
    np.testing.assert_array_equal(np.load("c.npy"), parity_first.T @ MESSAGE[:5] @ parity_first % 2)
    assert "--matrix generator" in cli("encode m.npy --code g.txt --out c.npy").err
    assert not cli("encode m.npy --code g.txt --out c.npy --matrix generator").err
    np.testing.assert_array_equal(np.load("c.npy"), generator.T @ MESSAGE[:5] @ generator % 2)


def test_workspaces_and_sparse_matrices(tmp_path):
    checks, path = CODE.row.parity_check_matrix, tmp_path / "a.mat"
    scipy.sparse.save_npz(tmp_path / "a.npz", sparse := scipy.sparse.csc_array(checks))
    np.testing.assert_array_equal(jaxcp.read_matrix(tmp_path / "a.npz"), checks)
    scipy.io.savemat(path, {"H": checks, "G": CODE.row.generator_matrix, "n": 16})
    np.testing.assert_array_equal(jaxcp.read_matrix(path), checks)
    assert jaxcp.read_matrix(path, "G").shape == (11, 16)
    save_v73(path, {"empty": np.zeros(2, "u8"), "note": np.arange(6, dtype="u4")})
    with h5py.File(path, "r+") as file:
        file["empty"].attrs["MATLAB_empty"], file["note"].attrs["MATLAB_class"] = 1, b"string"
        file["A/data"], file["A/ir"], file["A/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["A"].attrs["MATLAB_sparse"] = 5
    np.testing.assert_array_equal(jaxcp.read_matrix(path), checks)


@pytest.mark.parametrize(
    ("code", "hint"),
    [("64,56", "128,120:64,56"), ("128,126", "(128,127)"), ("staircase:1022,990", "g709.2")],
)
def test_a_code_that_does_not_exist_names_its_neighbours(cli, code, hint):
    assert hint in cli(f"simulate --code {code} --ebn0 3").err
