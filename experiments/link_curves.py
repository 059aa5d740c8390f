"""Whole links, from payload to payload, near the points that others have published."""

import math

import numpy as np

import jaxcp
from experiments.common import Run
from jaxcp.receiver.link_runs import LinkCampaign, trial_bits

# By link: p, the payload bits of each point, and its values of Es/N0.
POINTS = {
    "comtech-tpc78": (5, 2e7, [5.73, 5.93, 6.43]),
    "openroadm-qpsk": (6, 1e7, [5.75, 6.25]),
    "openroadm-16qam": (6, 1e7, [12.15, 12.71]),
}


def draw_constellation(run: Run) -> None:
    """What the receiver sees of one frame of DP-16QAM at its threshold."""
    link = jaxcp.make_link("openroadm-16qam")
    random = np.random.default_rng(0)
    sent = link.encode(random.integers(0, 2, link.payload_bits))
    deviation = math.sqrt(
        np.mean(np.abs(link.points) ** 2) / 10 ** (POINTS[link.name][2][-1] / 10) / 2
    )
    recording = jaxcp.open_recording(sent + random.normal(0, deviation, (*sent.shape, 2)) @ [1, 1j])
    decoder = jaxcp.make_decoder(link.decoder, link.code)
    jaxcp.calibrate_recording(recording, decoder, link=link).plot(run.folder / "constellation.png")


def main(run: Run) -> None:
    if not (run.folder / "constellation.png").exists():
        draw_constellation(run)
    rows = []
    for name, (p, bits, points) in run.some(POINTS.items()):
        if not run.wants(name):
            continue
        link = jaxcp.make_link(name)
        decoder = jaxcp.make_decoder(link.decoder, link.code, p=p)
        campaign = LinkCampaign(run.folder / "link_curves.csv", channel=link.channel, link=link)
        uncoded_ber = jaxcp.make_channel(link.channel).uncoded_ber
        assert uncoded_ber is not None
        for esn0_db in run.some(points):
            ebn0_db = jaxcp.ebn0_from_esn0(esn0_db, link.rate, link.channel)
            frames = 2 if run.quick else round(bits / trial_bits(link))
            counts = campaign.measure(decoder, ebn0_db, frames=frames, frame_errors=20).counts
            where = [esn0_db, f"{ebn0_db:.2f}", f"{uncoded_ber(esn0_db):.2e}"]
            rows.append([f"`{name}`", p, *where, f"{counts.bit_errors} in {counts.bits:.1e}"])
    run.table(
        "link_curves", ["Link", "p", "Es/N0", "Eb/N0", "Pre-FEC BER", "Wrong payload bits"], rows
    )
