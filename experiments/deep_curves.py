"""Estimates far down the curves: of two short codes beside the bound, and of two long ones."""

from typing import Any

import jaxcp
from experiments.common import Run
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.stores.estimates import Entry, read_estimates

SHORT = {"32,26": [3.2, 4.6, 6.0], "64,57": [6.2]}
DECODERS = ("recall2", "recall", "pyndiah")
LONG = {"256,239": [3.54, 3.6, 3.66], "128,113": [2.8, 2.9, 3.0, 3.1, 3.3, 3.55]}
PRECISION = 0.45


def estimated(run: Run, file: str, decoder: Any, points: list[float]) -> list[Entry]:
    """A curve from its top down. A point is estimated unless `file`.csv has it."""
    path = run.folder / f"{file}.csv"
    name, kind = decoder.code.row.name, decoder.settings["decoder"]
    stored = {
        (entry.point.code, entry.point.decoder, entry.point.ebn0_db): entry
        for entry in (read_estimates(path) if path.exists() else ())
    }
    curve: list[Entry] = []
    for ebn0_db in points:
        if entry := stored.get((f"({name})x({name})", kind, ebn0_db)):
            curve.append(entry)
        elif run.wants(f"{name} {kind} {ebn0_db}"):
            options: dict[str, Any] = {
                "precision": PRECISION,
                "decodes": 1 if run.quick else None,
                "keep": 0,
            }
            above = curve[-1].estimate if curve else None
            campaign = jaxcp.Campaign(seed=3)
            curve.append(
                estimate_resumably(path, campaign, decoder, ebn0_db, above=above, **options)
            )
    return curve


def in_words(estimate: jaxcp.Estimate) -> str:
    """The BER, marked if it is not reliable."""
    return f"{estimate.ber:.1e}" + ("" if estimate.reliable else " (not reliable)")


def main(run: Run) -> None:
    pass
