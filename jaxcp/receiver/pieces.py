"""Encoding and decoding a file piece by piece, in bounded memory."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp.backend.blocks import even_block
from jaxcp.backend.devices import parallel_map, tuned, workers
from jaxcp.codes.coupled import CoupledCode, encode_after, message_positions, no_history
from jaxcp.codes.frames import AnyCode
from jaxcp.decoding.chain import AnyDecoder, frames_per_block, schedules_of, stages_of
from jaxcp.decoding.decisions import is_founded
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.running import window_of
from jaxcp.decoding.validity import satisfied
from jaxcp.decoding.window import Ring, slide
from jaxcp.postprocessing.base import Params

_PIECE_BITS = 1 << 20

Pieces = dict[str, np.ndarray]  # the message `bits`, the output `llr` and the `valid` flags
Read = Callable[[int, int], np.ndarray]  # so many frames, or blocks, from the first


def _padded(values: np.ndarray, count: int, mode: Any = "constant") -> np.ndarray:
    """Pieces of one size are compiled once."""
    return np.pad(values, [(0, count - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


@tuned(0)
def _encode(code: AnyCode, message: Array) -> Array:
    return code.encode(message)


def encode_pieces(code: AnyCode, read: Read, total: int) -> Iterator[np.ndarray]:
    """The coded frames, or blocks, of `total` in all."""
    size = even_block(total, 4 * _PIECE_BITS // code.length)
    history = no_history(code, 1) if isinstance(code, CoupledCode) else None
    for first in range(0, total, size):
        message = read(first, size).astype(np.uint8)
        if isinstance(code, CoupledCode):
            history, (sent,) = encode_after(code, history, first, _padded(message, size)[None])
        else:
            sent = _encode(code, _padded(message, size))
        yield np.asarray(sent)[: len(message)]


@tuned(0, 1)
def _decode(decoder: AnyDecoder, early_stop: bool, params: Params, llr: Array) -> dict[str, Array]:
    result = decoder.decode(params, llr, early_stop=early_stop)
    return {"bits": decoder.code.message(result.bits), "llr": result.llr, "valid": result.valid}


def _of_frames(
    decoder: AnyDecoder, params: Params, read: Read, total: int, early_stop: bool
) -> Iterator[Pieces]:
    size = even_block(total, max(frames_per_block(decoder), _PIECE_BITS // decoder.code.length))

    def piece(first: int) -> Pieces:
        llr = read(first, size)
        outputs = _decode(decoder, early_stop, params, _padded(llr, size, "edge"))
        return {name: np.asarray(values)[: len(llr)] for name, values in outputs.items()}

    starts, together = range(0, total, size), len(workers())
    for index in range(0, len(starts), together):
        yield from parallel_map(piece, starts[index : index + together])


@tuned(0, donate=(2,))
def _slide(decoder: Decoder, params: Params, ring: Ring, llr: Array) -> tuple[Ring, Array]:
    ring, decided = slide(decoder, window_of(decoder), params, ring, llr[None])
    return ring, decided[0]


def _through_window(
    decoder: Decoder, params: Params, pieces: Iterator[np.ndarray], total: int, size: int
) -> Iterator[np.ndarray]:
    """From pieces of `size` blocks of LLRs to the same pieces of output LLRs."""
    window = window_of(decoder)
    ring, early = window.start(decoder, 1, total), window.latency * window.group
    held = silence = np.zeros((0, window.code.length), np.float32)
    for llr in itertools.chain(pieces, itertools.repeat(silence)):
        ring, decided = _slide(decoder, params, ring, _padded(llr, size))
        held, early = np.concatenate([held, np.asarray(decided)[early:]]), max(early - size, 0)
        while len(held) >= min(size, total) > 0:
            yield held[: min(size, total)]
            held, total = held[size:], total - size
        if total <= 0:
            return


@tuned(0)
def _checked(
    code: CoupledCode, history: Array, first: Array, received: Array, llr: Array
) -> tuple[Array, Array]:
    bits = (llr < 0).astype(jnp.uint8)[None]
    valid = satisfied(code, bits, history, first)[0] & is_founded(received, llr, code.rate)
    return jnp.concatenate([history, bits], axis=1)[:, len(llr) :], valid


def _of_stream(decoder: AnyDecoder, params: Params, read: Read, total: int) -> Iterator[Pieces]:
    code, stages = decoder.code, stages_of(decoder)
    assert isinstance(code, CoupledCode)
    size = even_block(total, _PIECE_BITS // code.length)
    size += -size % math.lcm(*(window_of(stage).group for stage in stages))
    starts, history = range(0, total, size), no_history(code, 1)
    outputs: Iterator[np.ndarray] = (read(first, size) for first in starts)
    for stage, schedule in zip(stages, schedules_of(decoder, params), strict=True):
        outputs = _through_window(stage, schedule, outputs, total, size)
    for first, llr in zip(starts, outputs, strict=True):
        both = (_padded(values, size) for values in (read(first, size), llr))
        history, valid = _checked(code, history, np.int32(first), *both)
        bits = (llr[:, message_positions(code)] < 0).astype(np.uint8)
        yield {"bits": bits, "llr": llr, "valid": np.asarray(valid)[: len(llr)]}


def decode_pieces(
    decoder: AnyDecoder, params: Params, read: Read, total: int, early_stop: bool
) -> Iterator[Pieces]:
    """The results of `total` frames, or blocks, of LLRs. A block is valid if its words are."""
    if isinstance(decoder.code, CoupledCode):
        return _of_stream(decoder, params, read, total)
    return _of_frames(decoder, params, read, total, early_stop)
