"""Reading text however it was saved, and writing files whole, and only over their own kind."""

import codecs
import glob
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import chardet
from boltons.fileutils import atomic_save

from jaxcp.backend.memory import require_host_memory
from jaxcp.io.kinds import kinds_of

PathLike = str | os.PathLike[str]

_ABANDONED_SECONDS = 86_400
_BYTES_A_BYTE = 12  # of text, while it is cut into lines and numbers
# Numbers read the same in every legacy code page, so one stands for all.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def encoding_of(data: bytes) -> str:
    """That of this text. ASCII counts as UTF-8, so that any text can be added to it."""
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    return "utf-8" if found is None or found == "ascii" else found


def decode_text(data: bytes, path: PathLike) -> str:
    """The text, with line ends as saved. A torn last character is dropped."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    text = codecs.getincrementaldecoder(encoding_of(data))("replace").decode(data)
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text[:4096]:
        raise ValueError(f"{path} holds binary data, not text. Check its name and its format.")
    return text


def read_text(path: PathLike, limit: int | None = None) -> str:
    """The file's text, with a newline after each line. `limit` is its greatest size in bytes.

    A carriage return within a line stays: in a terminal's log, what follows overwrites the line.
    """
    size = Path(path).stat().st_size
    if limit is not None and size > limit:
        raise ValueError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit for such a file is "
            f"{limit >> 20} MiB. Check that it is the right file."
        )
    advice = "Split it, or save an array as .npy."
    require_host_memory(_BYTES_A_BYTE * size, f"Reading {path}", advice)
    text = decode_text(Path(path).read_bytes(), path).replace("\r\r\n", "\n")
    return text.replace("\r\n" if "\n" in text else "\r", "\n").removesuffix("\n") + "\n"


def read_parsed(path: PathLike, limit: int, parse: Callable[[str], Any]) -> Any:
    """What `parse`, a parser of JSON or TOML, makes of the file's text."""
    try:
        return parse(read_text(path, limit))
    except RecursionError:
        raise ValueError(
            f"{path} nests its brackets too deeply. Check that it is the right file."
        ) from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Correct it, or make the file again."
        ) from None


def _is_stream(path: PathLike) -> bool:
    """Whether it is a pipe, a terminal or the like, which is written to and never replaced."""
    return Path(path).is_fifo() or Path(path).is_char_device()


def require_writable(path: PathLike, *, read_again: bool = False) -> None:
    """Report now, rather than after the work, that the output has nowhere to go."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Name a file to write.")
    if target.exists() and not target.is_file() and (read_again or not _is_stream(path)):
        raise ValueError(f"{path} is no ordinary file, and cannot keep this output. Name a file.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. Check its permissions, or name another file.")


def require_replaceable(path: PathLike, kind: str) -> None:
    """Refuse a file with other contents than an output of this kind, one of those in `kinds`."""
    require_writable(path)
    if Path(path).is_file() and Path(path).stat().st_size:
        with Path(path).open("rb") as file:
            if kind not in kinds_of(file):
                raise ValueError(
                    f"{path} exists and does not hold {kind}, so it is not replaced. "
                    "Name another file, or delete it."
                )


def _is_same_file(first: PathLike, second: PathLike) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second) and not _is_stream(first)
    return os.path.realpath(first) == os.path.realpath(second)


def require_apart(inputs: Sequence[PathLike], outputs: Sequence[PathLike]) -> None:
    """Refuse an output that is an input or another output, under whatever name."""
    for number, path in enumerate(outputs):
        for role, others in (("input", inputs), ("output", outputs[:number])):
            if same := [other for other in others if _is_same_file(path, other)]:
                raise ValueError(
                    f"The {role} {same[0]} would be overwritten by the output {path}. "
                    "Give each output a name of its own."
                )


@contextmanager
def atomic_write(path: PathLike, kind: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error.

    It replaces only a file of its own `kind`.
    """
    require_replaceable(path, kind)
    if _is_stream(path):
        with tempfile.TemporaryFile() as file:  # some writers seek, which a pipe cannot
            yield file
            file.seek(0)
            with Path(path).open("wb") as stream:
                shutil.copyfileobj(file, stream)
        return
    target = Path(path).resolve()
    for part in target.parent.glob(f".{glob.escape(target.name)}.*.part"):
        with suppress(OSError):  # another writer may just have finished with it
            if time.time() - part.stat().st_mtime > _ABANDONED_SECONDS:
                part.unlink()
    # Each writer has a part of its own, since the jobs of an array may name one output.
    with atomic_save(str(target), part_file=f".{target.name}.{uuid.uuid4().hex[:8]}.part") as file:
        yield file
        require_replaceable(path, kind)  # another may have appeared during the work
