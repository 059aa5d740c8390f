"""Writing arrays in the formats that `open_recording` reads."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxcp.io import kinds
from jaxcp.io.files import PathLike, atomic_write
from jaxcp.readers.arrays import Shape
from jaxcp.readers.recordings import WRITTEN, bit_order

Write = Callable[[np.ndarray], None]


def _format_of(path: PathLike) -> str:
    if Path(path).suffix.lower() not in WRITTEN:
        raise ValueError(f"Cannot tell the format of {path}. Use one of {', '.join(WRITTEN)}.")
    return WRITTEN[Path(path).suffix.lower()]


def require_output(path: PathLike, *, symbols: bool = False, packed: str | None = None) -> None:
    """Report now if such values cannot be written under this name."""
    kind, suffix = _format_of(path), Path(path).suffix.lower()
    if symbols and (kind in ("csv", "txt") or packed):
        raise ValueError(f"Cannot write complex symbols to {path}. Use .cf32, .npy, .npz or .mat.")
    if suffix == ".cf32" and not symbols:
        raise ValueError(f"{path} would hold complex symbols. Name it .f32, or give a link=.")
    if packed and bit_order(packed, "packed_out") and kind != "raw":
        raise ValueError(f"Packed bits are written as a raw file. End {path} in .bin.")


@contextmanager
def packed_writer(path: PathLike, shape: Shape, order: str) -> Iterator[Write]:
    """A function that takes bits piece by piece. The last byte is filled up with zeros."""
    bitorder = bit_order(order, "packed_out")
    left_over = np.zeros(0, np.uint8)
    with atomic_write(path, kinds.packed(math.ceil(math.prod(shape) / 8))) as file:

        def write(piece: np.ndarray) -> None:
            nonlocal left_over
            bits = np.concatenate([left_over, np.asarray(piece, np.uint8).ravel()])
            whole = len(bits) - len(bits) % 8
            file.write(np.packbits(bits[:whole], bitorder=bitorder).tobytes())
            left_over = bits[whole:]

        yield write
        file.write(np.packbits(left_over, bitorder=bitorder).tobytes())


@contextmanager
def frame_writer(path: PathLike, shape: Shape, dtype: type, name: str) -> Iterator[Write]:
    """A function that takes an array of `shape` piece by piece. The file appears once whole."""
    kind, kept = _format_of(path), []
    raw_type = "<c8" if np.dtype(dtype).kind == "c" else "<f4"
    with atomic_write(path, kinds.OF_VARIABLE[name]) as file:

        def write(piece: np.ndarray) -> None:
            piece = np.asarray(piece, dtype)
            if kind in ("npy", "raw"):
                file.write(piece.astype(raw_type if kind == "raw" else dtype).tobytes())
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
