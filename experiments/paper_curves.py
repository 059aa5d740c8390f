"""Fig. 1 and Fig. 2: the paper's ten BER curves, measured at its own points."""

from typing import Any

import jaxcp
from experiments.common import COLORS, PUBLISHED, Run, as_mapping, ebn0_at, square
from experiments.published import CURVES
from experiments.thresholds import threshold_of

MAX_BITS = 1.2e9

Key = tuple[str, str, int]  # code, decoder, p
Curves = dict[Key, list[jaxcp.Result]]


def measure(run: Run) -> Curves:
    campaign, curves = run.campaign("paper_curves"), {}
    for (code, name, p), published in run.some(CURVES.items(), 2):
        if run.wants(f"{code} {name} p={p}"):
            decoder, results = jaxcp.make_decoder(name, square(code), p=p), []
            for ebn0_db, ber in run.some(published.items(), 2):
                # The paper saw no error at its last point for p = 4; a short run checks that.
                frames = run.frames(decoder, MAX_BITS if ber else MAX_BITS / 4)
                errors = 200 if ber > 5e-5 else 30
                results.append(
                    campaign.measure(decoder, ebn0_db, frames=frames, frame_errors=errors)
                )
            curves[code, name, p] = results
    run.keep_schedules("paper_curves")
    return curves


def draw(run: Run, name: str, curves: Curves, marks: dict[str, float]) -> None:
    groups = list(dict.fromkeys((code, p) for code, _, p in curves))
    lines = []
    for (code, decoder, p), results in curves.items():
        look: dict[str, Any] = {"color": COLORS[groups.index((code, p))], "marker": "o"}
        look |= {"marker": "s", "linestyle": "--"} if decoder == "pyndiah" else {}
        ours = jaxcp.Curve.from_results(f"({code})² {decoder} p={p}", results)
        theirs = CURVES[code, decoder, p]
        lines.append(ours._replace(style=look | {"markersize": 3}))
        lines.append(jaxcp.Curve("", list(theirs), list(theirs.values()), style=look | PUBLISHED))
    title = "Lines: jaxcp, with 95 % intervals. Hollow markers: the paper."
    if lines:
        jaxcp.plot_curves(lines, run.folder / f"{name}.png", title=title, marks=marks)


def compare(run: Run, curves: Curves) -> None:
    ours = {key: as_mapping(results) for key, results in curves.items()}
    rows = []
    for (code, name, p), curve in ours.items():
        row = [f"({code})", f"`{name}`", p]
        for ber in (1e-3, 1e-4):
            own = ebn0_at(curve, ber)
            paper = ebn0_at(CURVES[code, name, p], ber)
            row += [f"{own:.3f}", f"{own - paper:+.3f}"]
        gains = [
            ebn0_at(each[code, "pyndiah", p], 1e-4) - ebn0_at(each[code, name, p], 1e-4)
            for each in (ours, CURVES)
            if name != "pyndiah" and (code, "pyndiah", p) in ours
        ]
        rows.append([*row, "{:.3f} ({:.3f})".format(*gains) if gains else ""])
    columns = ["dB at 1e-3", "less the paper's", "dB at 1e-4", "less the paper's"]
    run.table("paper_curves", ["Code", "Decoder", "p", *columns, "Gain at 1e-4 (paper)"], rows)


def main(run: Run) -> None:
    curves = measure(run)
    draw(run, "figure_1", {key: each for key, each in curves.items() if key[2] == 5}, {})
    marks = {f"threshold, p={p}": x for p in (5, 4, 3) if (x := threshold_of(run, "256,239", p))}
    draw(run, "figure_2", {key: c for key, c in curves.items() if key[0] == "256,239"}, marks)
    compare(run, curves)
