"""Tuning that can be interrupted, with a checkpoint file, and what it has gained."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.campaigns.campaign import Campaign
from jaxcp.campaigns.crossing import interpolate
from jaxcp.campaigns.points import channel_identity
from jaxcp.channels.models import Channel
from jaxcp.decoding.decoder import Decoder
from jaxcp.io.files import PathLike
from jaxcp.postprocessing.base import Params
from jaxcp.stores.schedules import describe, from_json, read_document, to_json, write_document
from jaxcp.tuning.improving import Tuned, TuningState
from jaxcp.tuning.tune import tune

FORMAT, VERSION = "jaxcp-tuning", 1
_SECONDS_BETWEEN = 5
_SCHEDULES = ("start", "params", "mean")
_LEAST_ERRORS_FOR_A_GAIN = 40  # bad frames of the start


class Goal(NamedTuple):
    """What a tuning run is for. A checkpoint serves only its own goal, but any time limit."""

    ebn0_db: float | None
    target_ber: float | None
    seed: int
    frames: int | None


def _stored_state(path: PathLike, header: dict[str, Any], decoder: Decoder) -> TuningState:
    document = read_document(path, FORMAT, VERSION)
    if different := [
        key for key in header if key != "version" and document.get(key) != header[key]
    ]:
        raise ValueError(
            f"{path} belongs to a run with another {different[0]}. Use the same options, another "
            "--out, or delete it."
        )
    try:
        return TuningState(
            **{name: from_json(document[name], decoder.init()) for name in _SCHEDULES},
            ebn0_db=float(document["ebn0_db"]),
            search_db=float(document["search_db"]),
            steps=int(document["steps"]),
            seconds=float(document["seconds"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}. Delete it.") from None


def tune_resumably(
    checkpoint: PathLike,
    decoder: Decoder,
    channel: Channel,
    goal: Goal,
    start: Params,
    on_step: Callable[[TuningState], None],
    **limits: Any,
) -> Tuned:
    """`tune`, from `checkpoint` if it exists. `limits` go to `tune`."""
    header = {"format": FORMAT, "version": VERSION, "decoder": describe(decoder)}
    header |= {"digest": decoder.digest, "goal": goal._asdict(), "given": to_json(start)}
    header["channel"] = channel_identity(channel, decoder)
    if Path(checkpoint).exists():
        start = _stored_state(checkpoint, header, decoder)
    stored_at = -float(_SECONDS_BETWEEN)

    def store(state: TuningState) -> None:
        schedules = {name: to_json(getattr(state, name)) for name in _SCHEDULES}
        write_document(checkpoint, header | state._asdict() | schedules)

    def after_step(state: TuningState) -> None:
        nonlocal stored_at
        on_step(state)
        if time.monotonic() - stored_at > _SECONDS_BETWEEN:
            store(state)
            stored_at = time.monotonic()

    result = tune(
        goal.seed,
        decoder,
        goal.ebn0_db,
        target_ber=goal.target_ber,
        channel=channel,
        start=start,
        frames=goal.frames,
        on_step=after_step,
        **limits,
    )
    store(result.state)
    return result


class Gain(NamedTuple):
    """In dB, with its 95 % interval."""

    db: float
    low_db: float
    high_db: float


def measure_gain(campaign: Campaign, decoder: Decoder, tuned: Tuned) -> Gain | None:
    """How much less Eb/N0 the result needs for the start's BER; None if that cannot be counted.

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
