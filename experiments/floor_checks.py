"""`estimate_floor` beside counting, at points that counting still reaches."""

import jaxcp
from experiments.common import Run, square
from experiments.deep_curves import estimated

# By code and decoder: Eb/N0, and the frames to count.
POINTS = {
    ("32,26", "pyndiah"): (3.5, 2_000_000),
    ("32,26", "mcpd-gmi"): (3.8, 2_000_000),
    ("32,26", "learned"): (3.8, 1_000_000),
    ("64,51", "pyndiah"): (2.5, 800_000),
    ("64,51", "mcpd-gmi"): (2.6, 600_000),
    ("64,51", "learned"): (2.17, 400_000),
    ("256,239", "pyndiah"): (3.87, 100_000),
    ("256,239", "mcpd-gmi"): (3.8, 100_000),
    ("256,239", "learned"): (3.53, 70_000),
}


def main(run: Run) -> None:
    campaign, rows = run.campaign("floor_counts", seed=4), []
    for (name, kind), (snr, frames) in (
        {("8,4", "pyndiah"): (3, 64)} if run.quick else POINTS
    ).items():
        if not run.wants(f"{name} {kind}"):
            continue
        decoder = jaxcp.make_decoder(kind, square(name), half_iterations=2 if run.quick else 20)
        params = campaign.schedule(decoder, snr)
        counts = campaign.measure(decoder, snr, frames=frames, frame_errors=12).counts
        found = estimated(run, "floor_checks", decoder, snr, params=params).estimate
        counted = "{:.1e} ({:.1e} to {:.1e})".format(counts.fer, *counts.fer_interval())
        ends = "{:.1e} to {:.1e}".format(*found.fer_interval) if found.fer_interval else "?"
        # Counting needs 1 / FER frames for each failure, and as many as are effective here.
        saving = found.effective_frames / found.fer / found.decodes if found.fer else 0
        rows.append([f"({name})", f"`{kind}`", snr, counted, f"{found.fer:.1e} ({ends})"])
        rows[-1].append(f"{saving:.0f}")
    run.keep_schedules("floor_counts")
    header = ["Code", "Decoder", "Eb/N0", "FER, counted", "FER, estimated", "Times fewer decodes"]
    run.table("floor_checks", header, rows)
