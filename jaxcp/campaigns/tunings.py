"""Tuning that can be interrupted, with a checkpoint file."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.channels.frames import channel_shape
from jaxcp.channels.models import Channel, channel_digest
from jaxcp.decoding.chain import AnyDecoder, digests_of
from jaxcp.io.files import PathLike
from jaxcp.postprocessing.base import Params
from jaxcp.stores.schedules import describe, from_json, read_document, to_json, write_document
from jaxcp.tuning.tune import Tuned, TuningState, tune

FORMAT, VERSION = "jaxcp-tuning", 1
_SECONDS_BETWEEN = 5
_SCHEDULES = ("start", "params", "mean")


class Goal(NamedTuple):
    """What a tuning run is for. A checkpoint serves only its own goal, but any time limit."""

    ebn0_db: float | None
    target_ber: float | None
    seed: int
    frames: int | None


def _stored_state(path: PathLike, header: dict[str, Any], decoder: AnyDecoder) -> TuningState:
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
    decoder: AnyDecoder,
    channel: Channel,
    goal: Goal,
    start: Params,
    on_step: Callable[[TuningState], None],
    **limits: Any,
) -> Tuned:
    """`tune`, from `checkpoint` if it exists. `limits` go to `tune`."""
    header = {"format": FORMAT, "version": VERSION, "decoder": describe(decoder)}
    header |= {"digest": digests_of(decoder), "goal": goal._asdict(), "given": to_json(start)}
    header["channel"] = channel.name + (channel_digest(channel, channel_shape(decoder.code)) or "")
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
