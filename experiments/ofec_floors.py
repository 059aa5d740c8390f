"""oFEC below counting: failures of few bits apart from bursts, also with an iteration fewer."""

import jaxcp
from experiments.common import Run
from experiments.floor_truths import Case
from experiments.stored_estimates import interval_of, stored_estimate
from jaxcp.rare.kinds import WATERFALL

# By decoder: pre-FEC BERs in units of 1e-2, each with the streams that it may take.
POINTS = {
    "recall2:3+ibdd:2": {2.3: 12_000, 2.285: 200_000, 2.275: 160_000, 2.25: 6_000},
    "recall2:3+ibdd:1": {2.325: 30_000, 2.275: 6_000, 2.2: 6_000},
    "recall2:2+ibdd:2": {2.15: 6_000, 2.1: 6_000, 2.0: 6_000},
}


def row_of(found: jaxcp.Estimate) -> list[str]:
    bursts = sum(kind.ber for kind in found.kinds if kind.name == WATERFALL)
    parts = f"{found.ber - bursts:.1e}", f"{bursts:.0e}" if bursts else "not seen"
    return [*parts, interval_of(found), f"{found.effective_frames:.0f}", f"{found.decodes:.0e}"]


def main(run: Run) -> None:
    code, rows = jaxcp.staircase(jaxcp.ebch(16, 11)) if run.quick else jaxcp.ofec(), []
    for name, points in run.some(POINTS.items()):
        decoder = jaxcp.make_decoder(name, code, p=2 if run.quick else 6)
        for percent, streams in run.some(points.items()):
            ebn0_db = jaxcp.ebn0_from_pre_fec_ber(percent / 100, code.rate)
            case = Case(f"{name} at {percent}e-2", decoder, ebn0_db, "bpsk", source="")
            if entry := stored_estimate(run, "ofec_floors", case, decodes=streams):
                rows.append([f"`{name}`", f"{percent}e-2", *row_of(entry.estimate)])
    header = ["Decoder", "Pre-FEC BER", "BER of few bits", "BER of bursts", "Interval of both"]
    run.table("ofec_floors", [*header, "Effective frames", "Decodes"], rows)
