"""What `tune` gains over a fit by GMI, for the paper's decoder at p = 4 and 8 half iterations."""

from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run, square, with_interval
from jaxcp.backend.devices import workers

SECONDS = {"32,21": 100, "64,51": 100, "128,120": 300}  # the last has the least to gain


def measure(run: Run, name: str) -> dict[str, Any]:
    decoder = jaxcp.make_decoder("mcpd-gmi", square(name), p=4, half_iterations=8, fit_at="point")
    limits: dict[str, Any] = {"time_limit": SECONDS[name]}
    if run.quick:
        limits = {"ebn0_db": 2.0, "time_limit": 1, "frames": 8}
    found = jaxcp.tune(0, decoder, **limits)
    rates = {"before": with_interval(found.before), "after": with_interval(found.after)}
    return {"ebn0_db": found.ebn0_db, "cores": len(workers()), "steps": found.state.steps} | rates


def main(run: Run) -> None:
    rows = []
    for name in run.some(SECONDS):
        if found := run.remember("tuning_gains", name, partial(measure, run, name)):
            spent = SECONDS[name], found["cores"]
            rows.append([f"({name})²", found["ebn0_db"], *spent, found["before"], found["after"]])
    header = ["Code", "Eb/N0", "Seconds", "Cores", "BER of the fit", "BER after `tune`"]
    run.table("tuning_gains", header, rows)
