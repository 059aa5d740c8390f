"""The noise of one bit, and two ways to make it worse whose likelihood ratios are known.

*Exponential tilting* by t multiplies the noise's density by exp(t · loss), where the loss is
ln(1 + exp(-LLR)). A *mean shift* moves the noise towards the wrong sign.

`noise` is a standard normal value on the AWGN channel, of which positive works against the bit
that was sent. On the BSC it is 1 for an error and 0 otherwise. It is float64, with its whole tail.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

SURELY_WRONG = math.inf  # in place of a shift: the true noise, given that the bit is wrong
MAX_TILT = 1.0  # which gives either sign the same chance
_LOG_ZERO = -1e4  # a log probability of 0, whose sums and products with 0 stay numbers
_GRID_POINTS = 1 << 14
_GRID_SIGMAS = 9, 12  # below 0, and above the furthest that a tilt moves the noise
_ERROR_SIGMAS = 3  # an error of the BSC looks as suspicious as so much Gaussian noise

Random = np.random.Generator


@dataclass(frozen=True)
class Gaussian:
    """BPSK whose signal lies `distance` standard deviations from the decision's border."""

    distance: float

    @property
    def crossover(self) -> float:
        """The chance of a wrong hard decision."""
        return float(special.ndtr(-self.distance))

    def llr(self, noise: np.ndarray) -> np.ndarray:
        """As it would be for bit 0."""
        return 2 * self.distance * (self.distance - noise)

    def loss(self, noise: np.ndarray) -> np.ndarray:
        """ln(1 + exp(-LLR))."""
        llr = self.llr(noise)
        return np.log1p(np.exp(-np.abs(llr))) - np.minimum(llr, 0)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of the noise, close enough to integrate over, and their log probabilities."""
        low, high = -_GRID_SIGMAS[0], _GRID_SIGMAS[1] + 2 * MAX_TILT * self.distance
        noise, spacing = np.linspace(low, high, _GRID_POINTS, retstep=True)
        return noise, math.log(spacing / math.sqrt(2 * math.pi)) - noise**2 / 2

    def exceeded_with(self, probability: float) -> float:
        """The worst noise that a bit has, or exceeds, with at least this probability."""
        return -float(special.ndtri(min(probability, 0.5)))

    def tilted(self, random: Random, tilts: np.ndarray, size: int) -> np.ndarray:
        """`[frames, size]`, with one tilt for each frame.

        A tilted density is a mixture of the true one and an excess, which only few bits draw from.
        """
        noise = random.standard_normal((len(tilts), size))
        for tilt in np.unique(tilts[tilts > 0]):
            values, cumulative = _excess(self, float(tilt))
            share = -math.expm1(-tilt_moments(self, float(tilt)).log_normalizer)
            frames = np.flatnonzero(tilts == tilt)
            total = len(frames) * size
            frame, bit = np.divmod(random.choice(total, random.binomial(total, share), False), size)
            noise[frames[frame], bit] = np.interp(random.random(len(bit)), cumulative, values)
        return noise

    def shifted(self, random: Random, shift: float, shape: tuple[int, ...]) -> np.ndarray:
        """Noise with this mean shift."""
        if shift != SURELY_WRONG:
            return shift + random.standard_normal(shape)
        log_tail = np.log1p(-random.random(shape)) + special.log_ndtr(-self.distance)
        return -special.ndtri_exp(log_tail)

    def log_ratio(self, shift: float, noise: np.ndarray) -> np.ndarray:
        """Of the shifted density over the true one."""
        if shift != SURELY_WRONG:
            return shift * noise - shift**2 / 2
        return np.where(noise >= self.distance, -special.log_ndtr(-self.distance), _LOG_ZERO)

    def divergence(self, shift: float) -> float:
        """The Kullback-Leibler divergence of the shifted law: the mean of `log_ratio` under it."""
        return -float(special.log_ndtr(-self.distance)) if shift == SURELY_WRONG else shift**2 / 2

    def suspicion(self, noise: np.ndarray) -> np.ndarray:
        """How much a bit looks shifted, in standard deviations."""
        return noise


@dataclass(frozen=True)
class Flips(Gaussian):
    """The hard decisions of that channel: the BSC."""

    def _log_chances(self, shift: float) -> tuple[float, float]:
        """Of a right bit and a wrong one."""
        right, wrong = special.log_ndtr([self.distance - shift, shift - self.distance])
        return max(float(right), _LOG_ZERO), float(wrong)

    def llr(self, noise: np.ndarray) -> np.ndarray:
        right, wrong = self._log_chances(0)
        return (right - wrong) * (1 - 2 * noise)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([0.0, 1.0]), np.array(self._log_chances(0))

    def exceeded_with(self, probability: float) -> float:
        return float(probability <= self.crossover)

    def tilted_crossover(self, tilts: np.ndarray) -> np.ndarray:
        """The chance of an error under each tilt."""
        return special.expit(self.llr(np.zeros(1)) * (tilts - 1))

    def tilted(self, random: Random, tilts: np.ndarray, size: int) -> np.ndarray:
        chance = self.tilted_crossover(tilts)
        return (random.random((len(tilts), size)) < chance[:, None]).astype(float)

    def shifted(self, random: Random, shift: float, shape: tuple[int, ...]) -> np.ndarray:
        return (random.random(shape) < math.exp(self._log_chances(shift)[1])).astype(float)

    def log_ratio(self, shift: float, noise: np.ndarray) -> np.ndarray:
        right, wrong = np.subtract(self._log_chances(shift), self._log_chances(0))
        return np.where(noise > 0, wrong, right)

    def divergence(self, shift: float) -> float:
        return float(np.exp(self._log_chances(shift)) @ self.log_ratio(shift, np.arange(2)))

    def suspicion(self, noise: np.ndarray) -> np.ndarray:
        return _ERROR_SIGMAS * noise


class TiltMoments(NamedTuple):
    """Of one bit's tilted law."""

    log_normalizer: float  # ln E[exp(t · loss)]
    divergence: float  # from the true law


@cache
def tilt_moments(law: Gaussian, tilt: float) -> TiltMoments:
    """By integration over the law's grid."""
    noise, log_mass = law.grid()
    loss = law.loss(noise)
    log_normalizer = float(special.logsumexp(log_mass + tilt * loss) - special.logsumexp(log_mass))
    mean_loss = np.exp(log_mass + tilt * loss - log_normalizer) @ loss
    return TiltMoments(log_normalizer, float(tilt * mean_loss - log_normalizer))


@cache
def _excess(law: Gaussian, tilt: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and the distribution function of the tilted density less the true one."""
    noise, log_mass = law.grid()
    exponent = tilt * law.loss(noise)
    excess = np.exp(log_mass + exponent) * -np.expm1(-exponent)
    return noise, (np.cumsum(excess) - excess / 2) / excess.sum()
