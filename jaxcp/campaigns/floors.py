"""Estimates of deep error rates that are kept in a file, and carry on from it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxcp.campaigns.campaign import Campaign
from jaxcp.campaigns.points import point_of
from jaxcp.channels.models import make_channel
from jaxcp.decoding.decoder import Decoder
from jaxcp.io.files import PathLike
from jaxcp.postprocessing.base import Params
from jaxcp.rare.estimates import Estimate
from jaxcp.rare.floor import estimate_floor
from jaxcp.stores.estimates import Entry, frames_file, read_estimates, read_failures, store

_SECONDS_BETWEEN = 5


def estimate_resumably(
    path: PathLike | None,
    campaign: Campaign,
    decoder: Decoder,
    ebn0_db: float,
    params: Params = None,
    on_round: Callable[[Estimate], None] | None = None,
    **more: Any,
) -> Entry:
    """`estimate_floor` with the seed, the channel, the schedule and the stop of `campaign`."""
    given = params is not None
    model = make_channel(campaign.channel)
    seed = campaign.seed
    params = params if given else campaign.schedule(decoder, ebn0_db)
    point = point_of(decoder, model, ebn0_db, campaign.early_stop, params, given, estimated=True)
    start = None
    for entry in read_estimates(path) if path and Path(path).exists() else ():
        if path and (entry.point.id, entry.seed) == (point.id, seed):
            start = entry.estimate._replace(failures=read_failures(frames_file(path, point, seed)))
    stored_at = time.monotonic()

    def after_round(estimate: Estimate) -> None:
        nonlocal stored_at
        if path and time.monotonic() - stored_at > _SECONDS_BETWEEN:
            store(path, Entry(point, seed, estimate))
            stored_at = time.monotonic()
        if on_round:
            on_round(estimate)

    options: dict[str, Any] = {"channel": model, "early_stop": campaign.early_stop, "start": start}
    options |= {"on_round": after_round, "should_stop": campaign.should_stop}
    entry = Entry(point, seed, estimate_floor(seed, decoder, params, ebn0_db, **options, **more))
    if path and entry.estimate.decodes and entry.estimate is not start:
        store(path, entry)
    return entry
