"""Where each decoder reaches BER 1e-4, and what each idea in `learned` contributes."""

from functools import partial
from typing import Any, NamedTuple

import jaxcp
from experiments.common import Run, in_decibels, reach, square
from experiments.train_learned import train, training_snr


class Case(NamedTuple):
    code: str
    name: str
    start_db: float
    options: dict[str, Any] | None = None
    training: str = ""  # "greedy" for no end-to-end steps, or an offset from the training SNR

    @property
    def remarks(self) -> list[str]:
        options = [f"{key}={value}" for key, value in (self.options or {}).items()]
        return options + [f"training={self.training}"] * bool(self.training)


LARGE, SHORT = "256,239", {"half_iterations": 8}
BEST_LIST = {"patterns": "parity-logistic", "unlisted": "explored"}
# In each table, the gain is over the latest `pyndiah` above.
TABLES = {
    "learned_ideas": [
        Case(LARGE, "pyndiah", 3.775),
        Case(LARGE, "mcpd-gmi", 3.675),
        Case(LARGE, "list-gmi", 3.525),
        Case(LARGE, "list-gmi", 3.525, {"unlisted": "explored"}),
        Case(LARGE, "list-gmi", 3.475, BEST_LIST | {"patterns": "logistic"}),
        Case(LARGE, "list-gmi", 3.45, BEST_LIST),
        Case(LARGE, "learned", 3.45, training="greedy"),
        Case(LARGE, "learned", 3.45),
    ],
    "learned_gains": [
        Case(LARGE, "pyndiah", 3.775),
        Case(LARGE, "learned", 3.55, {"p": 4}),
        Case(LARGE, "learned", 3.7, {"p": 3}),
        Case(LARGE, "learned", 3.45, training="-0.1"),
        Case(LARGE, "learned", 3.45, training="+0.1"),
        Case(LARGE, "pyndiah", 4.05, SHORT),
        Case(LARGE, "mcpd-gmi", 3.95, SHORT),
        Case(LARGE, "learned", 3.55, SHORT),
        Case("128,113", "pyndiah", 2.95),
        Case("128,113", "mcpd-gmi", 2.85),
        Case("128,113", "list-gmi", 2.7),
        Case("128,113", "learned", 2.6),
        Case("128,113", "learned", 2.85, {"p": 3}),
        Case("64,51", "pyndiah", 2.2),
        Case("64,51", "mcpd-gmi", 2.15),
        Case("64,51", "list-gmi", 2.05),
        Case("64,51", "list-gmi", 2.0, BEST_LIST),
        Case("64,51", "learned", 1.95),
        Case("64,51", "learned", 2.2, {"p": 3}),
    ],
}


def measure(run: Run, case: Case) -> dict[str, Any]:
    options: dict[str, Any] = {"fit_at": "point"} if case.name.endswith("-gmi") else {}
    decoder = jaxcp.make_decoder(case.name, square(case.code), **options, **case.options or {})
    params = None
    if case.training:
        greedy = case.training == "greedy"
        ebn0_db = training_snr(case.code) + (0 if greedy else float(case.training))
        params = train(run, decoder, ebn0_db, end_to_end=not greedy)
    # Training uses the seed 0, and the search for its SNR the seed 1.
    return reach(run, run.campaign("learned_gains", seed=2), decoder, case.start_db, params)


def main(run: Run) -> None:
    tiny = {"learned_gains": [Case("8,4", "pyndiah", 2, {"p": 2, "half_iterations": 2})]}
    for table, cases in (tiny if run.quick else TABLES).items():
        rows, baseline = [], float("nan")
        for case in cases:
            label = "_".join([case.code.replace(",", "-"), case.name, *case.remarks])
            if found := run.remember("learned_gains", label, partial(measure, run, case)):
                baseline = found["ebn0_db"] if case.name == "pyndiah" else baseline
                decoder = " ".join([f"`{case.name}`", *case.remarks])
                gain = f"{baseline - found['ebn0_db']:.2f}"
                bad = min(found["bad_frames"])
                rows.append([f"({case.code})", decoder, in_decibels(found), gain, bad])
        header = ["Code", "Decoder", "dB at 1e-4 (95 % interval)", "Gain", "Bad frames"]
        run.table(table, header, rows)
