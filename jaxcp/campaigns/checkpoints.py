"""Training that can be interrupted: greedy, then end to end, with a checkpoint file."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.campaigns.points import channel_identity
from jaxcp.channels.frames import channel_on
from jaxcp.channels.models import Channel
from jaxcp.decoding.decoder import Decoder
from jaxcp.fitting.fit import fit_on, train_greedy
from jaxcp.fitting.population import HalfIteration
from jaxcp.fitting.supplies import Drawing
from jaxcp.io.files import PathLike
from jaxcp.postprocessing.base import Params
from jaxcp.simulation.counts import Counts
from jaxcp.stores.schedules import describe, from_json, read_document, to_json, write_document
from jaxcp.tuning.training import TrainingState, initial_state, train_end_to_end

FORMAT = "jaxcp-checkpoint"
VERSION = 2
_SECONDS_BETWEEN = 10


class Plan(NamedTuple):
    """What a training run does. A checkpoint serves only the plan that made it.

    Without a learning rate or a gradient, they are the checkpoint's, or else the defaults.
    """

    ebn0_db: float
    seed: int
    frames: int | None
    greedy_steps: int
    steps: int
    learning_rate: float | None
    gradient: str | None


class Trained(NamedTuple):
    """The schedule, the learning curves, and the errors on frames that training never saw."""

    params: Params
    gmi: list[float]
    losses: list[float]
    before: Counts
    after: Counts


def _read(checkpoint: PathLike) -> dict[str, Any]:
    """Version 1 kept no start, so its last step stands in for that."""
    document = read_document(checkpoint, FORMAT, VERSION)
    if document["version"] == 1 and isinstance(document.get("plan"), dict):
        document["plan"] = {"gradient": "autodiff"} | document["plan"]
        document["optimizer"] = [document.get("optimizer"), document["params"]]
    return document


def _resumed(
    checkpoint: PathLike, header: dict[str, Any], plan: Plan, like: TrainingState
) -> tuple[Plan, TrainingState, list[float]]:
    document = _read(checkpoint)
    if header["digest"] and "digest" not in document:
        document["digest"] = header["digest"]
        warnings.warn(f"Nothing in {checkpoint} confirms its decoder.", stacklevel=3)
    try:
        unsaid = [name for name in ("learning_rate", "gradient") if getattr(plan, name) is None]
        plan = plan._replace(**{name: document["plan"][name] for name in unsaid})
    except (KeyError, TypeError):
        raise ValueError(f"{checkpoint} is damaged: it lacks its plan. Delete it.") from None
    for key, wanted in (header | {"plan": plan._asdict()}).items():
        if key != "version" and document.get(key) != wanted:
            raise ValueError(
                f"{checkpoint} belongs to a run with another {key}: {document.get(key)!s:.300}. "
                "Use the same options, another --out, or delete it."
            )
    try:
        params = from_json(document["params"], like.params)
        memory = from_json(document["optimizer"], like.optimizer)
        losses, gmi = (list(map(float, document[key])) for key in ("losses", "gmi"))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{checkpoint} is damaged: {error}. Delete it.") from None
    return plan, TrainingState(params, memory, losses), gmi


def _greedy_start(decoder: Decoder, channel: Channel, plan: Plan) -> tuple[Params, list[float]]:
    """Fixed coefficients were chosen together, so they are the better start."""
    rows: list[HalfIteration] = []
    if decoder.fixed:
        drawing = Drawing(plan.seed, plan.ebn0_db, channel_on(channel, decoder.code), plan.frames)
        params = fit_on(decoder, drawing, on_step=rows.append)
    else:
        options: dict[str, Any] = {"frames": plan.frames, "steps": plan.greedy_steps}
        options |= {"channel": channel, "on_step": rows.append}
        params = train_greedy(plan.seed, decoder, plan.ebn0_db, **options)
    return params, [row.gmi for row in rows]


def train_resumably(
    decoder: Decoder,
    channel: Channel,
    plan: Plan,
    start: Params,
    checkpoint: PathLike,
    on_progress: Callable[[int], None],
) -> Trained:
    """Without a `start`, it begins greedily. `on_progress` counts the end-to-end steps."""
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "decoder": describe(decoder)}
    header |= {"digest": decoder.digest, "channel": channel_identity(channel, decoder)}
    header["given"] = to_json(start)
    if Path(checkpoint).exists():
        plan, state, gmi = _resumed(checkpoint, header, plan, initial_state(decoder.init()))
    else:
        start, gmi = _greedy_start(decoder, channel, plan) if start is None else (start, [])
        plan, state = plan._replace(gradient=plan.gradient or "smoothed"), initial_state(start)
    stored_at, verdict = time.monotonic(), list[Counts]()

    def store() -> None:
        progress = {"plan": plan._asdict(), "gmi": gmi, "losses": state.losses}
        values = {"optimizer": to_json(state.optimizer), "params": to_json(state.params)}
        write_document(checkpoint, header | progress | values)

    def after_step(new: TrainingState) -> None:
        nonlocal state, stored_at
        state = new
        on_progress(len(state.losses))
        if time.monotonic() - stored_at > _SECONDS_BETWEEN:
            store()
            stored_at = time.monotonic()

    store()
    try:
        params = train_end_to_end(
            plan.seed,
            decoder,
            state,
            plan.ebn0_db,
            channel=channel,
            steps=plan.steps,
            learning_rate=plan.learning_rate,
            on_step=after_step,
            gradient=str(plan.gradient),
            on_verdict=lambda *both: verdict.extend(both),
        )
    finally:
        store()
    return Trained(params, gmi, state.losses, *verdict)
