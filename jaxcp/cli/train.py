"""`jaxcp train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxcp
from jaxcp.cli.options import DecoderOptions, Json, Seed, SnrOptions, counted
from jaxcp.cli.terminal import print_json, progress_bar


def command(
    chosen: DecoderOptions,
    snr: SnrOptions,
    out: Annotated[
        str, Option(metavar="FILE", help="The schedule; its checkpoint goes beside it.")
    ] = "schedule.json",
    frames: Annotated[
        int | None, counted("Frames for greedy training. Default: 2^23 bits' worth.")
    ] = None,
    greedy_steps: Annotated[int, Option(help="Steps for each half iteration.", min=2)] = 200,
    steps: Annotated[int, Option(help="End-to-end steps after that.", min=0)] = 100,
    learning_rate: Annotated[float, Option(help="Of the end-to-end steps.", min=0, max=1)] = 0.002,
    gradient: Annotated[
        str, Option(help="autodiff holds the Chase list fixed; smoothed sees it change.")
    ] = "autodiff",
    plot: Annotated[
        str | None,
        Option(metavar="FIGURE", help="The learning curve. Default: a PNG beside --out."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Train post-processing greedily, then end to end. The same command resumes.

    The default decoder is learned. Choose an SNR at which some frames still fail.
    """
    from jaxcp.campaigns.checkpoints import Plan, train_resumably
    from jaxcp.fitting.training import GRADIENTS
    from jaxcp.io.files import require_writable
    from jaxcp.plots.analysis import plot_learning_curve
    from jaxcp.plots.style import require_figure_path

    decoder, channel = chosen.one_decoder("learned"), snr.model()
    plan = Plan(
        snr.point(decoder.code.rate), seed, frames, greedy_steps, steps, learning_rate, gradient
    )
    if gradient not in GRADIENTS:
        raise ValueError(f"--gradient is {' or '.join(GRADIENTS)}, not {gradient!r}.")
    figure = plot or f"{Path(out).with_suffix('')}.learning.png"
    require_writable(out)
    require_figure_path(figure)
    checkpoint = Path(f"{out}.checkpoint")
    greedy = decoder.half_iterations
    with progress_bar("Compiling") as update:

        def show(done: int) -> None:
            text = (
                f"Greedy: half iteration {done}"
                if done <= greedy
                else f"End to end: step {done - greedy}"
            )
            update(text, done / (greedy + steps))

        state, gmi = train_resumably(decoder, channel, plan, checkpoint, show)
    jaxcp.save_schedule(out, decoder, state.params, plan.ebn0_db, channel=channel)
    plot_learning_curve(gmi, state.losses, figure)
    checkpoint.unlink()
    if as_json:
        return print_json({"gmi": gmi, "loss": state.losses, "schedule": out, "plot": figure})
    print(f"Wrote {out} and {figure}. Use it with --schedule {out}.")
