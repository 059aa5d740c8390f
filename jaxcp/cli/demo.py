"""`jaxcp demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxcp
from jaxcp.cli.options import DecoderOptions, SnrOptions
from jaxcp.cli.simulate import JobOptions, RunOptions, Sweep, run_sweeps
from jaxcp.cli.terminal import say

# Each decoder's waterfall, as far down as a few hundred frames show it.
_POINTS = {
    "pyndiah": "3.6,3.65,3.7,3.75",
    "mcpd-gmi": "3.55,3.6,3.65,3.675",
    "recall2": "3.3,3.35,3.4,3.425",
}


def command(
    out: Annotated[
        str, Option(metavar="FIGURE", help="The counts go beside it, as CSV.")
    ] = "demo.png",
) -> None:
    """Compare the recommended decoder with the paper's two, in a table and a plot."""
    from jaxcp.plots.style import require_figure_path

    require_figure_path(out)
    results = str(Path(out).with_suffix(".csv"))
    run = RunOptions(frames=200, frame_errors=30, fit_frames=48, out=results)
    sweeps = [
        Sweep(DecoderOptions(code="256,239", decoder=name), SnrOptions(ebn0=points), run)
        for name, points in _POINTS.items()
    ]
    run_sweeps(sweeps, JobOptions())
    jaxcp.plot_curves(jaxcp.read_curves(results), out)
    say(f"Wrote {out} and {results}.")
