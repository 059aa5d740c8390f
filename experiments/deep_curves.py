"""`recall` beside `pyndiah` and `aff3ct` on six codes, from BER 1e-4 to 1e-12 and below."""

from typing import Any

import numpy as np

import jaxcp
from experiments.common import Run, ebn0_at, square
from experiments.published import AFF3CT
from jaxcp.campaigns.floors import estimate_resumably
from jaxcp.plots.curves import curves_of_estimates
from jaxcp.stores.estimates import Entry

# By code: Eb/N0 for `recall`, and for the other two.
POINTS = {
    "32,21": ([1.6, 2.2, 2.8, 3.4, 4.2, 4.5], [1.6, 2.2, 2.8, 3.4, 4.2]),
    "32,26": ([2.4, 3.2, 4.6, 6.0], [2.4, 3.2, 4.6, 6.0]),
    "64,51": ([2.0, 2.15, 2.3, 2.6, 2.9, 3.4], [2.3, 2.6, 2.9]),
    "64,57": ([2.7, 2.9, 3.4, 4.4, 5.6], [2.9, 3.4, 4.4, 5.6]),
    "128,113": ([2.65, 2.8, 2.9, 3.0, 3.3], [3.0, 3.3]),
    "256,239": ([3.44, 3.5, 3.56, 3.62, 3.7, 3.8], [3.8, 4.0]),
}
DECODERS = ("recall", "pyndiah", "aff3ct")
TARGETS = (1e-4, 1e-12, 1e-15)


def estimated(
    run: Run, file: str, decoder: Any, ebn0_db: float, decodes: int, **more: Any
) -> Entry:
    """One point, kept in `file`.csv."""
    path, campaign = run.folder / f"{file}.csv", jaxcp.Campaign(seed=3)
    more |= {"precision": 0.3, "decodes": 1 if run.quick else decodes, "keep": 0}
    entry = estimate_resumably(path, campaign, decoder, ebn0_db, **more)
    print(decoder.settings, decoder.code.shape, ebn0_db, in_words(entry.estimate), flush=True)
    return entry


def decoder_for(kind: str, name: str, half_iterations: int) -> Any:
    """`aff3ct` has the settings of its reference curve for this code, or else for (128,113)."""
    options = AFF3CT.get(name, AFF3CT["128,113"])[0] if kind == "aff3ct" else {}
    return jaxcp.make_decoder(kind, square(name), half_iterations=half_iterations, **options)


def decodes_for(name: str, kind: str) -> int:
    """The most frames that one point may take."""
    most = int(np.clip((1 << 29) // square(name).length, 30_000, 60_000))
    return most if kind == "recall" else most // 2


def in_words(estimate: jaxcp.Estimate) -> str:
    """The BER, marked if it is not reliable."""
    return f"{estimate.ber:.1e}" + ("" if estimate.reliable else "?")


def marked_ebn0(ebn0_db: float, curve: dict[float, Entry]) -> str:
    """An interpolated Eb/N0, marked if a point beside it is not reliable."""
    if np.isnan(ebn0_db):
        return ""
    beside = max(x for x in curve if x <= ebn0_db), min(x for x in curve if x >= ebn0_db)
    return f"{ebn0_db:.2f}" + ("" if all(curve[x].estimate.reliable for x in beside) else "?")


def main(run: Run) -> None:
    rows, bounds = [], []
    for name, (own, others) in ({"8,4": ([4.0], [4.0])} if run.quick else POINTS).items():
        if not run.wants(name):
            continue
        curves = {
            kind: {
                snr: estimated(run, "deep_curves", decoder, snr, decodes_for(name, kind))
                for snr in (own if kind == "recall" else others)
            }
            for kind in DECODERS
            for decoder in [decoder_for(kind, name, 2 if run.quick else 20)]
        }
        for snr in sorted({*own} & {*others}):
            found = [curves[kind][snr].estimate for kind in DECODERS]
            rows.append([f"({name})", snr, *map(in_words, found), f"{found[0].bound[1]:.1e}"])
        rates = {snr: entry.estimate.ber for snr, entry in curves["recall"].items()}
        reached = (ebn0_at(rates, ber) for ber in TARGETS)
        bounds.append([f"({name})", *(marked_ebn0(x, curves["recall"]) for x in reached)])
        if name in ("32,26", "256,239") or run.quick:
            lines = curves_of_estimates([x for curve in curves.values() for x in curve.values()])
            jaxcp.plot_curves(lines, run.folder / f"deep_{name.replace(',', '-')}.png")
    run.table("deep_rivals", ["Code", "Eb/N0", *(f"`{x}`" for x in DECODERS), "ML bound"], rows)
    run.table("deep_reach", ["Code", *(f"dB at {x:.0e}" for x in TARGETS)], bounds)
