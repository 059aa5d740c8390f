"""What identifies a point in a results file."""

import hashlib
import json
from typing import Any

from jaxcp.campaigns.shipped import shipped_schedule
from jaxcp.channels.frames import channel_on
from jaxcp.channels.models import Channel, channel_digest
from jaxcp.channels.noise import REFINED_TAIL
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.revisions import revision_of
from jaxcp.parts import is_built_in
from jaxcp.postprocessing.base import Params
from jaxcp.stores.records import Point
from jaxcp.stores.schedules import describe, to_json


def short_hash(*parts: Any) -> str:
    """Of values that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:14]


def channel_identity(channel: Channel, decoder: Decoder) -> str:
    """A channel's name, and the digest of a user's."""
    model = channel_on(channel, decoder.code)
    return model.name + channel_digest(model)


def identity(decoder: Decoder, channel: Channel, ebn0_db: float) -> list[Any]:
    """All that names a point but its schedule."""
    return [
        describe(decoder) | revision_of(decoder),
        channel_identity(channel, decoder),
        round(ebn0_db * 1e6),
    ]


def with_digest(name: str, decoder: Decoder) -> str:
    """The name of a composed decoder's point or schedule ends in its digest."""
    decoder.require_unchanged()
    return "-".join(filter(None, (name, decoder.digest)))


def _errs_in_the_far_tail(decoder: Decoder, channel: Channel, ebn0_db: float) -> bool:
    """Whether the channel's errors lie where noise from 23 random bits gave other counts."""
    if channel.uncoded_ber is None or not is_built_in(channel.transmit):
        return False
    return channel.uncoded_ber(esn0_from_ebn0(ebn0_db, decoder.code.rate, channel)) < REFINED_TAIL


def point_of(
    decoder: Decoder,
    channel: Channel,
    ebn0_db: float,
    early_stop: bool,
    params: Params,
    given: bool,
    sparse: bool = False,
    estimated: bool = False,
) -> Point:
    """`given` is whether the user chose the schedule. An `estimated` point has noise of its own."""
    settings, code = decoder.settings | revision_of(decoder), decoder.code
    name, p = settings.pop("decoder"), settings.pop("p", None)
    settings |= {"digest": digest} if (digest := decoder.digest) else {}
    settings |= {"noise": "sparse"} if sparse else {}
    channel = channel_on(channel, code)
    if own := channel_digest(channel):
        settings["channel"] = own  # its name need not tell it from another
    values = short_hash(to_json(params))
    if decoder.fixed and values == short_hash(to_json(decoder.init())):
        schedule = "fixed"
    else:
        source = "shipped" if shipped_schedule(decoder, channel) else "fitted"
        schedule = f"{'given' if given else source} {values}"
    noise = ["sparse"] if sparse else []
    if not estimated and _errs_in_the_far_tail(decoder, channel, ebn0_db):
        noise.append("whole tail")
    hashed = short_hash(identity(decoder, channel, ebn0_db), bool(early_stop), values, *noise)
    return Point(
        with_digest(f"p{hashed}", decoder),
        f"({code.row.name})x({code.column.name})" if isinstance(code, ProductCode) else code.name,
        name,
        p,
        decoder.half_iterations,
        " ".join(
            f"{k}={json.dumps(v, separators=(',', ':')).strip(chr(34))}"
            for k, v in sorted(settings.items())
        ),
        early_stop,
        schedule,
        channel.name,
        round(code.rate, 9),
        ebn0_db,
    )
