"""Binary matrices in files: parity checks and test patterns."""

import re
from pathlib import Path

import numpy as np

from jaxcp.checks import require_bits
from jaxcp.io.files import PathLike, read_text
from jaxcp.io.tables import COMMENT, as_bits, counts_columns, not_a_number, to_number
from jaxcp.readers.containers import CONTAINERS, arrays_in, open_array

MAX_ENTRIES = 1 << 26
_MAX_BYTES = 1 << 24

Rows = list[tuple[int, list[str]]]  # each row's line and cells

# What surrounds a pasted matrix: "H = ", "np.array(", ", dtype=uint8", "3×7 logical array".
_WRAPPING = re.compile(
    r"\b(dtype|order)\s*=\s*[\w.'\"<^]+|^[ \t>]*[A-Za-z_][\w. ]{0,40}(\[\d*\])*\s*(:?=|<-)"
    r"|\b[A-Za-z][\w.]{0,40}\((?=\s*[\[(])|^\s*\d+\s*[×x]\s*\d+ [a-z]\w+ (array|matrix)$",
    re.MULTILINE,
)
_INNERMOST = re.compile(r"[\[{(]([^\[\]{}()]*)[\]})]")
_COLUMN_BLOCK = re.compile(r"(?mi)^\s*columns? \d+( (through|and) \d+)?:?[ \t]*$")


def _require_size(path: PathLike, checks: int, length: int) -> None:
    if not (checks > 0 and length > 0 and checks * length <= MAX_ENTRIES):
        raise ValueError(
            f"{path} describes a matrix of {checks:.6g} x {length:.6g}. It must have from 1 to "
            f"{MAX_ENTRIES} entries. Check its first line."
        )


def _cells(text: str) -> list[str]:
    text = re.sub(r'(?<![\d,])([01]),0+(?![\d,])(?<=,00)|"([01]),0+"', r"\1\2", text)  # 1,00
    cells = re.split(r"\s*[,;|&]\s*|\s+", re.sub(r"[\[\]{}()\"']|\\\\", " ", text).strip())
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_title(line: str) -> bool:
    """Whether the line has words, and nothing that could be a row of bits."""
    cells = as_bits(_cells(line))
    numbers = [value for value in map(to_number, cells) if value is not None]
    bits = sum(value in (0, 1) for value in numbers)
    words = sum(bool(cell) for cell in cells) - len(numbers)
    return bool(words) and (bits < 2 or words > 2 * bits) and len(numbers) <= words + 2


def _rows_of_lines(text: str, first_line: int, in_brackets: bool) -> Rows:
    rows = []
    for number, line in enumerate(text.split("\n"), first_line):
        pieces = line.split(";")
        # A semicolon ends a row in MATLAB, and a cell in a spreadsheet.
        ends_rows = in_brackets or any(len(piece.split()) > 1 for piece in pieces)
        ends_rows |= bool(re.search(r"\d,\d+,\d|\b[01]{3,};[01]{3,}\b", line))
        line = line if ends_rows or ";" not in line else re.sub(r"(\d),0+\b", r"\1", line)
        rows += [(number, _cells(piece)) for piece in (pieces if ends_rows else [line])]
    return [row for row in rows if any(row[1])]


def _split_rows(path: PathLike, text: str) -> Rows:
    """Rows end with an inner bracket, if there are several, or else with a line or a semicolon."""
    groups = list(_INNERMOST.finditer(text))
    if not groups:
        return _rows_of_lines(text, 1, False)
    if stray := re.search(r"\w", _INNERMOST.sub(lambda m: re.sub(".", " ", m[0]), text)):
        raise ValueError(
            f"{path}, line {text.count(chr(10), 0, stray.start()) + 1}: cannot read what stands "
            "outside the brackets. Write out the whole matrix, and nothing else."
        )
    if len(groups) == 1 and not re.search(r"[\[{(]\s*[\[{(][^;]*[\]})]\s*[\]})]$", text.strip()):
        return _rows_of_lines(groups[0][1], text.count("\n", 0, groups[0].start()) + 1, True)
    if any(";" in group[1] for group in groups):
        raise ValueError(f"{path} holds several matrices. Keep only one.")
    rows, line, at = [], 1, 0
    for group in groups:
        line = line + text.count("\n", at, group.start())
        at = group.start()
        # np.array([rows]) around MATLAB's lines has one group, whose lines are equally long.
        lines = _rows_of_lines(group[1], line, True)
        matlab = len(groups) == 1 and len({len(cells) for _, cells in lines}) == 1
        rows += lines if matlab else [(line, _cells(group[1]))]
    return rows


def _numbers(path: PathLike, rows: Rows) -> list[list[int]]:
    table = []
    for line, cells in rows:
        values = [to_number(cell) for cell in cells]
        for column, value in enumerate(values):
            if value is None or not abs(value) < 1e18 or value % 1:
                raise not_a_number(path, line, column, cells[column])
        table.append([int(value or 0) for value in values])
    return table


def _dense(path: PathLike, rows: Rows) -> np.ndarray:
    corner = not rows[0][1][0]
    if len(rows) > 1 and counts_columns([to_number(cell) for cell in rows[0][1][corner:]]):
        # pandas numbers its columns, and its rows too unless it is told not to.
        width = len(rows[0][1]) - corner
        numbered = all(cells[:1] == [str(i)] for i, (_, cells) in enumerate(rows[1:]))
        rows = [(at, cells[numbered and len(cells) > width :]) for at, cells in rows[1:]]
    rows = [(line, as_bits(cells)) for line, cells in rows]
    table = _numbers(path, rows)
    for (line, _), row in zip(rows, table, strict=True):
        if len(row) != len(table[0]):
            raise ValueError(
                f"{path}, line {line}: {len(row)} entries, but the first row has "
                f"{len(table[0])}. All rows must be equally long."
            )
    return np.array(table)


def _from_alist(path: PathLike, rows: Rows) -> np.ndarray:
    """MacKay's format: n and m, the largest weights, all weights, then the ones of each column
    and of each row. Zeros only pad those lists."""
    numbers = [x for row in _numbers(path, rows) for x in row]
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


def _from_quasi_cyclic(path: PathLike, rows: Rows) -> np.ndarray:
    """AFF3CT's format: block columns, block rows and their size, then shifts, with -1 for none."""
    (columns, checks, size), *table = _numbers(path, rows)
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


def _from_text(path: PathLike) -> np.ndarray:
    text = read_text(path, _MAX_BYTES)
    text = re.sub(r"(?m)(?<=[\s;,\]])(%|//|# ).*$", "", text)
    lines = ["" if COMMENT.match(line) else line for line in _WRAPPING.sub(" ", text).split("\n")]
    indexed = False
    for number, line in enumerate(lines):
        if _COLUMN_BLOCK.match(line) or (any(_cells(line)) and not _is_title(line)):
            break
        indexed |= line.strip().startswith((",", ";")) and any(_cells(line))
        lines[number] = "" if any(_cells(line)) else line
    if indexed:  # pandas leaves the corner above its row labels empty
        lines = [re.sub(r"^[^,;]*[,;]", "", line) for line in lines]
    text = "\n".join(lines)
    if "[[" in text and re.search(r"\.\.\.|…", text):
        raise ValueError(f"{path} has entries left out, as '...'. Save it with numpy.savetxt.")
    transposed = re.search(r"[\])]\s*(\.?'|\.T)[\s;)]*$", text)
    text = text[: transposed.start() + 1] if transposed else text
    text = re.sub(r"\.\.\.[^\n]*\n", " ", text)
    # MATLAB prints a wide matrix in blocks of columns.
    blocks = [_split_rows(path, part) for part in _COLUMN_BLOCK.sub("\0", text).split("\0")]
    blocks = [rows for rows in blocks if rows]
    if not blocks:
        raise ValueError(f"{path} holds no row of numbers.")
    if len(blocks) > 1:
        if len({len(rows) for rows in blocks}) > 1:
            raise ValueError(f"{path}: its blocks of columns differ in their number of rows.")
        return np.hstack([_dense(path, rows) for rows in blocks])
    (rows,), suffix = blocks, Path(path).suffix.lower()
    first = [to_number(cell) or 0 for cell in rows[0][1]]
    sizes = min(first) > 0 and any(cell.strip("01.") for cell in rows[0][1]) and max(first) > 1
    if sizes and sorted(first) == sorted([len(rows) - 1, len(as_bits(rows[-1][1]))]):
        rows = rows[1:]  # the size, above the entries
    elif suffix == ".alist" or (len(first) == 2 and max(first) > 1):
        return _from_alist(path, rows)
    elif len(first) == 3 and (suffix == ".qc" or sizes):
        return _from_quasi_cyclic(path, rows)
    return _dense(path, rows).T if transposed else _dense(path, rows)


def read_matrix(path: PathLike, variable: str | None = None) -> np.ndarray:
    """A matrix of 0 and 1 from `.npy`, `.npz`, `.mat` or text.

    The text may be a table, a matrix pasted from MATLAB or NumPy, an alist, or AFF3CT's
    quasi-cyclic form. Of several arrays in a file, it takes `variable`, or else the one named H.
    """
    kind = Path(path).suffix.lower()[1:]
    if kind in CONTAINERS:
        named_h = [name for name in arrays_in(path, kind) if name.upper().split(".")[-1] == "H"]
        variable = variable or (named_h[0] if len(named_h) == 1 else None)
        stored = open_array(path, kind, variable, option="--code-variable")
        _require_size(path, int(np.prod(stored.shape[:-1])), (1, *stored.shape)[-1])
        matrix = stored.read(())
    else:
        matrix = _from_text(path)
    require_bits(str(path), matrix)
    return matrix.astype(np.uint8)
