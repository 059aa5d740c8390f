"""Delimited text as people and spreadsheets save it. Every format's table is read here.

`lines_of` cuts text into cells, `data_lines` tells data from what is written above it, and
`unlabelled` drops the labels that pandas adds. One rule holds throughout: a line of numbers is
data, or an error. It is never skipped.
"""

import csv
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxcp.io.files import PathLike, read_text

_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?%?")
_ERROR_VALUES = r"DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!|#+(?:[,;\t]\s*[-+]?\d|\s+[-+]?\d\S*$)"
# A spreadsheet's error value begins like a comment, but stands where a number should.
COMMENT = re.compile(rf'["\s]*(%+|//|```|#(?!{_ERROR_VALUES})#*)')
_RULE = re.compile(r"[:|+\s]*[-=]{3}[-=:|+\s]*")  # drawn under a header

Text = tuple[int, str]  # a line's number in its file, and its text


class Line(NamedTuple):
    """One line of a table."""

    number: int
    cells: list[str]
    text: str = ""

    def cell(self, column: int) -> str:
        """The cell in this column, which is empty beyond the line's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return bool(COMMENT.match(self.text))

    def not_a_number(self, path: PathLike, column: int) -> ValueError:
        """The error for a cell that should be a number."""
        cell = self.cell(column)
        return ValueError(
            f"{path}, line {self.number}, column {column + 1}: expected a number, but found "
            f"{repr(cell[:40]) if cell else 'an empty cell'}. "
            "Correct it, or begin the line with # to skip it."
        )

    def numbers(self, path: PathLike) -> list[float]:
        """The value of every cell."""
        values = list(map(to_number, self.cells))
        if None in values:
            raise self.not_a_number(path, values.index(None))
        return [value for value in values if value is not None]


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


def delimiter_of(texts: Sequence[Text], decimal_commas: bool) -> str:
    """What separates the cells, judged by the last lines, since titles are at the top."""
    backwards = (text[:4096] for _, text in reversed(texts) if not COMMENT.match(text))
    sample = list(itertools.islice((text for text in backwards if re.search(r"\d", text)), 200))
    sample = sample[: (len(sample) + 1) // 2]
    for delimiter in ";\t|":
        if sample and all(delimiter in line.strip(" ") for line in sample):
            return delimiter
    words = [word for line in sample for word in line.replace(";", " ").split()]
    commas = [word.strip('"') for word in words if "," in word]
    if not commas or (decimal_commas and all(map(_DECIMAL_COMMA.fullmatch, commas))):
        return ";" if any(";" in line for line in sample) else " "
    return ","


def lines_of(texts: Iterable[Text], delimiter: str) -> Iterator[Line]:
    """The lines that have cells, without rules."""
    for number, text in texts:
        if (cells := split_cells(text, delimiter)) and not _RULE.fullmatch(text):
            yield Line(number, cells, text)


def _apart(line: Line) -> Line:
    """Among tabs, numbers that only blanks separate are cells of their own too."""
    words = [word for cell in line.cells for word in cell.split() or [""]]
    if len(words) > len(line.cells) and all(to_number(word) is not None for word in words if word):
        return line._replace(cells=words)
    return line


def is_title(cells: Sequence[str], width: int) -> bool:
    """Whether a line above data of this width is a title or a header. A damaged row is neither."""
    tokens = [token for cell in cells for token in cell.split()]
    numbers = sum(to_number(token) is not None for token in tokens)
    whole = sum(to_number(cell) is not None for cell in cells)
    if whole and len(cells) == width and not (to_number(cells[0]) is None and 2 * whole < width):
        return False
    return 2 * numbers <= len(tokens) and (not tokens or to_number(tokens[0]) is None)


def _numbers_columns(cells: list[str]) -> bool:
    """Whether these are the numbers that pandas writes above unnamed columns."""
    values = list(map(to_number, cells if cells[0] else cells[1:]))
    return cells == ["", "0"] or (len(values) > 2 and values == list(range(len(values))))


def data_lines(
    path: PathLike,
    texts: Sequence[Text],
    delimiter: str,
    is_title: Callable[[list[str], int], bool] = is_title,
    is_header: Callable[[list[str]], bool] = lambda cells: False,
) -> Iterator[tuple[list[Line], Line]]:
    """Each line of data, after the titles, headers and comments that stand directly above it.

    Titles stand only at the top, but comments and the lines that pass `is_header` anywhere.
    """

    def cut(texts: Iterable[Text]) -> Iterator[Line]:
        lines = lines_of(texts, delimiter)
        return map(_apart, lines) if delimiter == "\t" else lines

    last = next((line for line in cut(reversed(texts)) if not line.is_comment), Line(0, []))
    above: list[Line] = []
    at_top = True
    for line in cut(texts):
        if line.is_comment or is_header(line.cells):
            above.append(line)
        elif at_top and (
            is_title(line.cells, len(last.cells)) or (_numbers_columns(line.cells) and line != last)
        ):
            if any(to_number(cell) is not None for cell in line.cells):
                title = " ".join(line.cells)[:60]
                warnings.warn(
                    f"{path}, line {line.number}: took {title!r} for a title.", stacklevel=2
                )
            above.append(line)
        else:
            yield above, line
            above, at_top = [], False
    if at_top:
        raise ValueError(f"{path} holds no row of numbers.")


def _labels_rows(header: Line, first: Line) -> bool:
    """Whether this is the header of a table of pandas whose rows begin with their labels."""
    if header.is_comment:
        return False
    if header.cells[0]:  # as it prints a table
        return _numbers_columns(header.cells) and len(first.cells) > len(header.cells)
    return all(header.cells[1:])  # in a CSV, it leaves the corner empty


def as_bits(cells: Sequence[str]) -> list[str]:
    """With `0110` as four cells, and true and false as 1 and 0."""
    words = (word for cell in cells for word in cell.split() or [""])
    named = ({"true": "1", "false": "0"}.get(word.lower(), word) for word in words)
    return [x for word in named for x in (word if word and not word.strip("01") else [word])]


def _is_title_of_bits(cells: list[str], width: int) -> bool:
    damaged = len(cells) == 1 and re.fullmatch(r"(?=.{5})[01]*\D[01]*", cells[0])
    return not damaged and is_title(as_bits(cells), width)


def unlabelled(path: PathLike, texts: Sequence[Text], *, bits: bool) -> Iterator[Line]:
    """The data of a table whose rows and columns need no names. Among `bits`, commas separate."""
    delimiter = delimiter_of(texts, decimal_commas=not bits)
    last = next((x for _, x in reversed(texts) if x.strip() and not COMMENT.match(x)), "")
    if delimiter == " " and "," in last and len(last.split()) == 1:
        warnings.warn(f"{path}: took its commas for decimal commas.", stacklevel=2)
    labels = None
    lines = data_lines(path, texts, delimiter, _is_title_of_bits if bits else is_title)
    for above, line in lines:
        if labels is None:
            labels = any(_labels_rows(header, line) for header in above)
        yield line._replace(cells=line.cells[1:]) if labels else line


def read_rows(path: PathLike, *, bits: bool) -> Iterator[tuple[int, list[float]]]:
    """The line number and the numbers of each row. Among `bits`, `0110` is four numbers."""
    texts = list(enumerate(read_text(path).replace("[", " ").replace("]", " ").splitlines(), 1))
    for line in unlabelled(path, texts, bits=bits):
        row = line._replace(cells=as_bits(line.cells)) if bits else line
        yield row.number, row.numbers(path)
