"""Cases whose BER is known without `estimate_floor`: in closed form, published, or counted."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxcp
from experiments.common import Run, square
from experiments.published import HAEGER_PFISTER_FLOORS
from jaxcp.codes.names import named_code
from jaxcp.decoding.trials import frame_of


class Case(NamedTuple):
    """A decoder at one point. Without a `ber`, that is counted to so many `bad_frames`."""

    label: str
    decoder: Any
    ebn0_db: float
    channel: str
    source: str
    ber: float | None = None
    bad_frames: int = 0


def named(code: str, name: str, point: float, channel: str, **options: Any) -> Case:
    """On the BSC, the point is a crossover."""
    decoder = jaxcp.make_decoder(name, named_code(code), **options)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(point, decoder.code.rate) if channel == "bsc" else point
    settings = "".join(f"{key.replace('_', ' ')} {value}, " for key, value in options.items())
    label = f"`{name}` on `{code}`, {settings}{channel} {point:g}"
    return Case(label, decoder, ebn0_db, channel, source="counted")


def _crossover(case: Case) -> float:
    channel = jaxcp.make_channel(case.channel)
    assert channel.uncoded_ber
    return channel.uncoded_ber(jaxcp.esn0_from_ebn0(case.ebn0_db, case.decoder.code.rate, channel))


def _undecoded(code: str, ebn0_db: float, channel: str) -> Case:
    case = named(code, "ibdd", ebn0_db, channel, half_iterations=0)
    return case._replace(source="closed form", ber=_crossover(case))


def _one_pass(code: str, point: float, channel: str) -> Case:
    """From every error pattern of a row."""
    case = named(code, "ibdd", point, channel, half_iterations=1)
    row, p = case.decoder.code.row, _crossover(case)
    errors = np.array(list(itertools.product((0, 1), repeat=row.length)))
    chance = p ** errors.sum(1) * (1 - p) ** (row.length - errors.sum(1))
    wrong = np.asarray(row.message(jaxcp.bdd(row, errors)[0])).mean(1)
    return case._replace(source="closed form", ber=float(chance @ wrong))


def _loud_bits() -> Case:
    """With a message of ±24 and no more, a bit stays wrong if its channel value is below -24."""
    code, ebn0_db = square("64,51"), 13
    post = jaxcp.unscaled()._replace(apply=lambda params, soft: 24 * soft.decision)
    decoder = jaxcp.iterative(code, jaxcp.hard_decision(), post, 1, decide=lambda v, s: v + s.l_ch)
    mean = 4 * code.rate * 10 ** (ebn0_db / 10)
    ber = float(special.ndtr((-24 - mean) / math.sqrt(2 * mean)))
    return Case("messages limited to ±24, on `64,51`", decoder, ebn0_db, "bpsk", "planted", ber)


def _one_place() -> Case:
    """One information bit keeps its channel's sign."""
    code = square("32,26")

    def decide(v: Any, soft: Any) -> Any:
        place = (np.arange(32)[:, None, None] == 5) & (np.arange(32)[None, None] == 9)
        return jnp.where(place, soft.l_ch, soft.decision)

    decoder = jaxcp.iterative(code, jaxcp.hard_decision(), jaxcp.unscaled(), 1, decide=decide)
    case = Case("one bit that is never corrected, on `32,26`", decoder, 14, "bpsk", "planted")
    return case._replace(ber=_crossover(case) / code.dimension)


def published(code: str, name: str, crossover: float) -> Case:
    """One of Häger and Pfister's points."""
    ber = HAEGER_PFISTER_FLOORS[code, name][crossover]
    length = {"window": 8, "sweeps": 7} if "staircase" in code else {"half_iterations": 8}
    return named(code, name, crossover, "bsc", **length)._replace(source="published", ber=ber)


def counted(code: str, name: str, point: float, channel: str, bad: int, **options: Any) -> Case:
    """A point that `truth_of` counts."""
    return named(code, name, point, channel, **options)._replace(bad_frames=bad)


SHORTENED = "256,239:195,178"
SUITE: list[Callable[[], Case]] = [
    lambda: _one_pass("8,4", 16, "bpsk"),
    lambda: _one_pass("16,11", 14, "bpsk"),
    lambda: _one_pass("15,7", 1e-5, "bsc"),
    lambda: _undecoded("16,11", 17, "bpsk"),
    lambda: _undecoded("16,11", 21, "qam16"),
    lambda: _undecoded("staircase:32,26", 25, "qam64"),
    _loud_bits,
    _one_place,
    lambda: published(SHORTENED, "ibdd", 0.0077),
    lambda: published(SHORTENED, "ibdd", 0.009231),
    lambda: published(SHORTENED, "ideal", 0.009744),
    lambda: published(SHORTENED, "ideal", 0.010769),
    lambda: published(SHORTENED, "anchor", 0.009744),
    lambda: counted("64,51", "ibdd", 0.0186, "bsc", 80, half_iterations=8),
    lambda: counted("63,51", "ibdd", 0.0122, "bsc", 80, half_iterations=8),
    lambda: counted("128,120", "ibdd", 0.00075, "bsc", 60, half_iterations=6),
    lambda: counted("32,26", "anchor", 0.0015, "bsc", 100, half_iterations=4),
    lambda: counted("128,113", "ibdd", 0.0058, "bsc", 60, half_iterations=3),
    lambda: counted("zipper:64,57", "ibdd", 0.00025, "bsc", 100, window=4, sweeps=2),
    lambda: counted("16,11", "pyndiah", 6.45, "bpsk", 25, p=2, half_iterations=4),
    lambda: counted("32,26", "pyndiah", 7.4, "bpsk", 25, p=3, half_iterations=2),
    lambda: counted("staircase:64,51", "ibdd", 0.022, "bsc", 60, window=5, sweeps=3),
]
_MOST_BITS = 1e12


def truth_of(run: Run, case: Case) -> dict[str, Any] | None:
    """The BER, and the 95 % interval of a count."""
    if case.ber is not None:
        return {"ber": case.ber, "interval": [case.ber, case.ber]}

    def count() -> dict[str, Any]:
        decoder = case.decoder
        counts = jaxcp.simulate(
            *(1, decoder, decoder.init(), case.ebn0_db),
            channel=case.channel,
            sparse=case.channel == "bsc",
            frames=8 if run.quick else round(_MOST_BITS / frame_of(decoder).dimension),
            frame_errors=case.bad_frames,
        )
        found = {"ber": counts.ber, "interval": counts.ber_interval()}
        return found | {"bad_frames": counts.frame_errors, "seconds": round(counts.seconds)}

    return run.remember("floor_truths", case.label, count)  # type: ignore[no-any-return]
