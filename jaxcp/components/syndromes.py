"""Syndromes, and the error positions that they stand for.

A syndrome is a list of int32 arrays, one a lane. Most codes need one lane. Bit 30 of the first
lane is the parity of the whole word, so that one pass over the word gives both.
"""

import itertools
from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend.forms import tables_are_cheap
from jaxcp.backend.indexing import gather, look_up
from jaxcp.backend.reductions import xor_selected
from jaxcp.codes.binary import error_patterns, pack_rows
from jaxcp.codes.component import ComponentCode
from jaxcp.components import algebraic

PARITY_BIT = 30
MAX_TABLE_BITS = 21


@cache
def columns(code: ComponentCode) -> np.ndarray:
    """The syndrome of an error at each position, `[lanes, n]`."""
    width = code.field.degree if code.field else 1  # no field element straddles two lanes
    lanes = pack_rows(code.checks, PARITY_BIT // width * width)
    lanes[0] |= int(code.extended) << PARITY_BIT
    return lanes


def syndrome_of(code: ComponentCode, bits: Array) -> list[Array]:
    """The syndromes of boolean `[n, ...]` words."""
    return [xor_selected(bits, lane) for lane in columns(code)]


def is_codeword(code: ComponentCode, bits: Array) -> Array:
    """Which of the boolean `[n, ...]` words satisfy every check."""
    return reduce(jnp.bitwise_or, syndrome_of(code, bits)) == 0


def split_parity(syndrome: list[Array]) -> tuple[list[Array], Array]:
    """The syndrome of the inner code, and the overall parity as 0 or 1."""
    return [syndrome[0] & ((1 << PARITY_BIT) - 1), *syndrome[1:]], syndrome[0] >> PARITY_BIT


def locate_errors(code: ComponentCode, syndrome: list[Array]) -> tuple[list[Array], Array]:
    """Bounded-distance decoding of the inner code's syndromes.

    Returns t arrays of positions, in which n means "no error", and whether decoding succeeded.
    After a failure all positions are n.
    """
    if code.radius == 0:
        return [], reduce(jnp.bitwise_or, syndrome) == 0
    if len(code.checks) <= MAX_TABLE_BITS and (tables_are_cheap() or not code.field):
        return by_table(code, syndrome[0])
    if code.locators:
        return _with_further_checks(code, syndrome)
    if code.field:
        return algebraic.locate_errors(code, syndrome)
    return _by_search(code, syndrome)


def _with_further_checks(code: ComponentCode, syndrome: list[Array]) -> tuple[list[Array], Array]:
    """`locate_errors` for a subcode of a BCH code, whose further checks fill the last lane."""
    positions, success = algebraic.locate_errors(code, syndrome[:-1])
    further = np.append(columns(code)[-1], np.int32(0))
    success &= reduce(jnp.bitwise_xor, [look_up(further, at) for at in positions]) == syndrome[-1]
    return [jnp.where(success, at, code.length) for at in positions], success


@cache
def _correctable(code: ComponentCode) -> tuple[np.ndarray, np.ndarray]:
    """All correctable patterns, sorted by syndrome: positions `[t, count]` and syndromes."""
    inner = pack_rows(code.checks)[:, : code.length - code.extended]
    patterns = list(itertools.islice(error_patterns(inner), code.radius + 1))
    padded = [
        np.pad(at, ((0, code.radius - len(at)), (0, 0)), constant_values=code.length)
        for at, _ in patterns
    ]
    syndromes = np.hstack([syndromes for _, syndromes in patterns])
    order = np.lexsort(syndromes)
    return np.hstack(padded)[:, order], syndromes[:, order]


@cache
def _table(code: ComponentCode) -> np.ndarray:
    """Positions by syndrome, several to an integer, below a success flag in bit 30."""
    positions, syndromes = _correctable(code)
    width = code.length.bit_length()
    table = np.full((code.radius, 1 << len(code.checks)), code.length, np.int16)
    table[:, syndromes[0]] = positions
    packed = np.zeros((-(-code.radius // (30 // width)), table.shape[1]), np.int32)
    for index, row in enumerate(table):
        lane, slot = divmod(index, 30 // width)
        packed[lane] |= row.astype(np.int32) << slot * width
    packed[0, syndromes[0]] |= 1 << 30
    return packed


def by_table(code: ComponentCode, syndrome: Array) -> tuple[list[Array], Array]:
    """`locate_errors` as one look-up."""
    width = code.length.bit_length()
    entries = [look_up(lane, syndrome) for lane in _table(code)]
    places = (divmod(index, 30 // width) for index in range(code.radius))
    positions = [entries[lane] >> slot * width & ((1 << width) - 1) for lane, slot in places]
    return positions, entries[0] >= 1 << 30


def _by_search(code: ComponentCode, syndrome: list[Array]) -> tuple[list[Array], Array]:
    """`locate_errors` by bisection, for a user's code with too many checks for a table."""
    positions, known = _correctable(code)
    steps = known.shape[1].bit_length()

    def narrow(step: Array, index: Array) -> Array:
        probe = jnp.minimum(index + (np.int32(1 << (steps - 1)) >> step), known.shape[1] - 1)
        not_beyond = jnp.ones(index.shape, bool)
        for lane, wanted in zip(known, syndrome, strict=True):  # the last lane weighs most
            value = gather(lane, probe)
            not_beyond = (value < wanted) | ((value == wanted) & not_beyond)
        return jnp.where(not_beyond, probe, index)

    index = lax.fori_loop(np.int32(0), np.int32(steps), narrow, jnp.zeros_like(syndrome[0]))
    matches = [look_up(lane, index) == wanted for lane, wanted in zip(known, syndrome, strict=True)]
    found = reduce(jnp.logical_and, matches)
    return [jnp.where(found, look_up(row, index), code.length) for row in positions], found
