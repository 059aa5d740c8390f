"""The rows of our own CSV files, after a spreadsheet may have saved them again."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxcp.io.files import PathLike, decode_text
from jaxcp.io.tables import as_text_cell, from_text_cell, lines_of, to_number
from jaxcp.stores.records import Point

POINT_COLUMNS = ("point", *Point._fields[1:])
HEAD_BYTES = 1 << 16  # that hold the header

Parsed = TypeVar("Parsed")


class Dialect(NamedTuple):
    """How a file is written. New rows are written alike, and the others are left as they are."""

    columns: Sequence[str]
    delimiter: str = ","
    header_line: int = 1
    decimal_commas: bool = False

    @property
    def of_estimates(self) -> bool:
        """Whether the file is one of `jaxcp floor`, and not one of counts."""
        return "search" in self.columns

    def rows(self, lines: Sequence[str], before: int = 0) -> Iterator["Cells"]:
        """The rows among `lines`, which follow so many others of the file."""
        for line in lines_of(enumerate(lines, before + 1), self.delimiter):
            cells = Cells(line.number, dict(zip(self.columns, line.cells, strict=False)))
            # A cell of failed frames begins like a comment.
            is_comment = line.is_comment and len(line.cells) < len(self.columns) // 2
            is_header = line.number <= self.header_line or cells.text("format").lower() == "format"
            if not (is_comment or is_header):
                yield cells

    def line(self, values: Mapping[str, Any], others: Mapping[str, str] = {}) -> str:
        """A row without its line end. `others` are the cells of the columns that a user added."""

        def cell(name: str) -> Any:
            if name not in values:
                return others.get(name)
            if isinstance(value := values[name], float) and self.decimal_commas:
                return str(value).replace(".", ",")
            return as_text_cell(value) if isinstance(value, str) else value

        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator="")
        writer.writerow(map(cell, self.columns))
        return text.getvalue()


def find_dialect(lines: Sequence[str]) -> Dialect | None:
    """That of the first header among a file's lines."""
    for delimiter in ",;\t|":
        for line in lines_of(enumerate(lines[:100], 1), delimiter):
            columns = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in line.cells]
            if {"format", "point"} <= set(columns) or {"first_frame", "seed"} <= set(columns):
                dialect = Dialect(columns, delimiter, line.number)
                commas = any("," in cells.text("rate") for cells in dialect.rows(lines[:100]))
                return dialect._replace(decimal_commas=commas)
    return None


def dialect_of_file(path: PathLike) -> Dialect | None:
    """That of a file of counts or estimates, and None for any other file of curves."""
    if Path(path).suffix.lower() in (".mat", ".npz"):
        return None
    with Path(path).open("rb") as file:
        return find_dialect(decode_text(file.read(HEAD_BYTES), path).splitlines())


def point_cells(point: Point) -> dict[str, Any]:
    """By the names of `POINT_COLUMNS`."""
    return point._asdict() | {"point": point.id, "early_stop": "on" if point.early_stop else "off"}


class Cells(NamedTuple):
    """One row, by the names of its columns."""

    line: int
    values: dict[str, str]

    def parsed(self, path: PathLike, parse: Callable[["Cells"], Parsed]) -> Parsed:
        """What `parse` makes of it. Damage is reported with its place."""
        try:
            return parse(self)
        except (KeyError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            raise ValueError(
                f"{path}, line {self.line}: {error}. Correct or delete that row."
            ) from None

    def text(self, name: str) -> str:
        return from_text_cell(self.values.get(name, ""))

    def real(self, name: str) -> float:
        value = to_number(self.values.get(name, ""))
        if value is None or not abs(value) < float("inf"):
            raise ValueError(f"{name} is {self.text(name)!r}, not a number")
        return value

    def whole(self, name: str, exact: bool = True) -> int:
        text = self.values.get(name, "").lstrip("'")
        if text.isdecimal():
            return int(text)
        if re.fullmatch(r"\d{1,3}([\s,.'’]\d{3})+", text):  # thousands separators
            return int(re.sub(r"\D", "", text))
        if self.real(name) < 0 or self.real(name) % 1:
            raise ValueError(f"{name} is {text!r}, not a count")
        value = Decimal(text.replace(",", "."))
        if exact and int(value.as_tuple().exponent) > 0:
            raise ValueError(f"{name} was rounded to {text}; save that column with all its digits")
        return int(value)

    def require_version(self, kind: str, newest: int) -> int:
        """The row's version, unless it is unknown."""
        version = re.fullmatch(rf"{kind}-(\d+)", self.text("format").lower())
        if not version:
            raise ValueError(f"its format is {self.text('format')!r}, not {kind}-{newest}")
        if int(version[1]) > newest:
            raise ValueError(f"the format {version[0]} is unknown to this jaxcp; upgrade it")
        return int(version[1])

    def point(self) -> Point:
        return _point_of(*map(self.values.get, POINT_COLUMNS))


@lru_cache(maxsize=1024)  # a file has many rows of each point
def _point_of(*texts: str | None) -> Point:
    cells = Cells(0, {name: text or "" for name, text in zip(POINT_COLUMNS, texts, strict=True)})
    early_stop = cells.text("early_stop").lower()
    if early_stop not in ("on", "off"):
        raise ValueError(f"early_stop is {early_stop!r}, not on or off")
    return Point(
        id=cells.text("point").lower(),
        code=cells.text("code").lower(),
        decoder=cells.text("decoder"),
        p=cells.whole("p") if cells.text("p") else None,
        half_iterations=cells.whole("half_iterations"),
        options=cells.text("options"),
        early_stop=early_stop == "on",
        schedule=cells.text("schedule").lower(),
        channel=cells.text("channel").lower(),
        rate=cells.real("rate"),
        ebn0_db=cells.real("ebn0_db"),
    )
