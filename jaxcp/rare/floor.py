"""Error rates below what counting can reach.

A search first tries every family of failures briefly, and probes for single weak bits. Each later
round goes to the family that leaves the estimate most uncertain, and depends only on the key and on
the rounds before.
"""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcp.analysis.bounds import ml_bound
from jaxcp.backend.devices import parallel_map, workers
from jaxcp.channels.frames import Key, Purpose, stream_key
from jaxcp.channels.models import Channel, ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.decoder import Decoder
from jaxcp.postprocessing.base import Params
from jaxcp.rare import rounds
from jaxcp.rare.annealing import find_onset
from jaxcp.rare.estimates import Estimate, Progress, Search, estimate_of, is_countable, overall
from jaxcp.rare.examples import updated_examples
from jaxcp.rare.families import TILT, WEAK_BITS, Family, families_of
from jaxcp.rare.noise_laws import Law, flips, gaussian
from jaxcp.rare.probes import caveats_of, find_weak_bits
from jaxcp.rare.rounds import Annealed
from jaxcp.rare.sampler import Sampler
from jaxcp.rare.tallies import FER

DEFAULT_BITS = 1 << 34  # decoded, before an estimate that is not precise is given up
_SPARSE_SPEED = 8  # times as many, where a hard decoder works on the errors' places alone
_DEFAULT_DECODES = 1 << 13, 1 << 22  # the least and the most of those
_FAMILIES_A_WORKER = 4  # that are tried in one round
_MOST_DISTANCE = 20  # standard deviations; beyond it, a bit's error rate underflows when squared
# A family that made this share of the FER at the point above gets this share of its decodes there.
_CARRIED_PART, _CARRIED_DECODES = 0.01, 1 / 8


class _Round(NamedTuple):
    """The search after some work, and what that work was."""

    search: Search
    results: dict[str, list[Annealed]]  # by family
    decodes: int


def _purpose(name: str) -> int:
    return int.from_bytes(name.encode())


def _carried(name: str, progress: Progress, above: Search) -> Progress:
    """What mattered at the point above must not vanish here for want of looking."""
    parts = above.parts()
    if name not in parts or parts[name][FER].value <= _CARRIED_PART * overall(parts)[FER].value:
        return progress
    there = above.families[name]
    return progress._replace(
        steps=max(progress.steps, there.steps // 2),
        least_decodes=int(_CARRIED_DECODES * there.decodes),
    )


def _first_round(
    search: Search, families: dict[str, Family], above: Search, should_stop: Callable[[], bool]
) -> _Round | None:
    """The onset and one population of some untried families. None if it was stopped."""

    def attempt(name: str) -> tuple[int, Progress | None, list[Annealed]]:
        family = families[name]
        random = family.sampler.random(_purpose(name))
        onset, survival, decodes = find_onset(family, random, should_stop)
        if onset is None:
            return decodes, None, []
        progress = Progress(onset, family.first_steps(onset), survival)
        effort = rounds.effort_of(progress, family.sampler.size)
        result = rounds.run_population(family, random, effort, should_stop)
        if result is None:
            return decodes, None, []
        progress = rounds.after_round(progress, effort, [result])
        return decodes + result.decodes, _carried(name, progress, above), [result]

    names = [name for name in search.untried if name in families]
    names = names[: _FAMILIES_A_WORKER * len(workers())]
    decodes, progress, results = zip(*parallel_map(attempt, names), strict=True)
    if should_stop():
        return None
    found = {name: each for name, each in zip(names, progress, strict=True) if each}
    untried = search.untried[len(names) :]
    if TILT in found and is_countable(found[TILT].findings.overall):
        found, untried = {TILT: found[TILT]}, ()
    search = search._replace(families={**search.families, **found}, untried=untried)
    return _Round(search, dict(zip(names, results, strict=True)), sum(decodes))


def _next_round(
    search: Search, families: dict[str, Family], should_stop: Callable[[], bool]
) -> _Round | None:
    name = rounds.next_family(search)
    family, progress = families[name], search.families[name]
    populations, effort = rounds.plan_round(family, progress)

    def run(number: int) -> Annealed | None:
        random = family.sampler.random(_purpose(name), progress.decodes, number)
        return rounds.run_population(family, random, effort, should_stop)

    results = [each for each in parallel_map(run, range(populations)) if each]
    if len(results) < populations:
        return None
    after = rounds.after_round(progress, effort, results)
    search = search._replace(families={**search.families, name: after})
    return _Round(search, {name: results}, after.decodes - progress.decodes)


def _probing_round(search: Search, sampler: Sampler) -> _Round:
    """Weak bits become a family of their own, if there are any."""
    weak_bits, decodes = find_weak_bits(sampler, overall(search.parts())[FER].value)
    untried = search.untried if weak_bits else ()
    return _Round(search._replace(weak_bits=weak_bits, untried=untried), {}, decodes)


def _is_precise(estimate: Estimate, precision: float) -> bool:
    """Whether more rounds are needless. They cannot answer a caveat."""
    without_caveats = estimate.search._replace(caveats=())
    found = estimate_of(estimate.ebn0_db, without_caveats, estimate.bound, 0, 0, [])
    both = (found.fer, found.fer_interval), (found.ber, found.ber_interval)
    return all(ends and ends[1] - ends[0] <= 2 * precision * rate for rate, ends in both)


def law_of(decoder: Decoder, channel: Channel, ebn0_db: float) -> Law:
    """The channel at this point, as far as the decoder sees it."""
    width = channel.pam.width if channel.pam else 1
    esn0 = 10 ** (esn0_from_ebn0(ebn0_db, decoder.code.rate, channel) / 10)
    gain = math.sqrt(2 * esn0 * width / channel.bits_per_symbol)
    if gain / math.sqrt((4**width - 1) / 3) > _MOST_DISTANCE:
        raise ValueError(f"At {ebn0_db:g} dB no error rate fits in a float. Choose a lower Eb/N0.")
    reads_signs_only = decoder.hard_rule is not None
    if channel.pam is None or (width == 1 and reads_signs_only):
        return flips(gain)
    return gaussian(gain, channel.pam)


def _default_decodes(sampler: Sampler) -> int:
    bits = DEFAULT_BITS * (_SPARSE_SPEED if sampler.is_sparse else 1)
    return int(np.clip(bits // sampler.frame.length, *_DEFAULT_DECODES))


def _nothing_yet(sampler: Sampler, channel: Channel, ebn0_db: float) -> Estimate:
    frame, bound = sampler.frame, (0.0, 0.0)
    if isinstance(frame, ProductCode) and channel.name in ("bpsk", "bsc"):
        bound = ml_bound(frame, ebn0_db, channel)
    untried = *families_of(sampler), WEAK_BITS
    search = Search(untried=untried, caveats=caveats_of(frame))
    return estimate_of(ebn0_db, search, bound, decodes=0, seconds=0.0, failures=[])


def estimate_floor(
    key: Key,
    decoder: Decoder,
    params: Params,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    precision: float = 0.2,
    decodes: int | None = None,
    early_stop: bool = True,
    keep: int = 32,
    start: Estimate | None = None,
    above: Estimate | None = None,
    on_round: Callable[[Estimate], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Estimate:
    """Estimate error rates below counting: the waterfall and the floor together.

    Check `reliable` before you use the result. docs/deep-curves.md has the method and its limits.

    Args:
        key: A JAX key or a seed.
        decoder: Any decoder or chain, of a product code or a coupled code.
        params: Its schedule.
        ebn0_db: Eb/N0, from the code's true rate.
        channel: `"bpsk"`, `"bsc"`, or Gray PAM or QAM without fading.
        precision: Stop once both 95 % intervals reach no further than this share either side.
        decodes: Stop after about this many frames. The default is 2^34 bits' worth, or 2^37 for a
            packed hard decoder, but from 2^13 to 2^22 frames.
        early_stop: Whether a frame ends once it is a product codeword.
        keep: How many failing frames to keep, at the most.
        start: An earlier estimate with the same key and point, to carry on from.
        above: The estimate of the point before on this curve. Every family of failures that
            mattered there is searched at length here too.
        on_round: Receives the estimate after each round.
        should_stop: Asked often, and from any thread. A round that it ends is dropped.
    """
    model = make_channel(channel)
    require_estimable(model, precision)
    decoder.schedules(params)
    require_integer("keep", keep, 0)
    sampler = Sampler(
        decoder=decoder.compiled_as,
        params=jax.device_put(jax.device_get(params)),
        early_stop=early_stop,
        law=law_of(decoder, model, ebn0_db),
        key=stream_key(key, Purpose.RARE_EVENTS, ebn0_db),
    )
    most = _default_decodes(sampler) if decodes is None else require_integer("decodes", decodes, 1)
    estimate = start or _nothing_yet(sampler, model, ebn0_db)
    stops = should_stop or (lambda: False)
    began = time.perf_counter() - estimate.seconds

    families_with = cache(partial(families_of, sampler))
    found: _Round | None
    while True:
        search = estimate.search
        families = families_with(search.weak_bits)
        if search.untried == (WEAK_BITS,) and not search.weak_bits:
            found = _probing_round(search, sampler)
        elif search.untried:
            found = _first_round(search, families, above.search if above else Search(), stops)
        elif search.families and not _is_precise(estimate, precision) and estimate.decodes < most:
            found = _next_round(search, families, stops)
        else:
            found = None
        if found is None:
            return estimate
        search = found.search
        if not search.untried:
            search = rounds.with_decodes_owed(search, families)
        estimate = estimate_of(
            ebn0_db,
            search,
            estimate.bound,
            decodes=estimate.decodes + found.decodes,
            seconds=time.perf_counter() - began,
            failures=updated_examples(
                sampler, search.kinds(), estimate.failures, found.results, keep
            ),
        )
        if on_round:
            on_round(estimate)


def require_estimable(channel: ChannelLike, precision: float) -> None:
    """Explain why `estimate_floor` cannot serve, if so."""
    model = make_channel(channel)
    if model.pam is None and model.name != "bsc":
        raise ValueError(
            "The floor is estimated on the channels bpsk and bsc, and on PAM and QAM without "
            f"fading, not on {model.name}."
        )
    if not 0 < precision <= 1:
        raise ValueError(f"The precision is a share from 0 to 1, such as 0.2, not {precision}.")
