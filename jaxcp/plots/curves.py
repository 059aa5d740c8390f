"""Error-rate curves, from results files and from other people's tables."""

import contextlib
import csv
import io
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxcp.channels.models import ChannelLike, make_channel
from jaxcp.channels.snr import ebn0_from_esn0, ebn0_from_pre_fec_ber, esn0_from_ebn0
from jaxcp.io.files import PathLike, atomic_write
from jaxcp.io.tables import as_text_cell
from jaxcp.readers.curve_tables import AXES
from jaxcp.readers.foreign_curves import NO_INTERVAL, OWN_AXIS, Series, read_series
from jaxcp.stores.estimates import Entry, is_estimates_file, read_estimates, warn_of_older_checks
from jaxcp.stores.records import Point, Result, group_by, length_of
from jaxcp.stores.results import is_results_file, read_results

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_ESTIMATED: dict[bool, tuple[str, dict[str, Any]]] = {
    True: ("estimated", {"linestyle": "--", "markerfacecolor": "white"}),
    False: ("not reliable", {"linestyle": "none", "marker": "x"}),
}
_BOUND = {"color": "0.35", "linestyle": ":", "marker": "_"}
DECIBELS = ("ebn0", "esn0", "snr")
_COLUMNS = dict(zip(AXES, ("ebn0_db", "esn0_db", "snr_db", "pre_fec_ber", "erasure"), strict=True))


class Curve(NamedTuple):
    """Error rates against Eb/N0.

    Attributes:
        label: Plain text.
        ebn0_db: The points. Those from `read_curves` know their axis, which may be another.
        rate: Their error rates; 0 where no error was seen.
        low: The lower ends of their intervals, if they have any; NaN for a point without one.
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
        axes = {"ebn0": [result.point.ebn0_db for result in listed]}
        return _curve(Series(label, axes, _rates(listed, metric)), "ebn0")


class TraitLabel(str):
    """A label that knows its traits, so that a plot can leave out those that all curves share."""

    traits: tuple[str, ...] = ()
    remark = ""

    @staticmethod
    def of(traits: Iterable[str], remark: str = "") -> "TraitLabel":
        listed = tuple(traits)
        label = TraitLabel(" ".join(listed) + remark)
        label.traits, label.remark = listed, remark
        return label


class _OnAxis(tuple[float, ...]):
    """Points that know their axis. A field of `Curve` would break code that unpacks it."""

    axis = "ebn0"


def axis_of(curves: Sequence[Curve]) -> str:
    """The axis that all these curves share."""
    axes = {getattr(curve.ebn0_db, "axis", "ebn0") for curve in curves if len(curve.rate)}
    if len(axes) > 1:
        raise ValueError(f"These curves lie on the axes {sorted(axes)}. Read them with one axis=.")
    return axes.pop() if axes else "ebn0"


def _curve(series: Series, axis: str) -> Curve:
    rows = sorted((x, *each) for x, each in zip(series.axes[axis], series.values, strict=True))
    columns: list[Any] = list(zip(*rows, strict=True)) or [(), ()]
    on_axis = _OnAxis(columns[0])
    on_axis.axis = axis
    return Curve(series.label, on_axis, *columns[1:])._replace(style=series.style)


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
    if ebn0 is None and (esn0 := axes.get("esn0")):
        ebn0 = [ebn0_from_esn0(x, rate, model) for x in esn0]
    elif ebn0 is None and "pre-fec-ber" in axes:
        ebn0 = [ebn0_from_pre_fec_ber(x, rate, model) for x in axes["pre-fec-ber"]]
    if ebn0 is None:
        return axes
    derived = {"ebn0": ebn0, "esn0": [esn0_from_ebn0(x, rate, model) for x in ebn0]}
    if model.uncoded_ber:
        derived["pre-fec-ber"] = list(map(model.uncoded_ber, derived["esn0"]))
    return derived | axes


def _labelled(items: Sequence[Any]) -> list[tuple[TraitLabel, list[Any]]]:
    """Results, or estimates, by their curves."""
    groups = group_by(items, lambda item: _traits(item.point))
    traits = [_traits(group[0].point) for group in groups]
    # Code, decoder and p are always named; the rest only where the curves differ.
    shown = [i < 3 or len(set(each)) > 1 for i, each in enumerate(zip(*traits, strict=True))]
    labels = (
        TraitLabel.of(t for t, show in zip(own, shown, strict=True) if t and show) for own in traits
    )
    return list(zip(labels, groups, strict=True))


def _axes(items: Sequence[Any]) -> dict[str, list[float]]:
    point, axes = items[0].point, {"ebn0": [item.point.ebn0_db for item in items]}
    with contextlib.suppress(ValueError):  # a user's own channel is known only by its name
        axes = with_all_axes(axes, point.rate, point.channel)
    return axes


def _best_of_each_point(entries: list[Entry]) -> list[Entry]:
    """That with the newest checks, and then with the most decodes."""
    ranked = sorted(entries, key=lambda x: (not x.estimate.search.older_checks, x.estimate.decodes))
    return [each for each in {x.point.id: x for x in ranked}.values() if each.estimate.fer]


def _of_ours(results: list[Result], entries: list[Entry], metric: str) -> list[Series]:
    """Counted curves; then estimated ones in the same colours, dashed, with their bounds."""
    best = _best_of_each_point(entries)
    counted = []
    estimated = []
    bounds = dict[tuple[str, str], dict[float, Entry]]()
    for number, (label, group) in enumerate(_labelled([*results, *best])):
        color = {"color": COLORS[number % len(COLORS)]}
        if own := [item for item in group if isinstance(item, Result)]:
            counted.append(Series(label, _axes(own), _rates(own, metric), color if best else None))
        for reliable, (words, style) in _ESTIMATED.items():
            found = [x for x in group if isinstance(x, Entry) and x.estimate.reliable == reliable]
            if found:
                older = reliable and any(x.estimate.search.older_checks for x in found)
                remark = words + " (older checks)" * older
                rates = [getattr(x.estimate, metric) for x in found]
                ends = (getattr(x.estimate, f"{metric}_interval") for x in found)
                values = [(x, *(end or NO_INTERVAL)) for x, end in zip(rates, ends, strict=True)]
                estimated.append(
                    Series(
                        TraitLabel.of(label.traits, f", {remark}"),
                        _axes(found),
                        values,
                        color | style | {"gid": remark},
                    )
                )
    for entry in (entry for entry in best if entry.estimate.bound[0]):
        key = _traits(entry.point)[0], entry.point.channel
        bounds.setdefault(key, {})[entry.point.ebn0_db] = entry
    for (code, _), by_point in bounds.items():
        found = list(by_point.values())
        values = [(entry.estimate.bound[metric == "ber"],) for entry in found]
        estimated.append(
            Series(TraitLabel.of([code], " maximum-likelihood bound"), _axes(found), values, _BOUND)
        )
    return counted + estimated


def curves_of_estimates(entries: list[Entry]) -> list[Curve]:
    """Their BER against Eb/N0."""
    return [_curve(series, "ebn0") for series in _of_ours([], entries, "ber")]


def with_doubt(curve: Curve) -> Curve:
    """With a label that tells of an estimate and how far to trust it, even if it was renamed."""
    remark = (curve.style or {}).get("gid", "")
    if remark in curve.label or not remark.startswith(tuple(x for x, _ in _ESTIMATED.values())):
        return curve
    return curve._replace(label=f"{curve.label}, {remark}".lstrip(", "))


def _foreign(path: PathLike, metric: str, axis: str | None, rate: float | None) -> list[Series]:
    found = []
    for series in read_series(path, metric):
        axes = dict(series.axes)
        if list(axes) == ["x"]:
            axes = {axis or "ebn0": axes["x"]}
            remark = f"{path} does not name its axis; took it for {axis or 'ebn0'} (--axis)."
            warnings.warn(remark, stacklevel=3)
        elif axis and (name := next(iter(axes))).startswith(OWN_AXIS):
            axes = {axis: axes[name]}
        if rate is not None and list(axes) == ["snr"] and axis != "snr":
            raise ValueError(
                f"The SNR of {path} may be Eb/N0, Es/N0, or 3 dB above Es/N0 as for real noise, so "
                "it cannot be converted. Name that column EbN0 or EsN0."
            )
        axes = axes if rate is None else with_all_axes(axes, rate, "bpsk")
        # An estimate that `write_curves` has exported is still drawn as one.
        styles = (
            style | {"gid": words}
            for words, style in _ESTIMATED.values()
            if f", {words}" in series.label
        )
        found.append(series._replace(axes=axes, style=next(styles, None)))
    return found


def read_curves(
    *paths: PathLike, metric: str = "ber", axis: str | None = None, rate: float | None = None
) -> list[Curve]:
    """The curves of all results files added up, then those of the other files in their order.

    Args:
        paths: Files of `simulate` and `floor`, AFF3CT's output, and tables, whose columns are
            found by their names.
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
    texts = [path for path in paths if Path(path).suffix.lower() not in (".mat", ".npz")]
    counted, estimated = (
        list(filter(test, texts)) for test in (is_results_file, is_estimates_file)
    )
    entries = []
    for path in estimated:
        of_file = read_estimates(path)
        warn_of_older_checks(path, _best_of_each_point(of_file))
        entries += of_file
    found = _of_ours(read_results(*counted), entries, metric)
    for path in (path for path in paths if path not in counted + estimated):
        found += _foreign(path, metric, axis, rate)
    own = sorted({name for series in found for name in series.axes} - set(AXES))
    shared = [
        a for a in (*AXES, *own) if axis in (None, a) and all(a in series.axes for series in found)
    ]
    if not shared:
        axes = "; ".join(
            f"{series.label} has {', '.join(series.axes)}" for series in found
        ).replace(OWN_AXIS, "")
        raise ValueError(
            f"These curves do not share {f'the axis {axis}' if axis else 'an axis'}: {axes}. "
            "Convert them with --rate, or plot them apart."
        )
    if shared[0] in own:
        name = shared[0].removeprefix(OWN_AXIS)
        warnings.warn(f"The axis is {name!r}. If that is Eb/N0, give --axis ebn0.", stacklevel=2)
    elif shared[0] != (axis or "ebn0"):
        warnings.warn(f"The axis is {shared[0]}, not Eb/N0; --rate converts it.", stacklevel=2)
    return [_curve(series, shared[0]) for series in found]


def write_curves(path: PathLike, curves: Sequence[Curve]) -> None:
    """The plotted values: a `.csv` with labels, or a `.dat` table for pgfplots.

    A point without an interval, such as an estimate that is not reliable, has `nan` for its ends.
    """
    text, curves = io.StringIO(), list(map(with_doubt, curves))
    labelled = Path(path).suffix.lower() == ".csv"
    writer = csv.writer(text, delimiter="," if labelled else " ", lineterminator="\n")
    if not labelled:
        text.writelines(f"% curve {i}: {' '.join(c.label.split())}\n" for i, c in enumerate(curves))
    axis = axis_of(curves)
    column = _COLUMNS.get(axis) or re.sub(r"\W+", "_", axis.removeprefix(OWN_AXIS)).strip("_")
    writer.writerow(["curve", column, "rate", "low", "high"])
    for index, curve in enumerate(curves):
        ends = (
            [math.nan] * len(curve.rate) if end is None else end for end in (curve.low, curve.high)
        )
        for values in zip(curve.ebn0_db, curve.rate, *ends, strict=True):
            name = as_text_cell(curve.label) if labelled else index
            writer.writerow([name, *(f"{value:.7g}" for value in values)])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
