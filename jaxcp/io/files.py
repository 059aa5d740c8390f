"""Reading text however it was saved, and writing files whole, and only over their own kind."""

import codecs
import glob
import itertools
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxcp.backend.memory import require_host_memory
from jaxcp.io.kinds import kinds_of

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


def _replace(target: Path, contents: BinaryIO) -> None:
    leftovers = list(target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            shutil.copyfileobj(contents, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except FileNotFoundError:  # a simultaneous writer has won, and took ours for a leftover
        if not target.exists():
            raise
    else:
        for leftover in leftovers:
            with suppress(OSError):  # such as another user's
                leftover.unlink()
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: PathLike, kind: str | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error.

    It replaces only a file of its own `kind`. Without one, that is told from what was written.
    """
    if kind is None:
        require_writable(path)
    else:
        require_replaceable(path, kind)
    target = Path(path).resolve()
    # The work goes into a file without a name, of which not even `kill -9` leaves a trace.
    with tempfile.TemporaryFile(dir=None if _is_stream(path) else target.parent) as file:
        yield file
        require_replaceable(path, kind or min(kinds_of(file), default="such an output"))
        file.seek(0)
        if _is_stream(path):
            with Path(path).open("wb") as stream:
                shutil.copyfileobj(file, stream)
        else:
            _replace(target, file)
