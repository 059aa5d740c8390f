"""The file from which `jaxcp tune` and `jaxcp train` resume. See docs/formats.md."""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from jaxcp.campaigns.points import channel_identity
from jaxcp.channels.models import Channel
from jaxcp.decoding.decoder import Decoder
from jaxcp.io.files import PathLike, require_writable
from jaxcp.postprocessing.base import Params
from jaxcp.stores.schedules import describe, from_json, read_document, to_json, write_document
from jaxcp.tuning.improving import TuningState
from jaxcp.tuning.training import TrainingState, initial_state

FORMAT, VERSION = "jaxcp-checkpoint", 2
_SECONDS_BETWEEN = 5
_SCHEDULES = ("start", "params", "mean")

AnyState = TuningState | TrainingState


def _read(path: PathLike, decoder: Decoder, channel: Channel) -> dict[str, Any]:
    """Read a checkpoint of any release, in today's form."""
    document = read_document(path, FORMAT, VERSION)
    if document["version"] == 1:  # its digests were of another kind, so the names must serve
        if decoder.digest or "digest" not in document:
            document["digest"] = decoder.digest
        name = channel.name.partition("#")[0]
        if re.fullmatch(rf"{re.escape(name)}#?[0-9a-f]{{8,}}", str(document.get("channel"))):
            document["channel"] = channel_identity(channel, decoder)
    if document["format"] == "jaxcp-tuning":
        document["plan"] = document.pop("goal", None)
    elif document["version"] == 1 and isinstance(document.get("plan"), dict):
        document["plan"] = {"gradient": "autodiff"} | document["plan"]
        # It kept no start, so its last step stands in for that.
        document["optimizer"] = [document.get("optimizer"), document["params"]]
    if not isinstance(document.get("plan"), dict):
        raise ValueError(f"{path} is damaged: it lacks its plan. Delete it.")
    return document | {"format": FORMAT, "version": VERSION}


def _numbers(values: Any) -> list[float]:
    return list(map(float, values))


class Checkpoint:
    """What a run is for, and how far it has come. The file serves only the run that made it.

    Args:
        path: The file, which need not exist.
        decoder: The run's decoder.
        channel: Its channel.
        given: The schedule that the user gave it to start from, if any.
        plan: Its other options.
        defaults: For options that the plan may leave None. An existing file's values come first.
    """

    def __init__(
        self,
        path: PathLike,
        decoder: Decoder,
        channel: Channel,
        given: Params,
        plan: dict[str, Any],
        **defaults: Any,
    ) -> None:
        require_writable(path, read_again=True)
        self.path, self.resumes, self._decoder = path, Path(path).exists(), decoder
        stored = _read(path, decoder, channel) if self.resumes else {"plan": defaults}
        unsaid = {key: stored["plan"].get(key) for key in defaults if plan[key] is None}
        self.plan: dict[str, Any] = plan | unsaid
        header = {
            "format": FORMAT,
            "version": VERSION,
            "decoder": describe(decoder),
            "digest": decoder.digest,
            "channel": channel_identity(channel, decoder),
            "given": to_json(given),
            "plan": self.plan,
        }
        if self.resumes and (
            different := [key for key in header if stored.get(key) != header[key]]
        ):
            raise ValueError(
                f"{path} belongs to a run with another {different[0]}: "
                f"{stored.get(different[0])!s:.300}. Use the same options, name another file "
                "with out=, or delete it."
            )
        self._document = stored if self.resumes else header

    def read(self, *names: str) -> list[Any]:
        """Give these fields of the run's progress."""
        like = initial_state(self._decoder.init())
        readers: dict[str, Callable[[Any], Any]] = {
            **dict.fromkeys(_SCHEDULES, partial(from_json, like=like.params)),
            "optimizer": partial(from_json, like=like.optimizer),
            "losses": _numbers,
            "gmi": _numbers,
            "steps": int,
        }
        try:
            return [readers.get(name, float)(self._document[name]) for name in names]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged: {error}. Delete it.") from None

    def write(self, state: AnyState, **more: Any) -> None:
        """Store the fields of `state`, and `more`. Other fields stay as they were."""
        for name, value in (state._asdict() | more).items():
            self._document[name] = to_json(value) if name in (*_SCHEDULES, "optimizer") else value
        write_document(self.path, self._document)

    @contextmanager
    def keeping(self, show: Callable[[Any], None]) -> Iterator[Callable[[AnyState], None]]:
        """Yield an `on_step` that calls `show` and stores the state every few seconds. The last
        state is stored however the block ends."""
        latest, written_at = None, -math.inf

        def on_step(state: AnyState) -> None:
            nonlocal latest, written_at
            latest = state
            show(state)
            if time.monotonic() - written_at > _SECONDS_BETWEEN:
                self.write(state)
                written_at = time.monotonic()

        try:
            yield on_step
        finally:
            if latest is not None:
                self.write(latest)
