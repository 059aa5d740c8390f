"""Constructors of coupled codes."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from functools import cache

import numpy as np

from jaxcp.checks import require_integer
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.families import ebch
from jaxcp.codes.field import Field

MAX_MEMORY_BITS = 1 << 26  # that the map reaches back over

Map = Callable[[int, int], tuple[int, int]]


def _half(code: ComponentCode) -> int:
    if not isinstance(code, ComponentCode):
        raise TypeError("A coupled code needs a component code, such as ebch(256, 239).")
    if code.length % 2:
        raise ValueError(
            f"Half of each word is copied, so its length must be even, not {code.length}. "
            "Use an extended code, or shorten this one by a bit."
        )
    return code.length // 2


def _from_tables(name: str, code: ComponentCode, word: np.ndarray, at: np.ndarray) -> CoupledCode:
    (period, copies), n = word.shape, code.length
    if code.dimension <= copies or code.message_positions[-1] != code.dimension - 1:
        raise ValueError(
            f"The code ({code.name}) must begin with more than {copies} message bits, since that "
            "many are copies. Use a code of higher rate, with its parity bits last."
        )

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            raise ValueError(f"The map takes ({i}, {j}) from ({word[i, j]}, {at[i, j]}), {cause}")

    refuse((at < copies) | (at >= n), f"but the bits sent have the positions {copies} to {n - 1}.")
    refuse(word >= 0, f"but must copy from an earlier period of {period} words. Add a delay.")
    refuse(-word * (n - copies) > MAX_MEMORY_BITS, "more than 2^26 bits back. Shorten the delay.")
    repeated = np.ones(word.size, bool)
    repeated[np.unique(word % period * n + at, return_index=True)[1]] = False
    refuse(repeated.reshape(word.shape), "and so uses a bit twice. Copy each bit at most once.")
    sent, message = (np.arange(period * (size - copies)) for size in (n, code.dimension))
    return CoupledCode(name, code, word.astype(np.int32), at.astype(np.int32), sent, message)


def zipper(
    code: ComponentCode, source: Map, period: int, *, copies: int | None = None
) -> CoupledCode:
    """The zipper code of your own map. Each word is sent after the one before, without its copies.

    Args:
        code: The component code.
        source: `source(i, j)` is the word, and the position in it, that bit j of word i copies.
        period: Moving i by this many words moves its sources by as many. The words of a period,
            a block, must copy from earlier blocks only.
        copies: How many bits at the front of each word are copies. The default is half of them.

    >>> code = jaxcp.zipper(jaxcp.ebch(16, 11), lambda i, j: (i - j - 1, 8 + j), period=1)
    >>> code.rate, code.delays
    (0.375, (1, 8))
    """
    copies = (
        _half(code) if copies is None else require_integer("copies", copies, 1, code.length // 2)
    )
    period = require_integer("The period", period, 1, (1 << 22) // copies)
    both = np.array([[source(i, j) for j in range(copies)] for i in range(2 * period)])
    if both.shape[2:] != (2,) or both.dtype.kind not in "iu":
        raise ValueError("The map must return two whole numbers: a word, and a position in it.")
    word, at = np.moveaxis(both.astype(np.int64), 2, 0)
    if (word[period:] != word[:period] + period).any() or (at[period:] != at[:period]).any():
        raise ValueError(f"The map does not repeat after {period} words. Give its true period.")
    digest = hashlib.sha256(both.astype("<i4").tobytes() + bytes(str(period), "ascii")).hexdigest()
    return _from_tables(f"zipper#{digest[:10]}:{code.name}", code, word[:period], at[:period])


def staircase(code: ComponentCode) -> CoupledCode:
    """The staircase code (Smith et al., 2012), with square blocks of n/2 rows, sent row by row.

    >>> jaxcp.staircase(jaxcp.ebch(256, 239)).length
    16384
    """
    m = _half(code)
    row, j = np.indices((m, m))
    return _from_tables(f"staircase:{code.name}", code, j - m, m + row)


@cache
def is_staircase(code: CoupledCode) -> bool:
    """Whether this is the map of `staircase`, under whatever name."""
    m = code.copies
    if code.component.length != 2 * m or code.period != m or code.first_copy or code.uncoupled:
        return False
    row, j = np.indices((m, m))
    tables = (code.source_word, j - m), (code.source_position, m + row)
    return all(np.array_equal(*x) for x in (*tables, (code.sent_order, np.arange(m * m))))


def delayed_diagonal(code: ComponentCode, delay: int | None = None) -> CoupledCode:
    """The zipper code in which bit j of word i copies bit n/2 + j of word i - j - `delay`.

    A block is `delay` words, which are decoded side by side. The default is n/2.
    """
    m = _half(code)
    delay = require_integer("The delay", m if delay is None else delay, 1, (1 << 22) // m)
    i, j = np.indices((delay, m))
    name = "zipper" if delay == m else f"zipper-{delay}"
    return _from_tables(f"{name}:{code.name}", code, i - j - delay, m + j)


@cache
def ofec() -> CoupledCode:
    """The oFEC code of Open ROADM and OpenZR+, without its interleaver and framing.

    >>> code = jaxcp.ofec()
    >>> code.dimension, code.length
    (3552, 4096)
    """
    # A block is two rows of eight squares of 16 x 16 bits, with one word for each line of a row.
    row, line, square, column = np.indices((2, 16, 8, 16)).reshape(4, 32, 128)
    word = 16 * ((row ^ 1) - 20 + 2 * square) + (column ^ line)
    at = 128 + 16 * square + column
    sent = 512 * square + 256 * row + 16 * line + (column ^ line)
    fresh = 512 * square + (16 * row + line) * (16 - square // 6) + column
    return dataclasses.replace(
        _from_tables("ofec", ebch(256, 239), word, at),
        sent_order=np.argsort(sent.ravel()),
        message_order=np.argsort(fresh[:, :111].ravel()),
        first_copy=10,
    )


@cache
def g709() -> CoupledCode:
    """The staircase code of ITU-T G.709.2, without its error decorrelator and framing.

    A block has 512 rows of 510 bits, sent row by row. A word corrects three errors.
    """
    rows, width, field = 512, 510, Field(10, 0x409)
    parity = [*range(8), 9, 10, 11, 13, 17, 18, 19, 21, 25, 33, 34, 35, 37, 41, 49]
    parity += [65, 66, 67, 69, 73, 81, 129, 131, 257]
    order = np.array([*(x for x in range(width) if x not in parity), *parity])
    locators = np.r_[1021, 1022, 1 : rows - 1, rows - 1 + order]
    further = np.isin(locators % 8, (1, 2, 3, 4))
    # Words have even weight, so adding one element to all locators, or 1 to a whole check, changes
    # nothing. That leaves the last bit in no check but the parity, as in any extended code.
    shifted, further = locators ^ locators[-1], further ^ further[-1]
    powers = field.powers[np.outer([1, 3, 5], field.logarithms[shifted]) % field.order] * (
        shifted > 0
    )
    sums = (powers[:, None] >> np.arange(field.degree)[:, None] & 1).reshape(-1, len(locators))
    component = ComponentCode(
        name="1022,990",
        length=1022,
        dimension=990,
        radius=3,
        extended=True,
        checks=np.vstack([sums, further]).astype(np.uint8),
        field=field,
        locators=tuple(shifted.tolist()),
    )
    # Row 2 + order[l] copies column l of the block before. Rows 0 and 1 copy nothing.
    column = np.r_[0, 0, np.argsort(order)]
    word, position = np.broadcast_arrays(np.arange(rows)[None] - rows, rows + column[:, None])
    return CoupledCode(
        name="g709.2",
        component=component,
        source_word=word.astype(np.int32),
        source_position=position.astype(np.int32),
        sent_order=np.arange(rows * width),
        message_order=np.arange(rows * (component.dimension - rows)),
        uncoupled=(0, 1),
    )


def coupled_code(name: str, component_code: Callable[[str], ComponentCode]) -> CoupledCode | None:
    """The code written `ofec`, `g709.2`, `staircase:N,K` or `zipper[-DELAY]:N,K`, or None."""
    if re.fullmatch(r"(?i)g\.?709[.-]2", name.strip()):
        return g709()
    found = re.fullmatch(r"(?i)(ofec|staircase|zipper)(?:-(\d+))?\s*(?::\s*(.*))?", name.strip())
    if not found:
        return None
    family, delay, component = found[1].lower(), found[2], found[3]
    if (family == "ofec") != (component is None) or (delay and family != "zipper"):
        raise ValueError(
            f"Cannot read the code {name!r}. Write ofec, staircase:256,239, zipper:256,239, "
            "or zipper-32:256,239 for a delay of 32."
        )
    if family == "zipper":
        return delayed_diagonal(component_code(component), int(delay) if delay else None)
    return ofec() if family == "ofec" else staircase(component_code(component))
