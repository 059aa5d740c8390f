"""From a batch of LLRs to a `Decoded`: choosing the wiring, and running it block by block."""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp.backend.batches import over_batch
from jaxcp.backend.devices import tuned
from jaxcp.backend.forms import tables_are_cheap
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import AnyCode
from jaxcp.codes.product import ProductCode
from jaxcp.decoding import product
from jaxcp.decoding.calibration import Calibrated, on_codewords
from jaxcp.decoding.decisions import Decoded, Diagnostics, is_founded
from jaxcp.decoding.packed.graphs import ProductGraph, StreamGraph
from jaxcp.decoding.packed.rules import HardRule
from jaxcp.decoding.packed.run import decode_packed
from jaxcp.decoding.polishing import polish_frames
from jaxcp.decoding.step import Rules, channel_values
from jaxcp.decoding.validity import satisfied
from jaxcp.decoding.window import Window, decode_streams
from jaxcp.postprocessing.base import InPlace, Params


class Plan(Rules, Protocol):
    """What running needs of a decoder."""

    @property
    def code(self) -> AnyCode: ...
    @property
    def half_iterations(self) -> int: ...
    @property
    def columns_first(self) -> bool: ...
    @property
    def sweeps(self) -> int | None: ...
    @property
    def hard_rule(self) -> HardRule | None: ...
    @property
    def polishes(self) -> bool: ...


def window_of(decoder: Plan, mid_stream: bool = False) -> Window:
    """The wiring of a decoder of a coupled code."""
    assert isinstance(decoder.code, CoupledCode)
    return Window(
        code=decoder.code,
        steps=decoder.half_iterations // 2,
        sweeps=decoder.sweeps,
        in_place=isinstance(decoder.post.apply, InPlace),
        mid_stream=mid_stream,
    )


def _packed_rule(decoder: Plan, diagnostics: bool = False) -> HardRule | None:
    """The rule to run on packed bits, unless floats are the better way to the same bits."""
    rule = decoder.hard_rule
    prefers_floats = diagnostics or not tables_are_cheap() or not decoder.half_iterations
    return None if rule is None or (rule.has_float_form and prefers_floats) else rule


def _packed_frames(
    decoder: Plan, rule: HardRule, llr: Array, sent: Array | None, early_stop: bool, record: bool
) -> Decoded:
    code, total = decoder.code, decoder.half_iterations
    assert isinstance(code, ProductCode)
    graph = ProductGraph(code, total, decoder.columns_first)
    output, used, llrs = decode_packed(rule, graph, channel_values(decoder, llr), sent, record)
    history = None
    if llrs is not None:
        valid = lax.map(lambda each: product.is_valid(code, llr, each), llrs)
        each = Diagnostics(llrs, valid, alternatives=jnp.zeros(valid.shape, jnp.float32))
        history = jax.tree.map(lambda x: x.swapaxes(0, 1), each)
    return Decoded(
        bits=(output < 0).astype(jnp.uint8),
        llr=output,
        valid=product.is_valid(code, llr, output),
        half_iterations=used if early_stop else jnp.full_like(used, total),
        diagnostics=history,
    )


def _finished(decoder: Plan, llr: Array, decoded: Decoded) -> Decoded:
    """What follows the last half iteration. It adds a codeword at most, so validity stands."""
    code, is_calibrated = decoder.code, isinstance(decoder.decide, Calibrated)
    assert isinstance(code, ProductCode)
    if not (is_calibrated or decoder.polishes):
        return decoded
    l_ch = product.frames_as_heard(decoder, code, llr)

    def finish(output: Array, valid: Array) -> Array:
        if is_calibrated:
            output = on_codewords(code, l_ch, output, valid)
        return polish_frames(code, l_ch, output) if decoder.polishes else output

    output, history = finish(decoded.llr, decoded.valid), decoded.diagnostics
    if history is not None:
        by_step = history.llr.swapaxes(0, 1), history.valid.T
        history = history._replace(llr=lax.map(lambda x: finish(*x), by_step).swapaxes(0, 1))
    return decoded._replace(bits=(output < 0).astype(jnp.uint8), llr=output, diagnostics=history)


@tuned(0, 1, 2)
def run_frames(
    decoder: Plan, early_stop: bool, diagnostics: bool, params: Params, *inputs: Array
) -> Decoded:
    """Decode a product code. The inputs are the LLRs and, for a genie, the signs that were sent."""
    code, rule = decoder.code, _packed_rule(decoder, diagnostics)
    assert isinstance(code, ProductCode)
    wiring = product.Deciding(
        code=code,
        columns_first=decoder.columns_first,
        total=decoder.half_iterations,
        early_stop=early_stop,
        diagnostics=diagnostics,
        in_tiles=decoder.post.per_word,
    )

    def block(params: Params, llr: Array, sent: Array | None = None) -> Decoded:
        if rule:
            return _packed_frames(decoder, rule, llr, sent, early_stop, diagnostics)
        return _finished(decoder, llr, product.decode_block(decoder, wiring, params, llr, sent))

    limit = product.frames_per_block(code)
    return over_batch(block, params, *inputs, axes=inputs[0].ndim - 2, limit=limit)


def _stream_result(wiring: Window, llr: Array, output: Array, diagnostics: bool) -> Decoded:
    """From `[streams, blocks, length]` input and output LLRs."""
    code, streams = wiring.code, len(llr)
    if wiring.mid_stream:  # the first words lack their copies, and cannot be checked
        checked = satisfied(code, output < 0, first=code.first_copy)[:, code.delays[1] :]
    else:
        checked = satisfied(code, output < 0)
    valid = checked.all(1) & is_founded(llr, output, code.rate, axes=2)
    flat = output.reshape(streams, -1)
    last = Diagnostics(flat[:, None], valid[:, None], jnp.full((streams, 1), math.nan))
    return Decoded(
        bits=(flat < 0).astype(jnp.uint8),
        llr=flat,
        valid=valid,
        half_iterations=jnp.full(streams, 2 * wiring.steps, jnp.int32),
        diagnostics=last if diagnostics else None,
    )


@tuned(0, 1, 2)
def run_streams(
    decoder: Plan, mid_stream: bool, diagnostics: bool, params: Params, *inputs: Array
) -> Decoded:
    """As `run_frames`, for a coupled code."""
    wiring = window_of(decoder, mid_stream)
    rule = _packed_rule(decoder)
    length = wiring.code.length

    def block(params: Params, *flat: Array) -> Decoded:
        llr, sent, *_ = (*(x.reshape(len(x), -1, length) for x in flat), None)
        assert llr is not None
        if rule:
            l_ch = channel_values(decoder, llr.reshape(-1, length)).reshape(llr.shape)
            output = decode_packed(rule, StreamGraph(wiring, llr.shape[1]), l_ch, sent)[0]
        else:
            output = decode_streams(decoder, wiring, params, llr, sent)
        return _stream_result(wiring, llr, output, diagnostics)

    limit = wiring.streams_per_block
    return over_batch(block, params, *inputs, axes=inputs[0].ndim - 1, limit=limit)
