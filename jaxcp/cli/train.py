"""`jaxcp train`."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

import jaxcp
from jaxcp.cli.options import DecoderOptions, Json, Seed, SnrOptions, counted
from jaxcp.cli.outputs import require_own_schedule
from jaxcp.cli.terminal import print_json, progress_bar
from jaxcp.cli.verdict import print_verdict, verdict_record


def command(
    context: Context,
    chosen: DecoderOptions,
    snr: SnrOptions,
    out: Annotated[
        str, Option(metavar="FILE", help="The schedule; its checkpoint goes beside it.")
    ] = "schedule.json",
    schedule: Annotated[
        str | None,
        Option(metavar="FILE", help="Start from this schedule. Default: train greedily first."),
    ] = None,
    frames: Annotated[
        int | None, counted("Frames for greedy training. Default: 2^23 bits' worth.")
    ] = None,
    greedy_steps: Annotated[int, Option(help="Steps for each half iteration.", min=2)] = 200,
    steps: Annotated[int, Option(help="End-to-end steps after that.", min=0)] = 100,
    learning_rate: Annotated[
        float | None,
        Option(help="Of the end-to-end steps. Default: 0.02, or 0.002 for autodiff.", min=0, max=1),
    ] = None,
    gradient: Annotated[
        str | None,
        Option(help="smoothed (default) sees the Chase list change; autodiff holds it fixed."),
    ] = None,
    plot: Annotated[
        str | None,
        Option(metavar="FIGURE", help="The learning curve. Default: a PNG beside --out."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Train post-processing greedily, then end to end. The same command resumes.

    It reports the BER before and after the end-to-end steps, on frames that it did not train on,
    and keeps the better schedule. The default decoder is learned. Choose an SNR at which some
    frames still fail.
    """
    import jax

    from jaxcp.campaigns.checkpoints import Plan, train_resumably
    from jaxcp.plots.analysis import plot_learning_curve
    from jaxcp.plots.style import require_figure_path
    from jaxcp.tuning.training import require_gradient

    decoder, channel = chosen.one_decoder("learned"), snr.model()
    plan = Plan(
        snr.point(decoder.code.rate), seed, frames, greedy_steps, steps, learning_rate, gradient
    )
    if gradient is not None:
        require_gradient(gradient)
    if not jax.tree.leaves(decoder.init()):
        raise ValueError("This decoder has no parameters to train.")
    figure = plot or f"{Path(out).with_suffix('')}.learning.png"
    require_own_schedule(context, figure, decoder, channel, plan.ebn0_db)
    require_figure_path(figure)
    start = schedule and jaxcp.load_schedule(schedule, decoder, channel=channel)
    checkpoint = Path(f"{out}.checkpoint")
    with progress_bar("Training greedily" if schedule is None else "Training") as update:

        def show(done: int) -> None:
            update(f"End to end: step {done}", done / steps)

        result = train_resumably(decoder, channel, plan, start, checkpoint, show)
    jaxcp.save_schedule(out, decoder, result.params, plan.ebn0_db, channel=channel)
    plot_learning_curve(result.gmi, result.losses, figure)
    checkpoint.unlink()
    if as_json:
        record = {"gmi": result.gmi, "loss": result.losses, "schedule": out, "plot": figure}
        return print_json(record | verdict_record(plan.ebn0_db, result.before, result.after))
    print_verdict(plan.ebn0_db, result.before, result.after)
    print(f"Wrote {out} and {figure}. Use it with --schedule {out}.")
