"""The rows of our own CSV files, after a spreadsheet may have saved them again."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from jaxcp.io.tables import from_text_cell, split_cells, to_number
from jaxcp.stores.records import Point

POINT_COLUMNS = ("point", *Point._fields[1:])


class Dialect(NamedTuple):
    """How a file is written."""

    delimiter: str
    columns: list[str]
    header_line: int


def find_dialect(lines: list[str]) -> Dialect | None:
    """That of the first header among these lines."""
    for number, line in enumerate(lines[:100], 1):
        for delimiter in ",;\t|":
            columns = [
                re.sub(r"[\s-]+", "_", cell.lower()) for cell in split_cells(line, delimiter)
            ]
            if {"format", "point"} <= set(columns) or {"first_frame", "seed"} <= set(columns):
                return Dialect(delimiter, columns, number)
    return None


def point_cells(point: Point) -> dict[str, Any]:
    """By the names of `POINT_COLUMNS`."""
    return point._asdict() | {"point": point.id, "early_stop": "on" if point.early_stop else "off"}


class Cells(NamedTuple):
    """One row, by the names of its columns."""

    values: dict[str, str]

    @staticmethod
    def of(line: str, dialect: Dialect, columns: Sequence[str]) -> "Cells":
        found = dict(zip(dialect.columns, split_cells(line, dialect.delimiter), strict=False))
        return Cells({name: found.get(name, "") for name in columns})

    @property
    def is_data(self) -> bool:
        """Whether it is neither blank nor a header."""
        return any(self.values.values()) and self.values["format"].lower() != "format"

    def text(self, name: str) -> str:
        return from_text_cell(self.values[name])

    def real(self, name: str) -> float:
        value = to_number(self.values[name])
        if value is None or not abs(value) < float("inf"):
            raise ValueError(f"{name} is {self.values[name]!r}, not a number")
        return value

    def whole(self, name: str, exact: bool = True) -> int:
        text = self.values[name].lstrip("'")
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
        version = re.fullmatch(rf"{kind}-(\d+)", self.values["format"].lower())
        if not version or int(version[1]) > newest:
            raise ValueError(
                f"the format {self.values['format']!r} is unknown to this jaxcp; upgrade it"
            )
        return int(version[1])

    def point(self) -> Point:
        text, whole = self.text, self.whole
        if text("early_stop").lower() not in ("on", "off"):
            raise ValueError(f"early_stop is {text('early_stop')!r}, not on or off")
        return Point(
            *(text("point").lower(), text("code").lower(), text("decoder")),
            *(whole("p") if self.values["p"] else None, whole("half_iterations"), text("options")),
            *(
                text("early_stop").lower() == "on",
                text("schedule").lower(),
                text("channel").lower(),
            ),
            *(self.real("rate"), self.real("ebn0_db")),
        )
