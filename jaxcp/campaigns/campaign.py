"""Simulations that keep their counts in a file, and carry on from it."""

import hashlib
import json
import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcp
from jaxcp.analysis.capacity import shannon_limit
from jaxcp.backend.hosts import from_first_host, gather_from_hosts
from jaxcp.campaigns.crossing import Crossing, search_crossing
from jaxcp.campaigns.shipped import default_schedule, shipped_schedule
from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import esn0_from_ebn0
from jaxcp.checks import require_integer
from jaxcp.decoding.combinators import AnyDecoder
from jaxcp.decoding.iterative import UNNAMED
from jaxcp.decoding.postprocessing import Params
from jaxcp.io.files import PathLike, atomic_write
from jaxcp.io.records import Point, Result, Row, add_up, unbroken_run, without_overlap
from jaxcp.io.results import append_rows, read_results, read_rows
from jaxcp.io.schedules import describe, from_json, load_schedule, save_schedule, to_json
from jaxcp.simulation.counts import Counts
from jaxcp.simulation.monte_carlo import Batch, simulate

FAILED_FRAMES_KEPT = 10  # of each batch


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:14]


def _schedule_folder(results: PathLike) -> Path:
    return Path(f"{results}.schedules")


def _on_first_host(compute: Callable[[], Any]) -> Any:
    """Files are read and written by process 0 alone; every process gets the answer."""
    answer = json.dumps(compute() if jax.process_index() == 0 else None)
    return json.loads(from_first_host(answer.encode()))


@dataclass
class Campaign:
    """Error rates that survive interruptions: each batch is added to a CSV file at once.

    Measuring a point again draws only the frames that are missing, with the same schedule.

    Attributes:
        path: The results file, or None to keep the batches in memory.
        seed: Runs with different seeds draw different frames, and their counts add up.
        channel: A name, a `Channel` or a function; see `make_channel`.
        early_stop: Whether a frame ends once it is a product codeword.
        batch: Frames in a batch. The default takes about two seconds.
        fit_frames: Frames to fit a missing schedule on.
        on_progress: Receives the point's result so far, at its start and after each batch.
        should_stop: Asked after each batch and before each point of a sweep.
    """

    path: PathLike | None = None
    seed: int = 0
    channel: ChannelLike = "bpsk"
    early_stop: bool = True
    batch: int | None = None
    fit_frames: int | None = None
    on_progress: Callable[[Result], None] | None = None
    should_stop: Callable[[], bool] | None = None
    _rows: list[Row] = field(default_factory=list, init=False, repr=False)
    _fitted: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        require_integer("The seed", self.seed, 0, 2**32 - 1)
        if self.path is not None and jax.process_index() == 0:
            if Path(self.path).is_file():
                read_rows(self.path)
            append_rows(self.path, [])  # any trouble with the file shows before the work

    def _identity(self, decoder: AnyDecoder, ebn0_db: float) -> list[Any]:
        return [describe(decoder), make_channel(self.channel).name, round(ebn0_db * 1e6)]

    def schedule(self, decoder: AnyDecoder, ebn0_db: float) -> Params:
        """The `default_schedule`. A fitted one is kept beside the results file, and used again."""
        if decoder.fixed or shipped_schedule(decoder, self.channel):
            return default_schedule(decoder, ebn0_db, channel=self.channel)
        name = _digest(self._identity(decoder, ebn0_db), self.fit_frames)

        def find() -> Any:
            file = None if self.path is None else _schedule_folder(self.path) / f"{name}.json"
            if file and file.exists():
                return to_json(load_schedule(file, decoder))
            params = default_schedule(
                decoder, ebn0_db, channel=self.channel, frames=self.fit_frames
            )
            if file:
                file.parent.mkdir(exist_ok=True)
                save_schedule(file, decoder, params, ebn0_db, channel=self.channel)
            return to_json(params)

        if (decoder, name) not in self._fitted:
            self._fitted[decoder, name] = from_json(_on_first_host(find), decoder.init())
        return self._fitted[decoder, name]

    def _point(self, decoder: AnyDecoder, ebn0_db: float, params: Params, given: bool) -> Point:
        settings = dict(decoder.settings)
        name, p, code = settings.pop("decoder"), settings.pop("p", None), decoder.code
        if UNNAMED in name.replace("+", ":").split(":") and self.path is not None:
            raise ValueError("A results file must tell decoders apart: pass name= to iterative.")
        values = _digest(to_json(params))
        if decoder.fixed and values == _digest(to_json(decoder.init())):
            schedule = "fixed"
        else:
            source = "shipped" if shipped_schedule(decoder, self.channel) else "fitted"
            schedule = f"{'given' if given else source} {values}"
        return Point(
            "p" + _digest(self._identity(decoder, ebn0_db), bool(self.early_stop), values),
            f"({code.row.name})x({code.column.name})",
            name,
            p,
            decoder.half_iterations,
            " ".join(
                f"{k}={json.dumps(v, separators=(',', ':')).strip(chr(34))}"
                for k, v in sorted(settings.items())
            ),
            self.early_stop,
            schedule,
            make_channel(self.channel).name,
            round(code.rate, 9),
            ebn0_db,
        )

    def _stored(self, point: Point) -> Result:
        def read() -> Any:
            rows = self._rows if self.path is None else read_rows(self.path)
            own = (row for row in rows if (row.point.id, row.seed) == (point.id, self.seed))
            result = add_up(point, unbroken_run(own))
            return astuple(result.counts), result.failed_frames

        counts, failed = _on_first_host(read)
        return Result(point, Counts(*counts), [(seed, frame) for seed, frame in failed])

    def measure(
        self,
        decoder: AnyDecoder,
        ebn0_db: float,
        *,
        params: Params = None,
        frames: int | None = None,
        frame_errors: int = 100,
    ) -> Result:
        """Simulate one point until it has `frames` frames or `frame_errors` bad ones in all.

        Without `params`, the schedule is that of `schedule`.
        """
        esn0_from_ebn0(ebn0_db, decoder.code.rate, self.channel)
        ebn0_db, given = round(float(ebn0_db), 6), params is not None
        params = params if given else self.schedule(decoder, ebn0_db)
        point = self._point(decoder, ebn0_db, params, given)
        result = self._stored(point)

        def keep(batch: Batch) -> None:
            nonlocal result
            failed = tuple(batch.failed[:FAILED_FRAMES_KEPT])
            versions = jaxcp.__version__, jax.__version__
            row = Row(point, self.seed, batch.first_frame, batch.counts, failed, *versions)
            if self.path is None:
                self._rows.append(row)
            elif jax.process_index() == 0:
                append_rows(self.path, [row])
            result.failed_frames.extend((self.seed, frame) for frame in failed)
            result = result._replace(counts=result.counts + batch.counts)
            if self.on_progress:
                self.on_progress(result)

        if self.on_progress:
            self.on_progress(result)
        simulate(
            self.seed,
            decoder,
            params,
            ebn0_db,
            channel=self.channel,
            frames=frames,
            frame_errors=frame_errors,
            early_stop=self.early_stop,
            batch=self.batch,
            start=result.counts,
            on_batch=keep,
            should_stop=self.should_stop,
        )
        return result

    def _stopped(self) -> bool:
        mine = np.array([bool(self.should_stop and self.should_stop())], np.int32)
        return bool(gather_from_hosts(mine).any())

    def sweep(
        self,
        decoder: AnyDecoder,
        ebn0_db: Iterable[float],
        *,
        params: Params = None,
        frames: int | None = None,
        frame_errors: int = 100,
        min_ber: float = 0.0,
    ) -> Iterator[Result]:
        """`measure` each Eb/N0 in turn. After a BER below `min_ber`, higher ones are skipped."""
        points, ceiling = list(ebn0_db), math.inf
        if not points:
            raise ValueError("The list of Eb/N0 values is empty. Give at least one, such as [3.7].")
        for snr in points:
            if snr > ceiling:
                continue
            if self._stopped():
                return
            result = self.measure(
                decoder, snr, params=params, frames=frames, frame_errors=frame_errors
            )
            yield result
            if result.counts.ber < min_ber:
                ceiling = snr

    def find_ebn0(
        self,
        decoder: AnyDecoder,
        target_ber: float,
        *,
        params: Params = None,
        start_db: float | None = None,
        frames: int | None = None,
        frame_errors: int = 100,
    ) -> Crossing | None:
        """The Eb/N0 that reaches `target_ber`, with its interval; None if `should_stop` cut in.

        The two points around it get `frame_errors` bad frames each, unless `frames` limits them.
        The search starts at `start_db`, by default half a decibel above the Shannon limit.
        """
        if not 0 < target_ber < 0.5:
            raise ValueError(f"The target BER must lie between 0 and 0.5, but is {target_ber}.")
        require_integer("With a target BER, frame_errors", frame_errors, 1)
        if start_db is None:
            start_db = round(shannon_limit(decoder.code.rate, self.channel) + 0.5, 1)

        def probe(snr: float, most: int, errors: int) -> Result | None:
            most = min(most, frames or most)
            result = self.measure(decoder, snr, params=params, frames=most, frame_errors=errors)
            return None if self._stopped() else result

        return search_crossing(probe, target_ber, start_db, frame_errors, decoder.code.dimension)


def merge_results(paths: Iterable[PathLike], out: PathLike) -> list[Result]:
    """Add the batches and schedules of `paths` to the results file `out`, each frame once."""
    sources = list(paths)
    present = read_rows(out) if Path(out).is_file() else []
    rows = without_overlap([*present, *(row for path in sources for row in read_rows(path))])
    known = {(row.point.id, row.seed, row.first_frame, row.end) for row in present}
    append_rows(out, [r for r in rows if (r.point.id, r.seed, r.first_frame, r.end) not in known])
    for schedule in (file for path in sources for file in _schedule_folder(path).glob("*.json")):
        if not (copy := _schedule_folder(out) / schedule.name).exists():
            copy.parent.mkdir(exist_ok=True)
            with atomic_write(copy) as file, schedule.open("rb") as original:
                shutil.copyfileobj(original, file)
    return read_results(out)
