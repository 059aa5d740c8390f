"""The counted figures of the README: where (256,239)² reaches BER 1e-4."""

from functools import partial

import jaxcp
from experiments.common import Run, in_decibels, reach, square

START_DB = {20: 3.42, 8: 3.52}


def main(run: Run) -> None:
    rows = []
    for count, start_db in run.some(START_DB.items()):
        code = square("16,11" if run.quick else "256,239")
        decoder = jaxcp.make_decoder("recall2", code, half_iterations=count)
        measure = partial(reach, run, jaxcp.Campaign(seed=1), decoder, start_db)
        ours = run.remember("headline", f"recall2 half_iterations={count}", measure)
        suffix = "" if count == 20 else f"_half_iterations={count}"
        others = [
            run.stored("learned_gains", f"256-239_{x}{suffix}") for x in ("pyndiah", "mcpd-gmi")
        ]
        rows.append([count, *(in_decibels(found) if found else "" for found in (*others, ours))])
    run.table("headline", ["Half iterations", "`pyndiah`", "`mcpd-gmi`", "`recall2`"], rows)
