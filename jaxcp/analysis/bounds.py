"""The lightest codewords, and the error rate below which they let no decoder go."""

import math
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jaxcp.backend.devices import compiled
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.codes.binary import pack_rows
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.bdd import bdd

_MAX_DUAL_BITS = 22
_TRIALS = 1 << 13


class Lightest(NamedTuple):
    """The codewords of least weight."""

    weight: int
    number: float
    sample: np.ndarray  # [words, weight] positions, drawn uniformly; it may be empty


def _from_dual(code: ComponentCode) -> tuple[int, float]:
    """The least weight and its number of words, by MacWilliams' identity."""
    n, checks = code.length, code.parity_check_matrix
    spectrum = np.bincount(pack_rows(checks)[0], minlength=1 << len(checks)).astype(np.int32)
    for bit in range(len(checks)):  # the Walsh-Hadamard transform gives n less twice each weight
        pairs = spectrum.reshape(-1, 2, 1 << bit)
        spectrum = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], 1).ravel()
    dual = {w: int(count) for w, count in enumerate(np.bincount((n - spectrum) // 2)) if count}

    def number(j: int) -> int:
        terms = ((w, i) for w in dual for i in range(j + 1))
        total = sum(
            dual[w] * (-1) ** i * math.comb(w, i) * math.comb(n - w, j - i) for w, i in terms
        )
        return total >> len(checks)

    return next((j, float(count)) for j in range(1, n + 1) if (count := number(j)))


@cache
def lightest(code: ComponentCode) -> Lightest:
    """Beyond 22 checks, the weight is the designed one and the number is an estimate."""
    n, t, exact = code.length, code.radius, code.length - code.dimension <= _MAX_DUAL_BITS
    weight, number = _from_dual(code) if exact else (code.distance, 0.0)
    # BDD completes all but t of a word's ones, and every word has as many such subsets.
    ones = np.random.RandomState(0).rand(_TRIALS, n).argsort(1) < weight - t
    with jax.ensure_compile_time_eval():
        words, found = map(np.asarray, compiled(0)(bdd)(code, ones))
    words = words[found & (words.sum(1) == weight)]
    if not exact:
        number = len(words) / _TRIALS * math.comb(n, weight - t) / math.comb(weight, t)
    return Lightest(weight, number, np.nonzero(words)[1].reshape(-1, weight))


def _overlaps(code: ComponentCode) -> np.ndarray:
    """How many lightest words share 0, 1, ... positions with a given one."""
    weight, number, sample = lightest(code)
    shared = np.concatenate([[0], *(np.isin(sample, word).sum(1) for word in sample[:64])])
    counts = np.bincount(shared.astype(int), minlength=weight + 1).astype(float)
    counts[:weight] *= (number - 1) / counts[:weight].sum()
    return np.r_[counts[:weight], 1]


def _beaten(channel: str, esn0_db: float, weight: int, shared: int) -> tuple[float, float]:
    """The chance that a codeword at this distance beats the one sent, and that a second one, which
    has `shared` bits in common with it, does too. A tie counts as a half."""
    from scipy import special, stats

    distance = math.sqrt(2 * 10 ** (esn0_db / 10))
    if channel == "bsc":
        flips, wrong = np.arange(shared + 1), special.ndtr(-distance)
        rest = stats.binom(weight - shared, wrong)
        mass = stats.binom.pmf(flips, shared, wrong)
        beats = rest.sf(weight // 2 - flips) + (1 - weight % 2) * rest.pmf(weight // 2 - flips) / 2
        return float(mass @ beats), float(mass @ beats**2)
    single = float(special.ndtr(-distance * math.sqrt(weight)))
    if shared == weight:
        return single, single
    noise, spacing = np.linspace(-38, 38, 7601, retstep=True)
    beats = special.ndtr((noise * shared**0.5 - distance * weight) / (weight - shared) ** 0.5)
    return single, float(stats.norm.pdf(noise) @ beats**2 * spacing)


def ml_bound(
    code: ProductCode, ebn0_db: float, channel: ChannelLike = "bpsk"
) -> tuple[float, float]:
    """The FER that even maximum-likelihood decoding has at least, and the BER that goes with it.

    Far down the curve it is `A Q(sqrt(2 R d Eb/N0))`, for the A codewords of the least weight d.
    Higher up, de Caen's inequality allows for their overlap. The channel is `bpsk` or `bsc`.

    >>> f"{jaxcp.ml_bound(jaxcp.ProductCode(jaxcp.ebch(32, 26)), 6)[0]:.1e}"
    '3.6e-14'
    """
    name = make_channel(channel).name
    if name not in ("bpsk", "bsc") or not isinstance(code, ProductCode):
        raise ValueError("The bound is known for product codes on the channels bpsk and bsc.")
    row, column = lightest(code.row), lightest(code.column)
    weight = row.weight * column.weight
    esn0_db = esn0_from_ebn0(ebn0_db, code.rate)
    single = _beaten(name, esn0_db, weight, weight)[0]
    if not single * row.number * column.number > 1e-150:
        return 0.0, 0.0
    counts = np.outer(_overlaps(code.row), _overlaps(code.column))
    both = sum(
        count * (_beaten(name, esn0_db, weight, i * j)[1] if i * j < weight else single)
        for (i, j), count in np.ndenumerate(counts)
        if count
    )
    fer = float(min(row.number * column.number * single * (single / both), 1))
    return fer, fer * weight / code.length
