"""A decoder with quantised messages."""

import dataclasses
from collections.abc import Callable

from jax import Array

from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.components.base import ComponentDecoder, SoftOutput
from jaxcp.decoding.decoder import Decoder, as_named, digest_of
from jaxcp.parts import Part
from jaxcp.postprocessing.base import followed_by, in_turn
from jaxcp.postprocessing.quantizers import quantize


def _narrowed(
    code: ComponentCode,
    l_in: Array,
    l_ch: Array | None = None,
    *memory: Array,
    component: ComponentDecoder,
    narrow: Callable[[Array], Array],
) -> SoftOutput:
    return component(code, narrow(l_in), l_in if l_ch is None else l_ch, *memory)


def quantized(decoder: Decoder, bits: int, step: float) -> Decoder:
    """`decoder` with the channel value, each message `v` and their sum held in `bits` bits."""
    bits = require_integer("The message width", bits, 2, 20)
    if not 0 < step < float("inf"):
        raise ValueError(f"The quantiser's step must be a positive number, but is {step}.")
    narrow = Part(quantize, bits=bits, step=float(step))
    component = Part(_narrowed, component=decoder.component, narrow=narrow)
    component.memory_rows = getattr(decoder.component, "memory_rows", None)
    result = dataclasses.replace(
        decoder,
        prepare=Part(in_turn, first=decoder.prepare, second=narrow),
        component=component,
        post=followed_by(decoder.post, narrow),
        settings=decoder.settings | narrow.options,
    )
    return result if "bits" in decoder.settings or digest_of(decoder) else as_named(result)
