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
from jaxcp.io.kinds import ESTIMATES, FAILURES
from jaxcp.io.tables import as_text_cell
from jaxcp.rare.estimates import Estimate, OlderState, Progress, Search, estimate_of
from jaxcp.rare.kinds import Failure
from jaxcp.rare.tallies import Findings, Rates, Tally
from jaxcp.stores.cells import POINT_COLUMNS, Cells, Dialect, find_dialect, point_cells
from jaxcp.stores.locks import locked
from jaxcp.stores.records import Point

FORMAT, VERSION = "jaxcp-floor", 3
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


def _rates(pair: list[list[float]]) -> Rates:
    fer, ber = (Tally(*map(float, each)) for each in pair)
    if not all(0 <= x < np.inf for x in (*fer, *ber)):
        raise ValueError("its search is damaged")
    return fer, ber


def _progress(state: list[Any]) -> Progress:
    onset, steps, survival, *counts, (weight, overall, kinds) = state
    most_steps, decodes, least_decodes = map(int, counts)
    if not (0 <= onset < np.inf and 0 <= survival <= 1 and min(steps, decodes, weight) >= 1):
        raise ValueError("its search is damaged")
    findings = Findings(float(weight), _rates(overall), {x: _rates(kinds[x]) for x in kinds})
    return Progress(onset, int(steps), survival, most_steps, decodes, least_decodes, findings)


def _older_estimate(cells: Cells, version: int) -> Estimate:
    """Another method made it, so its figures are taken as they stand."""
    doubts = list(filter(None, cells.text("doubts").split("; ")))

    def interval(rate: str) -> tuple[float, float] | None:
        return None if doubts else (cells.real(f"{rate}_low"), cells.real(f"{rate}_high"))

    return Estimate(
        ebn0_db=cells.real("ebn0_db"),
        fer=cells.real("fer"),
        fer_interval=interval("fer"),
        ber=cells.real("ber"),
        ber_interval=interval("ber"),
        doubts=doubts,
        floor_share=cells.real("floor_share"),
        bound=(cells.real("bound_fer"), cells.real("bound_ber")),
        effective_frames=cells.real("effective_frames"),
        decodes=cells.whole("decodes"),
        seconds=cells.real("seconds"),
        failures=[],
        search=Search(older=OlderState(version, cells.values["search"])),
    )


def _parse(cells: Cells) -> Entry:
    """The figures are worked out again from the search, whose digits no spreadsheet rounds."""
    version = cells.require_version(FORMAT, VERSION)
    point, seed = cells.point(), cells.whole("seed")
    try:
        state = json.loads(cells.values["search"])
    except json.JSONDecodeError:
        raise ValueError("its search is damaged") from None
    if version < VERSION:
        return Entry(point, seed, _older_estimate(cells, version))
    search = Search(
        families={name: _progress(state["families"][name]) for name in state["families"]},
        untried=tuple(map(str, state["untried"])),
        weak_bits=tuple(map(int, state["weak_bits"])),
        caveats=tuple(map(str, state["caveats"])),
    )
    fer, ber = map(float, state["bound"])
    spent = cells.whole("decodes"), cells.real("seconds")
    return Entry(point, seed, estimate_of(point.ebn0_db, search, (fer, ber), *spent, []))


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
    """Say so if some of these are called reliable by the checks of an earlier format."""
    if count := sum(x.estimate.reliable and x.estimate.search.older_checks for x in entries):
        warnings.warn(
            f"{count} estimates in {path} are called reliable by the older checks of an earlier "
            "jaxcp, which could miss a kind of failure. Run jaxcp floor again to check them.",
            stacklevel=2,
        )


def _row(entry: Entry) -> list[Any]:
    estimate = entry.estimate
    fields = estimate.search._asdict() | {"bound": estimate.bound}
    version, state = fields.pop("older") or (VERSION, json.dumps(fields, separators=(",", ":")))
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
        with atomic_write(file, FAILURES) as opened:
            np.savez(opened, **arrays, shape=[each.shape for each in failures], version=VERSION)
    with locked(Path(path).resolve()):
        earlier = read_estimates(path) if Path(path).exists() else []
        entries = {(x.point.id, x.seed, x.estimate.search.older): x for x in (*earlier, entry)}
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([COLUMNS, *map(_row, entries.values())])
        with atomic_write(path, ESTIMATES) as opened:
            opened.write(text.getvalue().encode())
