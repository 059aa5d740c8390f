"""Binary matrices in files: parity checks and test patterns."""

import re
from pathlib import Path

import numpy as np

from jaxcp.checks import require_bits
from jaxcp.io.files import PathLike, read_text
from jaxcp.io.tables import COMMENT, Line, Text, as_bits, to_number, unlabelled
from jaxcp.readers.containers import CONTAINERS, arrays_in, open_array

MAX_ENTRIES = 1 << 26
_MAX_BYTES = 1 << 24

# What surrounds a pasted matrix: "H = ", "np.array(", ", dtype=uint8", "3×7 logical array".
_WRAPPING = re.compile(
    r"\b(dtype|order)\s*=\s*[\w.'\"<^]+|^[ \t>]*[A-Za-z_][\w. ]{0,40}(\[\d*\])*\s*(:?=|<-)"
    r"|\b[A-Za-z][\w.]{0,40}\((?=\s*[\[(])|^\s*\d+\s*[×x]\s*\d+ [a-z]\w+ (array|matrix)$",
    re.MULTILINE,
)
# The line on which a matrix in brackets begins, which a title such as "(7,4) code" is not.
_OPENING = re.compile(
    r"(?mi)^([ \t]*[\[{(](?!.*[\])] +[a-z]{2})|.*[\[{] *(([01]\.?|true|false)[ ,]+){2})"
)
_INNERMOST = re.compile(r"[\[{(]([^\[\]{}()]*)[\]})]")
_COLUMN_BLOCK = re.compile(r"(?mi)^\s*columns? \d+(?: (?:through|and) \d+)?:?[ \t]*$")


def _require_size(path: PathLike, checks: int, length: int) -> None:
    if not (checks > 0 and length > 0 and checks * length <= MAX_ENTRIES):
        raise ValueError(
            f"{path} describes a matrix of {checks:.6g} x {length:.6g}. It must have from 1 to "
            f"{MAX_ENTRIES} entries. Check its first line."
        )


def _at_semicolons(texts: list[Text], in_brackets: bool) -> list[Text]:
    """A semicolon ends a row in MATLAB, and a cell in a spreadsheet."""
    rows = []
    for number, text in texts:
        pieces = text.split(";")
        ends_rows = in_brackets or any(len(piece.split()) > 1 for piece in pieces)
        ends_rows |= bool(re.search(r"\d,\d+,\d|\b[01]{3,};[01]{3,}\b", text))
        rows += [(number, piece) for piece in (pieces if ends_rows else [text])]
    return rows


def _in_brackets(path: PathLike, text: str, line: int) -> list[Text]:
    """Rows end with an inner bracket, if there are several, or else with a line or a semicolon."""
    if stray := re.search(r"\w", _INNERMOST.sub(lambda group: re.sub(".", " ", group[0]), text)):
        raise ValueError(
            f"{path}, line {line + text.count(chr(10), 0, stray.start())}: cannot read what stands "
            "outside the brackets. Write out the whole matrix, and nothing else."
        )
    text = re.sub(r"[,\"']", " ", text)
    groups = list(_INNERMOST.finditer(text))
    if len(groups) > 1 and any(";" in group[1] for group in groups):
        raise ValueError(f"{path} holds several matrices. Keep only one.")
    is_nested = len(groups) > 1 or re.match(r"\s*[\[{(]\s*[\[{(][^;]*$", text)
    rows, at = [], 0
    for group in groups:
        line, at = line + text.count("\n", at, group.start()), group.start()
        lines = _at_semicolons(list(enumerate(group[1].split("\n"), line)), True)
        # np.array([rows]) around MATLAB's lines has one group, whose lines are equally long.
        is_even = len(groups) == 1 and len({len(row.split()) for _, row in lines} - {0}) == 1
        rows += lines if is_even or not is_nested else [(line, " ".join(group[1].split()))]
    return rows


def _as_table(path: PathLike, text: str) -> list[Text]:
    """A line for each row, however the matrix was pasted."""
    opening = _OPENING.search(text)
    start = opening.start() if opening else len(text)
    plain = list(enumerate(text[:start].split("\n"), 1))
    return _at_semicolons(plain, False) + _in_brackets(path, text[start:], len(plain))


def _whole_numbers(path: PathLike, lines: list[Line]) -> list[list[int]]:
    table = [line.numbers(path) for line in lines]
    for line, values in zip(lines, table, strict=True):
        for column, value in enumerate(values):
            if not abs(value) < 1e18 or value % 1:
                raise line.not_a_number(path, column)
    return [list(map(int, values)) for values in table]


def _dense(path: PathLike, lines: list[Line]) -> np.ndarray:
    table = _whole_numbers(path, [line._replace(cells=as_bits(line.cells)) for line in lines])
    for line, row in zip(lines, table, strict=True):
        if len(row) != len(table[0]):
            raise ValueError(
                f"{path}, line {line.number}: {len(row)} entries, but the first row has "
                f"{len(table[0])}. All rows must be equally long."
            )
    return np.array(table)


def _from_alist(path: PathLike, lines: list[Line]) -> np.ndarray:
    """MacKay's format: n and m, the largest weights, all weights, then the ones of each column
    and of each row. Zeros only pad those lists."""
    numbers = [x for row in _whole_numbers(path, lines) for x in row]
    length, checks = (*numbers, 0, 0)[:2]
    _require_size(path, checks, length)
    weights, start = numbers[4 : 4 + length + checks], 4 + length + checks
    ones = np.array([index - 1 for index in numbers[start:] if index], np.int64)
    total = sum(weights[:length])
    if len(numbers) < start or min(weights) < 0 or len(ones) not in (total, sum(weights)):
        raise ValueError(
            f"{path} lists {len(ones)} positions, which its weights do not add up to. "
            "Check that this alist file is whole, and begins with n and m."
        )
    matrix = np.zeros((checks, length), np.uint8)
    by_column, by_row = ones[:total], ones[total:]
    if total and not 0 <= by_column.min() <= by_column.max() < checks:
        raise ValueError(f"{path}: the positions in a column must be from 1 to {checks}.")
    matrix[by_column, np.repeat(np.arange(length), weights[:length])] = 1
    agree = matrix.sum() == total and matrix.sum(1).tolist() == weights[length:]
    if agree and len(by_row):
        owners = np.repeat(np.arange(checks), weights[length:])
        agree = np.array_equal(np.sort(owners * length + by_row), np.flatnonzero(matrix))
    if not agree:
        raise ValueError(f"{path}: the lists of its rows contradict those of its columns.")
    return matrix


def _from_quasi_cyclic(path: PathLike, lines: list[Line]) -> np.ndarray:
    """AFF3CT's format: block columns, block rows and their size, then shifts, with -1 for none."""
    (columns, checks, size), *table = _whole_numbers(path, lines)
    _require_size(path, checks * size, columns * size)
    shifts, kept = table[:checks], table[checks:]
    if size < 1 or len(shifts) != checks or any(len(row) != columns for row in table):
        raise ValueError(f"{path} needs {checks} rows of {columns} shifts below its first line.")
    if kept not in ([], [[1] * columns]) or min(map(min, shifts)) < -1:
        raise ValueError(
            f"{path} has a shift below -1, or punctures bits, which a component code cannot. "
            "Keep only the first line and the shifts."
        )
    identity = np.eye(size, dtype=np.uint8)
    return np.block([[np.roll(identity, s, 1) * (s >= 0) for s in row] for row in shifts])


def _bare_text(path: PathLike) -> str:
    """Without comments, the code around a pasted matrix, and the marks of a typeset one."""
    lines = read_text(path, _MAX_BYTES).splitlines()
    text = "\n".join("" if COMMENT.match(line) else line for line in lines)
    text = _WRAPPING.sub(" ", re.sub(r"(?m)(?<=[\s;,\]])(%|//|# ).*$", "", text))
    if "[[" in text and re.search(r"\.\.\.|…", text):
        raise ValueError(f"{path} has entries left out, as '...'. Save it with numpy.savetxt.")
    text = re.sub(r"\.\.\.[^\n]*\n|[|&]|\\\\", " ", text)
    return re.sub(r"(?<![\d,])([01]),00+(?![\d,])", r"\1", text)  # 1,00 is one entry


def _from_text(path: PathLike) -> np.ndarray:
    text = _bare_text(path)
    transposed = re.search(r"[\])]\s*(\.?'|\.T)[\s;)]*$", text)
    text = text[: transposed.start() + 1] if transposed else text
    parts = _COLUMN_BLOCK.split(text)  # MATLAB prints a wide matrix in blocks of columns
    if len(parts) > 1 and not re.search(r"(?m)^\W*\d", parts[0]):
        del parts[0]  # its name
    blocks = [list(unlabelled(path, _as_table(path, part), bits=True)) for part in parts]
    if len(blocks) > 1:
        if len({len(lines) for lines in blocks}) > 1:
            raise ValueError(f"{path}: its blocks of columns differ in their number of rows.")
        return np.hstack([_dense(path, lines) for lines in blocks])
    (lines,), suffix = blocks, Path(path).suffix.lower()
    words = " ".join(lines[0].cells).split()
    first = [to_number(word) or 0 for word in words]
    sizes = any(word.strip("01.") for word in words) and min(first) > 0 and max(first) > 1
    if sizes and sorted(first) == sorted([len(lines) - 1, len(as_bits(lines[-1].cells))]):
        lines = lines[1:]  # the size, above the entries
    elif suffix == ".alist" or (len(first) == 2 and max(first) > 1):
        return _from_alist(path, lines)
    elif len(first) == 3 and (suffix == ".qc" or sizes):
        return _from_quasi_cyclic(path, lines)
    return _dense(path, lines).T if transposed else _dense(path, lines)


def read_matrix(path: PathLike, variable: str | None = None) -> np.ndarray:
    """A matrix of 0 and 1 from `.npy`, `.npz`, `.mat` or text.

    The text may be a table, a matrix pasted from MATLAB or NumPy, an alist, or AFF3CT's
    quasi-cyclic form. Of several arrays in a file, it takes `variable`, or else the one named H.
    """
    kind = Path(path).suffix.lower()[1:]
    if kind in CONTAINERS:
        named_h = [name for name in arrays_in(path, kind) if name.upper().split(".")[-1] == "H"]
        variable = variable or (named_h[0] if len(named_h) == 1 else None)
        stored = open_array(path, kind, variable, option="variable=")
        _require_size(path, int(np.prod(stored.shape[:-1])), (1, *stored.shape)[-1])
        matrix = stored.read(())
    else:
        matrix = _from_text(path)
    require_bits(str(path), matrix)
    return matrix.astype(np.uint8)
