"""The size of soft values: the factor that makes true LLRs of them, and the spikes among them."""

import math

import numpy as np

from jaxcp.analysis.capacity import estimate_ebn0, shannon_limit
from jaxcp.campaigns.shipped import default_schedule
from jaxcp.channels.models import make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.decoding.decoder import Decoder
from jaxcp.llrs import LLR_LIMIT
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import Values

SAMPLE_VALUES = 1 << 18
TOLERANCE = math.log(1.25)  # a scale nearer to 1 than this is no reason to doubt that LLRs are true
_CLEANEST = 30.0  # the largest mean |LLR| that an estimate gives; no error is left there
# Further above the Shannon limit a fit meets almost no errors to learn from, while a schedule
# from here also decodes all that is cleaner.
_MOST_ABOVE_LIMIT_DB = 2.5
_HARD_ABOVE_LIMIT_DB = 3.0
_MARK_GAP = 4.0


def ordinary(values: np.ndarray, *, zeros: bool = False) -> np.ndarray:
    """Leave out erased values, infinite ones, and a constant far above the rest: known bits."""
    values = values[np.isfinite(values) & ((values != 0) | zeros)].astype(np.float64)
    sizes = np.abs(values)
    rest = values[sizes < sizes.max(initial=0)]
    marked = rest.size > values.size / 16 and _MARK_GAP * np.abs(rest).max() <= sizes.max()
    return rest if marked and np.ptp(rest) else values


def are_hard(values: np.ndarray) -> bool:
    return bool(values.size and not np.ptp(np.abs(values)))


def _gaussian_scale(values: np.ndarray, least_mean: float) -> float:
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


def first_scale(rate: float, values: np.ndarray) -> float:
    """Estimate the scale from the distribution of `ordinary` values."""
    if not values.size:
        return 1.0
    limit = shannon_limit(rate)
    if are_hard(values):
        uncoded_ber, size = make_channel().uncoded_ber, abs(float(values[0]))
        assert uncoded_ber is not None
        wrong = uncoded_ber(esn0_from_ebn0(limit + _HARD_ABOVE_LIMIT_DB, rate))
        return 1.0 if 2 <= size <= 10 else math.log((1 - wrong) / wrong) / size
    least_mean = 4 * rate * 10 ** (limit / 10)
    # The LLRs of QAM pass for very noisy ones. Were their weak bits so weak, nothing would decode.
    least = least_mean / 2 / np.quantile(np.abs(values), 0.25)
    scale = max(_gaussian_scale(values, least_mean), float(least))
    return 1.0 if abs(math.log(scale)) < TOLERANCE + 6 / math.sqrt(values.size) else scale


def as_llrs(values: Values, scale: float) -> Values:
    return values.mapped(lambda x: (x * scale).clip(-LLR_LIMIT, LLR_LIMIT).astype(np.float32))


def schedule_for(decoder: Decoder, llr: np.ndarray) -> Params:
    """Give the default schedule at the Eb/N0 that these `ordinary` LLRs imply."""
    limit = shannon_limit(decoder.code.rate)
    if are_hard(llr):
        return default_schedule(decoder, limit + _HARD_ABOVE_LIMIT_DB, channel="bsc")
    estimate = estimate_ebn0(llr, decoder.code.rate) if llr.size else math.inf
    return default_schedule(
        decoder, float(np.clip(estimate, limit + 1, limit + _MOST_ABOVE_LIMIT_DB))
    )


def upper_size(llr: np.ndarray) -> np.ndarray:
    """Give the size that a tenth of the values along the last axis exceed."""
    return np.quantile(np.abs(llr).clip(max=LLR_LIMIT), 0.9, axis=-1, keepdims=True)


def without_spikes(frames: np.ndarray, usual: float, factor: float) -> np.ndarray:
    """Erase what is `factor` times the `usual` upper size, and as many times its frame's own."""
    sizes = np.abs(frames)
    spikes = (sizes > factor * usual) & (sizes < LLR_LIMIT)
    loud = spikes.any(1)
    spikes[loud] &= sizes[loud] > factor * upper_size(frames[loud])
    return np.where(spikes, 0, frames)
