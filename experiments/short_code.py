"""`recall2` as it comes on (64,57)², beside the published FER of SOGRAND."""

import jaxcp
from experiments.common import Run, square
from experiments.floor_truths import Case
from experiments.published import SOGRAND
from experiments.stored_estimates import stored_estimate

COUNTED_DOWN_TO = 3.25  # dB
MOST_FRAMES, MOST_DECODES = 1_500_000, 1_000_000


def main(run: Run) -> None:
    code = square("16,11" if run.quick else "64,57")
    decoder = jaxcp.make_decoder("recall2", code, iterations=20)
    campaign, rows, above = run.campaign("short_code"), [], None
    for ebn0_db, theirs in run.some(SOGRAND.items()):
        if ebn0_db <= COUNTED_DOWN_TO:
            frames = 8 if run.quick else MOST_FRAMES
            counts = campaign.measure(decoder, ebn0_db, frames=frames).counts
            fer, interval = counts.fer, counts.fer_interval()
            method = f"counted, {counts.frame_errors} bad frames"
        else:
            case = Case(f"{ebn0_db} dB", decoder, ebn0_db, "bpsk", source="")
            entry = stored_estimate(run, "short_floor", case, above=above, decodes=MOST_DECODES)
            if not entry or not (above := entry.estimate).fer_interval:
                continue
            fer, interval, method = above.fer, above.fer_interval, "estimated by `floor`"
        ours = "{:.1e} ({:.1e} to {:.1e})".format(fer, *interval)
        rows.append([ebn0_db, f"{theirs:.1e}", ours, f"{fer / theirs:.2f}", method])
    run.table(
        "short_code", ["Eb/N0", "SOGRAND", "`recall2` (95 % interval)", "Ratio", "Method"], rows
    )
