"""Estimates of `recall2` far down its curves, with and without `polish`."""

from typing import Any, NamedTuple

import jaxcp
from experiments.common import Run, square
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.plots.curves import curves_of_estimates
from jaxcp.stores.estimates import Entry, read_estimates


class Curve(NamedTuple):
    code: str
    polish: bool
    points: list[float]  # from the top down

    @property
    def label(self) -> str:
        return f"({self.code})²" + (", polished" if self.polish else "")


CURVES = [
    Curve("256,239", False, [3.55, 3.6, 3.7]),
    Curve("256,239", True, [3.67]),
    Curve("128,113", False, [2.6, 2.7, 2.8, 2.9, 3.0, 3.3, 3.6]),
    Curve("128,113", True, [3.3]),
]
QUICK = [Curve("8,4", False, [4.0])]
PRECISION, MOST_DECODES = 0.45, 1_000_000


def estimated(run: Run, curve: Curve) -> list[Entry]:
    """A stored point is taken as it is, unless `--only` names it: then it goes on."""
    path = run.folder / "deep_curves.csv"
    length = 2 if run.quick else 20
    decoder = jaxcp.make_decoder(
        "recall2", square(curve.code), half_iterations=length, polish=curve.polish
    )
    stored = {
        entry.point.ebn0_db: entry
        for entry in (read_estimates(path) if path.exists() else ())
        if entry.point.code == f"({curve.code})x({curve.code})"
        and ("polish" in entry.point.options) == curve.polish
    }
    limits: dict[str, Any] = {"precision": PRECISION, "decodes": 1 if run.quick else MOST_DECODES}
    entries: list[Entry] = []
    for ebn0_db in curve.points:
        if run.wants(f"{curve.label} {ebn0_db} dB") and (run.only or ebn0_db not in stored):
            above = entries[-1].estimate if entries else None
            where = path, jaxcp.Campaign(seed=3), decoder, ebn0_db
            stored[ebn0_db] = estimate_resumably(*where, above=above, keep=0, **limits)
        if ebn0_db in stored:
            entries.append(stored[ebn0_db])
    return entries


def row_of(curve: Curve, found: jaxcp.Estimate) -> list[Any]:
    ends = "{:.1e} to {:.1e}".format(*found.ber_interval) if found.ber_interval else "not reliable"
    kind = found.kinds[0]
    figures = f"{found.ber:.1e}", ends, f"{found.bound[1]:.0e}"
    main_kind = f"{kind.name}, {kind.ber / found.ber:.0%}"
    return [curve.label, found.ebn0_db, *figures, main_kind, f"{found.decodes:.0e}"]


def main(run: Run) -> None:
    found = [(x, entry) for x in (QUICK if run.quick else CURVES) for entry in estimated(run, x)]
    header = ["Code", "Eb/N0", "BER", "95 % interval", "ML bound", "Main kind", "Decodes"]
    run.table("deep_curves", header, [row_of(curve, entry.estimate) for curve, entry in found])
    if found:
        drawn = curves_of_estimates([entry for _, entry in found])
        jaxcp.plot_curves(drawn, run.folder / "deep_curves.png")
