"""The noise of one bit, and ways to make it worse whose likelihood ratios are known.

Noise is held as *harm*: a standard normal value on the AWGN channel, of which positive works
against the bit sent, and 0 or 1 on the BSC. It is float64 on the host, with its whole tail.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

SURELY_WRONG = math.inf  # the push that makes a hard decision wrong, and no more

Random = np.random.Generator


@dataclass(frozen=True)
class Gaussian:
    """BPSK whose signal lies `distance` standard deviations from the decision's border.

    A *tilt* t multiplies the density by exp(t loss), and a *push* adds to the harm.
    """

    distance: float

    def llr(self, harm: np.ndarray) -> np.ndarray:
        """As it would be for bit 0."""
        return 2 * self.distance * (self.distance - harm)

    def loss(self, harm: np.ndarray) -> np.ndarray:
        """ln(1 + exp(-LLR))."""
        llr = self.llr(harm)
        return np.log1p(np.exp(-np.abs(llr))) - np.minimum(llr, 0)

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of the harm, close enough to integrate over, and their log probabilities."""
        harm, spacing = np.linspace(-9, 12 + 2 * MAX_TILT * self.distance, 1 << 14, retstep=True)
        return harm, math.log(spacing / math.sqrt(2 * math.pi)) - harm**2 / 2

    def tilted(self, random: Random, tilts: np.ndarray, size: int) -> np.ndarray:
        """`[frames, size]`. A tilted density is the true one plus an excess, taken by few bits."""
        harm = random.standard_normal((len(tilts), size))
        for tilt in np.unique(tilts[tilts > 0]):
            grid, cumulative = _excess(self, float(tilt))
            share = -math.expm1(-moments(self, float(tilt))[0])
            frames = np.flatnonzero(tilts == tilt)
            total = len(frames) * size
            at = random.choice(total, random.binomial(total, share), replace=False)
            harm[frames[at // size], at % size] = np.interp(
                random.random(len(at)), cumulative, grid
            )
        return harm

    def pushed(self, random: Random, push: float, shape: tuple[int, ...]) -> np.ndarray:
        if push != SURELY_WRONG:
            return push + random.standard_normal(shape)
        return -special.ndtri_exp(
            np.log1p(-random.random(shape)) + special.log_ndtr(-self.distance)
        )

    def log_ratio(self, push: float, harm: np.ndarray) -> np.ndarray:
        """Of the pushed density over the true one."""
        if push != SURELY_WRONG:
            return push * harm - push**2 / 2
        return np.where(harm >= self.distance, -special.log_ndtr(-self.distance), _NEVER)

    def divergence(self, push: float) -> float:
        """The mean of `log_ratio` under the push."""
        return -float(special.log_ndtr(-self.distance)) if push == SURELY_WRONG else push**2 / 2

    def suspicion(self, harm: np.ndarray) -> np.ndarray:
        """How much a bit looks pushed, in standard deviations."""
        return harm


@dataclass(frozen=True)
class Flips(Gaussian):
    """The hard decisions of that channel."""

    def _log_chances(self, push: float) -> tuple[float, float]:
        """Of a right bit and a wrong one."""
        right, wrong = special.log_ndtr([self.distance - push, push - self.distance])
        return max(float(right), _NEVER), float(wrong)

    def llr(self, harm: np.ndarray) -> np.ndarray:
        right, wrong = self._log_chances(0)
        return (right - wrong) * (1 - 2 * harm)

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([0.0, 1.0]), np.array(self._log_chances(0))

    def tilted(self, random: Random, tilts: np.ndarray, size: int) -> np.ndarray:
        chance = special.expit(self.llr(np.zeros(1)) * (tilts - 1))
        return (random.random((len(tilts), size)) < chance[:, None]).astype(float)

    def pushed(self, random: Random, push: float, shape: tuple[int, ...]) -> np.ndarray:
        return (random.random(shape) < math.exp(self._log_chances(push)[1])).astype(float)

    def log_ratio(self, push: float, harm: np.ndarray) -> np.ndarray:
        right, wrong = np.subtract(self._log_chances(push), self._log_chances(0))
        return np.where(harm > 0, wrong, right)

    def divergence(self, push: float) -> float:
        return float(np.exp(self._log_chances(push)) @ self.log_ratio(push, np.arange(2)))

    def suspicion(self, harm: np.ndarray) -> np.ndarray:
        return 3 * harm


MAX_TILT = 1.0  # which gives either sign the same chance
_NEVER = -1e4  # a log probability of 0, whose sums and products with 0 stay numbers


@cache
def moments(noise: Gaussian, tilt: float) -> tuple[float, float]:
    """The logarithm of the tilted density's total, and its divergence from the true one."""
    harm, log_mass = noise.levels()
    loss = noise.loss(harm)
    log_total = float(special.logsumexp(log_mass + tilt * loss) - special.logsumexp(log_mass))
    return log_total, float(tilt * np.exp(log_mass + tilt * loss - log_total) @ loss - log_total)


@cache
def _excess(noise: Gaussian, tilt: float) -> tuple[np.ndarray, np.ndarray]:
    harm, log_mass = noise.levels()
    raised = tilt * noise.loss(harm)
    excess = np.exp(log_mass + raised) * -np.expm1(-raised)
    return harm, (np.cumsum(excess) - excess / 2) / excess.sum()
