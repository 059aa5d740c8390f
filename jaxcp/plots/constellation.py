"""A picture of received symbols."""

import numpy as np
from matplotlib.figure import Figure

from jaxcp.io.files import PathLike
from jaxcp.plots.style import new_figure, save

_BINS = 101
_MARGIN = 1.9  # times the outermost level


def plot_constellation(
    symbols: np.ndarray, points: np.ndarray, title: str, path: PathLike
) -> Figure:
    """The density of `[symbols, polarisations]` on the scale of `points`, with those points."""
    count = symbols.shape[1]
    reach = _MARGIN * max(np.abs(points.real).max(), np.abs(points.imag).max())
    figure, panels = new_figure(1, count, (0.6 + 3.6 * count, 4))
    for name, own, axes in zip("XY", symbols.T, panels, strict=False):
        own = own[own != 0]
        extent = [(-reach, reach)] * 2
        axes.hist2d(own.real, own.imag, bins=_BINS, range=extent, cmap="Blues", rasterized=True)
        axes.plot(points.real, points.imag, "+", color="#D55E00")
        axes.set(xlabel="I", ylabel="Q", aspect="equal", title=name if count > 1 else "")
    figure.suptitle(title, parse_math=False)
    return save(figure, path)
