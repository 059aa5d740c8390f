"""Systematic encoders for any layers. They work on `[bits, frames]` arrays.

Most codes can be encoded word by word, as a product's rows and then its columns are, in a time
that is linear in the bits. The rest need an elimination, whose table grows with the square of the
checks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.indexing import gather
from jaxcp.backend.primitives import joined
from jaxcp.backend.reductions import reduce_first
from jaxcp.codes.component import ComponentCode, encode_first_axis
from jaxcp.codes.layers import Layer

MAX_ELIMINATED_CHECKS = 1 << 14
_MAX_PASSES = 128  # each is compiled


def parity_positions(code: ComponentCode) -> np.ndarray:
    return np.setdiff1d(np.arange(code.length), code.message_positions)


def count_checks(layers: Sequence[Layer]) -> int:
    """Some of them may follow from the others."""
    return sum(len(bits) * (code.length - code.dimension) for code, bits in layers)


def _rows_of(length: int, *parts: np.ndarray) -> np.ndarray:
    """Each bit's row in a stack of a 0 and then these bits. Any other, and -1, gets the 0."""
    stacked = np.concatenate([part.ravel() for part in parts])
    rows = np.zeros(length + 1, np.int32)
    rows[stacked[::-1]] = np.arange(len(stacked), 0, -1)  # the first of its rows
    rows[-1] = 0
    return rows


def _below_zero(message: Array) -> Array:
    return jnp.pad(message.astype(jnp.uint8), ((1, 0), (0, 0)))


class WordByWord(NamedTuple):
    """Each pass encodes words whose message bits are known by then."""

    length: int
    message_positions: np.ndarray
    passes: list[Layer]

    def __call__(self, message: Array) -> Array:
        made = [bits.T[parity_positions(code)] for code, bits in self.passes]
        rows = _rows_of(self.length, self.message_positions, *made)
        known = _below_zero(message)
        for code, bits in self.passes:
            words = encode_first_axis(code, gather(known, rows[bits.T[code.message_positions]]))
            known = joined([known, lax.collapse(words[parity_positions(code)], 0, 2)])
        return gather(known, rows[:-1])


def _xor_by(matrix: np.ndarray, words: np.ndarray) -> np.ndarray:
    """`words @ matrix.T` over GF(2), for every bit of the integers `words`."""
    return np.stack([np.bitwise_xor.reduce(words[:, row == 1], axis=1) for row in matrix], axis=1)


def word_by_word(layers: Sequence[Layer], length: int) -> WordByWord | None:
    """The encoder whose message is the bits that are no word's parity, if that is the code's."""
    known = np.ones(length + 1, bool)  # the last entry is the known 0
    for code, bits in layers:
        known[bits[:, parity_positions(code)]] = False
    known[-1] = True
    positions, passes = np.flatnonzero(known[:-1]), list[Layer]()
    # 64 random messages try it, one in each bit of these integers.
    trial = np.zeros(length + 1, np.uint64)
    trial[positions] = np.random.default_rng(0).integers(0, 2**64, len(positions), np.uint64)
    while not known.all():
        before = len(passes)
        for code, bits in layers:
            parity = parity_positions(code)
            words = bits[known[bits[:, code.message_positions]].all(1) & ~known[bits].all(1)]
            if len(words):
                messages, made = trial[words[:, code.message_positions]], words[:, parity]
                values = _xor_by(code.generator_matrix[:, parity].T, messages)
                trial[made] = np.where(known[made], trial[made], values)
                known[made] = True
                passes.append(Layer(code, words))
        if not before < len(passes) <= _MAX_PASSES:
            return None
    if any(_xor_by(code.parity_check_matrix, trial[bits]).any() for code, bits in layers):
        return None
    return WordByWord(length, positions, passes)


class Eliminated(NamedTuple):
    """The parity bits cancel the syndromes that the message has by itself."""

    layers: Sequence[Layer]
    length: int
    message_positions: np.ndarray
    pivots: np.ndarray  # for each check, the parity bit that took its place, or -1
    remedies: np.ndarray  # for each check, the pivots that flip it alone, packed

    def __call__(self, message: Array) -> Array:
        alone, rows = _below_zero(message), _rows_of(self.length, self.message_positions)
        syndromes = []
        for code, bits in self.layers:
            words = gather(alone, rows[bits]).astype(jnp.int32)
            sums = jnp.einsum("cn,wnf->wcf", code.parity_check_matrix.astype(np.int32), words)
            syndromes.append(lax.collapse(sums, 0, 2) & 1)
        chosen = jnp.where(joined(syndromes)[:, :, None] == 1, self.remedies[:, None], np.uint8(0))
        packed = reduce_first(chosen, np.uint8(0), lax.bitwise_xor)
        parity = jnp.unpackbits(packed, axis=1, count=len(self.pivots)).T
        rows = _rows_of(self.length, self.message_positions, self.pivots)
        return gather(joined([alone, parity]), rows[:-1])


def _checks_by_bit(layers: Sequence[Layer], length: int) -> list[np.ndarray]:
    """The columns of the whole code's parity-check matrix, as lists of rows."""
    rows, columns, first = [], [], 0
    for code, bits in layers:
        check, position = np.nonzero(code.parity_check_matrix)
        per_word = code.length - code.dimension
        rows.append((first + per_word * np.arange(len(bits))[:, None] + check).ravel())
        columns.append(bits[:, position].ravel())
        first += per_word * len(bits)
    order = np.argsort(column := np.concatenate(columns))
    return np.split(np.concatenate(rows)[order], np.searchsorted(column[order], range(length)))[1:]


def eliminated(layers: Sequence[Layer], length: int) -> Eliminated | None:
    """The encoder with the last possible bits as its parity, unless the checks are too many.

    `remedies` writes each check in a basis, which the bits' columns enter one by one.
    """
    checks = count_checks(layers)
    if checks > MAX_ELIMINATED_CHECKS:
        return None
    remedies = np.packbits(np.eye(checks, dtype=bool), axis=1)
    pivots, is_open = np.full(checks, -1), np.packbits(np.ones(checks, bool))
    for bit, rows in reversed(list(enumerate(_checks_by_bit(layers, length)))):
        column = np.bitwise_xor.reduce(remedies[rows], axis=0)
        if (independent := column & is_open).any():
            check = int(np.unpackbits(independent).argmax())
            byte, mask = check // 8, np.uint8(128 >> check % 8)
            pivots[check] = bit
            is_open[byte] ^= mask
            column[byte] ^= mask
            remedies[remedies[:, byte] & mask != 0] ^= column
    return Eliminated(layers, length, np.setdiff1d(np.arange(length), pivots), pivots, remedies)
