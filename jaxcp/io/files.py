"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import itertools
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxcp.backend.memory import require_host_memory

PathLike = str | os.PathLike[str]

MAX_NESTING = 64
_BYTES_A_BYTE = 12  # of text, while it is cut into lines and numbers

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def decode_text(data: bytes, path: PathLike) -> tuple[str, str]:
    """The text, with line ends as saved, and its encoding. A torn last character is dropped."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    start = data[:64].rstrip(b"\0")
    if encoding == "utf-8" and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:  # numbers read the same in every legacy code page
        text, encoding = data.decode("cp1252", "replace"), "cp1252"
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text[:4096]:
        raise ValueError(f"{path} holds binary data, not text. Check its name and its format.")
    return text, encoding


def read_text(path: PathLike, limit: int | None = None, *, keep_returns: bool = False) -> str:
    """The file's text, with every line end as a newline. `limit` is its greatest size in bytes.

    With `keep_returns`, a bare carriage return stays if it is not what ends this file's lines.
    """
    size = Path(path).stat().st_size
    if limit is not None and size > limit:
        raise ValueError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit for such a file is "
            f"{limit >> 20} MiB. Check that it is the right file."
        )
    require_host_memory(_BYTES_A_BYTE * size, f"Reading {path}", "Split it, or save it as .npy.")
    text = decode_text(Path(path).read_bytes(), path)[0].replace("\r\r\n", "\n")
    if keep_returns and "\n" in text:
        return text.replace("\r\n", "\n") + "\n"
    return "\n".join(text.splitlines()) + "\n"


def read_nested(path: PathLike, limit: int) -> str:
    """The text of JSON or TOML, whose parsers recurse at each bracket."""
    text = read_text(path, limit)
    bare = re.sub(r'"(?:[^"\\\n]|\\.)*+"|#.*|[^][{}"#]+', "", text)
    steps = (1 if character in "[{" else -1 if character in "]}" else 0 for character in bare)
    if max(itertools.accumulate(steps), default=0) > MAX_NESTING:
        raise ValueError(
            f"{path} nests its brackets deeper than the limit of {MAX_NESTING}. "
            "Check that it is the right file."
        )
    return text


def require_writable(path: PathLike) -> None:
    """Report now, rather than after the work, that the output has nowhere to go."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Name a file to write.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. Check its permissions, or name another file.")


def require_apart(inputs: Sequence[PathLike], outputs: Sequence[PathLike]) -> None:
    """Refuse an output that would replace an input, or another output."""
    taken = {Path(path).resolve() for path in inputs}
    for path in outputs:
        if Path(path).resolve() in taken:
            raise ValueError(f"{path} would be overwritten. Give each output a name of its own.")
        taken.add(Path(path).resolve())


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    require_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
