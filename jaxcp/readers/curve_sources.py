"""Curves that are no delimited text: the vectors of a workspace, and pgfplots figures."""

import itertools
import math
import re
from pathlib import Path

from jaxcp.io.files import PathLike, read_text
from jaxcp.io.tables import to_number
from jaxcp.readers.containers import arrays_in
from jaxcp.readers.curve_tables import AXES, MAX_BYTES, Table, read_tables, role_of

_BRACED = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"  # with up to two levels of braces inside
_OPTIONS = r"\s*(?:\[((?:[^\[\]]|\[[^\[\]]*\])*)\])?\s*"
_PLOT = re.compile(rf"{_OPTIONS}(?:plot\s*)?(coordinates|table){_OPTIONS}{_BRACED}")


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
    rows = enumerate(zip(*columns.values(), strict=True), 1)
    cells = [(n, ["" if math.isnan(x) else repr(float(x)) for x in row]) for n, row in rows]
    return [Table("", list(columns), [], cells)]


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
            rows = [(line, cells) for cells in _points(path, line, plot)]
            tables += [Table(label.strip(), names, [], rows)] if rows else []
    if not tables:
        raise ValueError(f"{path} holds no plot with points.")
    return tables


def tables_of(path: PathLike) -> list[Table]:
    """The tables of any file of curves."""
    if (kind := Path(path).suffix.lower()[1:]) in ("mat", "npz"):
        return _of_workspace(path, kind)
    text = read_text(path, MAX_BYTES)
    return (
        _of_pgfplots(path, text)
        if re.search(r"(?m)^[^%#\n]*\\addplot", text)
        else read_tables(path)
    )
