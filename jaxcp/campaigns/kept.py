"""The schedules that are kept beside a results file, and merging such files."""

import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxcp.decoding.decoder import Decoder
from jaxcp.io.files import PathLike, atomic_write
from jaxcp.postprocessing.base import Params
from jaxcp.stores.records import Result, without_overlap
from jaxcp.stores.results import append_rows, read_results, read_rows
from jaxcp.stores.schedules import load_schedule, read_document, write_document


def schedule_folder(results: PathLike) -> Path:
    """Where the fitted schedules of a results file are."""
    return Path(f"{results}.schedules")


def kept_schedule(file: Path, decoder: Decoder) -> Params | None:
    """The schedule in `file`, if there is one.

    jaxcp 0.1 kept a composed decoder's without the digest. The first decoder to ask gets that one.
    """
    if file.exists():
        return load_schedule(file, decoder)
    digest = decoder.digest
    older = file.with_stem(file.stem.partition("-")[0])
    if not older.exists() or (document := read_document(older)).get("digest", digest) != digest:
        return None
    try:
        params = load_schedule(older, decoder)
    except ValueError:  # then it is another decoder's
        return None
    if "digest" not in document:
        warnings.warn(
            f"{older} knows its decoder only by name, so nothing confirms that it is this one. "
            "If it is not, delete that file.",
            stacklevel=2,
        )
        write_document(older, document | {"digest": digest})
    return params


def merge_results(paths: Iterable[PathLike], out: PathLike) -> list[Result]:
    """Add the batches and schedules of `paths` to the results file `out`, each frame once."""
    sources = list(paths)
    present = read_rows(out) if Path(out).is_file() else []
    rows = without_overlap([*present, *(row for path in sources for row in read_rows(path))])
    known = {(row.point.id, row.seed, row.first_frame, row.end) for row in present}
    append_rows(out, [r for r in rows if (r.point.id, r.seed, r.first_frame, r.end) not in known])
    for schedule in (file for path in sources for file in schedule_folder(path).glob("*.json")):
        if not (copy := schedule_folder(out) / schedule.name).exists():
            copy.parent.mkdir(exist_ok=True)
            with atomic_write(copy) as file, schedule.open("rb") as original:
                shutil.copyfileobj(original, file)
    return read_results(out)
