"""Error-rate curves, from results files and from other people's tables."""

import contextlib
import csv
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import ebn0_from_esn0, ebn0_from_pre_fec_ber, esn0_from_ebn0
from jaxcp.io.curve_tables import AXES
from jaxcp.io.files import PathLike, atomic_write
from jaxcp.io.foreign_curves import Series, read_series
from jaxcp.io.records import Point, Result, group_by, length_of
from jaxcp.io.results import is_results_file, read_results
from jaxcp.io.tables import as_text_cell

DECIBELS = ("ebn0", "esn0", "snr")
_COLUMNS = dict(zip(AXES, ("ebn0_db", "esn0_db", "snr_db", "pre_fec_ber", "erasure"), strict=True))


class Curve(NamedTuple):
    """Error rates against Eb/N0.

    Attributes:
        label: Plain text.
        ebn0_db: The points. Those from `read_curves` know their axis, which may be another.
        rate: Their error rates; 0 where no error was seen.
        low: The lower ends of their intervals, if they have any.
        high: The upper ends; for a rate of 0, its bound.
        style: Keywords for Matplotlib's `plot`.
    """

    label: str
    ebn0_db: Sequence[float]
    rate: Sequence[float]
    low: Sequence[float] | None = None
    high: Sequence[float] | None = None
    style: Mapping[str, Any] | None = None

    @staticmethod
    def from_results(label: str, results: Iterable[Result], metric: str = "ber") -> "Curve":
        """The `"ber"` or `"fer"` of these results, with 95 % intervals."""
        listed = list(results)
        return _curve(label, "ebn0", [r.point.ebn0_db for r in listed], _rates(listed, metric))


class _OnAxis(tuple[float, ...]):
    """Points that know their axis. A field of `Curve` would break code that unpacks it."""

    axis = "ebn0"


def axis_of(curves: Sequence[Curve]) -> str:
    """The axis that all these curves share."""
    axes = {getattr(curve.ebn0_db, "axis", "ebn0") for curve in curves if len(curve.rate)}
    if len(axes) > 1:
        raise ValueError(f"These curves lie on the axes {sorted(axes)}. Read them with one axis=.")
    return axes.pop() if axes else "ebn0"


def _curve(label: str, axis: str, points: list[float], values: list[tuple[float, ...]]) -> Curve:
    rows = sorted((point, *each) for point, each in zip(points, values, strict=True))
    columns: list[Any] = list(zip(*rows, strict=True)) or [(), ()]
    on_axis = _OnAxis(columns[0])
    on_axis.axis = axis
    return Curve(label, on_axis, *columns[1:])


def _rates(results: list[Result], metric: str) -> list[tuple[float, ...]]:
    counts = [result.counts for result in results]
    return [(getattr(each, metric), *getattr(each, f"{metric}_interval")()) for each in counts]


def _traits(point: Point) -> tuple[str, ...]:
    """What the points of one curve share, in words."""
    row, _, column = point.code.partition(")x(")
    return (
        f"{row})²" if row[1:] == column[:-1] else point.code.replace(")x(", ")×("),
        point.decoder,
        "" if point.p is None else f"p={point.p}",
        point.options,
        length_of(point),
        point.channel,
        "" if point.early_stop else "no early stop",
        f"schedule {point.schedule[6:12]}" if point.schedule.startswith("given") else "",
    )


def with_all_axes(
    axes: dict[str, list[float]], rate: float, channel: ChannelLike
) -> dict[str, Any]:
    """With every axis that follows from the code's rate."""
    model, ebn0 = make_channel(channel), axes.get("ebn0")
    if ebn0 is None and (esn0 := axes.get("esn0") or axes.get("snr")):
        ebn0 = [ebn0_from_esn0(x, rate, model) for x in esn0]
    elif ebn0 is None and "pre-fec-ber" in axes:
        ebn0 = [ebn0_from_pre_fec_ber(x, rate, model) for x in axes["pre-fec-ber"]]
    if ebn0 is None:
        return axes
    derived = {"ebn0": ebn0, "esn0": [esn0_from_ebn0(x, rate, model) for x in ebn0]}
    if model.uncoded_ber:
        derived["pre-fec-ber"] = list(map(model.uncoded_ber, derived["esn0"]))
    return derived | axes


def _of_campaigns(results: list[Result], metric: str) -> list[Series]:
    groups = group_by(results, lambda result: _traits(result.point))
    traits = [_traits(group[0].point) for group in groups]
    # Code, decoder and p are always named; the rest only where the curves differ.
    shown = [i < 3 or len(set(each)) > 1 for i, each in enumerate(zip(*traits, strict=True))]
    found = []
    for own, group in zip(traits, groups, strict=True):
        point, axes = group[0].point, {"ebn0": [result.point.ebn0_db for result in group]}
        with contextlib.suppress(ValueError):  # a user's own channel is known only by its name
            axes = with_all_axes(axes, point.rate, point.channel)
        label = " ".join(t for t, show in zip(own, shown, strict=True) if t and show)
        found.append(Series(label, axes, _rates(group, metric)))
    return found


def _foreign(path: PathLike, metric: str, axis: str | None, rate: float | None) -> list[Series]:
    found = []
    for series in read_series(path, metric):
        axes = dict(series.axes)
        if list(axes) == ["x"]:
            axes = {axis or "ebn0": axes["x"]}
            remark = f"{path} does not name its axis; took it for {axis or 'ebn0'} (--axis)."
            warnings.warn(remark, stacklevel=3)
        if rate is not None and list(axes) == ["snr"]:
            warnings.warn(f"{path}: took its SNR for Es/N0.", stacklevel=3)
        found.append(
            series._replace(axes=axes if rate is None else with_all_axes(axes, rate, "bpsk"))
        )
    return found


def read_curves(
    *paths: PathLike, metric: str = "ber", axis: str | None = None, rate: float | None = None
) -> list[Curve]:
    """The curves of all results files added up, then those of the other files in their order.

    Args:
        paths: Results files, AFF3CT's output, and tables, whose columns are found by their names.
        metric: `"ber"` or `"fer"`.
        axis: `"ebn0"`, `"esn0"`, `"snr"`, `"pre-fec-ber"` or `"erasure"`. The default is the first
            of these that every curve has.
        rate: The code rate, in information bits a symbol, for other people's tables. It converts
            between their axes, as for BPSK over AWGN.
    """
    if metric not in ("ber", "fer"):
        raise ValueError(f"Unknown metric {metric!r}. Use ber or fer.")
    if axis not in (None, *AXES):
        raise ValueError(f"Unknown axis {axis!r}. Use {', '.join(AXES)}.")
    if rate is not None and not 0 < rate < 100:
        raise ValueError(f"The rate must be a positive number such as 0.87, but is {rate}.")
    ours = [path for path in paths if is_results_file(path)]
    found = _of_campaigns(read_results(*ours), metric)
    found += [s for path in paths if path not in ours for s in _foreign(path, metric, axis, rate)]
    shared = [a for a in AXES if axis in (None, a) and all(a in series.axes for series in found)]
    if not shared:
        axes = "; ".join(f"{series.label} has {', '.join(series.axes)}" for series in found)
        raise ValueError(
            f"These curves do not share {f'the axis {axis}' if axis else 'an axis'}: {axes}. "
            "Convert them with --rate, or plot them apart."
        )
    if shared[0] != (axis or "ebn0"):
        warnings.warn(f"The axis is {shared[0]}, not Eb/N0; --rate converts it.", stacklevel=2)
    return [_curve(label, shared[0], axes[shared[0]], values) for label, axes, values in found]


def write_curves(path: PathLike, curves: Sequence[Curve]) -> None:
    """The plotted values: a `.csv` with labels, or a `.dat` table for pgfplots."""
    text, labelled = io.StringIO(), Path(path).suffix.lower() == ".csv"
    writer = csv.writer(text, delimiter="," if labelled else " ", lineterminator="\n")
    if not labelled:
        text.writelines(f"% curve {i}: {' '.join(c.label.split())}\n" for i, c in enumerate(curves))
    writer.writerow(["curve", _COLUMNS[axis_of(curves)], "rate", "low", "high"])
    for index, curve in enumerate(curves):
        ends = (curve.rate if end is None else end for end in (curve.low, curve.high))
        for values in zip(curve.ebn0_db, curve.rate, *ends, strict=True):
            name = as_text_cell(curve.label) if labelled else index
            writer.writerow([name, *(f"{value:.7g}" for value in values)])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
