"""The oFEC line of Open ROADM MSA 6.0, in DP-QPSK and DP-16QAM, without shaping."""

import zlib
from functools import cache, partial

import numpy as np

from jaxcp.codes.zippers import ofec
from jaxcp.links.base import Link, bits_of, shift_register

# A frame holds so many bits for each bit of a symbol, before and after its CRCs and padding.
_PAYLOAD_BITS, _ADAPTED_BITS = 149_060, 149_184
_PIECE_BITS, _CRC_BITS = 41_120, 32  # each piece of the payload has a CRC
_ENCODERS = 4
_INTERLEAVER_BITS = 172_032  # two encoders share one
_LINE_SYMBOLS = 172_032

_SUBFRAMES, _SUBFRAME_SYMBOLS, _PILOT_SPACING = 24, 7296, 64
_RESERVED_END = 108
# For X and for Y. A digit's high bit is the sign of I, and its low bit that of Q.
_TRAINING = "13130300322", "00211301232"
_ALIGNMENT_WORD = "2333220301120013021301", "3101232202311303012021"
_PILOT_SEEDS = 0x34E, 0x084


@cache
def scrambler(length: int) -> np.ndarray:
    """It restarts in each frame."""
    return shift_register([1] * 16, (1, 3, 12, 16), length)


def crc(bits: np.ndarray) -> np.ndarray:
    """The CRC-32 of whole bytes, with nothing reflected. zlib's is its mirror image."""
    mirrored = zlib.crc32(np.packbits(bits, bitorder="little").tobytes())
    return bits_of(mirrored, _CRC_BITS)[::-1]


def with_crcs(payload: np.ndarray) -> np.ndarray:
    """Each piece followed by its CRC, and then zeros."""
    pieces = np.split(payload, range(_PIECE_BITS, len(payload), _PIECE_BITS))
    bits = np.concatenate([part for piece in pieces for part in (piece, crc(piece))])
    return np.pad(bits, (0, len(payload) // _PAYLOAD_BITS * _ADAPTED_BITS - len(bits)))


def _adapt(payload: np.ndarray) -> np.ndarray:
    bits = with_crcs(payload)
    return (bits ^ scrambler(len(bits))).reshape(-1, _ENCODERS).T


def _recover(messages: np.ndarray, *, payload_bits: int) -> tuple[np.ndarray, np.ndarray]:
    bits = messages.T.ravel() ^ scrambler(messages.size)
    count = -(-payload_bits // _PIECE_BITS)
    used, step = bits[: payload_bits + count * _CRC_BITS], _PIECE_BITS + _CRC_BITS
    pieces = np.split(used, range(step, len(used), step))
    holds = [np.array_equal(crc(piece[:-_CRC_BITS]), piece[-_CRC_BITS:]) for piece in pieces]
    return np.concatenate([piece[:-_CRC_BITS] for piece in pieces]), np.array(holds)


def line_order(symbol_bits: int) -> np.ndarray:
    """For each bit of a frame on the line, its index among the coded bits of the four encoders."""
    i = np.arange(_LINE_SYMBOLS * symbol_bits)
    # The two interleavers give a symbol each in turn.
    pair = i // symbol_bits % 2
    period, n = np.divmod(
        symbol_bits * (i // (2 * symbol_bits)) + i % symbol_bits, _INTERLEAVER_BITS
    )
    # An interleaver is read by columns of 1344 bits, 8 bits at a time from each of four subsets.
    subset, turn = n // 8 % 4, n % 1344 // 32
    square, c = np.divmod(n // 1344, 16)
    square_row, r = 42 * period + 21 * (subset // 2) + turn // 2, 8 * (turn % 2) + n % 8
    # Each square of 16 x 16 bits is permuted within itself.
    row, column = (c - 2 * r - r // 8) % 16, (c - r - r // 8) % 16
    sent = 4096 * (square_row // 2) + 512 * square + 256 * (square_row % 2) + 16 * row + column
    return (2 * pair + subset % 2) * (len(i) // _ENCODERS) + sent


def _known_symbols() -> tuple[np.ndarray, np.ndarray, slice]:
    """The frame's known symbols at ±1 ± j, the places of its payload, and its alignment word."""
    digits = np.full((_SUBFRAMES, _SUBFRAME_SYMBOLS, 2), -1)
    marker = slice(len(_TRAINING[0]), len(_TRAINING[0]) + len(_ALIGNMENT_WORD[0]))
    for axis, seed in enumerate(_PILOT_SEEDS):
        count = _SUBFRAME_SYMBOLS // _PILOT_SPACING
        pairs = shift_register(bits_of(seed, 10)[::-1].tolist(), (3, 7, 9, 10), 2 * count)
        digits[:, : marker.start, axis] = list(map(int, _TRAINING[axis]))
        digits[0, marker, axis] = list(map(int, _ALIGNMENT_WORD[axis]))
        digits[:, ::_PILOT_SPACING, axis] = 2 * pairs[::2] + pairs[1::2]
    in_time = digits.reshape(-1, 2)
    known = np.where(in_time < 0, 0, 2 * (in_time // 2) - 1 + 1j * (2 * (in_time % 2) - 1))
    free = np.flatnonzero(in_time[:, 0] < 0)
    return known, free[free >= _RESERVED_END], marker


@cache
def openroadm(symbol_bits: int) -> Link:
    """The line with 4 or 8 bits in a symbol of two polarisations."""
    # X takes a symbol's even bits and Y its odd ones, first for I and then for Q.
    line = line_order(symbol_bits).reshape(_LINE_SYMBOLS, -1, 2).swapaxes(1, 2)
    levels = np.array([-1, 1] if symbol_bits == 4 else [-3, -1, 3, 1])  # by sign, then magnitude
    known, places, marker = _known_symbols()
    return Link(
        name="openroadm-qpsk" if symbol_bits == 4 else "openroadm-16qam",
        code=ofec(),
        payload_bits=_PAYLOAD_BITS * symbol_bits,
        adapt=_adapt,
        recover=partial(_recover, payload_bits=_PAYLOAD_BITS * symbol_bits),
        line=line,
        points=(levels[:, None] + 1j * levels[None]).ravel(),
        known=levels.max() * known,
        places=places,
        marker=marker,
        filler=levels.max() * (-1 - 1j),
        channel="qpsk" if symbol_bits == 4 else "qam16",
        decoder="recall2:3+ibdd:2",
        periods=symbol_bits // 2,
    )
