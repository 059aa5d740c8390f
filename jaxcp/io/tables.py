"""Delimited text as people and spreadsheets save it.

One rule serves every reader: a line of numbers is data, or an error. It is never skipped.
"""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence

from jaxcp.io.files import PathLike, read_text

_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?%?")
_ERROR_VALUES = r"DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!|#+(?:[,;\t]\s*[-+]?\d|\s+[-+]?\d\S*$)"
# A spreadsheet's error value begins like a comment, but stands where a number should.
COMMENT = re.compile(rf'["\s]*(%+|//|```|#(?!{_ERROR_VALUES})#*)')


def as_text_cell(text: str) -> str:
    """One line that no spreadsheet takes for a formula."""
    line = " ".join(text.split())
    return "'" + line if line.startswith(_FORMULA_STARTS) else line


def from_text_cell(cell: str) -> str:
    """The inverse of `as_text_cell`."""
    guarded = cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS)
    return " ".join((cell[1:] if guarded else cell).split())


def split_cells(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line, without empty ones at its end. A space means any blank."""
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_number(cell: str) -> float | None:
    """The cell's value, with a decimal point or comma, or None if it is not a number."""
    if not cell.isascii():
        # Normalising would turn 10² into 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("∞", "inf")
    text = cell.lstrip("'") if "." in cell else cell.lstrip("'").replace(",", ".")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def delimiter_of(lines: Sequence[str], decimal_commas: bool) -> str:
    """What separates the cells, judged by the last lines, since titles are at the top."""
    sample = [line[:4096] for line in lines[-200:] if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :]
    for delimiter in ";\t|":
        if sample and all(delimiter in line.strip(" ") for line in sample):
            return delimiter
    words = [word for line in sample for word in line.replace(";", " ").split()]
    commas = [word.strip('"') for word in words if "," in word]
    if not commas or (decimal_commas and all(map(_DECIMAL_COMMA.fullmatch, commas))):
        return ";" if any(";" in line for line in sample) else " "
    return ","


def cells_of(line: str, delimiter: str) -> list[str]:
    """As `split_cells`, but numbers that only blanks separate are cells of their own too."""
    cells = split_cells(line, delimiter)
    parts = [cell.split() or [""] for cell in cells]
    if delimiter == "\t" and all(to_number(x) is not None for part in parts for x in part if x):
        return [x for part in parts for x in part]
    return cells


def counts_columns(values: Sequence[float | None]) -> bool:
    """Whether these are the numbers that pandas writes above unnamed columns."""
    return len(values) > 2 and list(values) == list(range(len(values)))


def is_heading(cells: Sequence[str], width: int) -> bool:
    """Whether a line above the data is a title or a header. A damaged row of data is neither."""
    tokens = [token for cell in cells for token in cell.split()]
    numbers = sum(to_number(token) is not None for token in tokens)
    whole = sum(to_number(cell) is not None for cell in cells)
    if whole and len(cells) == width and not (to_number(cells[0]) is None and 2 * whole < width):
        return False
    return 2 * numbers <= len(tokens) and (not tokens or to_number(tokens[0]) is None)


def note_title(path: PathLike, number: int, cells: Sequence[str]) -> None:
    """Say that a line was taken for a title, if a cell of it is a number."""
    if any(to_number(cell) is not None for cell in cells):
        text = " ".join(cells)[:60]
        warnings.warn(f"{path}, line {number}: took {text!r} for a title.", stacklevel=2)


def not_a_number(path: PathLike, line: int, column: int, cell: str) -> ValueError:
    """The error for a cell that should be a number. `column` counts from 0."""
    return ValueError(
        f"{path}, line {line}, column {column + 1}: expected a number, but found "
        f"{repr(cell[:40]) if cell else 'an empty cell'}. "
        "Correct it, or begin the line with # to skip it."
    )


def as_bits(cells: Sequence[str]) -> list[str]:
    """With `0110` as four cells, and true and false as 1 and 0."""
    named = ({"true": "1", "false": "0"}.get(cell.lower(), cell) for cell in cells)
    return [x for cell in named for x in (cell if cell and not cell.strip("01") else [cell])]


def read_rows(path: PathLike, *, bits: bool) -> Iterator[tuple[int, list[float]]]:
    """The line number and the numbers of each row, without titles, headers, comments and blanks.

    Among `bits`, a comma always separates, and `0110` is four numbers.
    """
    lines = read_text(path).replace("[", " ").replace("]", " ").splitlines()
    lines = ["" if COMMENT.match(line) else line for line in lines]
    filled = [line for line in lines if line.strip()]
    delimiter = delimiter_of(filled, decimal_commas=not bits)
    if delimiter == " " and filled and "," in filled[-1] and len(filled[-1].split()) == 1:
        warnings.warn(f"{path}: took its commas for decimal commas.", stacklevel=2)

    def cells_in(line: str) -> list[str]:
        return as_bits(cells_of(line, delimiter)) if bits else cells_of(line, delimiter)

    width = next(filter(None, (len(cells_in(line)) for line in reversed(filled))), 0)
    started = indexed = False
    for number, line in enumerate(lines, 1):
        if not (cells := cells_in(line)):
            continue
        if not started:
            # pandas leaves the corner above its row numbers empty.
            plain = cells_of(line, delimiter)
            corner = len(plain) > 1 and not plain[0] and all(plain[1:])
            numbered = plain == ["", "0"] or counts_columns(list(map(to_number, plain[corner:])))
            if (numbered and line != filled[-1]) or is_heading(cells, width):
                indexed |= corner
                note_title(path, number, cells)
                continue
        started = True
        if indexed:
            cells = cells_of(line, delimiter)[1:]
            cells = as_bits(cells) if bits else cells
        values = list(map(to_number, cells))
        if None in values:
            column = values.index(None)
            raise not_a_number(path, number, column + indexed, cells[column])
        yield number, [value for value in values if value is not None]
    if not started:
        raise ValueError(f"{path} holds no row of numbers.")
