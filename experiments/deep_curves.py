"""Estimates far down the curves: of two short codes beside the bound, and of two long ones."""

from typing import Any

import jaxcp
from experiments.common import Run, square
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.plots.curves import curves_of_estimates
from jaxcp.stores.estimates import Entry, read_estimates

SHORT_CODE, SHORT_POINTS = "32,26", [3.2, 4.6, 6.0]
DECODERS = ("recall2", "recall", "pyndiah")
LONG = {"256,239": [3.6, 3.67]}
PRECISION = 0.45


def estimated(run: Run, file: str, name: str, kind: str, points: list[float]) -> list[Entry]:
    """A curve from its top down. A point is estimated unless `file`.csv has it."""
    path = run.folder / f"{file}.csv"
    decoder = jaxcp.make_decoder(kind, square(name), half_iterations=2 if run.quick else 20)
    stored = {
        (entry.point.code, entry.point.decoder, entry.point.ebn0_db): entry
        for entry in (read_estimates(path) if path.exists() else ())
    }
    options: dict[str, Any] = {"precision": PRECISION, "decodes": 1 if run.quick else None}
    curve: list[Entry] = []
    for ebn0_db in points:
        if entry := stored.get((f"({name})x({name})", kind, ebn0_db)):
            curve.append(entry)
        elif run.wants(f"{name} {kind} {ebn0_db}"):
            above = curve[-1].estimate if curve else None
            where = path, jaxcp.Campaign(seed=3), decoder, ebn0_db
            curve.append(estimate_resumably(*where, above=above, keep=0, **options))
    return curve


def in_words(estimate: jaxcp.Estimate) -> str:
    """The BER, marked if it is not reliable."""
    return f"{estimate.ber:.1e}" + ("" if estimate.reliable else " (not reliable)")


def short_code(run: Run) -> None:
    name, points = ("8,4", [4.0]) if run.quick else (SHORT_CODE, SHORT_POINTS)
    curves = [estimated(run, "deep_curves", name, kind, points) for kind in run.some(DECODERS)]
    rows = [
        [ebn0_db, *(in_words(x.estimate) for x in entries), f"{entries[0].estimate.bound[1]:.1e}"]
        for ebn0_db, *entries in zip(points, *curves, strict=False)
    ]
    if rows:
        drawn = curves_of_estimates([entry for curve in curves for entry in curve])
        jaxcp.plot_curves(drawn, run.folder / "deep_curves.png")
    run.table("deep_curves", ["Eb/N0", *(f"`{x}`" for x in DECODERS), "ML bound"], rows)


def long_codes(run: Run) -> None:
    rows = []
    for name, points in LONG.items():
        for point, _, found in estimated(run, "long_curves", name, "recall2", points):
            ends = "{:.1e} to {:.1e}".format(*found.ber_interval) if found.ber_interval else ""
            kinds = ", ".join(f"{x.name} {x.ber / found.ber:.0%}" for x in found.kinds[:2])
            rows.append([f"({name})²", point.ebn0_db, in_words(found), ends, kinds, found.decodes])
    header = ["Code", "Eb/N0", "BER", "95 % interval", "Main kinds", "Decodes"]
    run.table("long_curves", header, rows)


def main(run: Run) -> None:
    short_code(run)
    if not run.quick:
        long_codes(run)
