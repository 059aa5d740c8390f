"""`jaxcp floor`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcp
from jaxcp.cli.options import (
    DecoderOptions,
    EarlyStop,
    FitFrames,
    Json,
    Schedule,
    Seed,
    SnrOptions,
    counted,
    label,
)
from jaxcp.cli.report import identity, name_of
from jaxcp.cli.terminal import TimeLimit, print_json, progress_bar, say, until_stopped

if TYPE_CHECKING:
    from jaxcp.stores.estimates import Entry

_ROW = "{:<16} {:>7} {:>9} {:>9}  {:>20} {:>9} {:>6} {:>9} {:>8}"
_LATER_COLUMNS = "BER", "95 % interval", "ML bound", "floor", "decodes", "seconds"
_KIND_ROW = "  {:<22} {:>9.2e} {:>9.2e}  {:>4.0%} of the BER"
_LEAST_SHOWN = 0.01  # of the BER


def _report(entry: "Entry", as_json: bool) -> None:
    from jaxcp.stores.estimates import figures

    point, _, estimate = entry
    if as_json:
        record = {"ebn0_db": point.ebn0_db} | figures(estimate) | identity(point)
        shapes = Counter(frame.shape for frame in estimate.failures).most_common()
        print_json(
            record | {"shapes": dict(shapes), "kinds": [x._asdict() for x in estimate.kinds]}
        )
    else:
        ends = estimate.ber_interval
        row = _ROW.format(
            name_of(point),
            f"{point.ebn0_db:.4f}",
            *(f"{rate:.2e}" if rate else "-" for rate in (estimate.fer, estimate.ber)),
            f"{ends[0]:.2e} to {ends[1]:.2e}" if ends else "not reliable",
            f"{estimate.bound[1]:.2e}" if estimate.bound[1] else "-",
            f"{estimate.floor_share:.0%}",
            estimate.decodes,
            f"{estimate.seconds:.1f}",
        )
        print(row, flush=True)
        for name, fer, ber, *_ in estimate.kinds:
            if ber > _LEAST_SHOWN * estimate.ber:
                print(_KIND_ROW.format(name, fer, ber, ber / estimate.ber), flush=True)
    if estimate.doubts:
        advice = "" if estimate.search.caveats else " More --decodes, or more time, may settle it."
        say(f"Not reliable at {point.ebn0_db:g} dB: {'; '.join(estimate.doubts)}.{advice}")


def command(
    chosen: DecoderOptions,
    snr: SnrOptions,
    precision: Annotated[
        float, Option(help="End a point once its 95 % intervals reach this share either side.")
    ] = 0.2,
    decodes: Annotated[
        int | None, counted("Begin no round after so many frames. Default: 2^34 bits' worth.")
    ] = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
    schedule: Schedule = None,
    fit_frames: FitFrames = None,
    early_stop: EarlyStop = True,
    out: Annotated[
        str | None,
        Option(metavar="FILE", help="A CSV to resume from; failing frames go to FILE.frames."),
    ] = None,
    plot: Annotated[
        str | None, Option(metavar="FIGURE", help="Plot the BER and its bound.")
    ] = None,
    kinds: Annotated[
        str | None,
        Option(metavar="FIGURE", help="Draw each point's kinds of failure, with their shares."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate BER and FER below what counting can reach, on bpsk, bsc, PAM or QAM.

    It weighs frames that are made to fail, in the waterfall and in the floor, and lists each kind
    of failure under its point. An estimate that fails its own checks is marked as not reliable,
    and gets no interval. The FER of a coupled code is that of one block.
    """
    from jaxcp.campaigns.floors import estimate_resumably
    from jaxcp.io.files import require_writable
    from jaxcp.plots.curves import curves_of_estimates
    from jaxcp.plots.failures import plot_kinds
    from jaxcp.plots.style import require_figure_path
    from jaxcp.rare.floor import law_of, require_estimable
    from jaxcp.rare.sampler import trial_of
    from jaxcp.stores.estimates import read_estimates

    decoders, channel = chosen.decoders(), snr.model()
    entries: list[Entry] = []
    drawn = []
    points = snr.points(decoders[0].code.rate)
    trial_of(decoders[0])  # refuses a graph
    require_estimable(channel, precision)
    law_of(decoders[0], channel, max(points))  # refuses an Eb/N0 that is too high
    for figure in filter(None, (plot, kinds)):
        require_figure_path(figure)
    if out is not None:
        require_writable(out, read_again=True)
        if Path(out).exists():
            read_estimates(out)  # any trouble with the file shows before the work
    given = [schedule and jaxcp.load_schedule(schedule, x, channel=channel) for x in decoders]
    if not as_json:
        fer = "block FER" if isinstance(decoders[0].code, jaxcp.CoupledCode) else "FER"
        print(_ROW.format("decoder", "Eb/N0", fer, *_LATER_COLUMNS), flush=True)
    with until_stopped(time_limit, out is not None) as stops, progress_bar("Starting") as update:
        campaign = jaxcp.Campaign(None, seed, channel, early_stop, None, fit_frames, None, stops)
        for decoder, params, ebn0_db in (
            (*x, at) for x in zip(decoders, given, strict=True) for at in points
        ):
            if entries and stops():
                break
            name = f"{label(decoder)} at {ebn0_db:g} dB"
            update(f"{name}: finding where frames fail", None)

            def show(so_far: "jaxcp.Estimate", name: str = name) -> None:
                share = min(so_far.effective_frames * (precision / 2) ** 2, 1)
                update(f"{name}: {so_far.decodes} frames, BER {so_far.ber:.1e}", share)

            limits: dict[str, Any] = {"precision": precision, "decodes": decodes}
            limits["above"] = None if ebn0_db == points[0] else entries[-1].estimate
            entry = estimate_resumably(out, campaign, decoder, ebn0_db, params, show, **limits)
            entries.append(entry)
            drawn.append((name, trial_of(decoder), entry.estimate))
            _report(entry, as_json)
        if plot is not None:
            jaxcp.plot_curves(curves_of_estimates(entries), plot)
        if kinds is not None:
            plot_kinds(drawn, kinds)
