"""Where each decoder reaches BER 1e-4."""

from functools import partial
from typing import Any, NamedTuple

import jaxcp
from experiments.common import Run, in_decibels, reach, square


class Case(NamedTuple):
    code: str
    name: str
    start_db: float
    options: dict[str, Any] | None = None

    @property
    def remarks(self) -> list[str]:
        return [f"{key}={value}" for key, value in (self.options or {}).items()]


LARGE, SHORT = "256,239", {"half_iterations": 8}
BEST_LIST = {"patterns": "parity-logistic", "unlisted": "explored"}
# The gain is over the latest `pyndiah` above.
CASES = [
    Case(LARGE, "pyndiah", 3.775),
    Case(LARGE, "mcpd-gmi", 3.675),
    Case(LARGE, "list-gmi", 3.525),
    Case(LARGE, "list-gmi", 3.45, BEST_LIST),
    Case(LARGE, "learned", 3.45),
    Case(LARGE, "learned", 3.55, {"p": 4}),
    Case(LARGE, "learned", 3.7, {"p": 3}),
    Case(LARGE, "pyndiah", 4.05, SHORT),
    Case(LARGE, "mcpd-gmi", 3.95, SHORT),
    Case(LARGE, "learned", 3.55, SHORT),
    Case("128,113", "pyndiah", 2.95),
    Case("128,113", "mcpd-gmi", 2.85),
    Case("128,113", "list-gmi", 2.7),
    Case("128,113", "learned", 2.6),
    Case("64,51", "pyndiah", 2.2),
    Case("64,51", "mcpd-gmi", 2.15),
    Case("64,51", "list-gmi", 2.05),
    Case("64,51", "list-gmi", 2.0, BEST_LIST),
    Case("64,51", "learned", 1.95),
]
QUICK = [Case("8,4", "pyndiah", 2, {"p": 2, "half_iterations": 2})]


def measure(run: Run, case: Case) -> dict[str, Any]:
    options: dict[str, Any] = {"fit_at": "point"} if case.name.endswith("-gmi") else {}
    decoder = jaxcp.make_decoder(case.name, square(case.code), **options, **case.options or {})
    # Training uses the seed 0, and the search for its SNR the seed 1.
    return reach(run, run.campaign("learned_gains", seed=2), decoder, case.start_db)


def main(run: Run) -> None:
    rows, baseline = [], float("nan")
    for case in QUICK if run.quick else CASES:
        label = "_".join([case.code.replace(",", "-"), case.name, *case.remarks])
        if found := run.remember("learned_gains", label, partial(measure, run, case)):
            baseline = found["ebn0_db"] if case.name == "pyndiah" else baseline
            decoder = " ".join([f"`{case.name}`", *case.remarks])
            gain, bad = f"{baseline - found['ebn0_db']:.2f}", min(found["bad_frames"])
            rows.append([f"({case.code})", decoder, in_decibels(found), gain, bad])
    header = ["Code", "Decoder", "dB at 1e-4 (95 % interval)", "Gain", "Bad frames"]
    run.table("learned_gains", header, rows)
