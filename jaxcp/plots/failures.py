"""A picture of what an estimate is made of: one failing frame of each kind."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp.codes.frames import PairedFrame
from jaxcp.io.files import PathLike
from jaxcp.plots.style import new_figure, save
from jaxcp.rare.crossings import NONE, crossings_of
from jaxcp.rare.estimates import Estimate, Kind
from jaxcp.rare.kinds import Failure, kind_of

_MOST_KINDS = 4
_MOST_LINES = 48  # rows, and columns; those with the most wrong bits are drawn
_PANEL_INCHES = 2.6
_FULL_COLOUR = 8.0  # an LLR


def _busiest(words: np.ndarray) -> np.ndarray:
    found, counts = np.unique(words, return_counts=True)
    return np.sort(found[np.argsort(-counts, kind="stable")[:_MOST_LINES]])


def _draw(axes: Axes, frame: PairedFrame, failure: Failure) -> object:
    """Where the words with wrong bits cross: the channel's LLRs, and a dot on each wrong bit."""
    crossings, wrong = crossings_of(frame), failure.wrong.ravel()
    rows, columns = map(_busiest, crossings.words[np.flatnonzero(wrong)].T)
    bits = crossings.shared(rows[:, None], columns[None])
    agreeing = np.where(failure.sent == 1, -failure.llr, failure.llr).ravel()
    values = np.where(bits == NONE, np.nan, agreeing[bits])
    image = axes.imshow(values, cmap="RdBu", vmin=-_FULL_COLOUR, vmax=_FULL_COLOUR, aspect="auto")
    row, column = np.nonzero(wrong[bits] & (bits != NONE))
    axes.plot(column, row, "o", color="k", markersize=min(6, 70 / max(bits.shape)))
    side = max(bits.shape) - 0.5
    axes.set(xticks=[], yticks=[], xlim=(-0.5, side), ylim=(side, -0.5), frame_on=False)
    return image


def _examples(frame: PairedFrame, estimate: Estimate) -> list[tuple[Kind, Failure]]:
    first = {
        kind_of(frame, np.flatnonzero(each.wrong)): each for each in reversed(estimate.failures)
    }
    return [(kind, first[kind.name]) for kind in estimate.kinds if kind.name in first][:_MOST_KINDS]


def plot_kinds(points: Sequence[tuple[str, PairedFrame, Estimate]], path: PathLike) -> Figure:
    """A row of panels for each named estimate, with its largest kinds first."""
    examples = [_examples(frame, estimate) for _, frame, estimate in points]
    width = max(1, *map(len, examples))
    size = (_PANEL_INCHES * width + 1.2, _PANEL_INCHES * len(points) + 0.5)
    figure, panels = new_figure(len(points), width, width=size[0], shape=size[1] / size[0])
    image = None
    for number, (name, frame, estimate) in enumerate(points):
        own = panels[number * width : (number + 1) * width]
        label = name if estimate.reliable else f"{name}\nnot reliable"
        own[0].set_ylabel(label, fontsize=9, parse_math=False)
        for axes, (kind, failure) in zip(own, examples[number], strict=False):
            image = _draw(axes, frame, failure)
            axes.set_title(
                f"{kind.name}: {kind.ber / estimate.ber:.0%} of the BER", fontsize=9, loc="left"
            )
        for axes in own[len(examples[number]) :]:
            axes.set_axis_off()
    if image is not None:
        label = "channel LLR; red is wrong. A dot is a wrong decision."
        figure.colorbar(image, ax=panels, aspect=20 * len(points)).set_label(label, fontsize=8)  # type: ignore[arg-type]
    return save(figure, path)
