"""oFEC against the pre-FEC BER, and the staircase code's published curve."""

from typing import Any

import numpy as np

import jaxcp
from experiments.common import Run, with_interval
from experiments.published import STAIRCASE
from experiments.train_ofec import chain_of
from jaxcp.decoding.trials import frame_of

# By soft stage and p: pre-FEC BERs in units of 1e-2. The last may take these information bits.
OFEC = {
    ("mcpd-gmi", 6): ([2.2, 2.15, 2.1, 2.075, 2.05, 2.025, 2.0, 1.95], 1e9),
    ("learned", 6): ([2.55, 2.5, 2.45, 2.4, 2.375, 2.35, 2.3], 1e9),
    ("learned", 5): ([2.45, 2.4, 2.35, 2.3, 2.275, 2.25, 2.2], 3e8),
    ("learned", 4): ([2.35, 2.3, 2.25, 2.2, 2.15, 2.125, 2.1], 3e8),
    ("recall2", 6): ([2.55, 2.5, 2.45, 2.425, 2.4, 2.375, 2.35], 1e9),
}
STANDARD = 0.02  # this point may take as many
BITS = 2e8  # at the other points


def frames_for(run: Run, decoder: Any, bits: float) -> int:
    return 2 if run.quick else int(np.ceil(bits / frame_of(decoder).dimension))


def ofec(run: Run) -> None:
    campaign = run.campaign("coupled_curves", seed=2)
    code = jaxcp.ofec()
    rows: list[list[object]] = []
    for (name, p), (percents, most) in OFEC.items():
        if (run.quick and rows) or not run.wants(f"{name} p={p}"):
            continue
        decoder = chain_of(name, p)
        rates = [x / 100 for x in run.some(percents)]
        frames = frames_for(run, decoder, most)
        results = [
            campaign.measure(
                decoder,
                jaxcp.ebn0_from_pre_fec_ber(rate, code.rate),
                frames=frames if rate in (STANDARD, rates[-1]) else round(frames * BITS / most),
                frame_errors=12,
            )
            for rate in rates
        ]
        last = results[-1].counts
        lowest = max(i for i, result in enumerate(results) if result.counts.bit_errors)
        measured = f"{results[lowest].counts.ber:.0e} at {rates[lowest]:.3e}"
        longest = f"{last.bit_errors} in {last.bits:.1e} at {rates[-1]:.2e}"
        rows.append([f"`{name}:3+ibdd:2`", p, measured, longest])
    header = ["Decoder", "p", "Lowest BER, at pre-FEC", "Wrong bits, at pre-FEC"]
    run.table("ofec", header, rows)
    if rows:
        curves = jaxcp.read_curves(run.folder / "coupled_curves.csv", axis="pre-fec-ber")
        marks = {"the standard's threshold": STANDARD}
        # Without errors, all that is known is a bound on the share of bad streams.
        counted = [x._replace(high=(np.sign(x.rate) * np.array(x.high)).tolist()) for x in curves]
        jaxcp.plot_curves(counted, run.folder / "ofec.png", marks=marks)


def staircase(run: Run) -> None:
    code = jaxcp.staircase(jaxcp.component_code("16,11" if run.quick else "256,239"))
    decoder = jaxcp.make_decoder("ibdd", code, window=8, sweeps=7)
    campaign, rows = run.campaign("staircase", channel="bsc"), []
    points = [jaxcp.ebn0_from_pre_fec_ber(x / 256, code.rate) for x in STAIRCASE]
    slopes = np.gradient(np.log(list(STAIRCASE.values())), points)
    for (errors, ber), ebn0_db, slope in run.some(
        zip(STAIRCASE.items(), points, slopes, strict=True)
    ):
        frames = frames_for(run, decoder, 1.2e9)
        counts = campaign.measure(decoder, ebn0_db, frames=frames, frame_errors=40).counts
        gap = f"{-np.log(counts.ber / ber) / slope:+.3f}" if counts.ber else ""
        rows.append([errors, f"{ber:.1e}", with_interval(counts), gap])
    header = ["Crossover × 256", "Published BER", "jaxcp (95 % interval)", "Gap in dB"]
    run.table("staircase", header, rows)


def main(run: Run) -> None:
    ofec(run)
    if run.wants("staircase"):
        staircase(run)
