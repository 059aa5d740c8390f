"""Error rates below what counting can reach, by adaptive importance sampling.

A search first finds how much tilt, and how much mean shift on each shape, makes frames fail. Rounds
then draw from a mixture of proposals up to those onsets, and move its shares to where the weight
lies. Each round is unbiased by itself, and depends only on the key and on the rounds before.
Probes for what the mixture would miss come last.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp.analysis.bounds import ml_bound
from jaxcp.channels.frames import Key, Stream, stream_key
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.frames import Segment
from jaxcp.decoding.chain import AnyDecoder, frame_of, schedules_of
from jaxcp.postprocessing.base import Params
from jaxcp.rare import adaptation, streams
from jaxcp.rare.estimates import UNPROBED, Estimate, Failure, Search, estimate_of
from jaxcp.rare.noise_laws import Flips, Gaussian
from jaxcp.rare.probes import probe
from jaxcp.rare.sampler import Pieces, Sampler
from jaxcp.rare.weights import Weighed, weigh_round

DEFAULT_BITS = 1 << 32  # decoded, before an estimate that is not precise is given up
_DEFAULT_DECODES = 1 << 11, 1 << 20  # the least and the most of those
_MOST_DISTANCE = 20  # standard deviations; beyond it, a bit's error rate underflows when squared
_FIRST_ROUND_NUMBER = 16  # the numbers before it name the noise of the search for onsets
_LEAST_KEPT = 16  # failing frames, which the probes look at

_ROUND_GROWTH = 6  # a round adds a sixth to the frames so far
_MOST_ROUND_PIECES = 512


class _Method(NamedTuple):
    """What differs between product and coupled codes. Each takes its own kind of sampler first."""

    find_onsets: Callable[..., list[float]]
    all_proposals: Callable[..., list[Any]]
    next_mixture: Callable[..., np.ndarray]
    weigh_round: Callable[..., Weighed]


_OF_FRAMES = _Method(
    adaptation.find_onsets, adaptation.all_proposals, adaptation.next_mixture, weigh_round
)
_OF_STREAMS = _Method(
    streams.find_onsets, streams.all_proposals, streams.next_mixture, streams.weigh_round
)


def _round_size(sampler: Pieces, search: Search) -> int:
    done = sum(each.frames for each in search.rounds)
    for_two_workers = min(2 * sampler.piece, sampler.MOST_IN_A_PIECE)
    grown = min(done // _ROUND_GROWTH, _MOST_ROUND_PIECES * sampler.piece)
    frames = max(sampler.LEAST_IN_A_ROUND, grown, for_two_workers)
    return frames + -frames % sampler.piece


def _allocated(sampler: Pieces, shares: np.ndarray, frames: int, number: int) -> np.ndarray:
    """Each frame's proposal, by systematic sampling, which is steadier than independent draws."""
    offset = np.random.default_rng([*sampler.seed, number]).random()
    in_order = np.searchsorted(shares.cumsum(), (np.arange(frames) + offset) / frames)
    return np.random.default_rng([number, frames]).permutation(in_order).clip(max=len(shares) - 1)


def _next_round(
    method: _Method,
    sampler: Pieces,
    proposals: list[Any],
    search: Search,
    failures: list[Failure],
    keep: int,
) -> tuple[Search, list[Failure]]:
    number = _FIRST_ROUND_NUMBER + len(search.rounds)
    shares = method.next_mixture(sampler, proposals, search)
    used = np.flatnonzero(shares)
    mixture = shares[used] / shares[used].sum()
    chosen = _allocated(sampler, mixture, _round_size(sampler, search), number)
    drawn_from = [proposals[i] for i in used]
    weighed = method.weigh_round(sampler, number, drawn_from, mixture, chosen, keep)
    # Up to half of the frames that are kept come from earlier rounds.
    failures = (weighed.failures[: max(keep // 2, keep - len(failures))] + failures)[:keep]
    learnt = adaptation.learnt_shares(search.shares, weighed, used, len(proposals))
    return search._replace(shares=learnt, rounds=[*search.rounds, weighed.sums]), failures


def _is_precise(estimate: Estimate, precision: float) -> bool:
    """Whether more rounds are needless. They cannot answer what a probe has found."""
    as_if_probed = estimate.search._replace(probes=[])
    found = estimate_of(estimate.ebn0_db, as_if_probed, estimate.bound, 0, 0, [])
    both = (found.fer, found.fer_interval), (found.ber, found.ber_interval)
    return all(ends and ends[1] - ends[0] <= 2 * precision * rate for rate, ends in both)


def estimate_floor(
    key: Key,
    decoder: AnyDecoder,
    params: Params,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    precision: float = 0.2,
    decodes: int | None = None,
    early_stop: bool = True,
    keep: int = 32,
    start: Estimate | None = None,
    on_round: Callable[[Estimate], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Estimate:
    """Estimate error rates below counting: the waterfall and the floor together.

    Of a coupled code only the waterfall is estimated, so its estimate is never `reliable`.
    Check `reliable` before you use the result. docs/deep-curves.md has the method and its limits.

    Args:
        key: A JAX key or a seed.
        decoder: The decoder.
        params: Its schedule.
        ebn0_db: Eb/N0, from the code's true rate.
        channel: `"bpsk"` or `"bsc"`.
        precision: Stop once both 95 % intervals reach no further than this share either side.
        decodes: Stop after about this many frames. The default is 2^32 bits' worth, but from
            2^11 to 2^20 frames.
        early_stop: Whether a frame ends once it is a product codeword.
        keep: How many failing frames to keep.
        start: An earlier estimate with the same key and point, to carry on from.
        on_round: Receives the estimate after each round.
        should_stop: Asked after each round.
    """
    code, name = frame_of(decoder), make_channel(channel).name
    require_estimable(channel, precision)
    schedules_of(decoder, params)
    most = (
        int(np.clip(DEFAULT_BITS // code.length, *_DEFAULT_DECODES)) if decodes is None else decodes
    )
    require_integer("decodes", most, 1)
    kept = max(require_integer("keep", keep, 0), _LEAST_KEPT)
    distance = math.sqrt(2 * 10 ** (esn0_from_ebn0(ebn0_db, code.rate) / 10))
    if distance > _MOST_DISTANCE:
        raise ValueError(f"At {ebn0_db:g} dB no error rate fits in a float. Choose a lower Eb/N0.")
    setting: dict[str, Any] = {
        "decoder": decoder,
        "params": jax.device_get(params),
        "early_stop": early_stop,
        "law": (Flips if name == "bsc" else Gaussian)(distance),
        "key": stream_key(key, Stream.RARE_EVENTS, ebn0_db),
        "decodes": start.decodes if start else 0,
    }
    sampler: Pieces
    if isinstance(code, Segment):
        method = _OF_STREAMS
        sampler = streams.StreamSampler(frame=code, **setting)
        bound = (0.0, 0.0)
        fresh = Search([], [], [], probes=[streams.WATERFALL_ONLY])
    else:
        method, sampler = _OF_FRAMES, Sampler(code=code, **setting)
        bound, fresh = ml_bound(code, ebn0_db, name), Search([], [], [])
    estimate = start or estimate_of(ebn0_db, fresh, bound, 0, 0.0, [])
    stops = should_stop or (lambda: False)
    began = time.perf_counter() - estimate.seconds
    failures = estimate.failures

    def estimated(search: Search) -> Estimate:
        seconds = time.perf_counter() - began
        return estimate_of(ebn0_db, search, bound, sampler.decodes, seconds, failures[:keep])

    search = estimate.search._replace(older_checks=False)
    if not search.onsets:
        search = search._replace(onsets=method.find_onsets(sampler, stops))
    if not search.onsets:
        return estimate
    proposals = method.all_proposals(sampler, search.onsets)
    estimate = estimated(search) if estimate.search.older_checks else estimate
    while not _is_precise(estimate, precision) and estimate.decodes < most:
        search, failures = _next_round(method, sampler, proposals, search, failures, kept)
        estimate = estimated(search)
        if on_round:
            on_round(estimate)
        if stops():
            return estimate
    if estimate.doubts == [UNPROBED] and isinstance(sampler, Sampler):
        estimate = estimated(search._replace(probes=probe(sampler, estimate.fer, failures)))
    return estimate


def require_estimable(channel: ChannelLike, precision: float) -> None:
    """Explain why `estimate_floor` cannot serve, if so."""
    if (name := make_channel(channel).name) not in ("bpsk", "bsc"):
        raise ValueError(f"The floor is estimated on the channels bpsk and bsc, not on {name}.")
    if not 0 < precision <= 1:
        raise ValueError(f"The precision is a share from 0 to 1, such as 0.2, not {precision}.")
