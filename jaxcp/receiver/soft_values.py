"""From what a receiver recorded to true LLRs: the zero, and the scale."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxcp.llrs import LEAST_MARK, LLR_LIMIT, least_known_size
from jaxcp.readers.arrays import FrameFile

SAMPLE_VALUES = 1 << 20
_TYPICAL_LLR = 4.0
_FRAMES_TO_INSPECT = 64
_CLEANEST = 30.0  # the largest mean |LLR| that an estimate gives; no error is left there


class Levels(NamedTuple):
    """`llr = (value - offset) * scale`."""

    offset: float
    scale: float

    def llr(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((values.astype(np.float64) - self.offset) * self.scale).astype(np.float32)


def sample_of(source: FrameFile) -> np.ndarray:
    """Frames from all over the file."""
    count = 1 + SAMPLE_VALUES // source.read(0, 1).size
    if source.frames <= count:
        return source.read(0, source.frames)
    run = max(1, count // 16)
    starts = np.linspace(0, source.frames - run, count // run).astype(int)
    return np.concatenate([source.read(int(first), run) for first in starts])


def _refuse_twos_complement(values: np.ndarray, middle: int) -> None:
    """Printed without a sign, it has its values near zero at both ends, and not in the middle."""
    distances = np.abs(values.astype(np.float64) - middle)
    unclipped = distances[distances < middle - 1]
    if (unclipped > 0.75 * middle).sum() > (unclipped < 0.25 * middle).sum():
        raise ValueError(
            f"More values lie near 0 and {2 * middle - 1} than near {middle}, as in two's "
            "complement that has lost its sign. Save them with signs, or give a signed "
            f"--sample-type. For offset binary, give --offset {middle}; for 8 bits in each byte, "
            "--packed msb or lsb."
        )


def _has_two_groups(values: np.ndarray) -> bool:
    """Kurtosis less squared skewness is 1 for two levels, and 3 for one level in Gaussian noise."""
    from scipy.stats import kurtosis, skew

    if not values.size or values.min() == values.max():
        return False
    return bool(kurtosis(values, fisher=False) - skew(values) ** 2 < 2.25)


def find_zero(source: FrameFile, hard: bool, offset: float | None, sign: int) -> Levels:
    """Read the whole file, so that a bad value is reported now, and tell where its zero lies."""
    low, high, total, whole = math.inf, -math.inf, 0.0, True
    for piece in source.pieces():
        low = min(low, float(piece.min()))
        high = max(high, float(piece.max()))
        total += float(piece.clip(0, None).sum(dtype=np.float64))
        whole = whole and low >= 0 and bool((piece == np.round(piece)).all())
    bits = whole and high <= 1
    if hard and not bits:
        raise ValueError(
            f"--hard needs bits, 0 and 1, but the values go from {low:g} to {high:g}. "
            "For 8 bits in each byte, give --packed msb or lsb."
        )
    if offset is not None or (not hard and (low < 0 or low == high)):
        return Levels(offset or 0.0, sign)
    if bits:
        if not hard:
            warnings.warn("Took these values for hard bits (--hard, or --offset).", stacklevel=2)
        return Levels(0.5, -2.0)
    mean = total / (source.frames * piece[0].size)
    for middle in (1 << 7, 1 << 15) if whole else ():
        if low < middle < high < 2 * middle and abs(mean - middle) < (high - low) / 8:
            _refuse_twos_complement(sample_of(source), middle)
            remark = f"Took these values for offset binary, with zero at {middle} (--offset)."
            remark += " For 8 bits in each byte, give --packed msb or lsb." * (middle == 1 << 7)
            warnings.warn(remark, stacklevel=2)
            return Levels(middle, sign)
    cause = f"No value is negative; they go from {low:g} to {high:g}."
    # Error-free frames of zeros look the same, but seldom in whole numbers or probabilities, and
    # never in two groups.
    if (whole and high < math.inf) or high <= 1 or _has_two_groups(uncertain(sample_of(source))):
        raise ValueError(
            f"{cause} Give the value that stands for zero, such as --offset {(low + high) / 2:g}, "
            "or --offset 0 if every bit is 0."
        )
    warnings.warn(f"{cause} Took every bit for 0; otherwise give --offset.", stacklevel=2)
    return Levels(0.0, sign)


def uncertain(values: np.ndarray) -> np.ndarray:
    """The values that are neither erased nor known for certain, in one row."""
    flat = values.ravel()
    # The rule for certain bits has bounds in LLRs, so the values are brought near that size.
    sizes = np.abs(flat[(flat != 0) & np.isfinite(flat)])
    if not sizes.size:
        return sizes
    with np.errstate(over="ignore"):
        sizes = np.abs(flat * (_TYPICAL_LLR / np.quantile(sizes, 0.25))).astype(np.float32)
    return flat[(flat != 0) & np.isfinite(flat) & ~(sizes >= float(least_known_size(sizes)))]


def remark_on_known_bits(llr: np.ndarray) -> None:
    """Say so if some of these frames' LLRs pass for known bits without bearing the usual mark."""
    for frame in np.abs(llr[:_FRAMES_TO_INSPECT]):
        if frame.max() >= LEAST_MARK and (size := float(least_known_size(frame))) < LLR_LIMIT:
            warnings.warn(
                f"Took the LLRs of ±{size:g} for bits that are known, and are never corrected. If "
                "they are clipped spikes, give --known-bits marked.",
                stacklevel=2,
            )
            return


def gaussian_scale(values: np.ndarray, least_mean: float) -> float:
    """The scale that makes LLRs of `values` if they are BPSK in Gaussian noise, perhaps clipped.

    It is the most likely one among those that give a mean LLR of at least `least_mean`.
    """
    from scipy.special import ndtr

    sizes = np.abs(values)
    edges = np.unique(np.quantile(sizes, np.linspace(0, 1, 33)[1:-1], method="lower"))
    levels = np.unique(sizes)
    # An edge lies between two levels of a quantiser, and the last bin takes all that was clipped.
    at = np.searchsorted(levels, edges).clip(1, len(levels) - 1)
    edges = np.unique((levels[at] + levels[at - 1]) / 2)
    counts = np.bincount(np.searchsorted(edges, sizes), minlength=len(edges) + 1)
    mean = np.geomspace(least_mean, max(_CLEANEST, least_mean), 150)[:, None, None]
    amplitude = np.median(sizes) * np.geomspace(0.5, 2.5, 200)[None, :, None]
    # A quantiser's zeros were left out with the erasures.
    borders = np.r_[levels[0] / 2, edges, np.inf] / amplitude
    inside = sum(ndtr((borders + side) * np.sqrt(mean / 2)) for side in (-1, 1))
    shares = np.diff(inside, axis=-1)
    likelihood = np.log(shares / shares.sum(-1, keepdims=True) + 1e-12) @ counts
    best = np.unravel_index(likelihood.argmax(), likelihood.shape)
    return float(mean.ravel()[best[0]] / amplitude.ravel()[best[1]])
