"""Decoders that run one after another, and what serves a chain and a decoder alike."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode, Frame, Segment
from jaxcp.decoding import product
from jaxcp.decoding.decisions import Decoded, is_founded
from jaxcp.decoding.decoder import Decoder, Received, digest_of, require_schedule
from jaxcp.decoding.running import window_of
from jaxcp.postprocessing.base import Params

_COUNTED_SHARE = 4  # a simulated stream counts this many times as many blocks as it leaves out
_MOST_STREAM_BITS = 1 << 26  # of the streams that are decoded side by side, to bound memory


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Chain:
    """Decoders run one after another; see `chain`. It is used like a `Decoder`."""

    stages: tuple[Decoder, ...]

    @property
    def code(self) -> AnyCode:
        """The code of every stage."""
        return self.stages[0].code

    @property
    def half_iterations(self) -> int:
        """Those of all stages together."""
        return sum(stage.half_iterations for stage in self.stages)

    @property
    def fixed(self) -> bool:
        """Whether no stage needs fitting."""
        return all(stage.fixed for stage in self.stages)

    @property
    def settings(self) -> dict[str, Any]:
        """What identifies the chain in files."""
        merged = {
            name if name == "p" else f"{number}.{name}": value
            for number, stage in reversed(list(enumerate(self.stages, 1)))
            for name, value in stage.settings.items()
            if name != "decoder"
        }
        unit = 2 if isinstance(self.code, CoupledCode) else 1
        names = (f"{s.settings['decoder']}:{s.half_iterations // unit}" for s in self.stages)
        for number, stage in enumerate(self.stages, 1):
            if stage.settings.get("p", merged.get("p")) != merged.get("p"):
                merged[f"{number}.p"] = stage.settings["p"]
        return merged | {"decoder": "+".join(names)}

    def init(self) -> Params:
        """A list of the stages' starting parameters."""
        return [stage.init() for stage in self.stages]

    @property
    def needs_sent(self) -> bool:
        """Whether some stage does."""
        return any(stage.needs_sent for stage in self.stages)

    def decode(
        self,
        params: Params,
        llr: Received,
        *,
        early_stop: bool = False,
        diagnostics: bool = False,
        mid_stream: bool = False,
        sent: Any = None,
    ) -> Decoded:
        """As `Decoder.decode`."""
        coupled = isinstance(self.code, CoupledCode)
        early_stop = early_stop and not coupled
        result, values = None, llr
        for stage, schedule in zip(self.stages, schedules_of(self, params), strict=True):
            latest = stage.decode(
                schedule,
                values,
                early_stop=early_stop,
                diagnostics=diagnostics,
                mid_stream=mid_stream,
                sent=sent,
            )
            result = latest if result is None else _after(result, latest, early_stop)
            values = result.llr
        assert result is not None
        founded = is_founded(jnp.asarray(llr), result.llr, self.code.rate, axes=1 if coupled else 2)
        return result._replace(valid=result.valid & founded)


def _after(first: Decoded, second: Decoded, early_stop: bool) -> Decoded:
    """Two stages' results as one. With `early_stop`, a valid frame skips the second stage."""
    keep = first.valid & early_stop
    llr = jnp.where(keep[..., None, None], first.llr, second.llr) if early_stop else second.llr
    used = first.half_iterations + jnp.where(keep, 0, second.half_iterations)
    records = [record for record in (first.diagnostics, second.diagnostics) if record is not None]
    history = None
    if records:
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts, keep.ndim), *records)
    return Decoded((llr < 0).astype(jnp.uint8), llr, keep | second.valid, used, history)


AnyDecoder = Decoder | Chain


def stages_of(decoder: AnyDecoder) -> tuple[Decoder, ...]:
    """A decoder is a chain of one."""
    return decoder.stages if isinstance(decoder, Chain) else (decoder,)


def chain(*decoders: AnyDecoder) -> Chain:
    """Run decoders in turn, each taking the output LLRs of the one before as its channel."""
    stages = tuple(stage for decoder in decoders for stage in stages_of(decoder))
    if len({stage.code for stage in stages}) != 1:
        raise ValueError("A chain needs one or more decoders, all of the same code.")
    return Chain(stages)


def digests_of(decoder: AnyDecoder) -> str | None:
    """`digest_of` its composed stages; None if every stage is a named decoder."""
    digests = list(map(digest_of, stages_of(decoder)))
    return "".join(digest or "n" for digest in digests) if any(digests) else None


def schedules_of(decoder: AnyDecoder, params: Params) -> list[Params]:
    """Each stage's schedule, checked."""
    stages = stages_of(decoder)
    each = params if isinstance(decoder, Chain) else [params]
    if not isinstance(each, list | tuple) or len(each) != len(stages):
        raise ValueError(f"This chain needs a list of {len(stages)} sets of parameters.")
    for stage, own in zip(stages, each, strict=True):
        require_schedule(stage, own)
    return list(each)


class Before(NamedTuple):
    """The stages before one, as a function from channel LLRs to its input."""

    stages: tuple[Decoder, ...] = ()
    schedules: tuple[Params, ...] = ()

    def __call__(self, llr: Array, sent: Array) -> Array:
        for stage, schedule in zip(self.stages, self.schedules, strict=True):
            llr = stage.decode(schedule, llr, sent=sent).llr
        return llr


def stagewise(decoder: AnyDecoder, make: Callable[[Decoder, Before, bool], Params]) -> Params:
    """A schedule from `make(stage, what comes before it, whether it is alone)` of each stage."""
    stages, schedules = stages_of(decoder), list[Params]()
    for number, stage in enumerate(stages):
        schedules.append(make(stage, Before(stages[:number], tuple(schedules)), len(stages) == 1))
    return schedules if isinstance(decoder, Chain) else schedules[0]


def frame_of(decoder: AnyDecoder, counted_share: float = _COUNTED_SHARE) -> Frame:
    """One independent trial: a frame, or a stream whose middle neither end can reach."""
    if not isinstance(decoder.code, CoupledCode):
        return decoder.code
    windows = list(map(window_of, stages_of(decoder)))
    tail = sum(window.latency * window.group for window in windows)
    lead = tail + decoder.code.delays[1] + decoder.code.first_copy
    return Segment(decoder.code, lead, math.ceil(counted_share * (lead + tail)), tail)


def frames_per_block(decoder: AnyDecoder) -> int:
    """How many of them are decoded side by side."""
    if isinstance(decoder.code, CoupledCode):
        most = max(1, _MOST_STREAM_BITS // frame_of(decoder).length)
        return min(most, window_of(stages_of(decoder)[0]).streams_per_block)
    return product.frames_per_block(decoder.code)
