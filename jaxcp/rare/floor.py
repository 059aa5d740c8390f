"""Error rates below what counting can reach, by adaptive importance sampling.

A search first finds how much tilt, and how much mean shift on each shape, makes frames fail. Rounds
then draw from a mixture of proposals up to those onsets, and move its shares to where the weight
lies. Each round is unbiased by itself, and depends only on the key and on the rounds before.
Probes for what the mixture would miss come last.
"""

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxcp.analysis.bounds import ml_bound
from jaxcp.channels.frames import Key, Stream, stream_key
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.chain import AnyDecoder, schedules_of
from jaxcp.postprocessing.base import Params
from jaxcp.rare.adaptation import all_proposals, find_onsets, learnt_shares, next_mixture
from jaxcp.rare.estimates import UNPROBED, Estimate, Failure, Search, estimate_of
from jaxcp.rare.noise_laws import Flips, Gaussian
from jaxcp.rare.probes import probe
from jaxcp.rare.proposals import Proposal
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.weights import weigh_round

DEFAULT_BITS = 1 << 32  # decoded, before an estimate that is not precise is given up
_MOST_DEFAULT_DECODES = 1 << 20
_MOST_DISTANCE = 20  # standard deviations; beyond it, a bit's error rate underflows when squared
_FIRST_ROUND_NUMBER = 16  # the numbers before it name the noise of the search for onsets
_LEAST_KEPT = 16  # failing frames, which the probes look at

# A round adds a sixth to the frames so far, within these limits.
_ROUND_GROWTH = 6
_LEAST_ROUND_FRAMES, _MOST_ROUND_PIECES = 256, 512


def _round_size(sampler: Sampler, search: Search) -> int:
    done = sum(each.frames for each in search.rounds)
    for_two_workers = min(2 * sampler.piece, sampler.MOST_IN_A_PIECE)
    grown = min(done // _ROUND_GROWTH, _MOST_ROUND_PIECES * sampler.piece)
    frames = max(_LEAST_ROUND_FRAMES, grown, for_two_workers)
    return frames + -frames % sampler.piece


def _allocated(sampler: Sampler, shares: np.ndarray, frames: int, number: int) -> np.ndarray:
    """Each frame's proposal, by systematic sampling, which is steadier than independent draws."""
    offset = np.random.default_rng([*sampler.seed, number]).random()
    in_order = np.searchsorted(shares.cumsum(), (np.arange(frames) + offset) / frames)
    return np.random.default_rng([number, frames]).permutation(in_order).clip(max=len(shares) - 1)


def _next_round(
    sampler: Sampler, proposals: list[Proposal], search: Search, failures: list[Failure], keep: int
) -> tuple[Search, list[Failure]]:
    number, shares = (
        _FIRST_ROUND_NUMBER + len(search.rounds),
        next_mixture(sampler, proposals, search),
    )
    used = np.flatnonzero(shares)
    mixture = shares[used] / shares[used].sum()
    chosen = _allocated(sampler, mixture, _round_size(sampler, search), number)
    weighed = weigh_round(sampler, number, [proposals[i] for i in used], mixture, chosen, keep)
    # Up to half of the frames that are kept come from earlier rounds.
    failures = (weighed.failures[: max(keep // 2, keep - len(failures))] + failures)[:keep]
    learnt = learnt_shares(search.shares, weighed, used, len(proposals))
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
    """Estimate a product code's error rates below counting: the waterfall and the floor together.

    Check `reliable` before you use the result. docs/deep-curves.md has the method and its limits.

    Args:
        key: A JAX key or a seed.
        decoder: The decoder.
        params: Its schedule.
        ebn0_db: Eb/N0, from the code's true rate.
        channel: `"bpsk"` or `"bsc"`.
        precision: Stop once both 95 % intervals reach no further than this share either side.
        decodes: Stop after about this many frames. The default is 2^32 bits' worth, at most 2^20.
        early_stop: Whether a frame ends once it is a product codeword.
        keep: How many failing frames to keep.
        start: An earlier estimate with the same key and point, to carry on from.
        on_round: Receives the estimate after each round.
        should_stop: Asked after each round.
    """
    code, name = decoder.code, make_channel(channel).name
    require_estimable(decoder, channel, precision)
    assert isinstance(code, ProductCode)
    schedules_of(decoder, params)
    most = min(DEFAULT_BITS // code.length, _MOST_DEFAULT_DECODES) if decodes is None else decodes
    require_integer("decodes", most, 1)
    kept = max(require_integer("keep", keep, 0), _LEAST_KEPT)
    distance = math.sqrt(2 * 10 ** (esn0_from_ebn0(ebn0_db, code.rate) / 10))
    if distance > _MOST_DISTANCE:
        raise ValueError(f"At {ebn0_db:g} dB no error rate fits in a float. Choose a lower Eb/N0.")
    bound, stops = ml_bound(code, ebn0_db, name), should_stop or (lambda: False)
    estimate = start or estimate_of(ebn0_db, Search([], [], []), bound, 0, 0.0, [])
    sampler = Sampler(
        decoder=decoder,
        code=code,
        params=jax.device_get(params),
        early_stop=early_stop,
        law=(Flips if name == "bsc" else Gaussian)(distance),
        key=stream_key(key, Stream.RARE_EVENTS, ebn0_db),
        decodes=estimate.decodes,
    )
    began, failures = time.perf_counter() - estimate.seconds, estimate.failures

    def estimated(search: Search) -> Estimate:
        seconds = time.perf_counter() - began
        return estimate_of(ebn0_db, search, bound, sampler.decodes, seconds, failures[:keep])

    search = estimate.search._replace(older_checks=False)
    if not search.onsets:
        search = search._replace(onsets=find_onsets(sampler, stops))
    if not search.onsets:
        return estimate
    proposals = all_proposals(sampler, search.onsets)
    estimate = estimated(search) if estimate.search.older_checks else estimate
    while not _is_precise(estimate, precision) and estimate.decodes < most:
        search, failures = _next_round(sampler, proposals, search, failures, kept)
        estimate = estimated(search)
        if on_round:
            on_round(estimate)
        if stops():
            return estimate
    if estimate.doubts == [UNPROBED]:
        estimate = estimated(search._replace(probes=probe(sampler, estimate.fer, failures)))
    return estimate


def require_estimable(decoder: AnyDecoder, channel: ChannelLike, precision: float) -> None:
    """Explain why `estimate_floor` cannot serve, if so."""
    if not isinstance(decoder.code, ProductCode):
        raise ValueError(
            "The floor is estimated for product codes only: the shapes on which a coupled code "
            "fails are not known to it. Count with simulate."
        )
    if (name := make_channel(channel).name) not in ("bpsk", "bsc"):
        raise ValueError(f"The floor is estimated on the channels bpsk and bsc, not on {name}.")
    if not 0 < precision <= 1:
        raise ValueError(f"The precision is a share from 0 to 1, such as 0.2, not {precision}.")
