"""A channel as a table of outcomes, and two ways to make it worse with known likelihood ratios.

A *symbol* is one real dimension of the channel, and carries `width` bits. Its *outcome* is a row of
the table: the level sent and the noise, on a fine grid that holds the whole tail. Each LLR of the
table has the sign that it would have for bit 0, so a negative one is wrong.

- *Exponential tilting* by t multiplies an outcome's probability by exp(t · loss), where the loss is
  the sum of ln(1 + exp(-LLR)) over its bits.
- A *shift* by s multiplies it by exp(-s · LLR), for one of its bits. On BPSK that is a mean shift
  of the noise, and s = 1/2 makes the bit wrong half of the time.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

from jaxcp.backend.indexing import gather
from jaxcp.channels.constellations import gray_levels
from jaxcp.channels.models import Pam
from jaxcp.channels.noise import exponential_of, normal_of
from jaxcp.rare.marks import packed
from jaxcp.rare.seeds import bits_at, uniforms

MAX_TILT = 1.0  # which gives either sign the same chance
# Steps of the grid in a standard deviation. With 256, any tail at 8 sigma is right to 2 %.
_BPSK_STEPS, _PAM_STEPS = 256, 64
_TAIL_SIGMAS = 9  # how far the grid reaches beyond the mean of the most shifted noise
_MOST_SHIFT = 2.5, 3  # times the signal's distance, plus standard deviations: far past the border
_LEAST_ROWS = 1 << 14  # a table is filled up to a power of 2, so that points share their programs


def chosen(cumulative: Array, shares: Array) -> Array:
    """Outcomes of each row of `[laws, outcomes]` running masses, for `[laws, draws]` uniforms."""
    return jax.vmap(jnp.searchsorted)(cumulative, shares * cumulative[:, -1:])


@dataclass(frozen=True, eq=False)
class Law:
    """The outcomes of one symbol. Methods on JAX's arrays are for the device."""

    llr: np.ndarray  # [outcomes, width]
    log_mass: np.ndarray
    loss: np.ndarray
    most_shift: float  # enough to make any decoder fail

    @property
    def width(self) -> int:
        return self.llr.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """That of outcomes."""
        return np.min_scalar_type(len(self.llr) - 1)

    @cached_property
    def _mass(self) -> np.ndarray:
        return special.softmax(self.log_mass.astype(float))

    @cached_property
    def crossover(self) -> float:
        """The chance of a wrong hard decision."""
        return float(self._mass @ (self.llr < 0).mean(1))

    def log_mean_of_tilt(self, tilt: float) -> float:
        """ln E[exp(t · loss)]."""
        log_mass = special.log_softmax(self.log_mass.astype(float))
        return float(special.logsumexp(log_mass + tilt * self.loss.astype(float)))

    def divergence(self, tilt: float) -> float:
        """The Kullback-Leibler divergence of the tilted law from the true one."""
        log_ratio = tilt * self.loss.astype(float) - self.log_mean_of_tilt(tilt)
        return float(special.softmax(self.log_mass + log_ratio) @ log_ratio)

    def worst_outcome(self, probability: float) -> np.ndarray:
        """For each bit of a symbol, the lowest LLR that it reaches with at least this chance."""
        order = np.argsort(self.llr, axis=0)
        reached = self._mass[order].cumsum(0) >= min(probability, 0.5)
        return order[reached.argmax(0), np.arange(self.width)]

    def true(self, seed: Array, places: Array) -> Array:
        """Outcomes as the channel gives them."""
        raise NotImplementedError

    def base(self, seed: Array, places: Array) -> Array:
        """Outcomes of a law to which tilting only adds an *excess*, which few symbols draw from."""
        raise NotImplementedError

    def log_excess(self, tilts: Array) -> Array:
        """`[tilts, outcomes]`: what each tilt adds to the `base`, before the sum is scaled to 1."""
        raise NotImplementedError

    def summed_loss(self, outcomes: Array) -> Array:
        """Over the last axis."""
        return gather(self.loss, outcomes.astype(jnp.int32)).sum(-1)

    def _log_shifted(self, shift: ArrayLike) -> Array:
        return self.log_mass[None] - jnp.asarray(shift) * self.llr.T

    def log_mean_of_shift(self, shift: Array) -> Array:
        """ln E[exp(-s · LLR)] for each bit of a symbol."""
        return jax.nn.logsumexp(self._log_shifted(shift), axis=1)

    def shifted(self, seed: Array, shift: ArrayLike, slots: Array) -> Array:
        """An outcome for each of `slots`, which tell the bit of the symbol that is shifted."""
        cumulative = jax.nn.softmax(self._log_shifted(shift), axis=1).cumsum(1)
        of_each = chosen(cumulative, uniforms(seed, self.width, slots.size))
        outcomes = of_each[slots.ravel(), jnp.arange(slots.size)]
        return outcomes.reshape(slots.shape).astype(self.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gaussian(Law):
    """Gray PAM over AWGN. The table holds the whole grid for each level in turn."""

    step: np.float32  # of the grid, in standard deviations
    cells: np.int32  # of the grid, whose middle is a noise of 0

    def true(self, seed: Array, places: Array) -> Array:
        bits, finer = bits_at(seed, places)
        cell = jnp.floor(normal_of(bits, finer) / self.step).astype(jnp.int32) + self.cells // 2
        # The noise does not feel these last bits.
        level = (finer % 2**self.width).astype(jnp.int32) if self.width > 1 else 0
        return (cell + self.cells * level).astype(self.dtype)

    base = true

    def log_excess(self, tilts: Array) -> Array:
        exponent = tilts[:, None] * self.loss[None]
        return self.log_mass[None] + exponent + jnp.log(-jnp.expm1(-exponent))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Flips(Law):
    """The BSC. The outcome 1 is an error, and all errors count as an excess."""

    def true(self, seed: Array, places: Array) -> Array:
        return (exponential_of(*bits_at(seed, places)) < -self.log_mass[0]).astype(self.dtype)

    def base(self, seed: Array, places: Array) -> Array:
        return jnp.zeros(places.shape, self.dtype)

    def log_excess(self, tilts: Array) -> Array:
        log_odds = (tilts - 1) * self.llr[0, 0]
        return jnp.stack([log_odds - jnp.inf, log_odds], axis=1)

    def summed_loss(self, outcomes: Array) -> Array:
        errors = lax.population_count(packed(outcomes == 1)).sum(-1, dtype=jnp.int32)
        return errors * self.loss[1] + (outcomes.shape[-1] - errors) * self.loss[0]


def _tables(llr: np.ndarray, log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    loss = np.logaddexp(0, -llr).sum(1)
    return llr.astype(np.float32), log_mass.astype(np.float32), loss.astype(np.float32)


def flips(gain: float) -> Flips:
    """The hard decisions of BPSK at an amplitude of `gain` standard deviations."""
    log_mass = special.log_ndtr([gain, -gain])
    llr = (log_mass[0] - log_mass[1]) * np.array([[1], [-1]])
    return Flips(*_tables(llr, log_mass), most_shift=1.0)


def gaussian(gain: float, pam: Pam) -> Gaussian:
    """PAM with a root-mean-square amplitude of `gain` standard deviations."""
    levels, labels = gray_levels(pam.width)
    levels = gain * levels
    distance = (levels[0] - levels[1]) / 2
    farthest_mean = _MOST_SHIFT[0] * distance + _MOST_SHIFT[1]
    steps = _BPSK_STEPS if pam.width == 1 else _PAM_STEPS
    step = distance / math.ceil(distance * steps)  # no cell straddles a decision's border
    half = math.ceil((farthest_mean + _TAIL_SIGMAS) / step)
    noise = (np.arange(-half, half) + 0.5) * step
    total = special.logsumexp if pam.demapper == "exact" else np.max

    def llrs_of(level: float, label: np.ndarray) -> np.ndarray:
        metric = -0.5 * (level + noise - levels[:, None]) ** 2
        agrees = (labels == label).T
        return np.stack([total(metric[x], axis=0) - total(metric[~x], axis=0) for x in agrees], 1)

    sent = len(levels) if pam.width > 1 else 1  # the two levels of BPSK are alike
    llr = np.concatenate(list(map(llrs_of, levels[:sent], labels)))
    log_mass = special.log_softmax(np.tile(-(noise**2) / 2, sent))
    spare = max(_LEAST_ROWS, 1 << len(llr).bit_length()) - len(llr)
    llr = np.pad(llr, ((0, spare), (0, 0)))
    log_mass = np.pad(log_mass, (0, spare), constant_values=-np.inf)
    return Gaussian(
        *_tables(llr, log_mass),
        most_shift=farthest_mean / (2 * distance),
        step=np.float32(step),
        cells=np.int32(len(noise)),
    )
