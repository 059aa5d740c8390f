"""`estimate_floor` on long coupled codes, beside published and counted error rates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run
from experiments.floor_truths import Case, counted, named, published, truth_of
from experiments.stored_estimates import interval_of, main_kind_of, stored_estimate
from experiments.train_ofec import chain_of, tuned_chain

STAIRCASE = "staircase:256,239"


def ofec(tuned: bool, pre_fec_ber: float, channel: str, bad_frames: int) -> Case:
    """Three soft and two hard iterations."""
    decoder = tuned_chain() if tuned else chain_of("recall2", 6)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(pre_fec_ber, decoder.code.rate, channel)
    name = "`recall2:3+ibdd:2`" + ", tuned," * tuned
    label = f"{name} on `ofec`, p 6, {channel} at a pre-FEC BER of {pre_fec_ber}"
    return Case(label, decoder, ebn0_db, channel, "counted", bad_frames=bad_frames)


def g709() -> Case:
    """ITU-T G.709.2, Table A.1, for a decoder that it does not prescribe."""
    case = named("g709.2", "ibdd", 0.0045, "bsc", window=7, sweeps=4)
    return case._replace(source="specified, at most", ber=1e-15)


def quick() -> Case:
    return named("staircase:16,11", "ibdd", 0.01, "bsc", iterations=1)._replace(ber=1.0)


# Each case, and the most streams that it may take.
CASES: list[tuple[Callable[[], Case], int]] = [
    (partial(published, STAIRCASE, "ibdd", 0.008203), 500_000),
    (partial(published, STAIRCASE, "anchor", 0.009375), 500_000),
    (partial(published, STAIRCASE, "ideal", 0.009375), 500_000),
    (partial(counted, "ofec", "ibdd", 0.01, "bsc", 200, iterations=10), 140_000),
    (partial(counted, "ofec", "ibdd", 0.0097, "bsc", 60, iterations=10), 140_000),
    (partial(counted, "ofec", "ibdd", 0.0076, "bsc", 80, iterations=4), 200_000),
    (partial(ofec, False, 0.0245, "qam16", bad_frames=60), 20_000),
    (partial(ofec, True, 0.024, "bpsk", bad_frames=60), 4_000),
    (partial(ofec, True, 0.0235, "bpsk", bad_frames=30), 30_000),
    (g709, 1),
]


def row_of(case: Case, truth: dict[str, Any], found: jaxcp.Estimate) -> list[str]:
    known = f"{truth['ber']:.1e}, {case.source}"
    if case.bad_frames:
        known += ", {:.1e} to {:.1e}".format(*truth["interval"])
    ours = f"{found.ber:.1e}, {interval_of(found)}"
    effort = f"{found.effective_frames:.0f}", f"{found.decodes:.0e}"
    return [case.label, known, ours, main_kind_of(found), *effort]


def main(run: Run) -> None:
    rows = []
    for make, streams in [(quick, 1)] if run.quick else CASES:
        case = make()
        truth = truth_of(run, case)
        entry = stored_estimate(run, "coupled_floors", case, decodes=streams)
        if truth and entry:
            rows.append(row_of(case, truth, entry.estimate))
    header = ["Case", "Known BER", "Estimate", "Main kind", "Effective frames", "Decodes"]
    run.table("coupled_floors", header, rows)
