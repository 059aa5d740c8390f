"""AFF3CT's four reference curves, beside `aff3ct` and `list-gmi` at the same effort."""

import math

import numpy as np

import jaxcp
from experiments.common import COLORS, PUBLISHED, Run, square
from experiments.published import AFF3CT

MAX_BITS = 1.5e9


def compare(code: str, results: list[jaxcp.Result]) -> list[list[object]]:
    published, rows = AFF3CT[code][1], []
    slopes = np.gradient([math.log(ber) for ber, _ in published.values()], list(published))
    for result, (ber, bad), slope in zip(results, published.values(), slopes, strict=False):
        counts = result.counts
        excess = math.log(counts.ber / ber)
        # Their bursts are taken to vary as ours do, since their files do not tell.
        variance = counts.squared_errors / counts.bit_errors**2 - 1 / counts.frames
        sigma = math.sqrt(variance * (1 + counts.frame_errors / bad))
        figures = [f"{ber:.2e}", f"{counts.ber:.2e}", counts.frame_errors]
        gaps = [f"{-excess / slope:+.3f}", f"{excess / sigma:+.1f}"]
        rows.append([f"({code})", result.point.ebn0_db, *figures, *gaps])
    return rows


def main(run: Run) -> None:
    campaign, lines, rows = run.campaign("aff3ct_curves"), [], []
    for (code, (options, published)), color in zip(run.some(AFF3CT.items()), COLORS, strict=False):
        if not run.wants(code):
            continue
        points = run.some(published)
        look = {"color": color, "marker": "o"}
        decoder = jaxcp.make_decoder("aff3ct", square(code), half_iterations=16, **options)
        results = [
            campaign.measure(decoder, snr, frames=run.frames(decoder, MAX_BITS), frame_errors=bad)
            for snr in points
            for bad in [1000 if published[snr][0] > 1e-4 else 100]
        ]
        rows += compare(code, results)
        ours = jaxcp.Curve.from_results(f"({code})² aff3ct", results)
        theirs = [ber for ber, _ in published.values()]
        lines.append(ours._replace(style=look | {"markersize": 3}))
        lines.append(jaxcp.Curve("", list(published), theirs, style=look | PUBLISHED))

        decoder = jaxcp.make_decoder("list-gmi", square(code), half_iterations=16)
        points = sorted(
            {*points, points[0] - 0.2, points[0] - 0.1} if code == "128,113" else points
        )
        frames = run.frames(decoder, MAX_BITS / 10)
        swept = campaign.sweep(decoder, points, frames=frames, frame_errors=50, min_ber=1e-5)
        ours = jaxcp.Curve.from_results(f"({code})² list-gmi", swept)
        lines.append(ours._replace(style=look | {"marker": "^", "linestyle": "--"}))
    run.keep_schedules("aff3ct_curves")
    title = "p=5, 16 half iterations. Hollow markers: AFF3CT's references."
    jaxcp.plot_curves(lines, run.folder / "aff3ct_curves.png", title=title)
    header = ["Code", "Eb/N0", "AFF3CT", "jaxcp", "Bad frames", "Gap in dB", "Gap in σ"]
    run.table("aff3ct_curves", header, rows)
