"""The file of `jaxcp floor`: a CSV with one row for each point and seed. See docs/formats.md."""

import csv
import io
import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcp.io.files import PathLike, atomic_write, decode_text, read_text
from jaxcp.io.tables import as_text_cell
from jaxcp.rare.estimates import Estimate, Failure, Round, Search, estimate_of
from jaxcp.stores.cells import POINT_COLUMNS, Cells, Dialect, find_dialect, point_cells
from jaxcp.stores.locks import locked
from jaxcp.stores.records import Point

FORMAT, VERSION = "jaxcp-floor", 2
_WITHOUT_PROBES = 1  # the version whose `reliable` came from fewer checks
_FIGURES = ("fer", "fer_low", "fer_high", "ber", "ber_low", "ber_high", "reliable", "doubts")
_DETAILS = ("floor_share", "bound_fer", "bound_ber", "effective_frames", "decodes", "seconds")
COLUMNS = ("format", *POINT_COLUMNS, "seed", *_FIGURES, *_DETAILS, "search")


class Entry(NamedTuple):
    """One row."""

    point: Point
    seed: int
    estimate: Estimate


def figures(estimate: Estimate) -> dict[str, Any]:
    """An estimate as plain values, by the names of the file's columns."""
    fer, ber = (ends or (None, None) for ends in (estimate.fer_interval, estimate.ber_interval))
    values = [estimate.fer, *fer, estimate.ber, *ber, estimate.reliable, estimate.doubts]
    values += [estimate.floor_share, *estimate.bound, round(estimate.effective_frames, 1)]
    values += [estimate.decodes, round(estimate.seconds, 3)]
    return dict(zip((*_FIGURES, *_DETAILS), values, strict=True))


def _dialect(lines: list[str]) -> Dialect | None:
    dialect = find_dialect(lines)
    return dialect if dialect and "search" in dialect.columns else None


def is_estimates_file(path: PathLike) -> bool:
    """Whether the file has the header of one."""
    with Path(path).open("rb") as file:
        return _dialect(decode_text(file.read(1 << 16), path)[0].splitlines()) is not None


def _parse(cells: Cells) -> Entry:
    """The figures are worked out again from the search, whose digits no spreadsheet rounds."""
    cells.require_version(FORMAT, VERSION)
    point, state = cells.point(), json.loads(cells.values["search"])
    rounds = [
        Round(
            int(n),
            (float(a), float(b)),
            (float(c), float(d)),
            (float(e), float(f)),
            g + 0.0,
            h + 0.0,
        )
        for n, (a, b), (c, d), (e, f), g, h in state["rounds"]
    ]
    onsets, shares = ([float(x) for x in state[name]] for name in ("onsets", "shares"))
    probes = None if state.get("probes") is None else [str(x) for x in state["probes"]]
    older = cells.values["format"].lower() == f"{FORMAT}-{_WITHOUT_PROBES}"
    search = Search(onsets, shares, rounds, probes, older_checks=older)
    if not np.isfinite([*search.onsets, *search.shares]).all() or min([1, *search.shares]) < 0:
        raise ValueError("its search is damaged")
    bound = tuple(map(float, state["bound"]))
    spent = (cells.whole("decodes"), cells.real("seconds"))
    return Entry(point, cells.whole("seed"), estimate_of(point.ebn0_db, search, bound, *spent, []))  # type: ignore[arg-type]


def read_estimates(path: PathLike) -> list[Entry]:
    """Every row, without its failing frames."""
    lines = read_text(path, 1 << 28).splitlines()
    if not any(line.strip() for line in lines):
        return []
    if not (dialect := _dialect(lines)):
        raise ValueError(f"{path} is not a file of jaxcp floor. Name another.")
    entries = []
    for number, line in enumerate(lines[dialect.header_line :], dialect.header_line + 1):
        cells = Cells.of(line, dialect, COLUMNS)
        try:
            entries += [_parse(cells)] if cells.is_data else []
        except (KeyError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            raise ValueError(
                f"{path}, line {number}: {error}. Correct or delete that row."
            ) from None
    return entries


def warn_of_older_checks(path: PathLike, entries: list[Entry]) -> None:
    """Say so if some of these are called reliable by the checks of format 1 alone."""
    if count := sum(x.estimate.reliable and x.estimate.search.older_checks for x in entries):
        warnings.warn(
            f"{count} estimates in {path} are called reliable by the older checks of jaxcp 0.2, "
            "which could miss a kind of failure. Run jaxcp floor again to check them.",
            stacklevel=2,
        )


def _row(entry: Entry) -> list[Any]:
    estimate = entry.estimate
    state = json.dumps(estimate.search._asdict() | {"bound": estimate.bound}, separators=(",", ":"))
    version = _WITHOUT_PROBES if estimate.search.older_checks else VERSION
    values = {"format": f"{FORMAT}-{version}", "seed": entry.seed, **point_cells(entry.point)}
    values |= figures(estimate) | {"doubts": "; ".join(estimate.doubts), "search": state}
    return [as_text_cell(x) if isinstance(x := values[name], str) else x for name in COLUMNS]


def frames_file(path: PathLike, point: Point, seed: int) -> Path:
    """Where a row's failing frames are kept."""
    return Path(f"{path}.frames") / (re.sub(r"[^\w-]", "", point.id) + f"-{seed}.npz")


def read_failures(file: Path) -> list[Failure]:
    """The frames that `store` has kept there, if any."""
    if not file.exists():
        return []
    with np.load(file, allow_pickle=False) as arrays:
        fields = [arrays[name] for name in Failure._fields]
    return [Failure(float(weight), *rest) for weight, *rest in zip(*fields, strict=True)]


def store(path: PathLike, entry: Entry) -> None:
    """Replace the row of this point, seed and version, or add it; and keep its failing frames."""
    if failures := entry.estimate.failures:
        (file := frames_file(path, *entry[:2])).parent.mkdir(exist_ok=True)
        arrays: dict[str, Any] = dict(
            zip(Failure._fields, zip(*failures, strict=True), strict=True)
        )
        with atomic_write(file) as opened:
            np.savez(opened, **arrays, shape=[each.shape for each in failures], version=VERSION)
    with locked(Path(path).resolve()):
        earlier = read_estimates(path) if Path(path).exists() else []
        entries = {
            (x.point.id, x.seed, x.estimate.search.older_checks): x for x in (*earlier, entry)
        }
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([COLUMNS, *map(_row, entries.values())])
        with atomic_write(path) as opened:
            opened.write(text.getvalue().encode())
