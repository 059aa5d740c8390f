"""A decoder with quantised messages."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, GenieAided, Stateful
from jaxcp.decoding.decisions import as_received
from jaxcp.decoding.decoder import Decoder, as_named, digest_of
from jaxcp.llrs import is_certain
from jaxcp.parts import Part
from jaxcp.postprocessing.base import InPlace, Recurrent, followed_by, in_turn
from jaxcp.postprocessing.hard import Marks
from jaxcp.postprocessing.quantizers import quantize
from jaxcp.postprocessing.scaling import in_channel_units, normalize_channel


def _narrowed(
    code: ComponentCode,
    l_in: Array,
    l_ch: Array | None = None,
    *others: Any,
    component: Callable[..., Any],
    narrow: Callable[[Array], Array],
) -> Any:
    held = jnp.where(is_certain(l_in), l_in, narrow(l_in))  # a known bit keeps its mark
    return component(code, held, l_in if l_ch is None else l_ch, *others)


def _with_narrow_input(
    component: ComponentDecoder, narrow: Callable[[Array], Array]
) -> ComponentDecoder:
    """A component decoder of the same kind, which sees `narrow(l_in)`."""
    if isinstance(component, Stateful):
        return Stateful(component.start, Part(_narrowed, component=component.step, narrow=narrow))
    kind = GenieAided if isinstance(component, GenieAided) else Part
    return kind(_narrowed, component=component, narrow=narrow)


def takes_a_quantiser(decoder: Decoder) -> bool:
    """Whether its messages are numbers, and not decisions or flags."""
    return not isinstance(decoder.post.apply, Marks | InPlace)


def quantized(decoder: Decoder, bits: int, step: float) -> Decoder:
    """`decoder` with the channel value, each message `v` and their sum held in `bits` bits.

    The unit of `step` is that of the channel LLRs, also for Pyndiah's normalised rule. The
    decisions that `ibdd` and `ideal` pass fit in any width, so those two come back unchanged.
    """
    bits = require_integer("The message width", bits, 2, 20)
    if not 0 < step < float("inf"):
        raise ValueError(f"The quantiser's step must be a positive number, but is {step}.")
    rule = decoder.hard_rule
    if isinstance(decoder.post.apply, Marks) or (rule and not rule.has_float_form):
        raise ValueError(
            f"{decoder.settings['decoder']} sends hard decisions, which need no quantiser. Leave "
            "out bits and step, or quantise the channel's LLRs yourself."
        )
    if not takes_a_quantiser(decoder):
        return decoder
    prepare, post = decoder.prepare, decoder.post
    if prepare is normalize_channel and not isinstance(post.apply, Recurrent):
        prepare, post = as_received, in_channel_units(post)
    narrow = Part(quantize, bits=bits, step=float(step))
    result = dataclasses.replace(
        decoder,
        prepare=Part(in_turn, first=prepare, second=narrow),
        component=_with_narrow_input(decoder.component, narrow),
        post=followed_by(post, narrow),
        settings=decoder.settings | narrow.options,
    )
    return result if "bits" in decoder.settings or digest_of(decoder) else as_named(result)
