"""Random frames, matrices and curves, in random layouts and spellings."""

import contextlib
import json
import random
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxcp
from jaxcp.readers.arrays import values_by_axis

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def save_text(path, text, pick):
    ending = pick(["\n", "\r\n", "\r"])
    Path(path).write_bytes(
        text.replace("\n", ending).encode(pick(["utf-8", "utf-8-sig", "utf-16"]))
    )


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.asarray(array).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def write_frames(folder, frames, pick):
    """Returns the file, and what a user would say of it."""
    count, rows, columns = frames.shape
    axis, array = pick(
        [
            ("first", frames),
            ("first", frames.reshape(count, -1)),
            ("first", frames.reshape(-1, columns)),
            ("first", frames.ravel()),
            ("last", np.moveaxis(frames, 0, -1)),
            ("last", frames.reshape(count, -1).T),
            ("last", frames.swapaxes(0, 1).reshape(rows, -1)),
        ]
    )
    kind = pick(["npy", "npz", "mat", "v73", "bin", "csv", "csv"][: 7 if array.ndim < 3 else 4])
    path, said = folder / f"a.{kind.replace('v73', 'mat')}", {"frame_axis": axis}
    if kind == "npy":
        np.save(path, pick([np.ascontiguousarray, np.asfortranarray])(array))
    elif kind == "npz":
        np.savez(path, snr=3, x=array, note="text")
    elif kind == "mat":
        scipy.io.savemat(path, pick([{"x": array}, {"run": {"snr": 3, "x": array}}]))
    elif kind == "v73":
        save_v73(path, {"snr": [[3.0]], pick(["x", "run/x"]): np.atleast_2d(array)})
    elif kind == "bin":
        name, dtype = pick(
            [("int8", "i1"), ("int16", "<i2"), ("int16be", ">i2"), ("float64", "<f8")]
        )
        path.write_bytes(b"head!" + frames.astype(dtype).tobytes() + b"\x01" * pick([0, 3]))
        said = {"sample_type": name, "skip_bytes": 5, "drop_partial": True}
    else:
        sep, number = pick([(",", "{:.1f}"), (";", "{:.2e}"), ("\t", "{:g}"), (" ", "{:+5.1f}")])
        lines = [sep.join(number.format(x) for x in row) for row in array.reshape(len(array), -1)]
        if sep == ";":
            lines = [line.replace(".", ",") for line in lines]
        lines = [line.replace("\t", pick(["\t", " "])) for line in lines]
        save_text(path, pick(["", "Run 7 of 9\n\n", "# 1 2\n"]) + "\n".join(lines), pick)
    return path, said


@pytest.mark.parametrize("seed", range(6))
def test_frames(tmp_path, seed):
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    for _ in range(40):
        shape = pick([(4, 4), (4, 6), (6, 3)])
        frames = rng.integers(-9, 10, (pick([1, 2, 3, 4, 6, 16, 24]), *shape)).astype(float)
        path, said = write_frames(tmp_path, frames, pick)
        (source,) = values_by_axis(jaxcp.open_recording(path, **said), shape).values()
        flat, middle = frames.ravel(), frames.size // 2
        np.testing.assert_array_equal(source.read(0, flat.size), flat)
        np.testing.assert_array_equal(source.read(middle, 5), flat[middle:][:5])
        # Without the axis, the right reading is one of those that the command then chooses from.
        readings = values_by_axis(jaxcp.open_recording(path, **said | {"frame_axis": None}), shape)
        assert any(np.array_equal(each.read(0, flat.size), flat) for each in readings.values())


def alist(matrix, pick):
    lists = [[np.flatnonzero(line) + 1 for line in view] for view in (matrix.T, matrix)]
    most, padded = [max(map(len, each)) for each in lists], pick([True, False])
    lines = [matrix.shape[::-1], most, *([len(x) for x in each] for each in lists)]
    lines += [
        [*x, *[0] * padded * (m - len(x))]
        for each, m in zip(lists, most, strict=True)
        for x in each
    ]
    return "\n".join(pick([" ", "\t"]).join(map(str, line)) for line in lines)


def matlab_display(matrix):
    blocks = [
        f"  Columns {at + 1} through {min(at + 13, matrix.shape[1])}\n\n"
        + "\n".join("".join(f"{x:6d}" for x in row) for row in matrix[:, at : at + 13])
        for at in range(0, matrix.shape[1], 13)
    ]
    return "H =\n\n" + "\n\n".join(blocks)


def matrix_spellings(matrix, pick):
    def rows(sep):
        return [sep.join(map(str, row)) for row in matrix]

    return [
        "\n".join(rows(pick([" ", "\t", ",", ";", ", ", ""]))),
        "\n".join(row.replace(" ", pick([" ", "\t", "  "])) for row in rows(" ")),
        "Parity checks of the (7,4) code\n" + "\n".join(rows(" ")),
        "H = " + "\n    ".join(rows(" ")),
        "H = [" + pick(["; ", ";", "; ...\n", ";\n", "\n"]).join(rows(pick(" ,"))) + "];",
        "H = ["
        + "; ".join(" ".join(map(str, column)) for column in matrix.T)
        + "]';  % by columns",
        matlab_display(matrix),
        str(matrix),
        str(matrix.astype(float)),
        "H = np." + repr(matrix.astype(pick([np.uint8, int, bool]))),
        json.dumps(matrix.tolist(), indent=pick([None, 1])),
        f"int H[{len(matrix)}][{matrix.shape[1]}] = "
        + str(matrix.tolist()).translate({91: 123, 93: 125}),
        pd.DataFrame(matrix).to_csv(index=pick([True, False])),
        "\n".join(" ".join(f"{x:.18e}" for x in row) for row in matrix),
        alist(matrix, pick),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_matrices(tmp_path, seed):
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    for _ in range(4):
        matrix = rng.integers(0, 2, (pick([2, 3, 8]), pick([5, 7, 45])))
        for text in matrix_spellings(matrix, pick):
            save_text(path := tmp_path / "h.txt", text, pick)
            np.testing.assert_array_equal(jaxcp.read_matrix(path), matrix, text)


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_matrix_never_loses_a_row(tmp_path, seed):
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    matrix = rng.integers(0, 2, (3, 7))
    for text in matrix_spellings(matrix, pick)[:13] * 8:
        digits = [i for i, x in enumerate(text) if x in "01" and not text[i - 1].isalnum()]
        at = pick(digits or [0])
        (path := tmp_path / "h.txt").write_text(
            text[:at] + pick(["O", "?", "n/a", "2"]) + text[at + 1 :]
        )
        with contextlib.suppress(ValueError):
            np.testing.assert_array_equal(jaxcp.read_matrix(path), matrix, path.read_text())


def test_aff3cts_quasi_cyclic_form(tmp_path):
    (path := tmp_path / "h.qc").write_text("3 1 3\n\n0 -1 1\n")
    expected = [
        [1, 0, 0, 0, 0, 0, 0, 1, 0],
        [0, 1, 0, 0, 0, 0, 0, 0, 1],
        [0, 0, 1, 0, 0, 0, 1, 0, 0],
    ]
    np.testing.assert_array_equal(jaxcp.read_matrix(path), expected)


@pytest.mark.parametrize("seed", range(6))
def test_curves(tmp_path, seed):
    chooser, rng = random.Random(seed), np.random.default_rng(seed)
    pick = chooser.choice
    for _ in range(30):
        labels, points = pick([["a"], ["soft", "hard"]]), [-0.5, 1.25, 2.0]
        rates = {
            m: {x: (10 ** -rng.uniform(0, 9, 3)).round(11) for x in labels} for m in ("ber", "fer")
        }
        columns = {
            pick(["Eb/N0 (dB)", "EbN0", "ebno_db", "Eb/No [dB]", "EbN0dB"]): points * len(labels),
            pick(["BER", "ber", "post-FEC BER", "Bit error rate"]): np.ravel(
                [*rates["ber"].values()]
            ),
            pick(["FER", "BLER", "frame_error_rate", "WER"]): np.ravel([*rates["fer"].values()]),
            pick(["SNR", "Es/N0", "pre-FEC BER", "frames", "seconds"]): rng.uniform(
                0, 0.4, 3 * len(labels)
            ),
        }
        if len(labels) > 1:
            columns[pick(["decoder", "algo", "Label"])] = np.repeat(labels, 3)
        table = pd.DataFrame(columns)[chooser.sample(list(columns), len(columns))]
        options = pick([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}])
        text = table.to_csv(index=pick([False, False, True]), lineterminator="\n", **options)
        save_text(path := tmp_path / "c.csv", pick(["", "# ", "My results\n\n"]) + text, pick)
        for metric, expected in rates.items():
            found = jaxcp.read_curves(path, metric=metric)
            assert [curve.ebn0_db for curve in found] == [tuple(points)] * len(labels), text
            np.testing.assert_allclose(
                [x.rate for x in found], [*expected.values()], 1e-12, 0, text
            )
