"""A recording as complex symbols."""

import math

import numpy as np

from jaxcp.readers.arrays import Values, along_last, with_sign
from jaxcp.readers.containers import in_c_order
from jaxcp.readers.recordings import Recording


def symbols_of(
    recording: Recording, polarisations: int, real: bool, twos_complement: int | None = None
) -> Values:
    """Read complex `[symbols, polarisations]` in the order of time.

    Real values are I and Q in turn, unless the modulation is `real`. Polarisations lie along the
    short axis of an array, or take turns in a flat one.
    """
    name, stored, shape = recording.name, recording.stored, recording.stored.shape
    if recording.hard:
        raise ValueError("Symbols are no bits. Leave out hard=True and packed=.")
    has_channels = recording.format in ("wav", "sigmf")
    stereo = recording.format == "wav" and shape[1] == 2
    paired = stored.dtype.kind != "c" and (recording.paired or stereo or not real)
    each = polarisations * (1 + paired)
    if has_channels and shape[1] != each:
        kind = "complex" if stored.dtype.kind == "c" else "real"
        remedy = (
            "Choose one with column=" if shape[1] > each else "Check the modulation or the link"
        )
        raise ValueError(
            f"{name} has {shape[1]} {kind} channel(s), but these symbols need {each}. {remedy}."
        )
    if not math.prod(shape) >= each:
        raise ValueError(f"{name} holds no symbol.")
    # MATLAB's users keep channels in rows, or one frame in each column.
    long_axes = sum(size > 1 for size in shape)
    in_rows = len(shape) == 2 == long_axes and each > 1 and shape[0] == each != shape[1]
    in_columns = long_axes > 1 and recording.frame_axis == "last"
    if polarisations > 1 and long_axes > 1 and not in_rows and shape[-1] != each:
        raise ValueError(
            f"{name} has shape {list(shape)}, but this link needs [symbols, {each}], with X first."
        )
    zero = 2.0 ** (8 * stored.dtype.itemsize - 1) - 0.5 if stored.dtype.kind == "u" else 0

    def take(first: int, count: int) -> np.ndarray:
        if in_rows or in_columns:
            found = along_last(stored, math.prod(shape[:-1]), first * each, count * each)
        else:
            found = in_c_order(stored, first * each, count * each)
        found = with_sign(found, twos_complement) if twos_complement else found - zero
        found = found.reshape(-1, each)
        if not np.isfinite(found).all():
            at = first + int(np.argwhere(~np.isfinite(found))[0, 0])
            raise ValueError(f"{name}, symbol {at} (from 0) is not finite. Use 0 for no value.")
        return (found[:, ::2] + 1j * found[:, 1::2] if paired else found).astype(np.complex128)

    return Values(math.prod(shape) // each, take)
