"""Schedules in versioned JSON, with what they were made for."""

import json
import math
import re
import warnings
from typing import Any

import jax
import numpy as np

from jaxcp.channels.frames import channel_on
from jaxcp.channels.models import ChannelLike
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.description import UNNAMED
from jaxcp.io.files import PathLike, atomic_write, read_parsed
from jaxcp.io.kinds import RENAMED_FORMATS
from jaxcp.io.tables import to_number
from jaxcp.postprocessing.base import Params, structure_of

FORMAT = "jaxcp-schedule"
VERSION = 1
_BESIDE_THE_STEPS = "fit_at", "polish", "then"  # options on which no schedule depends
_TEXTS = "code", "patterns"  # settings whose digits are no number
_MAX_BYTES = 1 << 26


def describe(decoder: Decoder) -> dict[str, Any]:
    """What identifies a decoder in files."""
    return {
        "code": decoder.code.name,
        "half_iterations": decoder.half_iterations,
    } | decoder.settings


def to_json(tree: Any) -> Any:
    """A pytree as dicts and lists, with the shortest decimals that give back each float32."""
    if isinstance(tree, dict):
        return {str(name): to_json(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [to_json(value) for value in tree]
    if tree is not None and not jax.tree_util.all_leaves([tree]):  # such as a network
        return to_json(jax.tree.leaves(tree))
    return None if tree is None else np.asarray(tree, np.float32).astype(str).astype(float).tolist()


def from_json(data: Any, like: Any) -> Any:
    """The inverse of `to_json`, for a pytree with the structure, shapes and types of `like`."""
    if isinstance(like, dict):
        if set(data) != set(map(str, like)):
            raise ValueError(f"it has the parameters {sorted(data)}, not {sorted(like)}")
        return {name: from_json(data[str(name)], value) for name, value in like.items()}
    if isinstance(like, list | tuple):
        items = [from_json(*pair) for pair in zip(data, like, strict=True)]
        return type(like)(*items) if hasattr(like, "_fields") else type(like)(items)
    if like is None:
        return None
    if not jax.tree_util.all_leaves([like]):
        return structure_of(like).unflatten(from_json(data, jax.tree.leaves(like)))
    array = np.asarray(data, like.dtype)
    if array.size + like.size and array.shape != like.shape:
        raise ValueError(f"a parameter has shape {list(array.shape)}, not {list(like.shape)}")
    if not np.isfinite(array).all():
        raise ValueError("a parameter is not a finite number")
    return jax.numpy.asarray(array.reshape(like.shape))


def write_document(path: PathLike, document: dict[str, Any]) -> None:
    """Write JSON with one line for each top-level key."""
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    with atomic_write(path, f"a {document['format']}") as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _as_number(value: Any) -> Any:
    """A number however an editor spelled it: "4" and 4.0 are 4. Anything else stays."""
    if isinstance(value, list):  # settings hold no numbers in deeper lists
        return [each if isinstance(each, list) else _as_number(each) for each in value]
    number = to_number(value) if isinstance(value, str) else value
    if not isinstance(number, float) or not math.isfinite(number):
        return value
    return int(number) if number.is_integer() else number


def _migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """A decoder's settings in today's terms.

    Until release 0.3, `recall` was `recall2` with other coefficients, and `bits` was also noted for
    the hard stages of a chain.
    """
    if not isinstance(name := settings.get("decoder"), str):
        return settings
    stages = [stage.partition(":")[0] for stage in name.split("+")]
    prefixes = [f"{number}." for number in range(1, len(stages) + 1)] if "+" in name else [""]
    hard = [x for x, stage in zip(prefixes, stages, strict=True) if stage in ("ibdd", "ideal")]
    unused = {prefix + option for prefix in hard for option in ("bits", "step")}
    kept = {key: value for key, value in settings.items() if key not in unused}
    return kept | {"decoder": re.sub(r"\brecall\b", "recall2", name)}


def _out_of_its_chain(settings: dict[str, Any], params: Any) -> dict[str, Any]:
    """Until release 0.3, a chain of one decoder was named and stored as longer ones are."""
    name = re.fullmatch(r"([^+]*):\d+", str(settings.get("decoder")))
    if not (name and isinstance(params, list) and len(params) == 1):
        return {"decoder": settings}
    own = {option.removeprefix("1."): value for option, value in settings.items()}
    return {"decoder": own | {"decoder": name[1]}, "params": params[0]}


def read_document(path: PathLike, kind: str = FORMAT, version: int = VERSION) -> dict[str, Any]:
    """Read JSON of this format, in this version or an earlier one."""
    document = read_parsed(path, _MAX_BYTES, json.loads)
    name = str(document.get("format")) if isinstance(document, dict) else ""
    if RENAMED_FORMATS.get(name, name) != kind:
        raise ValueError(f"{path} is not a {kind} file. Make one with jaxcp fit or jaxcp train.")
    found = _as_number(document.get("version"))
    if type(found) is not int or found < 1:
        raise ValueError(f"{path}: its version must be a whole number, such as 1, not {found!r}.")
    if found > version:
        raise ValueError(
            f"{path} has format version {found}, and this jaxcp reads up to {version}. "
            "Upgrade jaxcp."
        )
    if not isinstance(document.get("decoder"), dict) or "params" not in document:
        raise ValueError(f"{path} lacks its decoder or its params. Make the file again.")
    settings = {
        name: value if name.endswith(_TEXTS) else _as_number(value)
        for name, value in document["decoder"].items()
    }
    return document | _out_of_its_chain(_migrated(settings), document["params"])


def save_schedule(
    path: PathLike,
    decoder: Decoder,
    params: Params,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
) -> None:
    """Save `params` with the code, decoder, channel and Eb/N0 that they were made for."""
    data = to_json(params)
    try:
        from_json(data, decoder.init())
    except (TypeError, ValueError) as error:
        raise ValueError(f"These are not parameters of this decoder: {error}.") from None
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "decoder": describe(decoder)}
    header["digest"] = decoder.digest
    setting = {"channel": channel_on(channel, decoder.code).name, "ebn0_db": float(ebn0_db)}
    write_document(path, header | setting | {"params": data})


def load_schedule(
    path: PathLike,
    decoder: Decoder,
    ebn0_db: float | None = None,
    *,
    channel: ChannelLike | None = None,
) -> Params:
    """Load parameters for `decoder`.

    A schedule for another code or decoder is an error. One for another `ebn0_db` or `channel`,
    where these are given, or for a composed decoder whose parts have changed, still
    works and gives a warning.
    """
    document = read_document(path)
    stored, wanted = document["decoder"], describe(decoder)
    names = {name for name in (*stored, *wanted) if not name.endswith(_BESIDE_THE_STEPS)}
    if UNNAMED in (stored.get("decoder"), wanted["decoder"]):
        names = {"code", "half_iterations"}
    if different := sorted(name for name in names if stored.get(name) != wanted.get(name)):
        made, asked = (
            ", ".join(f"{name}={side.get(name, 'default')}" for name in different)
            for side in (stored, wanted)
        )
        raise ValueError(
            f"{path} was made for {made}, but this decoder has {asked}. "
            "Use the same options, or fit a new schedule."
        )
    try:
        params = from_json(document["params"], decoder.init())
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{path} does not suit this decoder: {error}. Fit a new schedule."
        ) from None
    fitted_at = _as_number(document.get("ebn0_db"))
    if type(fitted_at) not in (int, float) or not -math.inf < fitted_at < math.inf:
        raise ValueError(f"{path}: its ebn0_db must be a number, not {fitted_at!r}. Correct it.")
    if decoder.digest and document.get("digest") not in (None, decoder.digest):
        warnings.warn(f"{path} was made for a decoder with other parts.", stacklevel=2)
    if ebn0_db is not None and abs(fitted_at - ebn0_db) > 1e-6:
        warnings.warn(f"{path} was made at {fitted_at:g} dB, not at {ebn0_db:g} dB.", stacklevel=2)
    name = None if channel is None else channel_on(channel, decoder.code).name
    if name not in (None, document.get("channel")):
        warnings.warn(f"{path} was made for {document.get('channel')}, not {name}.", stacklevel=2)
    return params
