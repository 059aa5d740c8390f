"""`estimate_floor` on long coupled codes, beside published, counted and specified error rates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run
from experiments.floor_suite import PRECISION, estimated
from experiments.floor_truths import Case, named, published, truth_of
from experiments.train_ofec import chain_of

STAIRCASE = "staircase:256,239"


def g709() -> Case:
    """ITU-T G.709.2, Table A.1, for a decoder that it does not prescribe."""
    case = named("g709.2", "ibdd", 0.0045, "bsc", window=7, sweeps=4)
    return case._replace(source="specified, at most", ber=1e-15)


def ofec(pre_fec_ber: float, bad_frames: int = 0) -> Case:
    """Three soft and two hard iterations. Without `bad_frames`, no truth is known."""
    decoder = chain_of("recall", 6)
    ebn0_db = jaxcp.ebn0_from_pre_fec_ber(pre_fec_ber, decoder.code.rate)
    label = f"`recall:3+ibdd:2` on `ofec`, p 6, pre-FEC BER {pre_fec_ber}"
    return Case(label, decoder, ebn0_db, "bpsk", "counted", bad_frames=bad_frames)


def quick() -> Case:
    return named("staircase:16,11", "ibdd", 0.01, "bsc", iterations=1)._replace(ber=1.0)


# Each case, and the most streams that it may take.
CASES: list[tuple[Callable[[], Case], int]] = [
    (partial(published, STAIRCASE, "ideal", 0.009375), 200_000),
    (partial(ofec, 0.024, bad_frames=60), 2_500),
    (g709, 7_000),
]


def row_of(case: Case, truth: dict[str, Any] | None, found: dict[str, Any]) -> list[str]:
    known = f"{truth['ber']:.1e}, {case.source}" if truth else ""
    if truth and case.bad_frames:
        known += ", {:.1e} to {:.1e}".format(*truth["interval"])
    ends = "{:.1e} to {:.1e}".format(*found["interval"]) if found["interval"] else "not reliable"
    kind, share = next(iter(found["kinds"].items()))
    ours = f"{found['ber']:.1e}, {ends}"
    return [case.label, known, ours, f"{found['effective']:.0f}", f"{kind}, {share:.0%}"]


def main(run: Run) -> None:
    rows = []
    for make, streams in [(quick, 1)] if run.quick else CASES:
        case = make()
        truth = truth_of(run, case) if case.ber or case.bad_frames else None
        compute = partial(estimated, case, 0, precision=PRECISION, decodes=streams)
        if found := run.remember("coupled_floors", case.label, compute):
            rows.append(row_of(case, truth, found))
    header = ["Case", "Known BER", "Estimate", "Effective frames", "Main kind"]
    run.table("coupled_floors", header, rows)
