"""Recordings of symbols: complex arrays, interleaved I and Q, and SigMF."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcp.io.files import PathLike
from jaxcp.readers.arrays import SIGMF, Layout, in_c_order, open_stored
from jaxcp.readers.containers import Index, Stored


class Recording(NamedTuple):
    """`read(first, count)` gives complex `[count, polarisations]`, or as many as are left."""

    symbols: int
    read: Callable[[int, int], np.ndarray]

    @staticmethod
    def of(array: np.ndarray) -> "Recording":
        """Of `[symbols, polarisations]` in memory."""
        return Recording(len(array), lambda first, count: array[first : first + count])


def _of_sigmf(path: PathLike) -> Stored:
    import sigmf

    Path(path).stat()
    try:
        recording = sigmf.fromfile(str(path))
        count, channels = recording.sample_count, recording.num_channels
        dtype = recording.read_samples(0, 1).dtype
    except Exception as error:  # its own errors, JSON's, NumPy's and the system's
        raise ValueError(
            f"{path} is not a whole SigMF recording ({str(error)[:160]}). Keep its .sigmf-meta "
            "and .sigmf-data files together, as they were written."
        ) from None

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(count)
        samples = recording.read_samples(start, stop - start).reshape(-1, channels)
        return samples[(slice(None), *index[1:])]

    return Stored((count, channels), dtype, read)


def _stored(path: PathLike, layout: Layout) -> tuple[Stored, bool]:
    """The file's array, and whether its name says that real values are I and Q in turn."""
    suffix = Path(path).suffix.lower()
    if suffix in SIGMF and layout.sample_type is None:
        return _of_sigmf(path), False
    if suffix == ".cf32" and layout.sample_type is None:
        layout = replace(layout, sample_type="complex64")
    return open_stored(path, layout, (1,), bits=False), suffix in (".cf32", *SIGMF)


def open_symbols(path: PathLike, layout: Layout, polarisations: int, real: bool) -> Recording:
    """The symbols in the order of time.

    Real values are I and Q in turn, unless the modulation is `real`. Polarisations lie along the
    short axis of an array, or take turns in a flat one.
    """
    if layout.packed:
        raise ValueError("--packed is for bits, not for symbols. Leave it out.")
    stored, named_complex = _stored(path, layout)
    paired = stored.dtype.kind != "c" and (named_complex or not real)
    each, shape = polarisations * (1 + paired), stored.shape
    if not math.prod(shape) >= each:
        raise ValueError(f"{path} holds no symbol.")
    # MATLAB's users keep channels in rows, or one frame in each column.
    long_axes = sum(size > 1 for size in shape)
    in_rows = len(shape) == 2 == long_axes and each > 1 and shape[0] == each != shape[1]
    in_columns = long_axes > 1 and layout.frame_axis == "last" and not in_rows
    if polarisations > 1 and long_axes > 1 and not in_rows and shape[-1] != each:
        raise ValueError(
            f"{path} has shape {list(shape)}, but this link needs [symbols, {each}], with X first."
        )
    zero = 2.0 ** (8 * stored.dtype.itemsize - 1) - 0.5 if stored.dtype.kind == "u" else 0
    symbols = math.prod(shape) // each

    def values(first: int, count: int) -> np.ndarray:
        if in_rows:
            return stored.read((slice(None), slice(first, first + count))).T
        if not in_columns:
            return in_c_order(stored, first * each, count * each)
        size = math.prod(shape[:-1])
        start, stop = first * each, (first + count) * each
        part = stored.read(
            (*[slice(None)] * (len(shape) - 1), slice(start // size, -(-stop // size)))
        )
        return np.moveaxis(part, -1, 0).ravel()[start % size :][: stop - start]

    def read(first: int, count: int) -> np.ndarray:
        found = values(first, min(count, symbols - first)).reshape(-1, each) - zero
        if not np.isfinite(found).all():
            at = first + int(np.argwhere(~np.isfinite(found))[0, 0])
            raise ValueError(f"{path}, symbol {at} (from 0) is not finite. Use 0 for no value.")
        return (found[:, ::2] + 1j * found[:, 1::2] if paired else found).astype(np.complex128)

    return Recording(symbols, read)
