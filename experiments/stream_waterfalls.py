"""`estimate_floor` on coupled codes: beside counting, and at G.709.2's published point."""

from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run, any_code, with_interval
from jaxcp.decoding.chain import frame_of

# Code, crossover, streams for the estimate, and bits to count. All have `ibdd` and a window of 7.
POINTS = [
    ("staircase:128,113", 0.0195, 3000, 1e9),
    ("g709.2", 0.00492, 400, 3e9),
    ("g709.2", 0.0045, 1200, 0),
]
BAD_STREAMS = 30


def measure(run: Run, name: str, crossover: float, decodes: int, bits: float) -> dict[str, Any]:
    decoder = jaxcp.make_decoder("ibdd", any_code(name), window=7, sweeps=4)
    point = 0, decoder, decoder.init(), jaxcp.ebn0_from_pre_fec_ber(crossover, decoder.code.rate)
    counted = ""
    if bits:
        frames = 8 if run.quick else round(bits / frame_of(decoder).dimension)
        counts = jaxcp.simulate(
            *point, channel="bsc", sparse=True, frames=frames, frame_errors=BAD_STREAMS
        )
        counted = with_interval(counts) if counts.bit_errors else f"none in {counts.bits:.0e} bits"
    found = jaxcp.estimate_floor(*point, channel="bsc", decodes=400 if run.quick else decodes)
    return {"counted": counted, "ber": found.ber, "effective": found.effective_frames}


def main(run: Run) -> None:
    rows = []
    for name, crossover, decodes, bits in run.some(POINTS):
        compute = partial(measure, run, name, crossover, decodes, bits)
        if found := run.remember("stream_waterfalls", f"{name} at {crossover}", compute):
            estimate = [f"{found['ber']:.1e}", f"{found['effective']:.0f}"]
            rows.append([f"`{name}`", crossover, found["counted"], *estimate])
    header = ["Code", "Crossover", "BER, counted", "BER, estimated", "Effective streams"]
    run.table("stream_waterfalls", header, rows)
