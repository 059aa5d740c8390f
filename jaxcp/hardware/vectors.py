"""A folder of test vectors: writing it, and holding a dump to it; see docs/vectors.md."""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcp.codes.frames import word_codes
from jaxcp.codes.product import ProductCode
from jaxcp.decoding.decoder import Decoder
from jaxcp.decoding.tracing import integer_stage_of, trace
from jaxcp.hardware.hex_files import as_lines, read_words, value_of
from jaxcp.io.files import read_parsed
from jaxcp.llrs import LLR_LIMIT
from jaxcp.postprocessing.base import Params
from jaxcp.postprocessing.integer import doubt_tables, miss_table, step_constants
from jaxcp.stores.schedules import describe

FORMAT, VERSION = "jaxcp-vectors", 1
MANIFEST = "manifest.json"
KINDS = "channel", "input", "message", "decision"
_MOST_MANIFEST_BYTES = 1 << 26


class Table(NamedTuple):
    """The contents of one file."""

    name: str
    kind: str
    step: int | None  # the half iteration, or a coupled code's iteration
    bits: int
    values: np.ndarray  # [frames, words, bits of a word]


class Mismatch(NamedTuple):
    """Where a dump first differs. All count from 0; `found` is the dump's own spelling."""

    frame: int
    half_iteration: int | None
    word: int
    bit: int
    file: str
    expected: int | None  # None beyond the last value
    found: str | None  # None if the file has ended


def tables_of(decoder: Decoder, params: Params, llr: np.ndarray) -> list[Table]:
    """Those of these frames, in the order in which a decoder makes them."""
    stage, found = integer_stage_of(decoder), trace(decoder, params, llr)
    code, widths = stage.code, stage.arithmetic
    if np.abs(llr).max() >= LLR_LIMIT:
        raise ValueError("The channel gives known bits, which no vector can hold. Limit its LLRs.")
    row = code.row.length if isinstance(code, ProductCode) else code.length
    channel = found.channel.reshape(len(llr), -1, row)
    tables = [Table("channel.hex", "channel", None, widths.channel_bits, channel)]
    sizes = widths.input_bits, widths.message_bits, 1
    for step, own in enumerate(zip(found.inputs, found.messages, found.decisions, strict=True)):
        for kind, bits, values in zip(KINDS[1:], sizes, own, strict=True):
            tables.append(Table(f"{kind}_{step:02d}.hex", kind, step, bits, values))
    return tables


def setting_of(decoder: Decoder, params: Params) -> dict[str, Any]:
    """All that hardware must hold to give these values, for the manifest."""
    stage = integer_stage_of(decoder)
    numerators = stage.whole_numbers(decoder.schedules(params)[0])
    parts = numerators.pop("step")
    components = [
        {
            "name": words.name,
            "length": words.length,
            "dimension": words.dimension,
            "radius": words.radius,
            "extended": words.extended,
            "checks": ["".join(map(str, row)) for row in words.checks.astype(int)],
            "patterns": list(stage.patterns_on(words).masks),
            "match_parity": stage.patterns_on(words).match_parity,
            "G": miss_table(words.radius).tolist(),
        }
        for words in word_codes(stage.code)
    ]
    constants = step_constants(parts)
    return {
        "decoder": describe(decoder),
        "arithmetic": stage.arithmetic._asdict(),
        "S": int(parts),
        "R": int(constants["reciprocal"]),
        "K": int(constants["reach"]),
        "F": doubt_tables()[parts].tolist(),
        "coefficients": {name: values.tolist() for name, values in numerators.items()},
        "components": components,
    }


def _manifest_in(folder: Path) -> dict[str, Any]:
    """Empty if there is none of ours."""
    path = folder / MANIFEST
    found = read_parsed(path, _MOST_MANIFEST_BYTES, json.loads) if path.is_file() else None
    return found if isinstance(found, dict) and found.get("format") == FORMAT else {}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def earlier_files(folder: Path) -> list[Path]:
    """Those of an earlier run, which may go. Any other hex file may be a dump, and is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the vectors.")
    manifest, files = _manifest_in(folder), sorted(folder.glob("*.hex"))
    written = {each.get("name"): each.get("sha256") for each in manifest.get("files", ())}
    foreign = [x for x in files if written.get(x.name) != _digest(x.read_bytes())]
    if foreign := foreign + [folder / MANIFEST] * ((folder / MANIFEST).exists() and not manifest):
        raise ValueError(
            f"{foreign[0]} is not as jaxcp vectors wrote it, so this folder is left alone. Name "
            "another, or give it to compare= if it holds a dump."
        )
    return files


def write_vectors(folder: Path, header: dict[str, Any], tables: list[Table]) -> None:
    """Earlier vectors stay until the new ones are whole."""
    earlier = earlier_files(folder)
    folder.mkdir(parents=True, exist_ok=True)
    needed = sum(table.values.size * (1 - -table.bits // 4) for table in tables)
    if needed > shutil.disk_usage(folder).free:
        raise ValueError(f"The vectors need {needed / 1e9:.1f} GB of disk. Ask for fewer frames.")
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as hidden:
        files = []
        for name, kind, step, bits, values in tables:
            Path(hidden, name).write_bytes(data := as_lines(values, bits))
            entry = {"name": name, "kind": kind, "half_iteration": step, "bits": bits}
            files.append(entry | {"shape": values.shape, "sha256": _digest(data)})
        manifest = {"format": FORMAT, "version": VERSION} | header | {"files": files}
        Path(hidden, MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", "utf-8")
        for file in earlier:
            file.unlink()
        for file in Path(hidden).iterdir():
            file.replace(folder / file.name)


def _mismatch_in(path: Path, table: Table) -> Mismatch | None:
    words, expected = read_words(path), table.values.ravel().tolist()
    meanings = {word: value_of(word, table.bits, table.kind != "decision") for word in set(words)}
    found = [meanings[word] for word in words]
    if found == expected:
        return None
    pairs = enumerate(zip(found, expected, strict=False))
    at = next((place for place, (a, b) in pairs if a != b), min(len(found), len(expected)))
    frame, rest = divmod(at, table.values[0].size)
    word, bit = divmod(rest, table.values.shape[2])
    wanted = expected[at] if at < len(expected) else None
    given = words[at] if at < len(words) else None
    return Mismatch(frame, table.step, word, bit, table.name, wanted, given)


def first_mismatch(folder: Path, header: dict[str, Any], tables: list[Table]) -> Mismatch | None:
    """That of the earliest frame, and in it of the earliest table."""
    stored = _manifest_in(folder)
    if other := [name for name, value in header.items() if stored.get(name, value) != value]:
        raise ValueError(
            f"{folder / MANIFEST} was made with another setting, in: {', '.join(other)}. Give the "
            "options and the schedule that made the vectors, or make them again with this jaxcp."
        )
    if missing := [table for table in tables if not (folder / table.name).is_file()]:
        raise ValueError(
            f"{folder / missing[0].name} is missing. Name the dump's files as the vectors' are "
            'named, and list the kinds that it holds, as in only="message,decision".'
        )
    found = filter(None, (_mismatch_in(folder / table.name, table) for table in tables))
    return min(found, key=lambda mismatch: mismatch.frame, default=None)
