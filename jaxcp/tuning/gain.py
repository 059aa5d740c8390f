"""What tuning has gained, in dB."""

import math
from typing import NamedTuple

from jaxcp.campaigns.campaign import Campaign
from jaxcp.campaigns.crossing import interpolate
from jaxcp.decoding.decoder import Decoder
from jaxcp.tuning.improving import Tuned

_LEAST_ERRORS_FOR_A_GAIN = 40  # bad frames of the start


class Gain(NamedTuple):
    """In dB, with its 95 % interval."""

    db: float
    low_db: float
    high_db: float


def measure_gain(campaign: Campaign, decoder: Decoder, tuned: Tuned) -> Gain | None:
    """Count how much less Eb/N0 the result needs for the start's BER; None if errors are too few.

    It draws other frames than those that chose the result, whose luck would flatter it.
    """
    before = tuned.before
    if not tuned.improved:
        return Gain(0.0, 0.0, 0.0)
    if before.frame_errors < _LEAST_ERRORS_FOR_A_GAIN or before.ber >= 0.5:
        return None
    # Its two or three points together take about as long as judging the start did.
    found = campaign.find_ebn0(
        decoder,
        before.ber,
        params=tuned.params,
        start_db=tuned.ebn0_db,
        frames=before.frames // 3,
        frame_errors=before.frame_errors // 3,
    )
    if found is None:
        return None
    # The start's BER has an interval too, which moves the crossing along the curve.
    most_db, least_db = (
        interpolate(found.before, found.after, ber).ebn0_db for ber in before.ber_interval()
    )
    below = math.hypot(found.high_db - found.ebn0_db, most_db - found.ebn0_db)
    above = math.hypot(found.low_db - found.ebn0_db, least_db - found.ebn0_db)
    gain_db = tuned.ebn0_db - found.ebn0_db
    return Gain(gain_db, gain_db - below, gain_db + above)
