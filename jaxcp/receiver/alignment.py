"""Finding where frames or blocks start, from the code's checks alone.

Each place that could be the start is scored by how much its words look like codewords.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.devices import compiled, parallel_map
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode, word_sources
from jaxcp.codes.frames import AnyCode
from jaxcp.codes.product import ProductCode
from jaxcp.components.chase_list import chase_list
from jaxcp.llrs import LOUD

_TEST_BITS = 3  # of the Chase list that scores a word
_BITS_A_CALL = 1 << 18
_BITS_A_ROUND = 1 << 27  # that are scored before the worse places are dropped
_MOST_WORDS = 2048  # for one place in one round
_LEAST_WORDS = 2
_KEPT_SHARE = 4  # one place in so many survives a round
_FINALISTS = 3

# A frame's lines are checked for a slip with LLRs no larger than this, so one spike proves nothing.
_MOST_BELIEVED = 6.0
# The nats of evidence for a slip that a line of true LLRs reaches once in 1e8 times at most.
_SLIP_EVIDENCE = 18.0


@compiled(0)
def _evidence(code: ComponentCode, llr: Array) -> Array:
    """For each word, the log-likelihood ratio of "codeword, half of the time" to "random bits"."""
    found = chase_list(code, llr, p=min(_TEST_BITS, code.length - code.dimension))
    listed = jax.nn.logsumexp(jnp.where(found.distinct, -found.metric, -1e9), axis=1)
    ratio = listed - jax.nn.softplus(-jnp.abs(llr)).sum(1)
    return jax.nn.softplus(ratio + (code.length - code.dimension) * math.log(2)) - math.log(2)


def _scores(
    code: ComponentCode, values: np.ndarray, starts: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """For each start, the evidence of the `[words, n]` indices after it; -1 is a known 0."""
    size = max(1, _BITS_A_CALL // code.length)
    total = len(starts) * len(words)

    def piece(first: int) -> np.ndarray:
        start, word = np.divmod(np.arange(first, first + size).clip(max=total - 1), len(words))
        llr = values.take(starts[start, None] + words[word], mode="clip")
        return np.asarray(_evidence(code, np.where(words[word] < 0, np.float32(LOUD), llr)))

    evidence = np.concatenate(parallel_map(piece, range(0, total, size)))
    return evidence[:total].reshape(len(starts), -1).sum(1)


def _best_starts(
    code: ComponentCode, values: np.ndarray, starts: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """Successive halving: few words tell the hopeless places, and more words tell the rest."""
    words = np.random.default_rng(0).permutation(words)
    totals = np.zeros(len(starts))
    while len(starts) > _FINALISTS and len(words):
        count = np.clip(_BITS_A_ROUND // (code.length * len(starts)), _LEAST_WORDS, _MOST_WORDS)
        totals += _scores(code, values, starts, words[:count])
        words = words[count:]
        kept = np.argsort(-totals, kind="stable")[: max(_FINALISTS, len(starts) // _KEPT_SHARE)]
        starts, totals = starts[kept], totals[kept]
    return starts[:_FINALISTS]


def _stream_words(code: CoupledCode, first: int, end: int, *, from_start: bool) -> np.ndarray:
    """The indices of the words of these blocks, with -1 for a copy that is known to be 0."""
    sources = word_sources(code, end).T
    block = np.arange(end).repeat(code.period)
    no_copies = block < np.tile(code.first_copies(mid_stream=not from_start), end)
    sources[no_copies, : code.copies] = -1
    return sources[first * code.period :]


def _product_starts(code: ProductCode, values: np.ndarray, frames: int, last: int) -> np.ndarray:
    """Rows tell where a row starts, and then columns tell which row is the first."""
    (height, width) = code.shape
    index = np.arange(frames * code.length)
    phases = _best_starts(
        code.row, values, np.arange(min(width, last + 1)), index.reshape(-1, width)
    )
    columns = index.reshape(frames, height, width).swapaxes(1, 2).reshape(-1, height)
    best = []
    for phase in phases:
        starts = np.arange(phase, last + 1, width)
        best.append(_best_starts(code.column, values, starts, columns))
    return np.r_[best[0], [each[0] for each in best[1:]]].astype(int)


def likely_starts(code: AnyCode, llr: np.ndarray) -> list[int]:
    """The few places in these flat LLRs, best first, at which a frame or block may start."""
    values = np.clip(llr, -LOUD, LOUD)
    whole = max(1, len(llr) // code.length - 1)
    last = min(code.length - 1, len(llr) - whole * code.length)
    if isinstance(code, ProductCode):
        return _product_starts(code, values, whole, last).tolist()
    if whole <= code.delays[1]:
        return []
    words = _stream_words(code, code.delays[1], whole, from_start=False)
    return _best_starts(code.component, values, np.arange(last + 1), words).tolist()


def begins_at_its_start(code: CoupledCode, llr: np.ndarray) -> bool:
    """Whether the first words of a stream are codewords with copies of 0 from before it."""
    blocks = min(len(llr) // code.length, code.delays[1])
    words = _stream_words(code, 0, blocks, from_start=True)
    words = words[(words < 0).any(1)]
    return bool(_scores(code.component, np.clip(llr, -LOUD, LOUD), np.zeros(1, int), words)[0] > 0)


def has_slipped(
    received: np.ndarray, decided: np.ndarray, *, edges_only: bool = True
) -> np.ndarray:
    """For `[frames, rows, columns]` LLRs: whether some line was not corrected but replaced.

    A cyclic word that has slipped by one place is within two bits of another codeword. So a frame
    that starts a sample or a row late decodes, to the wrong bits, and only its edges show it:
    there the decisions have nothing to do with what was received.
    """
    margin = np.clip(np.where(decided < 0, -received, received), -_MOST_BELIEVED, _MOST_BELIEVED)
    for_chance = np.log1p(np.exp(-margin)) - math.log(2)
    evidence = np.zeros(len(received))
    for lines in (for_chance.sum(1), for_chance.sum(2)):
        # An extended word's parity bit stays last, so the slipped bit may be last but one.
        edges = np.unique(np.array([0, 1, -2, -1]) % lines.shape[1]) if edges_only else slice(None)
        evidence += np.maximum(lines[:, edges], 0).sum(1)
    return evidence > _SLIP_EVIDENCE
