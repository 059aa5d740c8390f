"""What all figures share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.io.files import PathLike, atomic_write, require_replaceable
from jaxcp.io.kinds import FIGURE
from jaxcp.plots.curves import COLORS

FORMATS = (".png", ".pdf", ".svg")
MARKERS = "os^DPX<>"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.6)
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, with light grids."""
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for each in axes:
        each.grid(which="major", color="0.85", linewidth=0.7)
        each.grid(which="minor", color="0.95", linewidth=0.5)
        each.set_axisbelow(True)
    return figure, axes


def line_style(index: int, markersize: float = 4.5) -> dict[str, Any]:
    """The look of the index-th line."""
    color = COLORS[index % len(COLORS)]
    marker = MARKERS[index % len(MARKERS)]
    return {"color": color, "marker": marker, "markersize": markersize, "linewidth": 1.4}


def add_legend(
    owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any
) -> None:
    """A legend whose labels stay text, even with a `$` or a leading `_`."""
    legend = owner.legend(handles, ["label"] * len(handles), fontsize=8, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def require_figure_path(path: PathLike) -> None:
    """Report now if a figure could not be saved there."""
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot save a figure as {path}. End its name in {', '.join(FORMATS)}.")
    require_replaceable(path, FIGURE)


def save(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a path, with fonts that publishers accept."""
    if path is not None:
        require_figure_path(path)
        with atomic_write(path, FIGURE) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=160)
    return figure
