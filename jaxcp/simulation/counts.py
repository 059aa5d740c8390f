"""Error counts, and confidence intervals from them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


def gamma_interval(
    mean: float, variance: float, burst: float, confidence: float
) -> tuple[float, float]:
    """For a sum of bursts. As Fay and Feuer do, the upper end allows for one more than was seen."""
    from scipy import special

    def quantile(level: float, mean: float, variance: float) -> float:
        if variance <= 1e-12 * mean**2:
            return mean
        return float(special.gammaincinv(mean**2 / variance, level)) * variance / mean

    tail = (1 - confidence) / 2
    return quantile(tail, mean, variance), quantile(1 - tail, mean + burst, variance + burst**2)


@dataclass(frozen=True)
class Counts:
    """Errors in information bits. Counts add up with `+`, and as Python integers never overflow.

    Attributes:
        frames: Frames decoded.
        bits: Information bits in them.
        bit_errors: Wrong ones.
        frame_errors: Frames with a wrong information bit.
        squared_errors: The sum over the frames of their bit errors squared.
        seconds: Time spent simulating.
    """

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    seconds: float = 0.0

    @staticmethod
    def from_frames(errors: np.ndarray, bits_per_frame: int, seconds: float = 0.0) -> "Counts":
        """The counts of frames that have these numbers of bit errors."""
        wrong = errors[errors > 0].tolist()
        squares = sum(count * count for count in wrong)
        return Counts(
            len(errors), len(errors) * bits_per_frame, sum(wrong), len(wrong), squares, seconds
        )

    def __add__(self, other: "Counts") -> "Counts":
        return total((self, other))

    @property
    def ber(self) -> float:
        """The bit error rate."""
        return self.bit_errors / max(self.bits, 1)

    @property
    def fer(self) -> float:
        """The frame error rate."""
        return self.frame_errors / max(self.frames, 1)

    def fer_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The Clopper-Pearson interval."""
        from scipy import special

        tail, bad, good = (1 - confidence) / 2, self.frame_errors, self.frames - self.frame_errors
        low = special.betaincinv(bad, good + 1, tail) if bad else 0.0
        high = special.betaincinv(bad + 1, good, 1 - tail) if good else 1.0
        return float(low), float(high)

    def ber_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """An interval that treats frames, not bits, as independent; see docs/campaigns.md.

        Without errors nothing is known of the size of a burst, and the bound is the FER's.
        """
        from scipy import special

        if not self.frame_errors or self.frames < 2:
            return 0.0, self.fer_interval(confidence)[1]
        tail, errors, frames = (1 - confidence) / 2, self.bit_errors, self.frames
        variance = max(self.squared_errors * frames - errors**2, 0) / (frames - 1)
        variance *= float(special.stdtrit(frames - 1, tail) / special.ndtri(tail)) ** 2
        burst = self.squared_errors / errors * (1 - self.frame_errors / (frames + 1))
        low, high = gamma_interval(errors, variance, burst, confidence)
        return low / self.bits, min(high / self.bits, 1.0)


def total(counts: Iterable[Counts]) -> Counts:
    """Their sum."""
    return Counts(*map(sum, zip(*(vars(each).values() for each in counts), strict=True)))
