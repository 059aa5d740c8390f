"""The results file: an append-only CSV with one row a batch. See docs/formats.md."""

import csv
import io
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from jaxcp.backend.memory import require_host_memory
from jaxcp.io.files import PathLike, decode_text, require_writable
from jaxcp.io.tables import as_text_cell
from jaxcp.simulation.counts import Counts
from jaxcp.stores.cells import POINT_COLUMNS, Cells, Dialect, find_dialect, point_cells
from jaxcp.stores.locks import locked
from jaxcp.stores.records import Result, Row, add_up, continued, group_by, without_overlap

FORMAT, VERSION = "jaxcp-results", 1
# The last column is never empty and is no count, so a row that has it has all its counts whole.
COLUMNS = (
    *("format", *POINT_COLUMNS, "seed", "first_frame", "frames", "bits"),
    *("bit_errors", "frame_errors", "squared_errors", "seconds", "bits_per_frame"),
    *("failed_frames", "jaxcp_version", "jax_version"),
)
_HEADER = ",".join(COLUMNS) + "\n"
_WINDOW = 1 << 16  # bytes that hold the header, or the last line
_BYTES_A_BYTE = 6  # of the file, while it is read
_AS_WRITTEN = re.compile(
    r'((?:(?:"[^"]*+"|[^,"]*+),){12})(\d+),(\d+),(\d+),\d+,(\d+),(\d+),(\d+),(\d+\.?\d*),(\d+),'
    r"((?:#\d+ ?)*+),(jaxcp .*)",
    re.ASCII,
)


def _require_dialect(lines: list[str], path: PathLike) -> Dialect:
    dialect = find_dialect(lines)
    if dialect is None:
        raise ValueError(
            f"{path} is not a jaxcp results file: it has no such header. Name another."
        )
    if "search" in dialect.columns:
        raise ValueError(f"{path} holds estimates of jaxcp floor, not counts. Name another file.")
    if missing := [name for name in COLUMNS if name not in dialect.columns]:
        raise ValueError(f"{path} lacks the columns {', '.join(missing)}. Restore them.")
    return dialect


def is_results_file(path: PathLike) -> bool:
    """Whether the file has the header of a results file."""
    with Path(path).open("rb") as file:
        dialect = find_dialect(decode_text(file.read(_WINDOW), path)[0].splitlines())
    return dialect is not None and "search" not in dialect.columns


def _contradict(counts: Counts) -> bool:
    too_many = counts.frame_errors > min(counts.frames, counts.bit_errors)
    return too_many or counts.bit_errors > counts.bits


def _parse(cells: Cells) -> Row:
    cells.require_version(FORMAT, VERSION)
    whole = cells.whole
    point = cells.point()
    frames = cells.whole("frames")
    counts = Counts(
        *(frames, frames * whole("bits_per_frame"), whole("bit_errors"), whole("frame_errors")),
        *(whole("squared_errors", exact=False), cells.real("seconds")),
    )
    if _contradict(counts):
        raise ValueError("its counts contradict each other")
    failed = tuple(int(index) for index in re.findall(r"\d+", cells.values["failed_frames"]))
    versions = (cells.text(name).lower().rpartition(" ")[2] for name in COLUMNS[-2:])
    return Row(point, whole("seed"), whole("first_frame"), counts, failed, *versions)


def _parse_as_written(match: re.Match[str], like: Row) -> Row | None:
    """A row that jaxcp wrote, with the point and the versions of an earlier one. It is fast."""
    seed, first, frames, errors, bad, squares = map(int, match.group(2, 3, 4, 5, 6, 7))
    counts = Counts(frames, frames * int(match[9]), errors, bad, squares, float(match[8]))
    failed = tuple(map(int, match[10].replace("#", "").split())) if match[10] else ()
    return None if _contradict(counts) else Row(like.point, seed, first, counts, failed, *like[5:])


def _parse_lines(path: PathLike, lines: list[str], before: int, dialect: Dialect) -> list[Row]:
    as_written = dialect[:2] == (",", list(COLUMNS))
    rows, known = [], dict[tuple[str, ...], Row]()
    for number, line in enumerate(lines, before + 1):
        match = _AS_WRITTEN.fullmatch(line) if as_written else None
        like = match and known.get(match.group(1, 11))
        if match and like and (row := _parse_as_written(match, like)):
            rows.append(row)
            continue
        cells = Cells.of(line, dialect, COLUMNS)
        if not cells.is_data:
            continue
        if not cells.values[COLUMNS[-1]]:
            warnings.warn(f"{path}, line {number}: skipped an incomplete row.", stacklevel=2)
            continue
        try:
            rows.append(_parse(cells))
        except (ValueError, ArithmeticError) as error:
            raise ValueError(
                f"{path}, line {number}: {error}. Correct or delete that row."
            ) from None
        if match:
            known[match.group(1, 11)] = rows[-1]
    return rows


class Reader:
    """Reads a file once, and after that only what has been added to it."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self._dialect: Dialect | None = None
        self._encoding, self._lines, self._size, self._last = "utf-8", 0, 0, b""

    def news(self) -> tuple[bool, list[Row]]:
        """Whether the file only grew, and its new whole rows. If it did not, they are all rows."""
        with Path(self.path).open("rb") as file:
            file.seek(self._size - len(self._last))
            grew = self._dialect is not None and file.read(len(self._last)) == self._last
            if not grew:
                self._lines = self._size = file.seek(0)
                needed = _BYTES_A_BYTE * Path(self.path).stat().st_size
                require_host_memory(needed, f"Reading {self.path}", "Split it into several files.")
            data = file.read()
        if grew:
            text = data.decode(self._encoding, "ignore")
        else:
            text, self._encoding = decode_text(data, self.path)
            if _HEADER.startswith(text.strip()):  # empty, or torn within the header
                self._dialect = None
                return False, []
        lines = text.replace("\r\r\n", "\n").splitlines()
        dialect = self._dialect if grew and self._dialect else _require_dialect(lines, self.path)
        start = 0 if grew else dialect.header_line
        rows = _parse_lines(self.path, lines[start:], self._lines + start, dialect)
        # A last line without its end may be replaced, so it is read again with what follows.
        end = max(data.rfind(x.encode(self._encoding)) for x in "\r\n") if data else -1
        end = 0 if end < 0 else end + len("\n".encode(self._encoding))
        self._dialect, self._size = dialect, self._size + end
        self._lines += len(lines) - (end < len(data))
        self._last = data[max(0, end - 1024) : end] or self._last * grew
        return grew, rows


def read_rows(path: PathLike) -> list[Row]:
    """Every whole row. A torn one is skipped with a warning."""
    return Reader(path).news()[1]


def read_results(*paths: PathLike) -> list[Result]:
    """The sum for each point in these files. Frames that occur twice count once."""
    rows = without_overlap(continued(row for path in paths for row in read_rows(path)))
    return [add_up(group[0].point, group) for group in group_by(rows, lambda row: row.point.id)]


def _format(row: Row, dialect: Dialect, decimal_comma: bool) -> str:
    values = (
        point_cells(row.point)
        | vars(row.counts)
        | {
            "format": f"{FORMAT}-{VERSION}",
            "seed": row.seed,
            "first_frame": row.first_frame,
            "seconds": round(row.counts.seconds, 3),
            "bits_per_frame": row.counts.bits // max(row.counts.frames, 1),
            # The prefixes keep spreadsheets from reading these as numbers or dates.
            "failed_frames": " ".join(f"#{frame}" for frame in row.failed_frames),
            "jaxcp_version": f"jaxcp {row.jaxcp_version}",
            "jax_version": f"jax {row.jax_version}",
        }
    )

    def cell(value: object) -> object:
        if isinstance(value, float) and decimal_comma:
            return str(value).replace(".", ",")
        return as_text_cell(value) if isinstance(value, str) else value

    line = io.StringIO()
    writer = csv.writer(line, delimiter=dialect.delimiter, lineterminator="")
    writer.writerow(cell(values.get(name)) for name in dialect.columns)
    return line.getvalue()


def _continuation(file: BinaryIO, path: PathLike, rows: Iterable[Row]) -> tuple[int, bytes, bytes]:
    """The file's size, blanks for its torn last line if any, and what to add in its own dialect."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head, encoding = decode_text(file.read(min(size, _WINDOW)), path)
    if head != _HEADER and _HEADER.startswith(head) and size <= len(_HEADER):
        own = _require_dialect([_HEADER.strip()], path)
        text = "\n" * (size > 0) + _HEADER + "".join(_format(x, own, False) + "\n" for x in rows)
        return size, b" " * size, text.encode()
    lines = head.splitlines()
    dialect = _require_dialect(lines, path)
    newline = next((end for end in ("\r\n", "\n", "\r") if end in head), "\n")
    file.seek(start := max(0, size - _WINDOW) // 4 * 4)
    _, found, tail = file.read(size - start).rpartition(newline[-1].encode(encoding))
    last = Cells.of(tail.decode(encoding, "ignore").strip("\0"), dialect, COLUMNS)
    is_torn = found and not last.values[COLUMNS[-1]] and len(lines) > dialect.header_line
    rows_above = (Cells.of(line, dialect, COLUMNS) for line in lines[dialect.header_line :][:5])
    comma = any("," in cells.values["rate"] for cells in rows_above)
    text = newline * bool(tail) + "".join(_format(row, dialect, comma) + newline for row in rows)
    blank = " ".encode(encoding)
    rest_of_character = blank[len(tail) % len(blank) or len(blank) :]
    blanks = (blank * len(tail))[: len(tail)] if is_torn else b""
    return size, blanks, rest_of_character + text.encode(encoding, "replace")


def append_rows(path: PathLike, rows: Iterable[Row]) -> None:
    """Add rows durably, under a lock.

    Some clusters lock only within a node, so the file is never cut: its end may be another's row.
    """
    require_writable(path, read_again=True)
    target = Path(path).resolve()
    with locked(target), target.open("a+b", buffering=0) as file:
        size, blanks, data = _continuation(file, path, rows)
        try:
            end = size + len(data)
            while data:
                data = data[file.write(data) :]
            # If nothing came between that line and ours, nobody was still writing it.
            if blanks and file.tell() == end:
                with target.open("r+b") as in_place:
                    in_place.seek(size - len(blanks))
                    in_place.write(blanks)
            os.fsync(file.fileno())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot add to {path}: {error.strerror}. Its earlier rows are intact; "
                "make room, and run the same command again",
            ) from None
