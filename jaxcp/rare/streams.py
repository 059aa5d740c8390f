"""The waterfall of a coupled code, from streams in which a run of blocks is tilted.

    blocks   |  lead  |            counted            |  tail  |
    tilt      0 0 0 0 0 0 0 0 0 t t t t t t t 0 0 0 0 0 0 0 0 0
                                '-- a burst --'

A burst lies at a random place, and a failing stream is weighed against every place, width and
tilt. Bursts that are too short give far too low an estimate, so the mixture holds several widths.
Stall patterns are not proposed, so a floor may lie above the result.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcp.backend.devices import tuned
from jaxcp.channels.frames import frame_indices, random_codewords
from jaxcp.channels.sparse import room_for
from jaxcp.codes.frames import Segment
from jaxcp.decoding.chain import AnyDecoder, frame_of, frames_per_block, stages_of
from jaxcp.postprocessing.base import Params
from jaxcp.rare.adaptation import FRAMES_A_TILT, LOG_TILTS, bisect, explore, tilt_ladder
from jaxcp.rare.estimates import Search
from jaxcp.rare.noise_laws import Flips, Random, tilt_moments
from jaxcp.rare.sampler import Pieces, require_numbers
from jaxcp.rare.weights import Weighed, sums_of
from jaxcp.simulation.errors import wrong_bits
from jaxcp.simulation.sparse import errors_from_places, sparse_width

WATERFALL_ONLY = "only the waterfall of a coupled code is estimated, and its floor may lie higher"

# In units of the decoder's latency, which is as far as it looks before it decides a bit.
_WIDTHS = (0.25, 0.6, 1.5)


class Burst(NamedTuple):
    """A proposal: so many consecutive blocks have this tilt."""

    width: int
    tilt: float


class _Streams(NamedTuple):
    """Streams that were drawn and decoded."""

    losses: np.ndarray  # [streams, blocks]: ln(1 + exp(-LLR)), summed over each block
    errors: np.ndarray  # wrong information bits among those that count


@tuned(0, 1)
def _errors_of_llrs(
    decoder: AnyDecoder, early_stop: bool, params: Params, key: Array, indices: Array, llr: Array
) -> Array:
    frame = frame_of(decoder)
    sent, _ = random_codewords(frame, key, indices)
    received = jnp.where(sent == 1, -llr, llr)
    output = decoder.decode(params, received, early_stop=early_stop, sent=sent).llr
    return wrong_bits(frame, output, sent)


_errors_of_places = tuned(0, 1)(errors_from_places)


@dataclass
class StreamSampler(Pieces):
    """A decoder of a coupled code at one point. A frame is the stream that `simulate` counts."""

    LEAST_IN_A_ROUND = 32
    frame: Segment

    @property
    def is_sparse(self) -> bool:
        """Whether the places of the errors are all that the decoder needs."""
        return isinstance(self.law, Flips) and bool(stages_of(self.decoder)[0].hard_rule)

    @property
    def piece(self) -> int:
        return sparse_width(self.decoder) if self.is_sparse else frames_per_block(self.decoder)

    @property
    def widths(self) -> list[int]:
        """Of the bursts, in blocks."""
        return sorted({max(1, round(share * self.frame.tail)) for share in _WIDTHS})

    def _decode_llrs(
        self, random: Random, tilts: np.ndarray, indices: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        llr = np.ones((self.piece, *self.frame.shape), np.float32)
        losses = np.zeros(tilts.shape)
        for stream, own in enumerate(tilts):
            noise = self.law.tilted(random, own, self.frame.code.length)
            llr[stream] = self.law.llr(noise).ravel()
            losses[stream] = self.law.loss(noise).sum(1)
        options = self.decoder, self.early_stop, self.params, self.key
        return losses, _errors_of_llrs(*options, indices, llr)

    def _decode_places(
        self, random: Random, tilts: np.ndarray, indices: np.ndarray
    ) -> tuple[np.ndarray, Array]:
        assert isinstance(self.law, Flips)
        size = self.frame.code.length
        right, wrong = self.law.loss(np.arange(2.0))
        counts = random.binomial(size, self.law.tilted_crossover(tilts))
        # Streams with about as many errors share one compiled program.
        most = room_for(
            max(counts.sum(1).max(), self.frame.length * self.law.crossover), self.frame
        )
        places = np.zeros((most, self.piece), np.int32)
        present = np.zeros(places.shape, bool)
        for stream, own in enumerate(counts):
            by_block = [at * size + random.choice(size, n, False) for at, n in enumerate(own)]
            places[: own.sum(), stream] = np.concatenate(by_block)
            present[: own.sum(), stream] = True
        options = self.decoder, self.early_stop, self.params, self.key
        losses = counts * wrong + (size - counts) * right
        return losses, _errors_of_places(*options, indices, places, present)

    def decode(self, number: int, bursts: Sequence[Burst], chosen: np.ndarray) -> _Streams:
        """Draw and decode a stream for each of the `chosen` bursts."""

        def of_piece(piece: slice, random: Random) -> _Streams:
            tilts = np.zeros((len(chosen[piece]), self.frame.blocks))
            for own, (width, tilt) in zip(tilts, (bursts[i] for i in chosen[piece]), strict=True):
                start = random.integers(self.frame.blocks - width + 1)
                own[start : start + width] = tilt
            decode = self._decode_places if self.is_sparse else self._decode_llrs
            losses, errors = decode(
                random, tilts, frame_indices((number << 32) + piece.start, self.piece)
            )
            return _Streams(losses, require_numbers(errors)[: len(tilts)])

        pieces = self.in_pieces(number, len(chosen), of_piece)
        return _Streams(*map(np.concatenate, zip(*pieces, strict=True)))


def find_onsets(sampler: StreamSampler, should_stop: Callable[[], bool]) -> list[float]:
    """For each width, the tilt at which about half of the streams fail."""
    widths = sampler.widths

    def failing(number: int, log_tilts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        bursts = [Burst(*pair) for pair in zip(widths, np.exp(log_tilts), strict=True)]
        return chosen[sampler.decode(number, bursts, chosen).errors > 0]

    low, high = (np.full(len(widths), end) for end in LOG_TILTS)
    frames = np.full(len(widths), FRAMES_A_TILT // 2)
    return [float(f"{x:.4g}") for x in np.exp(bisect(failing, low, high, frames, should_stop))]


def all_proposals(sampler: StreamSampler, onsets: list[float]) -> list[Burst]:
    """The true noise, and a ladder of tilts for each width."""
    found = [Burst(1, 0.0)]
    for width, onset in zip(sampler.widths, onsets, strict=True):
        ladder = tilt_ladder(sampler.law, width * sampler.frame.code.length, onset)[0]
        found += [Burst(width, tilt) for tilt in ladder[1:]]
    return found


def next_mixture(sampler: StreamSampler, bursts: list[Burst], search: Search) -> np.ndarray:
    """Each proposal's share of the next round."""
    divergences = np.array([tilt_moments(sampler.law, x.tilt).divergence * x.width for x in bursts])
    typical = math.log(sampler.frame.blocks) - sampler.frame.code.length * divergences
    return explore(typical, np.array([x.width for x in bursts]), search)


def _log_ratio(sampler: StreamSampler, losses: np.ndarray, burst: Burst) -> np.ndarray:
    """Of each stream's density under this proposal, over its true one."""
    per_block = sampler.frame.code.length * tilt_moments(sampler.law, burst.tilt).log_normalizer
    running = np.pad((burst.tilt * losses - per_block).cumsum(1), ((0, 0), (1, 0)))
    by_place = running[:, burst.width :] - running[:, : -burst.width]
    return special.logsumexp(by_place, 1) - math.log(by_place.shape[1])


def weigh_round(
    sampler: StreamSampler,
    number: int,
    bursts: Sequence[Burst],
    shares: np.ndarray,
    chosen: np.ndarray,
    keep: int,
) -> Weighed:
    """Draw, decode and weigh one stream for each of the `chosen`. Streams are too long to keep."""
    losses, errors = sampler.decode(number, bursts, chosen)
    losses, errors = losses[errors > 0], errors[errors > 0]
    parts = np.stack(list(map(partial(_log_ratio, sampler, losses), bursts)), 1) + np.log(shares)
    log_mixture = special.logsumexp(parts, 1) if len(parts) else np.zeros(0)
    weight = np.exp(-log_mixture)
    weights = np.c_[weight, weight * errors / sampler.frame.dimension]
    lightest_stall = (sampler.frame.code.component.radius + 1) ** 2
    sums = sums_of(len(chosen), weights, float(weight[errors <= 2 * lightest_stall].sum()), 0.0)
    return Weighed(sums, weights, np.exp(parts - log_mixture[:, None]), [])
