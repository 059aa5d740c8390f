"""Error rates below what counting can reach, by adaptive importance sampling.

A search first finds how much tilt, and how much push on each shape, makes frames fail. Rounds then
draw from a mixture of proposals up to those onsets, and move its shares to where the weight lies.
Each round is unbiased by itself, and depends only on the key and on the rounds before.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.analysis.bounds import lightest, ml_bound
from jaxcp.backend.blocks import block_elements
from jaxcp.backend.devices import parallel_map, tuned
from jaxcp.channels.frames import Key, Stream, frame_indices, random_codewords, stream_key
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.chain import AnyDecoder, schedules_of
from jaxcp.postprocessing.base import Params
from jaxcp.rare.estimates import Estimate, Failure, Round, Search, counting, estimate_of
from jaxcp.rare.noise_laws import MAX_TILT, SURELY_WRONG, Flips, Gaussian, moments
from jaxcp.rare.proposals import (
    Draw,
    Proposal,
    draw,
    log_rarity,
    log_ratios,
    log_sum,
    shapes_of,
)
from jaxcp.simulation.errors import wrong_bits

DEFAULT_BITS = 1 << 32  # decoded, before an estimate that is not precise is given up
_PUSHES = (0.5, 0.625, 0.75, 0.875, 1.0, 1.15)  # times the onset
# A failure may need only some bits of its shape: by their share, pushes times the onset.
_SPARSE = {0.7: (0.9, 1.1, 1.3), 0.45: (1.1, 1.4, 1.7)}
_TILTS = 12
_BACKGROUNDS = (2.0, 4.0)  # tilts behind a shape, in standard deviations of the frame's loss
_EXPLORING = 0.2  # the share of frames that goes to every proposal that could matter
_NEGLIGIBLE = math.log(1e-3)


@tuned(0, 1)
def _decode(
    decoder: AnyDecoder,
    early_stop: bool,
    params: Params,
    key: Array,
    indices: Array,
    margins: Array,
) -> tuple[Array, Array, Array]:
    """Noise that is given for bit 0 meets random codewords, so that ties favour neither bit."""
    assert isinstance(decoder.code, ProductCode)
    sent, _ = random_codewords(decoder.code, key, indices)
    llr = jnp.where(sent == 1, -margins, margins)
    output = decoder.decode(params, llr, early_stop=early_stop, sent=sent).llr
    return wrong_bits(decoder.code, output, sent), (output < 0) != (sent == 1), sent


class _Failed(NamedTuple):
    """The failing frames of one piece."""

    frames: Draw
    errors: np.ndarray
    wrong: np.ndarray
    sent: np.ndarray


@dataclass
class _Bench:
    """Decodes frames of any proposals at one point."""

    decoder: AnyDecoder
    code: ProductCode
    params: Params
    early_stop: bool
    noise: Gaussian
    key: Array
    decodes: int
    keep: int  # failing frames

    @property
    def piece(self) -> int:
        return min(max(1, 16 * block_elements() // self.code.length), 1 << 10)

    def run(
        self,
        number: int,
        proposals: Sequence[Proposal],
        chosen: np.ndarray,
        use: Callable[[_Failed, np.random.Generator], object],
    ) -> list:
        """`use` of each piece's failures. `number` tells this call's noise from any other's."""
        seed, size = np.asarray(jax.random.key_data(self.key)).tolist(), self.piece

        def one(first: int) -> object:
            random = np.random.default_rng([*seed, number, first])
            frames = draw(random, self.noise, self.code, proposals, chosen[first : first + size])
            margins = np.ones((size, *self.code.shape), np.float32)
            margins[: len(frames.harm)] = self.noise.llr(frames.harm)
            indices = frame_indices((number << 32) + first, size)
            outputs = _decode(
                self.decoder, self.early_stop, self.params, self.key, indices, margins
            )
            errors, wrong, sent = map(np.asarray, outputs)
            if (errors < 0).any():
                raise ValueError("The post-processing returned NaN. It must return numbers.")
            bad = np.flatnonzero(errors[: len(frames.harm)])
            failed = _Failed(Draw(*(x[bad] for x in frames)), errors[bad], wrong[bad], sent[bad])
            return use(failed, random)

        self.decodes += len(chosen)
        return parallel_map(one, range(0, len(chosen), size))


def _find_onsets(bench: _Bench, should_stop: Callable[[], bool]) -> list[float]:
    """The tilt, and each shape's push, at which about half of the frames fail."""
    shapes, (steps, each) = shapes_of(bench.code), (7, 4)
    low = np.r_[math.log(MAX_TILT / 1024), np.zeros(len(shapes))]
    high = np.r_[math.log(MAX_TILT), np.full(len(shapes), 2.5 * bench.noise.distance + 3)]
    chosen = np.r_[np.zeros(3 * each, int), np.arange(len(low)).repeat(each)]
    for step in range(steps):
        if should_stop():
            return []
        middle = (low + high) / 2
        proposals = [Proposal(math.exp(middle[0]))]
        proposals += [Proposal(0.0, *pair) for pair in zip(shapes, middle[1:], strict=True)]
        failed = np.concatenate(bench.run(step, proposals, chosen, lambda x, _: x.frames.chosen))
        fails = 2 * np.bincount(failed, minlength=len(low)) >= np.bincount(chosen)
        # The bracket keeps a little of the other side, since so few frames may mislead.
        slack = (high - low) / 16
        low, high = np.where(fails, low, middle - slack), np.where(fails, middle + slack, high)
    onsets = (low + high) / 2
    return [float(f"{x:.4g}") for x in (math.exp(onsets[0]), *onsets[1:])]


def _proposals(bench: _Bench, onsets: list[float]) -> list[Proposal]:
    noise, code, (onset, *pushes) = bench.noise, bench.code, onsets
    # Tilts are spaced evenly by how many standard deviations they move the frame's loss.
    tilts = np.linspace(0, min(1.1 * onset, MAX_TILT), 65)
    moved = np.sqrt([2 * code.length * max(moments(noise, t)[1], 0) for t in tilts.tolist()])
    steps = int(np.clip(moved[-1] / 0.7, 1, _TILTS))
    found = [Proposal(t) for t in np.interp(np.linspace(0, moved[-1], steps + 1), moved, tilts)]
    backgrounds = [0.0, *(np.interp(x, moved, tilts) for x in _BACKGROUNDS if x < 0.7 * moved[-1])]
    for shape, push in zip(shapes_of(code), pushes, strict=True):
        strengths = [*(push * share for share in _PUSHES), SURELY_WRONG]
        # A push that some place of an ordinary frame has by chance draws nothing new.
        rare = [x for x in strengths if log_rarity(noise, code, Proposal(0.0, shape, x)) < 0]
        found += [Proposal(float(tilt), shape, x) for x in rare for tilt in backgrounds]
        if shape.bits >= 4 and min(shape.rows.size, shape.columns.size) > 1:
            sparse = (
                Proposal(0.0, shape, push * x, d) for d, each in _SPARSE.items() for x in each
            )
            found += [each for each in sparse if log_rarity(noise, code, each) < 0]
    return found


def _weigh(
    bench: _Bench, proposals: Sequence[Proposal], shares: np.ndarray
) -> Callable[[_Failed, np.random.Generator], tuple]:
    few = 2 * lightest(bench.code.row).weight * lightest(bench.code.column).weight

    def weigh(failed: _Failed, random: np.random.Generator) -> tuple:
        """Each frame's weights and each proposal's part in them; and a few of the frames."""
        frames, errors, wrong, sent = failed
        if not len(errors):
            return np.zeros((0, 4)), np.zeros((0, len(proposals))), []
        ratios, missed = log_ratios(bench.noise, proposals, frames, wrong)
        ratios, missed = ratios + np.log(shares), missed + np.log(shares)[frames.chosen]
        density = log_sum(ratios)
        weight = np.exp(np.where(missed > -np.inf, -np.inf, -density))
        hidden = np.exp(np.where(missed > density + math.log(100), -missed, -np.inf))
        in_floor = wrong.sum((1, 2)) <= few
        table = np.c_[weight, weight * errors / bench.code.dimension, weight * in_floor, hidden]
        # The least of these priorities are a sample in proportion to the weights.
        priority = np.log(random.exponential(size=len(weight))) + density
        kept = [i for i in priority.argsort()[: bench.keep] if weight[i]]
        llr = bench.noise.llr(frames.harm[kept]).astype(np.float32) * (
            1 - 2.0 * sent[kept].astype("f4")
        )
        sample = [
            (priority[i], Failure(float(weight[i]), own, sent[i].copy(), wrong[i].copy()))
            for i, own in zip(kept, llr, strict=True)
        ]
        return table, np.exp(ratios - density[:, None]), sample

    return weigh


def _next_round(
    bench: _Bench, proposals: list[Proposal], search: Search, failures: list[Failure]
) -> tuple[Search, list[Failure]]:
    rounds, number = counting(search.rounds), 16 + len(search.rounds)
    level = sum(x.sums[0] for x in rounds) / max(sum(x.frames for x in rounds), 1)
    rarity = np.array([log_rarity(bench.noise, bench.code, each) for each in proposals])
    matters = (rarity > math.log(level or 1e-300) + _NEGLIGIBLE) | (rarity == rarity.max())
    # The few tilts alone get as much as all the shapes.
    plain = np.array([each.shape is None for each in proposals])
    even = matters / np.where(plain, (matters & plain).sum(), max((matters & ~plain).sum(), 1))
    even, learnt = even / even.sum(), np.array(search.shares)
    shares = (1 - _EXPLORING) * learnt + _EXPLORING * even if len(learnt) else even
    used = np.flatnonzero(shares)
    active, shares = [proposals[i] for i in used], shares[used] / shares[used].sum()

    done = sum(each.frames for each in search.rounds)
    frames = max(256, min(done // 6, 512 * bench.piece), min(2 * bench.piece, 1024))
    frames += -frames % bench.piece
    chosen = (
        np.random.default_rng([number, frames])
        .permutation(
            np.searchsorted(shares.cumsum(), (np.arange(frames) + _offset(bench, number)) / frames)
        )
        .clip(max=len(shares) - 1)
    )
    tables, portions, samples = zip(
        *bench.run(number, active, chosen, _weigh(bench, active, shares)), strict=True
    )
    table, parts = np.concatenate(tables), np.concatenate(portions)
    sums, rates = table.sum(0).tolist(), table[:, :2]
    squares, largest = (tuple(x.tolist()) for x in ((rates**2).sum(0), rates.max(0, initial=0)))
    new = Round(frames, tuple(sums[:2]), squares, largest, *sums[2:])

    if sums[0]:
        # Shares follow the weights, and their squares, since a few heavy frames make the variance.
        scaled = rates / rates.max(0)
        emphasis = np.mean([x / x.sum(0) for x in (scaled, scaled**2)], axis=(0, 2))
        wanted = np.zeros(len(proposals))
        wanted[used] = emphasis @ parts
        pace = 0.3 if len(learnt) else 1
        learnt = pace * wanted + (1 - pace) * (learnt if len(learnt) else 0)
        learnt = np.round(learnt / learnt.sum(), 4)
    fresh = [x for _, x in sorted((x for each in samples for x in each), key=lambda x: x[0])]
    half = bench.keep // 2
    failures = (fresh[: max(half, bench.keep - len(failures))] + failures)[: bench.keep]
    return Search(search.onsets, learnt.tolist(), [*search.rounds, new]), failures


def _offset(bench: _Bench, number: int) -> float:
    """Proposals take their turns at even spaces from a random start, which steadies a round."""
    return np.random.default_rng(
        [*np.asarray(jax.random.key_data(bench.key)).tolist(), number]
    ).random()


def _is_precise(estimate: Estimate, precision: float) -> bool:
    both = (estimate.fer, estimate.fer_interval), (estimate.ber, estimate.ber_interval)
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
    """Estimate a product code's error rates at any depth: the waterfall and the floor together.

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
    most = min(DEFAULT_BITS // code.length, 1 << 20) if decodes is None else decodes
    require_integer("decodes", most, 1)
    require_integer("keep", keep, 0)
    distance = math.sqrt(2 * 10 ** (esn0_from_ebn0(ebn0_db, code.rate) / 10))
    if distance > 20:
        raise ValueError(f"At {ebn0_db:g} dB no error rate fits in a float. Choose a lower Eb/N0.")
    noise, own_key = (
        (Flips if name == "bsc" else Gaussian)(distance),
        stream_key(key, Stream.RARE_EVENTS, ebn0_db),
    )
    bound, stops = ml_bound(code, ebn0_db, name), should_stop or (lambda: False)
    estimate = start or estimate_of(ebn0_db, Search([], [], []), bound, 0, 0.0, [])
    bench = _Bench(
        decoder, code, jax.device_get(params), early_stop, noise, own_key, estimate.decodes, keep
    )
    began, search = time.perf_counter() - estimate.seconds, estimate.search
    if not search.onsets:
        search = search._replace(onsets=_find_onsets(bench, stops))
    proposals = _proposals(bench, search.onsets) if search.onsets else []
    while proposals and not _is_precise(estimate, precision) and estimate.decodes < most:
        search, failures = _next_round(bench, proposals, search, estimate.failures)
        seconds = time.perf_counter() - began
        estimate = estimate_of(ebn0_db, search, bound, bench.decodes, seconds, failures)
        if on_round:
            on_round(estimate)
        if stops():
            break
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
