"""Users' frames of bits or soft values, in NumPy, MATLAB, text and raw files."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from jaxcp.io.files import PathLike
from jaxcp.io.tables import read_rows
from jaxcp.readers.containers import CONTAINERS, Index, Stored, in_memory, open_array

FORMATS = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".csv": "csv", ".txt": "txt", ".tsv": "txt"}
FORMATS |= {".f32": "raw", ".bin": "raw", ".raw": "raw", ".cf32": "raw"}
SAMPLE_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "float32", "float64")
COMPLEX_TYPES = ("complex64", "complex128")
SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")
_BIT_ORDERS: dict[str, Literal["big", "little"]] = {"msb": "big", "lsb": "little"}
_PIECE = 1 << 22  # values
_NEEDS_MODULATION = "holds complex symbols. Give their --modulation, such as qpsk, or their --link."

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
    packed: str | None = None


@dataclass(frozen=True)
class FrameFile:
    """One reading of a file, as frames of `shape` that follow each other from the value `start`."""

    shape: Shape
    values: int
    read_values: Callable[[int, int], np.ndarray]  # so many from the first, as they are stored
    axis: str = "first"  # along which the frames lie in the file
    start: int = 0

    @property
    def frames(self) -> int:
        """Whole ones."""
        return (self.values - self.start) // math.prod(self.shape)

    def read(self, first: int, count: int) -> np.ndarray:
        """`[count, *shape]` values, or as many frames as are left."""
        size = math.prod(self.shape)
        count = min(count, self.frames - first)
        return self.read_values(self.start + first * size, count * size).reshape(-1, *self.shape)

    def starting_at(self, start: int) -> "FrameFile":
        return replace(self, start=start)

    def pieces(self) -> Iterator[np.ndarray]:
        """All frames, a few at a time."""
        size = max(1, _PIECE // math.prod(self.shape))
        return (self.read(first, size) for first in range(0, self.frames, size))


def bit_order(name: str, option: str) -> Literal["big", "little"]:
    """NumPy's name for the order of the bits in a byte."""
    if name.strip().lower() not in _BIT_ORDERS:
        raise ValueError(f"{option} is msb, with a byte's first bit highest, or lsb; not {name!r}.")
    return _BIT_ORDERS[name.strip().lower()]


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
    if name.removesuffix("be") not in SAMPLE_TYPES + COMPLEX_TYPES:
        raise ValueError(
            f"Unknown sample type {name!r}. Use {', '.join(SAMPLE_TYPES + COMPLEX_TYPES)}; "
            "add be for big-endian."
        )
    dtype = np.dtype(name.removesuffix("be")).newbyteorder(">" if name.endswith("be") else "<")
    length = max(Path(path).stat().st_size - layout.skip_bytes, 0)
    if length % dtype.itemsize and not layout.drop_partial:
        raise ValueError(
            f"{path} has {length} bytes, so it is cut short or is not {name}. Give its "
            "--sample-type, skip a header with --skip-bytes, or drop the tail with --drop-partial. "
            "For 8 bits in each byte, give --packed msb or lsb."
        )
    if length and layout.sample_type is None and not _is_float32(path, layout.skip_bytes):
        raise ValueError(
            f"{path} does not look like float32. Give its --sample-type: "
            f"{', '.join(SAMPLE_TYPES)}; or, for 8 bits in each byte, --packed msb or lsb."
        )

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(length // dtype.itemsize)
        offset = layout.skip_bytes + start * dtype.itemsize
        return np.fromfile(Path(path), dtype, stop - start, offset=offset)

    return Stored((length // dtype.itemsize,), dtype, read)


def _unpacked(path: PathLike, stored: Stored, order: str) -> Stored:
    """A file of bytes, as its bits."""
    bitorder = bit_order(order, "--packed")

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(8 * math.prod(stored.shape))
        values = in_c_order(stored, start // 8, -(-stop // 8) - start // 8)
        if values.dtype != np.int8 and not np.array_equal(values, values.clip(0, 255).round()):
            raise ValueError(f"--packed needs bytes, 0 to 255, but {path} holds other values.")
        return np.unpackbits(values.astype(np.uint8), bitorder=bitorder)[start % 8 :][
            : stop - start
        ]

    return Stored((8 * math.prod(stored.shape),), np.dtype(np.uint8), read)


def _wrong_value(bits: bool, values: np.ndarray) -> tuple[np.ndarray, str] | None:
    bad = (values != 0) & (values != 1) if bits else np.isnan(values)
    if not bad.any():
        return None
    at, wanted = np.argwhere(bad)[0], "an LLR. Use 0 for no value."
    if bits:
        wanted = "a bit, 0 or 1. For 8 bits in each byte, give --packed msb or lsb."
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


def in_c_order(stored: Stored, start: int, count: int) -> np.ndarray:
    """So many values of the flattened array."""
    axis = next((i for i, length in enumerate(stored.shape) if length > 1), 0)
    each, stop = math.prod(stored.shape[axis + 1 :]), start + count
    rows = stored.read((*[slice(None)] * axis, slice(start // each, -(-stop // each))))
    return rows.ravel()[start % each :][:count]


def _along_first(stored: Stored, size: int, start: int, count: int) -> np.ndarray:
    """Values of frames that follow each other in C order."""
    return in_c_order(stored, start, count)


def _along_last(stored: Stored, size: int, start: int, count: int) -> np.ndarray:
    """Those of frames along the last axis, or side by side as MATLAB writes them into a table."""
    width = size // math.prod(stored.shape[:-1])
    first = start // size
    end = -(-(start + count) // size)
    whole = [slice(None)] * (len(stored.shape) - 1)
    part = stored.read((*whole, slice(first * width, end * width)))
    return part.reshape(-1, end - first, width).swapaxes(0, 1).ravel()[start % size :][:count]


def _readers(stored: Stored, shape: Shape) -> dict[str, Callable[..., np.ndarray]]:
    """Every way in which frames of `shape` can lie in the array, by the frames' axis."""
    have, size = stored.shape, math.prod(shape)
    if sum(length > 1 for length in have) <= 1 or have == shape:
        return {"first": _along_first, "last": _along_first}
    table, stream = len(have) == 2 == len(shape), len(shape) == 1
    first = have[-len(shape) :] == shape or have[-1] == size or (table and have[1] == shape[1])
    last = have[:-1] in (shape, (size,)) or (
        table and (have[0], have[1] % shape[1]) == (shape[0], 0)
    )
    if stream:  # a block may be a matrix of its own, on each page
        last |= math.prod(have[:-1]) == size
        first |= not last or math.prod(have[1:]) == size
    return ({"first": _along_first} if first else {}) | ({"last": _along_last} if last else {})


def open_stored(path: PathLike, layout: Layout, shape: Shape, *, bits: bool) -> Stored:
    """The file's array. `shape` and `bits` help to read a text."""
    if layout.packed and Path(path).suffix.lower() not in FORMATS and not layout.kind:
        layout = replace(layout, kind="raw")
    raw_only = layout.sample_type is not None or layout.skip_bytes
    known = Path(path).suffix.lower() in FORMATS
    kind = "raw" if raw_only and not (known or layout.kind) else format_of(path, layout.kind)
    if raw_only and kind != "raw":
        raise ValueError(f"--sample-type and --skip-bytes are for raw files, but {path} is {kind}.")
    if kind in CONTAINERS:
        stored = open_array(path, kind, layout.variable)
    elif kind == "raw":
        stored = _raw(path, replace(layout, sample_type="uint8") if layout.packed else layout)
    else:
        stored = _from_text(path, shape, bits and not layout.packed)
    return _unpacked(path, stored, layout.packed) if layout.packed else stored


def require_whole_frames(path: PathLike, values: int, shape: Shape, layout: Layout) -> None:
    """Explain why so many values are no whole number of frames, unless the user allows that."""
    unit = "frame" if len(shape) > 1 else "block"
    (frames, rest) = divmod(values, math.prod(shape))
    filling = 7 if layout.packed else 0  # of the last byte
    if not frames or (rest > filling and not layout.drop_partial):
        raise ValueError(
            f"{path} holds {values} values, and ends {rest} values into {unit} {frames}: a {unit} "
            f"of this code has {' x '.join(map(str, shape))}. Check --code. If the file is cut at "
            f"either end, give --drop-partial; decode then looks for the first whole {unit}. "
            "A raw file may also need --skip-bytes for a header, or --packed for 8 bits in a byte."
        )


def open_frames(path: PathLike, shape: Shape, layout: Layout, *, bits: bool) -> list[FrameFile]:
    """Each reading of the file that `layout` allows: one, or two if the frames' axis is open.

    A `shape` of one axis is a block of a stream.
    """
    if layout.frame_axis not in (None, "first", "last"):
        raise ValueError(f"--frame-axis is first or last, not {layout.frame_axis!r}.")
    if Path(path).suffix.lower() in (".cf32", *SIGMF):
        if layout.sample_type is None and layout.kind is None:
            raise ValueError(f"{path} {_NEEDS_MODULATION}")
        warnings.warn(f"Read {path} as real values, but it {_NEEDS_MODULATION}", stacklevel=2)
    stored = open_stored(path, layout, shape, bits=bits)
    if stored.dtype.kind == "c":
        raise ValueError(f"{path} {_NEEDS_MODULATION}")
    size = math.prod(shape)
    unit = "frame" if len(shape) > 1 else "block"
    readers = {k: v for k, v in _readers(stored, shape).items() if layout.frame_axis in (None, k)}
    if not readers:
        raise ValueError(
            f"{path} has shape {list(stored.shape)}, but this code needs {unit}s of "
            f"{' x '.join(map(str, shape))} along the {layout.frame_axis or 'first or last'} axis, "
            "or a flat stream. Check --code."
        )
    require_whole_frames(path, math.prod(stored.shape), shape, layout)

    def read(reader: Callable[..., np.ndarray], start: int, count: int) -> np.ndarray:
        values = reader(stored, size, start, count)
        if wrong := _wrong_value(bits, values):
            frame, within = divmod(start + int(wrong[0][0]), size)
            place = zip(
                ("row", "column")[-len(shape) :], np.unravel_index(within, shape), strict=True
            )
            where = "".join(f", {name} {at}" for name, at in place)
            raise ValueError(f"{path}, {unit} {frame}{where} (from 0): {wrong[1]}")
        return values

    distinct = {reader: axis for axis, reader in reversed(readers.items())}
    files = [
        FrameFile(shape, math.prod(stored.shape), partial(read, reader), axis)
        for reader, axis in distinct.items()
    ]
    return sorted(files, key=lambda file: file.axis)
