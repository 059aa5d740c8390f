"""Training that can be interrupted: greedy, then end to end, with a checkpoint file."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.channels.frames import channel_shape
from jaxcp.channels.models import Channel, channel_digest
from jaxcp.decoding.chain import AnyDecoder, digests_of
from jaxcp.fitting.population import HalfIteration
from jaxcp.fitting.training import TrainingState, initial_state, train_end_to_end, train_greedy
from jaxcp.io.files import PathLike
from jaxcp.stores.schedules import describe, from_json, read_document, to_json, write_document

FORMAT = "jaxcp-checkpoint"
VERSION = 1
_SECONDS_BETWEEN = 10


class Plan(NamedTuple):
    """What a training run does. A checkpoint serves only the plan that made it."""

    ebn0_db: float
    seed: int
    frames: int | None
    greedy_steps: int
    steps: int
    learning_rate: float
    gradient: str = "autodiff"


def train_resumably(
    decoder: AnyDecoder,
    channel: Channel,
    plan: Plan,
    checkpoint: PathLike,
    on_progress: Callable[[int], None],
) -> tuple[TrainingState, list[float]]:
    """The final state and the greedy GMIs. `on_progress` counts half iterations and steps."""
    own = channel_digest(channel, channel_shape(decoder.code)) or ""
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "decoder": describe(decoder)}
    header |= {"digest": digests_of(decoder), "channel": channel.name + own, "plan": plan._asdict()}
    gmi: list[float] = []
    state, stored_at = initial_state(decoder.init()), time.monotonic()

    def store() -> None:
        progress = {"gmi": gmi, "losses": state.losses, "optimizer": to_json(state.optimizer)}
        write_document(checkpoint, header | progress | {"params": to_json(state.params)})

    def after_half_iteration(result: HalfIteration) -> None:
        gmi.append(result.gmi)
        on_progress(len(gmi))

    def after_step(new: TrainingState) -> None:
        nonlocal state, stored_at
        state = new
        on_progress(len(gmi) + len(state.losses))
        if time.monotonic() - stored_at > _SECONDS_BETWEEN:
            store()
            stored_at = time.monotonic()

    if Path(checkpoint).exists():
        document = read_document(checkpoint, FORMAT, VERSION)
        if header["digest"] and "digest" not in document:
            document["digest"] = header["digest"]
            warnings.warn(f"Nothing in {checkpoint} confirms its decoder.", stacklevel=2)
        if isinstance(document.get("plan"), dict):
            document["plan"] = Plan._field_defaults | document["plan"]
        keys = ("decoder", "digest", "channel", "plan")
        if different := [k for k in keys if document.get(k) != header[k]]:
            raise ValueError(
                f"{checkpoint} belongs to a run with {document.get(different[0])}. "
                "Use the same options, another --out, or delete it."
            )
        try:
            params = from_json(document["params"], state.params)
            memory = from_json(document["optimizer"], state.optimizer)
            losses, gmi = (list(map(float, document[key])) for key in ("losses", "gmi"))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{checkpoint} is damaged: {error}. Delete it.") from None
        state = TrainingState(params, memory, losses)
    else:
        greedy = train_greedy(
            plan.seed,
            decoder,
            plan.ebn0_db,
            channel=channel,
            frames=plan.frames,
            steps=plan.greedy_steps,
            on_step=after_half_iteration,
        )
        state = initial_state(greedy)
        store()
    try:
        train_end_to_end(
            plan.seed,
            decoder,
            state,
            plan.ebn0_db,
            channel=channel,
            steps=plan.steps,
            learning_rate=plan.learning_rate,
            on_step=after_step,
            gradient=plan.gradient,
        )
    finally:
        store()
    return state, gmi
