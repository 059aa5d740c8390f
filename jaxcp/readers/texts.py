"""Recordings as text: decimal, complex or hexadecimal numbers."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from jaxcp.io.files import PathLike, read_text
from jaxcp.io.tables import read_rows

_COMMENT = re.compile(r"(#|%|//|```).*")
_HEXADECIMAL = re.compile(r"(0x)?[\da-f][\da-f_]{0,8}|@[\da-f]+", re.IGNORECASE)
_DECIMAL = re.compile(r"\d+(e\d\d+)?", re.IGNORECASE)
_IMAGINARY = re.compile(r"[-+]\s*[\d.,]+(e[-+]?\d+)?[ij]\b", re.IGNORECASE)
# The blanks in `1 - 2i`, which is one number.
_BLANKS_WITHIN = re.compile(r"(?<=[\d.]) +([-+]) *(?=[\d.]+([eE][-+]?\d+)?[ij]\b)")
_WORD = re.compile(r"[^\W\d]{3}|[g-z]", re.IGNORECASE)
_LINES_TO_INSPECT = 200

Rows = Iterator[tuple[int, list]]  # each line's number, and its values


def _cells(line: str) -> list[str]:
    return re.findall(r"[^\s,;\"'()\[\]]+", _BLANKS_WITHIN.sub(r"\1", line.replace("−", "-")))


def _complex(cell: str) -> complex:
    return complex(re.sub(r"[iI]$", "j", cell))


def _hexadecimal(cell: str) -> int:
    if not _HEXADECIMAL.fullmatch(cell):
        raise ValueError(cell)
    return int(cell, 16)


def _rows(path: PathLike, lines: list[str], parse: Callable[[str], complex], wanted: str) -> Rows:
    """Lines above the first row that hold a word are titles. `@1f` is an address."""
    started = False
    for number, line in enumerate(lines, 1):
        values = []
        for cell in (cell for cell in _cells(line) if not cell.startswith("@")):
            try:
                values.append(parse(cell))
            except ValueError:
                if not (started or _IMAGINARY.search(line)) and _WORD.match(cell):
                    break
                raise ValueError(
                    f"{path}, line {number}, column {len(values) + 1}: expected {wanted}, but "
                    f"found {cell[:40]!r}. Correct it, or begin the line with # to skip it."
                ) from None
        else:
            if values:
                started = True
                yield number, values


def _rows_of_any_kind(path: PathLike, bits: bool, hexadecimal: bool) -> Rows:
    """The kind of number is judged by the last lines, since titles are at the top."""
    lines = [_COMMENT.sub("", line) for line in read_text(path).splitlines()]
    filled = [line for line in lines if line.strip()]
    last = filled[max(len(filled) // 2, len(filled) - _LINES_TO_INSPECT) :]
    cells = [cell for line in last for cell in _cells(line[:4096])[:_LINES_TO_INSPECT]]
    if any(_IMAGINARY.search(line[:4096]) for line in last):
        if any(re.search(r"\d,\d+[ij]\b", line) and "." not in line for line in last):
            lines = [line.replace(",", ".") for line in lines]
        return _rows(path, lines, _complex, "a complex number such as 1.5-2i")
    lettered = [x for x in cells if _HEXADECIMAL.fullmatch(x) and not _DECIMAL.fullmatch(x)]
    if hexadecimal or len(lettered) > max(1, len(cells) // 16):
        return _rows(path, lines, _hexadecimal, "a hexadecimal number of at most 8 digits")
    return read_rows(path, bits=bits)


def wrong_value(values: np.ndarray, bits: bool) -> tuple[int, str] | None:
    """Find the first of these flat values that is no bit, or no soft value, and say why."""
    bad = np.flatnonzero((values != 0) & (values != 1) if bits else np.isnan(values))
    if not len(bad):
        return None
    wanted = "an LLR. Use 0 for no value."
    if bits:
        wanted = 'a bit, 0 or 1. For 8 bits in each byte, give packed="msb" or packed="lsb".'
    return int(bad[0]), f"{values[bad[0]]:g} is not {wanted}"


def read_values(path: PathLike, *, bits: bool, hexadecimal: bool) -> np.ndarray:
    """Read a table, or a flat stream if the lines differ in length."""
    rows = []
    for line, values in _rows_of_any_kind(path, bits, hexadecimal):
        rows.append(np.array(values))
        if wrong := wrong_value(rows[-1], bits):
            raise ValueError(f"{path}, line {line}, column {wrong[0] + 1}: {wrong[1]}")
    if not rows:
        raise ValueError(f"{path} holds no row of numbers.")
    return np.array(rows) if len({len(row) for row in rows}) == 1 else np.concatenate(rows)
