"""`estimate_floor` over five seeds on cases whose truth is known."""

import math
from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run
from experiments.floor_truths import SUITE, Case, truth_of

SEEDS = 5
PRECISION = 0.4  # A run that stops early is the hardest test of the checks.
# Far under the default, to keep the suite short. The cases on the BSC have the longer frames.
MOST_DECODES, MOST_ON_BSC = 1_000_000, 500_000


def estimated(case: Case, seed: int, **limits: Any) -> dict[str, Any]:
    """What is stored of one run."""
    point = seed, case.decoder, case.decoder.init(), case.ebn0_db
    found = jaxcp.estimate_floor(*point, channel=case.channel, keep=0, **limits)
    return {
        "ber": found.ber,
        "interval": found.ber_interval,
        "effective": round(found.effective_frames, 1),
        "decodes": found.decodes,
        "seconds": round(found.seconds),
        "kinds": {x.name: round(x.ber / found.ber, 2) for x in found.kinds[:3]},
        "doubts": found.doubts,
    }


def covers(found: dict[str, Any], truth: dict[str, Any]) -> bool:
    """Whether the interval holds the truth. The uncertainty of a count adds in quadrature."""
    is_low = found["ber"] < truth["ber"]
    own = math.log(found["interval"][is_low] / found["ber"])
    counted = math.log(truth["interval"][not is_low] / truth["ber"])
    return abs(math.log(found["ber"] / truth["ber"])) <= math.hypot(own, counted)


def main(run: Run) -> None:
    rows, covered, runs = [], 0, 0
    ratios: list[float] = []
    for case in (make() for make in run.some(SUITE)):
        truth = truth_of(run, case)
        most = MOST_ON_BSC if case.channel == "bsc" else MOST_DECODES
        measure = partial(estimated, case, precision=PRECISION, decodes=most)
        found = [
            run.remember("floor_suite", f"{case.label}, seed {seed}", partial(measure, seed))
            for seed in run.some(range(SEEDS))
        ]
        if not truth or not all(found):
            continue
        reliable = [each for each in found if each["interval"]]
        own = [each["ber"] / truth["ber"] for each in reliable]
        inside = sum(covers(each, truth) for each in reliable)
        ratios, covered, runs = ratios + own, covered + inside, runs + len(found)
        source = case.source + (f", {truth['bad_frames']} frames" if case.bad_frames else "")
        spread = f"{min(own):.2f} to {max(own):.2f}" if own else ""
        decodes = f"{sum(each['decodes'] for each in found) / len(found):.0e}"
        rows.append([case.label, f"{truth['ber']:.1e}", source, len(own), inside, spread, decodes])
    header = ["Case", "True BER", "Source", "Reliable", "Covered", "Estimate / truth", "Decodes"]
    run.table("floor_suite", header, rows)
    if ratios:
        shares = f"{len(ratios) / runs:.0%}", f"{covered / len(ratios):.0%}"
        run.table(
            "floor_suite_summary",
            ["Runs", "Reliable", "Intervals that cover", "Reliable estimate / truth"],
            [[runs, *shares, f"{min(ratios):.2f} to {max(ratios):.2f}"]],
        )
