"""Samples as radios and instruments record them: raw, WAV and SigMF."""

import copy
import tarfile
from pathlib import Path

import numpy as np

from jaxcp.io.files import PathLike
from jaxcp.readers.containers import Index, Stored, explained

SAMPLE_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "float32", "float64")
SAMPLE_TYPES_AND_COMPLEX = (*SAMPLE_TYPES, "complex64", "complex128")
PACKING = 'For 8 bits in each byte, give packed="msb" or packed="lsb".'


def _is_float32(path: PathLike, offset: int) -> bool:
    """Whole numbers and float64, read as float32, give absurdly small values or stray zeros."""
    values = np.fromfile(Path(path), "<f4", 1 << 16, offset=offset)
    with np.errstate(invalid="ignore"):
        absurd = (values != 0) & ~(np.abs(values) > 1e-15)
    halves = len(values) > 16 and not values[::2].any() and values[1::2].any()
    return not halves and absurd.sum() <= 1 + len(values) // 50


def open_raw(path: PathLike, sample_type: str | None, skip_bytes: int, cut: bool) -> Stored:
    """Open a flat file of samples. Its last one may be `cut` short."""
    name = (sample_type or "float32").strip().lower()
    if name.removesuffix("be") not in SAMPLE_TYPES_AND_COMPLEX:
        raise ValueError(
            f"Unknown sample type {name!r}. Use {', '.join(SAMPLE_TYPES_AND_COMPLEX)}; "
            "add be for big-endian."
        )
    dtype = np.dtype(name.removesuffix("be")).newbyteorder(">" if name.endswith("be") else "<")
    length = max(Path(path).stat().st_size - skip_bytes, 0)
    if length % dtype.itemsize and not cut:
        raise ValueError(
            f"{path} has {length} bytes, so it is cut short or is not {name}. Give its "
            "sample_type=, skip a header with skip_bytes=, or drop the tail with "
            f"drop_partial=True. {PACKING}"
        )
    if length and sample_type is None and not _is_float32(path, skip_bytes):
        raise ValueError(
            f"{path} does not look like float32. Give its sample_type=, one of "
            f"{', '.join(SAMPLE_TYPES)}. {PACKING}"
        )

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(length // dtype.itemsize)
        offset = skip_bytes + start * dtype.itemsize
        return np.fromfile(Path(path), dtype, stop - start, offset=offset)

    return Stored((length // dtype.itemsize,), dtype, read)


def open_wav(path: PathLike) -> Stored:
    """Open `[samples, channels]`, on a full scale of ±1."""
    import soundfile

    Path(path).stat()
    with explained(path, "wav"):
        header = soundfile.info(path)

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(header.frames)
        samples, _ = soundfile.read(path, start=start, stop=stop, always_2d=True)
        return samples[(slice(None), *index[1:])]

    return Stored((header.frames, header.channels), np.dtype(float), read)


def open_sigmf(path: PathLike) -> Stored:
    """Open `[samples, channels]`, without the header of any capture."""
    import sigmf

    Path(path).stat()
    try:
        recording = sigmf.fromfile(str(path))
        channels, dtype = recording.num_channels, recording.read_samples(0, 1).dtype
    except Exception as error:  # its own errors, JSON's, NumPy's and the system's
        raise ValueError(
            f"{path} is not a whole SigMF recording ({str(error)[:160]}). Keep its .sigmf-meta "
            "and .sigmf-data files together, as they were written."
        ) from None
    # The library reads from one offset, which allows for no header or for the first alone.
    captures = recording.get_captures() or [{}]
    headers = np.cumsum([capture.get("core:header_bytes", 0) for capture in captures])
    skipped = recording.data_offset
    if Path(path).suffix.lower() == ".sigmf":
        with tarfile.open(path) as archive:
            skipped -= max(x.offset_data for x in archive if x.offset_data <= skipped)
    offsets = recording.data_offset + headers - skipped
    count = recording.sample_count
    if recording.data_size_bytes is not None:  # of an archive, in which the headers count
        count = int(recording.data_size_bytes + skipped - headers[-1])
        count //= recording.get_sample_size() * channels
    edges = np.array([0, *(capture["core:sample_start"] for capture in captures[1:]), count])

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(count)
        within, parts = edges.clip(start, stop), [np.zeros((0, channels), dtype)]
        for capture in np.flatnonzero(np.diff(within)):
            own = copy.copy(recording)
            own.data_offset = int(offsets[capture])
            first, end = within[capture : capture + 2].tolist()
            parts.append(own.read_samples(first, end - first).reshape(-1, channels))
        return np.concatenate(parts)[(slice(None), *index[1:])]

    return Stored((count, channels), dtype, read)
