"""Users' frames of bits or soft values, in NumPy, MATLAB, text and raw files."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcp.io.files import PathLike, atomic_write
from jaxcp.io.tables import read_rows
from jaxcp.readers.containers import CONTAINERS, Index, Stored, in_memory, open_array

FORMATS = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".csv": "csv", ".txt": "txt", ".tsv": "txt"}
FORMATS |= {".f32": "raw", ".bin": "raw", ".raw": "raw"}
SAMPLE_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "float32", "float64")
_PIECE = 1 << 22  # values

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """What a user says of a file. See `jaxcp decode --help`."""

    kind: str | None = None
    variable: str | None = None
    frame_axis: str | None = None
    sample_type: str | None = None
    skip_bytes: int = 0
    drop_partial: bool = False


class FrameFile(NamedTuple):
    """One reading of a file. `read(first, count)` returns `[count, *shape]` values as stored."""

    frames: int
    axis: str  # "first" or "last"
    read: Callable[[int, int], np.ndarray]

    def pieces(self) -> Iterator[np.ndarray]:
        """All frames, a few at a time."""
        size = max(1, _PIECE // self.read(0, 1).size)
        return (self.read(first, size) for first in range(0, self.frames, size))


def format_of(path: PathLike, given: str | None = None) -> str:
    """The file's format, as given or from its name."""
    name = FORMATS.get(f".{given.lower().lstrip('.')}" if given else Path(path).suffix.lower())
    if name is None:
        raise ValueError(
            f"Cannot tell the format of {path}. Use one of {', '.join(FORMATS)}; "
            "for an input, --format or --sample-type tells it too."
        )
    return name


def _is_float32(path: PathLike, offset: int) -> bool:
    """Whole numbers and float64, read as float32, give absurdly small values or stray zeros."""
    values = np.fromfile(Path(path), "<f4", 1 << 16, offset=offset)
    with np.errstate(invalid="ignore"):
        absurd = (values != 0) & ~(np.abs(values) > 1e-15)
    halves = len(values) > 16 and not values[::2].any() and values[1::2].any()
    return not halves and absurd.sum() <= 1 + len(values) // 50


def _raw(path: PathLike, layout: Layout) -> Stored:
    name = (layout.sample_type or "float32").strip().lower()
    if name.removesuffix("be") not in SAMPLE_TYPES:
        raise ValueError(
            f"Unknown sample type {name!r}. Use {', '.join(SAMPLE_TYPES)}; add be for big-endian."
        )
    dtype = np.dtype(name.removesuffix("be")).newbyteorder(">" if name.endswith("be") else "<")
    length = max(Path(path).stat().st_size - layout.skip_bytes, 0)
    if length % dtype.itemsize and not layout.drop_partial:
        raise ValueError(
            f"{path} has {length} bytes, so it is cut short or is not {name}. Give its "
            "--sample-type, skip a header with --skip-bytes, or drop the tail with --drop-partial."
        )
    if length and layout.sample_type is None and not _is_float32(path, layout.skip_bytes):
        raise ValueError(
            f"{path} does not look like float32. Give its --sample-type: {', '.join(SAMPLE_TYPES)}."
        )

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(length // dtype.itemsize)
        offset = layout.skip_bytes + start * dtype.itemsize
        return np.fromfile(Path(path), dtype, stop - start, offset=offset)

    return Stored((length // dtype.itemsize,), dtype, read)


def _wrong_value(bits: bool, values: np.ndarray) -> tuple[np.ndarray, str] | None:
    bad = (values != 0) & (values != 1) if bits else np.isnan(values)
    if not bad.any():
        return None
    at, wanted = np.argwhere(bad)[0], "a bit, 0 or 1." if bits else "an LLR. Use 0 for no value."
    return at, f"{values[tuple(at)]:g} is not {wanted}"


def _from_text(path: PathLike, shape: Shape, bits: bool) -> Stored:
    rows = []
    for line, values in read_rows(path, bits=bits):
        rows.append(np.array(values))
        if wrong := _wrong_value(bits, rows[-1]):
            raise ValueError(f"{path}, line {line}, column {wrong[0][0] + 1}: {wrong[1]}")
    table = in_memory(np.array(rows)) if len({len(row) for row in rows}) == 1 else None
    # Lines of any other length only wrap a flat stream.
    return table if table and _readers(table, shape) else in_memory(np.concatenate(rows))


def _in_order(stored: Stored, size: int, first: int, count: int) -> np.ndarray:
    """Frames that follow each other in C order."""
    axis = next((i for i, length in enumerate(stored.shape) if length > 1), 0)
    each, start, stop = math.prod(stored.shape[axis + 1 :]), first * size, (first + count) * size
    rows = stored.read((*[slice(None)] * axis, slice(start // each, -(-stop // each))))
    return rows.ravel()[start % each :][: stop - start]


def _along_last(stored: Stored, size: int, first: int, count: int) -> np.ndarray:
    """Frames along the last axis, or side by side as MATLAB writes them into a table."""
    width = size // math.prod(stored.shape[:-1])
    whole = [slice(None)] * (len(stored.shape) - 1)
    part = stored.read((*whole, slice(first * width, (first + count) * width)))
    return part.reshape(-1, count, width).swapaxes(0, 1)


def _readers(stored: Stored, shape: Shape) -> dict[str, Callable[..., np.ndarray]]:
    """Every way in which frames of `shape` can lie in the array, by the frames' axis."""
    have, size = stored.shape, math.prod(shape)
    if sum(length > 1 for length in have) <= 1 or have == shape:
        return {"first": _in_order, "last": _in_order}
    table = len(have) == 2 == len(shape)
    first = have[-len(shape) :] == shape or have[-1] == size or (table and have[1] == shape[1])
    last = have[:-1] in (shape, (size,)) or (
        table and (have[0], have[1] % shape[1]) == (shape[0], 0)
    )
    readers = {"first": _in_order} if first or (len(shape) == 1 and not last) else {}
    return readers | ({"last": _along_last} if last else {})


def open_frames(path: PathLike, shape: Shape, layout: Layout, *, bits: bool) -> list[FrameFile]:
    """Each reading of the file that `layout` allows: one, or two if the frames' axis is open.

    A `shape` of one axis is a block of a stream.
    """
    raw_only = layout.sample_type is not None or layout.skip_bytes
    known = Path(path).suffix.lower() in FORMATS
    kind = "raw" if raw_only and not (known or layout.kind) else format_of(path, layout.kind)
    if raw_only and kind != "raw":
        raise ValueError(f"--sample-type and --skip-bytes are for raw files, but {path} is {kind}.")
    if layout.frame_axis not in (None, "first", "last"):
        raise ValueError(f"--frame-axis is first or last, not {layout.frame_axis!r}.")
    if kind in CONTAINERS:
        stored = open_array(path, kind, layout.variable)
    else:
        stored = _raw(path, layout) if kind == "raw" else _from_text(path, shape, bits)
    size, unit = math.prod(shape), "frame" if len(shape) > 1 else "block"
    sides = " x ".join(map(str, shape))
    readers = {k: v for k, v in _readers(stored, shape).items() if layout.frame_axis in (None, k)}
    if not readers:
        raise ValueError(
            f"{path} has shape {list(stored.shape)}, but this code needs {unit}s of {sides} along "
            f"the {layout.frame_axis or 'first or last'} axis, or a flat stream. Check --code."
        )
    frames, rest = divmod(math.prod(stored.shape), size)
    if not frames or (rest and not layout.drop_partial):
        raise ValueError(
            f"{path} holds {frames * size + rest} values, and ends {rest} values into {unit} "
            f"{frames}: a {unit} of this code has {sides}. Check --code, drop the tail with "
            "--drop-partial" + ", or skip a header with --skip-bytes." * (kind == "raw")
        )

    def read(reader: Callable[..., np.ndarray], first: int, count: int) -> np.ndarray:
        values = reader(stored, size, first, min(count, frames - first)).reshape(-1, *shape)
        if wrong := _wrong_value(bits, values):
            (frame, *place), names = wrong[0], ("row", "column")[-len(shape) :]
            where = "".join(f", {name} {at}" for name, at in zip(names, place, strict=True))
            raise ValueError(f"{path}, {unit} {first + frame}{where} (from 0): {wrong[1]}")
        return values

    distinct = {reader: axis for axis, reader in reversed(readers.items())}
    files = [FrameFile(frames, axis, partial(read, reader)) for reader, axis in distinct.items()]
    return sorted(files, key=lambda file: file.axis)


@contextmanager
def frame_writer(
    path: PathLike, shape: Shape, dtype: type, name: str
) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that takes an array of `shape` piece by piece. The file appears once whole."""
    kind, kept = format_of(path), []
    with atomic_write(path) as file:

        def write(piece: np.ndarray) -> None:
            piece = np.asarray(piece, dtype)
            if kind in ("npy", "raw"):
                file.write(piece.astype("<f4" if kind == "raw" else dtype).tobytes())
            elif kind in ("csv", "txt"):
                rows = piece.reshape(-1, shape[-1] if len(shape) > 1 else 1)
                np.savetxt(file, rows, "%.9g", "," if kind == "csv" else "\t")
            else:
                kept.append(piece.reshape(-1, *shape[1:]))

        if kind == "npy":
            header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        yield write
        arrays: dict[str, Any] = {name: np.concatenate(kept)} if kept else {}
        if kind == "npz":
            np.savez(file, **arrays)
        elif kind == "mat":
            import scipy.io

            scipy.io.savemat(file, arrays)
