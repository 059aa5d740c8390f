"""Estimates far down the curves of two short codes, beside the maximum-likelihood bound."""

from typing import Any

import jaxcp
from experiments.common import Run, square
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.plots.curves import curves_of_estimates
from jaxcp.stores.estimates import Entry, read_estimates

POINTS = {"32,26": [3.2, 4.6, 6.0], "64,57": [6.2]}
DECODERS = ("recall2", "recall", "pyndiah")
DECODES = 40_000


def estimated(run: Run, file: str, decoder: Any, ebn0_db: float, **more: Any) -> Entry:
    """One point, as `file`.csv has it, or else estimated and added there."""
    path = run.folder / f"{file}.csv"
    campaign = jaxcp.Campaign(seed=3)
    wanted = f"({decoder.code.name})x({decoder.code.name})", decoder.settings["decoder"], ebn0_db
    for entry in read_estimates(path) if path.exists() else ():
        if (entry.point.code, entry.point.decoder, entry.point.ebn0_db) == wanted:
            return entry
    more |= {"precision": 0.3, "decodes": 1 if run.quick else DECODES, "keep": 0}
    return estimate_resumably(path, campaign, decoder, ebn0_db, **more)


def in_words(estimate: jaxcp.Estimate) -> str:
    """The BER, marked if it is not reliable."""
    return f"{estimate.ber:.1e}" + ("" if estimate.reliable else " (not reliable)")


def main(run: Run) -> None:
    rows, drawn = [], []
    for name, points in ({"8,4": [4.0]} if run.quick else POINTS).items():
        count = 2 if run.quick else 20
        decoders = [jaxcp.make_decoder(x, square(name), half_iterations=count) for x in DECODERS]
        for ebn0_db in points if run.wants(name) else ():
            entries = [estimated(run, "deep_curves", x, ebn0_db) for x in run.some(decoders)]
            bound = f"{entries[0].estimate.bound[1]:.1e}"
            rows.append([f"({name})²", ebn0_db, *(in_words(x.estimate) for x in entries), bound])
            drawn += entries if len(points) > 1 else []
    if drawn:
        jaxcp.plot_curves(curves_of_estimates(drawn), run.folder / "deep_curves.png")
    run.table("deep_curves", ["Code", "Eb/N0", *(f"`{x}`" for x in DECODERS), "ML bound"], rows)
