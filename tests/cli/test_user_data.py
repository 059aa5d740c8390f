from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.small import CODE, OPTIONS

MESSAGE = np.random.default_rng(0).integers(0, 2, (5, 11, 11), np.uint8)

# How NumPy and SciPy write and read each format.
FORMATS = {
    "npy": (np.save, np.load),
    "npz": (lambda f, x: np.savez(f, data=x, snr=3), lambda f: np.load(f)["bits"]),
    "mat": (lambda f, x: scipy.io.savemat(f, {"x": x}), lambda f: scipy.io.loadmat(f)["bits"]),
    "csv": (
        lambda f, x: np.savetxt(f, x.reshape(5, -1), delimiter=","),
        lambda f: np.loadtxt(f, delimiter=","),
    ),
    "txt": (lambda f, x: np.savetxt(f, x.ravel()), np.loadtxt),
    "f32": (lambda f, x: x.astype("<f4").tofile(f), lambda f: np.fromfile(f, "<f4")),
}


def noisy(bits):
    return (1 - 2.0 * bits) * 6 + np.random.default_rng(1).normal(size=bits.shape) * np.sqrt(12)


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_message_comes_back(cli, suffix):
    write, read = FORMATS[suffix]
    write(f"message.{suffix}", MESSAGE)
    assert cli(f"encode message.{suffix} --out sent.{suffix} --code 16,11").status == 0
    write(f"llr.{suffix}", noisy(read(f"sent.{suffix}").reshape(5, 16, 16)))
    fitted = "" if suffix == "npy" else "--decoder pyndiah"
    (record,) = cli(f"decode llr.{suffix} --out back.{suffix} {OPTIONS} {fitted} --json").records
    assert record["valid_frames"] == 5
    np.testing.assert_array_equal(read(f"back.{suffix}").reshape(5, 11, 11), MESSAGE)


def test_matlabs_sign_and_layout_with_soft_output(cli):
    sent = np.asarray(CODE.encode(MESSAGE))
    llr = -noisy(sent)
    llr[3] = np.random.default_rng(2).normal(size=(16, 16))
    scipy.io.savemat("in.mat", {"llr": np.moveaxis(llr, 0, -1)})
    outputs = "--out bits.npy --soft-out soft.npy --valid-out valid.txt --json"
    (record,) = cli(
        f"decode in.mat {OPTIONS} --decoder pyndiah --positive-means 1 {outputs}"
    ).records
    assert record["invalid_frames"] == [3] and np.loadtxt("valid.txt").tolist() == [1, 1, 1, 0, 1]
    np.testing.assert_array_equal(np.load("bits.npy")[:3], MESSAGE[:3])
    np.testing.assert_array_equal(np.load("soft.npy")[:3] > 0, sent[:3])


@pytest.mark.parametrize(
    ("name", "write", "hint"),
    [
        ("a.npy", lambda f: np.save(f, np.ones(300)), "ends 44 values into frame 1"),
        (
            "a.npy",
            lambda f: np.save(f, np.r_[np.ones(273), [np.nan] * 239]),
            "frame 1, row 1, column 1",
        ),
        ("a.npy", lambda f: np.save(f, np.array([{}] * 256)), "never loaded"),
        ("a.npz", lambda f: np.savez(f, x=np.array([{}] * 256)), "never loaded"),
        ("a.npy", lambda f: np.save(f, np.ones((2, 32, 32))), "Check --code"),
        ("a.npz", lambda f: np.savez(f, x=np.ones(256), y=np.ones(256)), "--variable"),
        ("a.mat", lambda f: Path(f).write_text("hello"), "not a whole .mat file"),
        ("a.bin", lambda f: Path(f).write_bytes(bytes(1023)), "cut short"),
        ("a.csv", lambda f: Path(f).write_text("1,2,3\n4,five,6\n"), "line 2, column 2"),
        ("a.xlsx", lambda f: Path(f).touch(), "Cannot tell the format"),
        ("a.npy", lambda f: None, "No such file"),
    ],
)
def test_a_bad_file_is_explained_and_the_output_is_kept(cli, name, write, hint):
    write(name)
    np.save("out.npy", MESSAGE)
    outcome = cli(f"decode {name} --out out.npy {OPTIONS}")
    assert outcome.status == 2 and hint in outcome.err
    np.testing.assert_array_equal(np.load("out.npy"), MESSAGE)
