"""From a table with named columns to its curves."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcp.io.files import PathLike
from jaxcp.io.tables import Line, from_text_cell, to_number
from jaxcp.readers.curve_sources import tables_of
from jaxcp.readers.curve_tables import (
    AXES,
    BOUNDS,
    METRICS,
    UNNAMED_AXIS,
    Table,
    plain_name,
    role_of,
)
from jaxcp.simulation.counts import Counts
from jaxcp.stores.records import group_by

_DIGITISED_ONE = 1.2  # a point picked from a plot may miss a rate of 1 by this much
_LABELS = re.compile(r"(?i)^(curve|decoder|label|name|series|code|method|algorithm|p|iter\w*)$")
_NOT_PLAIN = r"(?i)\blin(ear)?\b|(?<!max)(?<!max.)log(?!.?map)"  # but for the decoders so named
_NO_VALUE = ("", "-", "–", "nan", "NaN")
NO_INTERVAL = math.nan, math.nan


class Series(NamedTuple):
    """A curve whose axis is still open: its points on each axis that the file gives."""

    label: str
    axes: dict[str, list[float]]  # by a name in `AXES`, by their own, or "x" for none
    values: Sequence[tuple[float, ...]]  # the rate, and the ends of its interval if it has one


def _number(path: PathLike, row: Line, column: int) -> float:
    cell = row.cell(column)
    value = to_number(re.sub(r"(?i)\s*(%|db)$", "", cell))
    if value is None or not math.isfinite(value):
        raise row.not_a_number(path, column)
    return value / 100 if cell.endswith("%") else value


def _rate(path: PathLike, row: Line, column: int, name: str) -> float:
    rate = _number(path, row, column)
    rate /= 100 if "%" in name and "%" not in row.cell(column) else 1
    if not 0 <= rate <= _DIGITISED_ONE:
        raise ValueError(
            f"{path}, line {row.number}, column {column + 1}: an error rate lies from 0 to 1, but "
            f"this is {rate:g}. Correct it, or name the columns in a first line such as EbN0,BER."
        )
    if rate > 1:
        warnings.warn(f"{path}, line {row.number}: took the rate {rate:g} for 1.", stacklevel=2)
    return min(rate, 1.0)


def _subject(name: str) -> str:
    """What is left of a column's name without the words for its rate and its interval."""
    words = "|".join([*METRICS.values(), *BOUNDS.values(), r"(?<![a-z])(ci|bound|limit)|95"])
    return re.sub(r"[\W_]+", "", re.sub(words, "", plain_name(name)))


def _intervals(path: PathLike, table: Table, roles: list[str]) -> dict[int, tuple[int, int]]:
    """For a column of rates, those of its lower and upper bound. They lose their own roles.

    A bound is named like its rate, and must hold it on every row. "BER min-sum" is a curve.
    """
    names = table.names or ["", ""]
    found: dict[int, tuple[int, int]] = {}
    ends = {
        end: [i for i, name in enumerate(names) if re.search(pattern, plain_name(name))]
        for end, pattern in BOUNDS.items()
    }

    def holds(low: int, rate: int, high: int) -> bool:
        values = [
            [to_number(row.cell(i).rstrip("% ")) for i in (low, rate, high)] for row in table.rows
        ]
        given = [row for row in values if None not in row]
        # A bound of NaN marks a point without an interval, and contradicts nothing.
        return bool(given) and not any(a > b or b > c for a, b, c in given)  # type: ignore[operator]

    def belongs(bound: int, rate: int) -> bool:
        if role_of(names[bound]) in BOUNDS:  # a bare "low" or "high"
            return True
        return bound != rate and (role_of(names[bound]), _subject(names[bound])) == (
            role_of(names[rate]),
            _subject(names[rate]),
        )

    for rate in (i for i, role in enumerate(roles) if role in (*METRICS, "rate")):
        for low, high in itertools.product(ends["low"], ends["high"]):
            if belongs(low, rate) and belongs(high, rate) and holds(low, rate, high):
                found.setdefault(rate, (low, high))
    used = {column for pair in found.values() for column in pair}
    for column, name in enumerate(names):
        if column in used:
            roles[column] = "count"
        elif roles[column] in (*BOUNDS, "spread"):
            cause = "is no interval that holds a rate on every row"
            warnings.warn(f"{path}: the column {name!r} {cause}, and is not drawn.", stacklevel=2)
    return found


def _roles(
    path: PathLike, table: Table, metric: str
) -> tuple[list[str], dict[int, tuple[int, int]]]:
    """What each column holds; the columns to draw are "y". Also their `_intervals`."""
    widest = max(table.rows, key=lambda row: len(row.cells))
    width = len(widest.cells)
    if width > max(len(table.names), 2) or width < 2:
        raise ValueError(
            f"{path}, line {widest.number}: {width} columns, for {len(table.names)} names. "
            "Give two columns, or name each in a first line such as EbN0,BER,FER."
        )
    roles = [role_of(name) for name in table.names] or ["x", "rate"]
    if any(re.search(_NOT_PLAIN, name) for name in table.names if role_of(name)):
        raise ValueError(f"{path} has the columns {table.names}. Give dB, and plain error rates.")
    if not {"x", *AXES} & set(roles):
        measures = all(role in (*METRICS, *BOUNDS, "spread", "count") for role in roles[1:])
        if all(roles) or (len(roles) > 2 and not (measures and not roles[0])):
            raise ValueError(f"{path} has the columns {table.names}. Name one EbN0, EsN0 or SNR.")
        roles[roles.index("")] = "x"
    intervals = _intervals(path, table, roles)
    if metric in roles:
        return ["y" if role == metric else role for role in roles], intervals
    if other := next((role for role in roles if role in ("ber", "fer")), None):
        raise ValueError(f'{path} gives the {other.upper()} only. Plot it with metric="{other}".')
    drawn = [i for i, role in enumerate(roles) if role == "rate"] or [
        i
        for i, name in enumerate(table.names)
        if name and not roles[i] and not _LABELS.match(name)
        if any(to_number(row.cell(i)) is not None for row in table.rows)
    ]
    if not drawn:
        raise ValueError(f"{path} has the columns {table.names}. Name one BER or FER.")
    warnings.warn(
        f"{path} does not name its error rate; took it for the {metric.upper()} (metric=).",
        stacklevel=2,
    )
    return ["y" if i in drawn else role for i, role in enumerate(roles)], intervals


def _runs(table: Table, roles: list[str], rows: list[Line], x: int) -> list[tuple[str, list[Line]]]:
    """The rows of each curve, with what tells it from the others."""

    def grouped(columns: list[int]) -> list[list[Line]]:
        return group_by(rows, lambda row: tuple(row.cell(i) for i in columns))

    def repeats(groups: list[list[Line]]) -> bool:
        return any(len({row.cell(x) for row in group}) < len(group) for group in groups)

    def words(i: int) -> bool:
        cells = [row.cell(i) for row in rows]
        return all(cells) and len(set(cells)) < len(cells) and to_number(cells[0]) is None

    spare = [i for i, name in enumerate(table.names) if name and not roles[i]]
    keys = [i for i in spare if _LABELS.match(table.names[i]) or words(i)]
    for i in sorted(spare, key=lambda i: len(grouped([i]))):
        if repeats(grouped(keys)) and len(grouped(keys)) < len(grouped([*keys, i])) < len(rows):
            keys.append(i)

    def word(row: Line, i: int) -> str:
        cell = from_text_cell(row.cell(i))
        if table.names[i] == "curve" and cell.isdecimal() and int(cell) < len(table.groups):
            return table.groups[int(cell)]
        return cell if to_number(cell) is None else f"{table.names[i]}={cell}"

    runs = []
    for group in grouped(keys):
        label = " ".join(word(group[0], i) for i in keys)
        seen = set[str]()
        for row in group:  # a point that comes again begins another run
            if not seen or row.cell(x) in seen:
                runs.append((label, list[Line]()))
                seen = set()
            runs[-1][1].append(row)
            seen.add(row.cell(x))
    return runs


def _of_table(path: PathLike, table: Table, metric: str) -> list[Series]:
    (roles, intervals), found = _roles(path, table, metric), []
    names = table.names or ["", ""]
    drawn = [i for i, role in enumerate(roles) if role == "y"]

    def nearest(role: str, column: int) -> int:
        columns = [i for i, each in enumerate(roles) if each == role]
        return max((i for i in columns if i < column), default=columns[0])

    def values(row: Line, column: int) -> tuple[float, ...]:
        rate = _rate(path, row, column, names[column])
        if column in intervals and all(row.cell(i) not in _NO_VALUE for i in intervals[column]):
            return rate, *(_rate(path, row, i, names[i]) for i in intervals[column])
        if column in intervals:
            return rate, *NO_INTERVAL
        if not {"frames", "bad"} <= set(roles):
            return (rate,)
        frames, bad = (round(_number(path, row, roles.index(role))) for role in ("frames", "bad"))
        # There are no counts per frame, so only the FER gets an interval.
        interval = Counts(frames=frames, frame_errors=bad).fer_interval()
        return rate, *(interval if metric == "fer" or not bad else NO_INTERVAL)

    for column in drawn:
        axes = {role: nearest(role, column) for role in roles if role in ("x", *AXES)}
        x = next(iter(axes.values()))
        if list(axes) == ["x"] and not UNNAMED_AXIS.fullmatch(names[x]):
            axes = {" ".join(names[x].split()): x}
        rows = [row for row in table.rows if len(drawn) == 1 or row.cell(column) not in _NO_VALUE]
        own = names[column] if len(drawn) > 1 else ""
        if own.lower() == "y":
            own = table.groups[x] if x < len(table.groups) else ""
        for label, run in _runs(table, roles, rows, x):
            points = {axis: [_number(path, row, i) for row in run] for axis, i in axes.items()}
            title = f"AFF3CT {Path(path).stem}" if table.title == "AFF3CT" else table.title
            label = " ".join(filter(None, (title, own, label))) or Path(path).stem
            found.append(Series(label, points, [values(row, column) for row in run]))
    return found


def read_series(path: PathLike, metric: str) -> list[Series]:
    """The curves in a file that is not one of our stores."""
    found = [series for table in tables_of(path) for series in _of_table(path, table, metric)]
    labels = [series.label for series in found]
    if len(set(labels)) < len(labels):
        warnings.warn(f"{path} holds several runs; each is a curve of its own.", stacklevel=2)
    return [
        series._replace(label=f"{series.label}, run {labels[: i + 1].count(series.label)}")
        if labels.count(series.label) > 1
        else series
        for i, series in enumerate(found)
    ]
