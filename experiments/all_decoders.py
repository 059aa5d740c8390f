"""All kinds of decoder on (256,239)², from `ibdd` to `recall2`, with their costs."""

import time
from functools import partial
from typing import Any

import numpy as np

import jaxcp
from experiments.common import PUBLISHED, Run, as_mapping, ebn0_at, square
from experiments.published import ZHAO
from jaxcp.plots.curves import COLORS
from jaxcp.stores.schedules import from_json, to_json

# By label: the decoder, and its points. Hard decoders run 12 iterations, and soft ones 10.
DECODERS = {
    "ibdd": ("ibdd:24", [4.85, 4.95, 5.03, 5.09]),
    "anchor": ("anchor:24", [4.7, 4.8, 4.85, 4.9]),
    "ideal": ("ideal:24", [4.6, 4.69, 4.76, 4.8]),
    "ibdd-sr": ("ibdd-sr:20+ibdd:4", [4.63, 4.72, 4.78, 4.83]),
    "ibdd-cr": ("ibdd-cr:20+ibdd:4", [4.55, 4.64, 4.71, 4.76]),
    "sabm": ("sabm:24", [4.45, 4.55, 4.62, 4.7]),
    "tb-bmp": ("tb-bmp:20+ibdd:4", [4.4, 4.46, 4.51]),
    "pyndiah": ("pyndiah", [3.72, 3.78, 3.83]),
    "mcpd-gmi": ("mcpd-gmi", [3.62, 3.67, 3.71]),
    "recall2": ("recall2", [3.4, 3.43, 3.46]),
}
MOST_BITS = {"sparse": 1e10, "dense": 1.5e9}
HYBRID = ("ibdd-sr", "ibdd-cr", "sabm", "tb-bmp")  # slow to count to 1e-6, so with fewer errors
TIMED_FRAMES = 64
TUNED = {"tb-bmp": 4.44}  # where; a fit by GMI at each point is too greedy for its memory


def tuned(run: Run, label: str, decoder: Any) -> Any:
    """One schedule for the whole curve, or None if each point is fitted."""
    if label not in TUNED:
        return None

    def compute() -> Any:
        return to_json(jaxcp.tune(0, decoder, TUNED[label], steps=200, time_limit=30).params)

    return from_json(run.remember("all_decoders_tuned", label, compute), decoder.init())


def cost(decoder: Any, params: Any, ebn0_db: float, sparse: bool) -> float:
    """The CPU time of a simulation with early stop, in nanoseconds a coded bit."""
    frames = TIMED_FRAMES * (32 if sparse else 1)
    options: dict[str, Any] = {"channel": "bsc" if sparse else "bpsk", "sparse": sparse}
    run = partial(
        jaxcp.simulate, 0, decoder, params, ebn0_db, frame_errors=0, batch=frames, **options
    )
    run(frames=1)
    began = time.process_time()
    run(frames=frames)
    return round((time.process_time() - began) * 1e9 / (frames * decoder.code.length), 2)


def main(run: Run) -> None:
    code = square("32,21" if run.quick else "256,239")
    rows = []
    lines = []
    for number, (label, (name, points)) in enumerate(run.some(DECODERS.items())):
        if not run.wants(label):
            continue
        decoder = jaxcp.make_decoder(name, code)
        sparse = label in ("ibdd", "anchor", "ideal")
        # These three see only hard decisions, so the BSC at the same Eb/N0 is the same channel.
        campaign = run.campaign("all_decoders", channel="bsc" if sparse else "bpsk", sparse=sparse)
        frames = run.frames(decoder, MOST_BITS["sparse" if sparse else "dense"])
        errors = 12 if label in HYBRID else 40
        params = tuned(run, label, decoder)
        limits: dict[str, Any] = {"params": params, "frames": frames, "frame_errors": errors}
        results = list(campaign.sweep(decoder, points, **limits))
        params = campaign.schedule(decoder, points[-1]) if params is None else params
        timing = partial(cost, decoder, params, points[-1], sparse)
        nanoseconds = run.remember("all_decoders_cost", label, timing)
        run.keep_schedules("all_decoders")
        curve = as_mapping(results) if not run.quick else {0.0: 0.5, 9.0: 1e-9}
        reached = [ebn0_at(curve, 1e-4), ebn0_at(curve, 1e-6)]
        reached.append(ebn0_at(ZHAO[label], 1e-6) if label in ZHAO else np.nan)
        rows.append(
            [
                f"`{name}`",
                *("" if np.isnan(x) else f"{x:.2f}" for x in reached),
                f"{nanoseconds:.2g}",
            ]
        )
        look = {"color": COLORS[number % len(COLORS)], "marker": "os^D"[number % 4]}
        ours = jaxcp.Curve.from_results(label, [x for x in results if x.counts.bit_errors])
        lines.append(ours._replace(style=look | {"markersize": 3}))
        if theirs := ZHAO.get(label):
            lines.append(
                jaxcp.Curve("", list(theirs), list(theirs.values()), style=look | PUBLISHED)
            )
    header = ["Decoder", "dB at 1e-4", "dB at 1e-6", "Published dB at 1e-6", "CPU ns a bit"]
    run.table("all_decoders", header, rows)
    if any(len(line.rate) for line in lines):
        title = "(256,239)² on BPSK, counted. Hollow markers: Zhao et al. (2023)."
        jaxcp.plot_curves(lines, run.folder / "all_decoders.png", title=title)
