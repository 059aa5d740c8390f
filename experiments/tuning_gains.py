"""What `tune` gains over a fit by GMI, for the paper's decoder at p = 4 and 8 half iterations."""

from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run, square, with_interval
from jaxcp.backend.devices import workers

CODES = ("32,21", "64,51", "128,120")
SECONDS = 100


def measure(run: Run, name: str) -> dict[str, Any]:
    decoder = jaxcp.make_decoder("mcpd-gmi", square(name), p=4, half_iterations=8)
    limits: dict[str, Any] = {"time_limit": SECONDS}
    if run.quick:
        limits = {"ebn0_db": 2.0, "time_limit": 1, "frames": 8}
    found = jaxcp.tune(0, decoder, **limits)
    rates = {"before": with_interval(found.before), "after": with_interval(found.after)}
    return {"ebn0_db": found.ebn0_db, "cores": len(workers()), "steps": found.state.steps} | rates


def main(run: Run) -> None:
    rows = []
    for name in run.some(CODES):
        if found := run.remember("tuning_gains", name, partial(measure, run, name)):
            rows.append(
                [f"({name})²", found["ebn0_db"], found["cores"], found["before"], found["after"]]
            )
    run.table(
        "tuning_gains", ["Code", "Eb/N0", "Cores", "BER of the fit", "BER after `tune`"], rows
    )
