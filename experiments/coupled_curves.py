"""oFEC against the pre-FEC BER, with net coding gains, and the staircase code's published curve."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import jaxcp
from experiments.common import Run, with_interval
from experiments.published import STAIRCASE
from experiments.train_ofec import chain_of

# By soft stage and p: pre-FEC BERs in units of 1e-2. The last may take these information bits.
OFEC = {
    ("mcpd-gmi", 6): ([2.2, 2.15, 2.1, 2.075, 2.05, 2.025, 2.0, 1.95], 1e9),
    ("learned", 6): ([2.55, 2.5, 2.45, 2.4, 2.375, 2.35, 2.3], 1e9),
    ("learned", 5): ([2.45, 2.4, 2.35, 2.3, 2.275, 2.25, 2.2], 3e8),
    ("learned", 4): ([2.35, 2.3, 2.25, 2.2, 2.15, 2.125, 2.1], 3e8),
    ("recall", 6): ([2.55, 2.5, 2.45, 2.425, 2.4, 2.375, 2.35], 1e9),
}
STANDARD = 0.02  # this point may take as many
BITS = 2e8  # at the other points


def frames_for(run: Run, decoder: Any, bits: float) -> int:
    (one,) = jaxcp.Campaign().sweep(decoder, [9], params=decoder.init(), frames=1)
    return 2 if run.quick else int(np.ceil(bits / one.counts.bits))


def extrapolated(rates: list[float], results: list[jaxcp.Result]) -> float:
    """The pre-FEC BER for 1e-15, on a line through the lowest three points with errors, in the
    Q factors of both error rates."""
    seen = [
        (x, result.counts.ber)
        for x, result in zip(rates, results, strict=True)
        if result.counts.ber
    ]
    before, after = ndtri(np.transpose(seen[-3:]))
    return float(ndtr(np.polyval(np.polyfit(after, before, 1), ndtri(1e-15))))


def ofec(run: Run) -> None:
    campaign, rows, code = run.campaign("coupled_curves", seed=2), [], jaxcp.ofec()
    for (name, p), (percents, most) in OFEC.items():
        if run.quick or not run.wants(f"{name} p={p}"):
            continue
        decoder, rates = chain_of(name, p), [x / 100 for x in percents]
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
        limit, last = extrapolated(rates, results), results[-1].counts
        lowest = max(i for i, result in enumerate(results) if result.counts.bit_errors)
        gain = jaxcp.net_coding_gain(jaxcp.ebn0_from_pre_fec_ber(limit, code.rate), 1e-15)
        measured = f"{results[lowest].counts.ber:.0e} at {rates[lowest]:.3e}"
        longest = f"{last.bit_errors} in {last.bits:.1e} at {rates[-1]:.2e}"
        rows.append([f"`{name}:3+ibdd:2`", p, measured, longest, f"{limit:.2e}", f"{gain:.2f}"])
    header = ["Decoder", "p", "Lowest BER, at pre-FEC", "Wrong bits, at pre-FEC"]
    run.table("ofec", [*header, "Pre-FEC for 1e-15", "NCG, dB"], rows)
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
