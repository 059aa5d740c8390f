"""Opening a recording: its numbers as they are stored, before anything is known of the code."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxcp.io.files import PathLike
from jaxcp.readers.containers import CONTAINERS, Index, Stored, in_c_order, in_memory, open_array
from jaxcp.readers.signals import open_raw, open_sigmf, open_wav
from jaxcp.readers.texts import read_values

WRITTEN = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".csv": "csv", ".txt": "txt", ".tsv": "txt"}
WRITTEN |= dict.fromkeys((".f32", ".bin", ".raw", ".cf32"), "raw")
# The endings of raw files of I and Q, which name the type of their samples.
_IQ_TYPES = {".cf32": "complex64", ".cfile": "complex64", ".fc32": "complex64"}
_IQ_TYPES |= {".cs16": "int16", ".sc16": "int16", ".cs8": "int8", ".cu8": "uint8"}
SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_READ = WRITTEN | dict.fromkeys(_IQ_TYPES, "raw") | dict.fromkeys(SIGMF, "sigmf")
_READ |= {".wav": "wav", ".hex": "hex", ".mem": "hex"}
_BIT_ORDERS: dict[str, Literal["big", "little"]] = {"msb": "big", "lsb": "little"}
_LEAST_TIMES, _MOST_TIMES = 16, 4096  # rows by which a column of times is told


@dataclass(frozen=True, repr=False)
class Recording:
    """Numbers in a file or in an array, to be read in pieces. Make one with `open_recording`."""

    name: str
    stored: Stored
    format: str
    frame_axis: str | None
    drop_partial: bool
    hard: bool  # whether its values must be bits
    packed: bool  # whether its last byte may have been filled up
    paired: bool  # whether its format says that real values are I and Q in turn
    symbols: bool  # whether nothing that the user said allows for soft values

    def __repr__(self) -> str:
        return f"Recording({self.name}: {self.stored.dtype.name}{list(self.stored.shape)})"


def bit_order(name: str, argument: str) -> Literal["big", "little"]:
    """Give NumPy's name for the order of the bits in a byte."""
    if name.strip().lower() not in _BIT_ORDERS:
        raise ValueError(
            f"Give {argument}= as msb, with the first bit highest, or lsb; not {name!r}."
        )
    return _BIT_ORDERS[name.strip().lower()]


def _ending(path: PathLike, given: str | None) -> str | None:
    name = f".{given.lstrip('.')}" if given else Path(path).name
    return next((ending for ending in _READ if name.lower().endswith(ending)), None)


def _unpacked(name: str, stored: Stored, order: str) -> Stored:
    bitorder, size = bit_order(order, "packed"), 8 * math.prod(stored.shape)

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(size)
        values = in_c_order(stored, start // 8, -(-stop // 8) - start // 8)
        if values.dtype != np.int8 and not np.array_equal(values, values.clip(0, 255).round()):
            raise ValueError(f"Packed bits are bytes, 0 to 255, but {name} holds other values.")
        bits = np.unpackbits(values.astype(np.uint8), bitorder=bitorder)
        return bits[start % 8 :][: stop - start]

    return Stored((size,), np.dtype(np.uint8), read)


def _columns(stored: Stored, kept: list[int]) -> Stored:
    def read(index: Index) -> np.ndarray:
        return stored.read(index[:1])[:, kept][(slice(None), *index[1:])]

    return Stored((stored.shape[0], len(kept)), stored.dtype, read)


def _without_times(name: str, stored: Stored) -> Stored:
    """A first column that only rises holds times or row numbers, as an oscilloscope saves them."""
    if len(stored.shape) != 2 or stored.shape[0] < _LEAST_TIMES or stored.shape[1] < 2:
        return stored
    steps = np.diff(stored.read((slice(0, _MOST_TIMES), slice(0, 1))).real.astype(float), axis=0)
    if not (steps >= 0).all() or (steps > 0).sum() < _LEAST_TIMES - 1:
        return stored
    warnings.warn(f"{name}: left out the first column, which holds times (column=).", stacklevel=3)
    return _columns(stored, list(range(1, stored.shape[1])))


def open_recording(
    source: PathLike | Any,
    *,
    format: str | None = None,
    variable: str | None = None,
    column: int | None = None,
    frame_axis: str | None = None,
    sample_type: str | None = None,
    skip_bytes: int = 0,
    drop_partial: bool = False,
    hard: bool = False,
    packed: str | None = None,
) -> Recording:
    """Open a file or an array of soft values, hard bits or symbols, for `calibrate_recording`.

    >>> jaxcp.open_recording(jnp.ones((4, 16, 16)))
    Recording(The array: float32[4, 16, 16])

    Args:
        source: A path, or an array.
        format: The ending that the file should have had, such as `npy`, `cs16` or `hex`.
        variable: The array to read from a `.npz` or `.mat` file.
        column: The one column of a table, or the one channel, to read. The first is 0.
        frame_axis: `first` or `last`, where the shape allows both.
        sample_type: Of a raw file, such as `int8` or `int16be`. The default is float32.
        skip_bytes: The header of a raw file.
        drop_partial: Whether the recording may hold parts of frames.
        hard: Whether the values are bits, 0 and 1.
        packed: `msb` or `lsb`, if each byte holds 8 bits with the first in that place.
    """
    if frame_axis not in (None, "first", "last"):
        raise ValueError(f"Give frame_axis= as first or last, not {frame_axis!r}.")
    if isinstance(source, str | os.PathLike):
        name, ending = str(source), _ending(source, format)
        kind = _READ.get(ending or "")
    else:
        name, ending, kind = "The array", None, "array"
    as_bytes = bool(sample_type or skip_bytes)
    paired = ending in _IQ_TYPES or (as_bytes and kind == "sigmf")
    if kind in (None, "wav", "sigmf") and (as_bytes or packed):
        kind = "raw"
    if kind is None:
        raise ValueError(
            f"Cannot tell the format of {name}. Give its format= or its sample_type=, or end its "
            f"name in one of {', '.join(_READ)}."
        )
    if as_bytes and kind != "raw":
        raise ValueError(f"{name} is {kind}, not raw. Leave out sample_type= and skip_bytes=.")

    if kind == "array":
        stored = in_memory(np.asarray(source))
    elif kind in CONTAINERS:
        stored = open_array(source, kind, variable)
    elif kind == "raw":
        sample_type = "uint8" if packed else sample_type or _IQ_TYPES.get(ending or "")
        stored = open_raw(source, sample_type, skip_bytes, drop_partial)
    elif kind in ("wav", "sigmf"):
        stored = open_wav(source) if kind == "wav" else open_sigmf(source)
    else:
        stored = in_memory(read_values(source, bits=hard and not packed, hexadecimal=kind == "hex"))

    if column is None:
        stored = _without_times(name, stored)
    elif len(stored.shape) == 2 and 0 <= column < stored.shape[1]:
        stored = _columns(stored, [column])
    else:
        raise ValueError(f"{name} has shape {list(stored.shape)}, and no column {column} (from 0).")
    if packed:
        stored = _unpacked(name, stored, packed)
    bits = hard or bool(packed)
    symbols = stored.dtype.kind == "c" or (paired and not as_bytes)
    flags = drop_partial, bits, bool(packed), paired, symbols
    return Recording(name, stored, kind, frame_axis, *flags)
