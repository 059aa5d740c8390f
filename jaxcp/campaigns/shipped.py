"""The parameters that come with the package, and the default schedule of any decoder."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from jaxcp.channels.frames import channel_on
from jaxcp.channels.models import ChannelLike
from jaxcp.decoding.decoder import Decoder
from jaxcp.fitting.fit import fit_on
from jaxcp.fitting.supplies import Drawing
from jaxcp.postprocessing.base import Params
from jaxcp.stores.schedules import describe, load_schedule, read_document

FOLDER = Path(__file__).parent.parent / "data"


@cache
def _shipped() -> list[tuple[dict[str, Any], str, Path]]:
    documents = {path: read_document(path) for path in sorted(FOLDER.glob("*.json"))}
    return [(each["decoder"], each["channel"], path) for path, each in documents.items()]


def shipped_schedule(decoder: Decoder, channel: ChannelLike = "bpsk") -> Path | None:
    """The file that was trained for exactly this decoder and channel, if there is one."""
    wanted = describe(decoder), channel_on(channel, decoder.code).name
    found = (path for *made_for, path in _shipped() if tuple(made_for) == wanted)
    return None if decoder.digest else next(found, None)


def fitted_schedule(
    decoder: Decoder,
    ebn0_db: float,
    channel: ChannelLike,
    frames: int | None,
    on_pause: Callable[[], None] | None = None,
) -> Params:
    """The default schedule of a decoder that has no shipped one."""
    drawing = Drawing(0, ebn0_db, channel_on(channel, decoder.code), frames)
    return fit_on(decoder, drawing, on_pause=on_pause)


def default_schedule(
    decoder: Decoder, ebn0_db: float, *, channel: ChannelLike = "bpsk", frames: int | None = None
) -> Params:
    """The decoder's fixed coefficients, or its shipped ones, or else a fit with the seed 0."""
    if path := shipped_schedule(decoder, channel):
        return load_schedule(path, decoder)
    return fitted_schedule(decoder, ebn0_db, channel, frames)
