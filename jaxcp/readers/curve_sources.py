"""The tables in other programs' output: workspaces, JSON, pgfplots figures and logs."""

import itertools
import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

from jaxcp.io.files import PathLike, read_parsed, read_text
from jaxcp.io.tables import COMMENT, Line, to_number
from jaxcp.readers.containers import arrays_in
from jaxcp.readers.curve_tables import AXES, METRICS, Table, role_of, tables_of_text

_MAX_BYTES = 1 << 26
_BRACED = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"  # with up to two levels of braces inside
_OPTIONS = r"\s*(?:\[((?:[^\[\]]|\[[^\[\]]*\])*)\])?\s*"
_PLOT = re.compile(rf"{_OPTIONS}(?:plot\s*)?(coordinates|table){_OPTIONS}{_BRACED}")
# As in "Eb/N0 (dB) = 2,5 dB" or "BER=3e-2".
_PAIR = re.compile(r"([A-Za-z][\w/ ()\[\]-]*?)\s*=\s*([^\s,;|]+(?:,\d[^\s,;|]*)?(?: dB| %)?)")


def _of_workspace(path: PathLike, kind: str) -> list[Table]:
    """A vector that is named as an axis, and the arrays that have as many rows or columns."""
    numeric = {k: v for k, v in arrays_in(path, kind).items() if v.dtype.kind in "iuf"}
    vectors = [k for k, v in numeric.items() if max(v.shape, default=0) == math.prod(v.shape) > 1]
    axes = [name for name in vectors if role_of(name) in (*AXES, "x")]
    axes = axes or [name for name in vectors if not role_of(name)]
    if len({math.prod(numeric[name].shape) for name in axes}) != 1:
        raise ValueError(
            f"{path} holds the arrays {list(numeric)}. Save one vector named EbNo, EsNo or SNR, "
            "and vectors as long named ber or fer."
        )
    points, columns = math.prod(numeric[axes[0]].shape), {}
    for name, stored in numeric.items():
        if name in vectors and points in stored.shape:
            columns[name] = stored.read(()).ravel()
        elif role_of(name) in ("ber", "fer") and math.prod(stored.shape) > 1:
            if len(stored.shape) != 2 or stored.shape.count(points) != 1:
                raise ValueError(
                    f"{path}: {name} has shape {list(stored.shape)}, and {axes[0]} has {points} "
                    "points. Save each curve as a vector of that length."
                )
            curves = stored.read(()) if stored.shape[1] == points else stored.read(()).T
            columns |= {f"{name} {number}": curve for number, curve in enumerate(curves, 1)}
    return _of_columns({name: column.tolist() for name, column in columns.items()})


def _of_columns(columns: dict[str, list[Any]]) -> list[Table]:
    rows = enumerate(zip(*columns.values(), strict=True), 1)
    lines = [Line(n, ["" if x is None else str(x) for x in row]) for n, row in rows]
    return [Table("", list(columns), [], lines)]


def _of_json(path: PathLike) -> list[Table]:
    """An object of lists, one for each column, or a list of objects, one for each point."""
    data = read_parsed(path, _MAX_BYTES, json.loads)
    if isinstance(data, list) and all(isinstance(point, dict) for point in data):
        names = dict.fromkeys(name for point in data for name in point)
        data = {name: [point.get(name) for point in data] for name in names}
    members = data.items() if isinstance(data, dict) else ()
    columns = {name: values for name, values in members if isinstance(values, list) and values}
    if len({len(values) for values in columns.values()}) != 1:
        raise ValueError(
            f"{path} holds no curve. In JSON, a curve is lists of one length, as in "
            '{"ebn0": [2, 3], "ber": [0.1, 0.01]}, or a list of such points.'
        )
    return _of_columns(columns)


def _option(options: str, name: str) -> str:
    found = re.search(rf"(?:^|[,\[])\s*{name}\s*=\s*(?:{_BRACED}|([^,\]\n]*))", options)
    return (found[1] or found[2] or "").strip() if found else ""


def _points(path: PathLike, line: int, plot: re.Match[str]) -> list[list[str]]:
    kind, options, body = plot[2], plot[3] or "", plot[4]
    if kind == "coordinates":
        body = re.sub(r"(\+-|[+-]=)\s*\([^()]*\)", "", body)  # error bars
        return [
            re.split(r"\s*,\s*", pair.strip())[:2] for pair in re.findall(r"\(([^()]*)\)", body)
        ]
    rows = [re.split(r"[\s,;&]+", row.strip()) for row in re.split(r"\\\\|\n", body) if row.strip()]
    if (len(rows) == 1 and len(rows[0]) == 1) or "expr" in options:
        raise ValueError(
            f"{path}, line {line}: this plot reads a file or computes its points. Plot that file."
        )
    header = rows.pop(0) if rows and to_number(rows[0][0]) is None else []

    def column(axis: str, default: int) -> int:
        if (name := _option(options, axis)) and name not in header:
            raise ValueError(f"{path}, line {line}: the table has no column {name!r}.")
        return header.index(name) if name else int(_option(options, f"{axis} index") or default)

    x, y = column("x", 0), column("y", 1)
    return [[*row[x : x + 1], *row[y : y + 1]] for row in rows]


def _of_pgfplots(path: PathLike, text: str) -> list[Table]:
    """A table for each plot, under the labels of its axes and with its legend as the title."""
    text, tables = re.sub(r"(?<!\\)%.*", "", text), []
    axes = [0, *(found.start() for found in re.finditer(r"\\begin\{\w*axis\}", text)), len(text)]
    for start, end in itertools.pairwise(axes):
        figure = text[start:end]
        names = [_option(figure, "xlabel") or "x", _option(figure, "ylabel") or "y"]
        # Legend entries go to the plots in their order, wherever they are written.
        legend = re.findall(rf"\\addlegendentry(?:expanded)?{_OPTIONS}{_BRACED}", figure)
        labels = [label for _, label in legend]
        if listed := re.search(rf"(?:\\legend|legend entries\s*=)\s*{_BRACED}", figure):
            labels += [
                a or b
                for a, b in re.findall(rf"{_BRACED}|([^,{{}}]+)", listed[1])
                if (a or b).strip()
            ]
        for command in re.finditer(r"\\addplot\+?", figure):
            line = text.count("\n", 0, start + command.start()) + 1
            if not (plot := _PLOT.match(figure, command.end())):
                raise ValueError(
                    f"{path}, line {line}: only plots of coordinates or of an inline table can be "
                    "read. Begin its line with % to skip it."
                )
            label = labels.pop(0) if labels and "forget plot" not in (plot[1] or "") else ""
            rows = [Line(line, cells) for cells in _points(path, line, plot)]
            tables += [Table(label.strip(), names, [], rows)] if rows else []
    if not tables:
        raise ValueError(f"{path} holds no plot with points.")
    return tables


def _without_progress(path: PathLike, text: str) -> str:
    """The table of Sionna's `sim_ber`, as a terminal shows it in the end."""
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")]
    for number, line in enumerate(lines):
        unfinished = re.search(r"\|\s*iter: \d+/\d+", line)
        # Where a log gives progress a line of its own, the point comes again.
        point = line.partition("|")[0]
        if unfinished and not any(later.startswith(f"{point}|") for later in lines[number + 1 :]):
            warnings.warn(f"{path}, line {number + 1}: left out an unfinished point.", stacklevel=2)
        if unfinished or "|" not in line:
            lines[number] = ""
    return "\n".join(lines)


def _of_aff3ct(path: PathLike, text: str) -> list[Table]:
    """A table for each run."""
    tables: list[Table] = []
    title, erasures = "", False
    for number, line in enumerate(text.split("\n"), 1):
        # A terminal shows only what was written last on a line.
        line = re.sub(r"\x1b\[[\d;]*\w", "", line.rstrip("\r").rpartition("\r")[2])
        cells = [cell.strip() for cell in line.lstrip("# ").split("|") if cell.strip()]
        if found := re.match(r"\s*title\s*=(.+)", line, re.IGNORECASE):
            title = found[1].strip()
        elif found := re.search(r"Type\s*=\s*B([ES])C", line):
            erasures = found[1] == "E"
        elif "fra" in map(str.lower, cells):
            names = ["erasure" if erasures and cell.lower() == "ep" else cell for cell in cells]
            tables.append(Table(f"AFF3CT {title}".strip(), names, [], []))
        elif tables and "|" in line and not line.lstrip().startswith("#"):
            tables[-1].rows.append(Line(number, cells))
    if not any(table.rows for table in tables):
        raise ValueError(f"{path} looks like an AFF3CT file, but has no row of results.")
    return [table for table in tables if table.rows]


def _of_pairs(text: str) -> list[Table]:
    """The table of a log that has a line of name=value pairs for each point, if it is one."""
    points: dict[int, dict[str, str]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        if COMMENT.match(line):
            continue
        pairs = _PAIR.findall(line)
        if not pairs and re.fullmatch(r'\W*\d[-+\deE.,;"|%\s]*', line):
            return []  # a row of a table, whose title may well have pairs
        if any(role_of(name) in METRICS for name, _ in pairs):
            # The words in front of an axis, such as "Run 3", may change from line to line.
            points[number] = {role_of(k) if role_of(k) in AXES else k: v for k, v in pairs}
    names = list(dict.fromkeys(name for point in points.values() for name in point))
    rows = [Line(n, [point.get(name, "") for name in names]) for n, point in points.items()]
    return [Table("", names, [], rows)] if set(names) & set(AXES) else []


def tables_of(path: PathLike) -> list[Table]:
    """The tables of any file of curves."""
    kind = Path(path).suffix.lower()[1:]
    if kind in ("mat", "npz"):
        return _of_workspace(path, kind)
    if kind == "json":
        return _of_json(path)
    text = read_text(path, _MAX_BYTES)
    if re.search(r"(?m)^[^%#\n]*\\addplot", text):
        return _of_pgfplots(path, text)
    if re.search(r"(?im)^\s*#.*\|\s*fra\s*\|", text):
        return _of_aff3ct(path, text)
    if re.search(r"(?i)\|\s*num blocks\s*\|", text):
        text = _without_progress(path, text)
    return _of_pairs(text) or tables_of_text(path, text)
