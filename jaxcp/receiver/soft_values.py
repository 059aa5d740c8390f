"""From recorded soft values to LLRs: their number format, their zero and a first scale."""

import math
from typing import NamedTuple

import numpy as np

from jaxcp.readers.arrays import Values, axis_remark, with_sign
from jaxcp.readers.recordings import Recording
from jaxcp.readers.signals import PACKING
from jaxcp.receiver.choices import GIVEN, Choice, Probe, find_probe, rank
from jaxcp.receiver.evidence import Grid, clearness
from jaxcp.receiver.scales import SAMPLE_VALUES, as_llrs, first_scale, ordinary

_SMALLEST_OFFSET = 1 / 32  # of the distance between the two levels; less does no harm
_LARGEST_OFFSET = 1 / 3  # beyond it the lower level is hardly negative, and the sign is in doubt


class Reading(NamedTuple):
    """A recording as soft values of which positive means 0, and how it became so."""

    values: Values
    scale: float  # that makes LLRs of them, at a first estimate
    probe: Probe
    choices: list[Choice]


class _Groups(NamedTuple):
    """The means of the lower and of the higher values, and their standard deviations."""

    low: float
    high: float
    spreads: tuple[float, float]

    @staticmethod
    def of(values: np.ndarray) -> "_Groups":
        values = values.clip(*np.quantile(values, [0.02, 0.98])).astype(np.float64)
        border = values.mean()
        for _ in range(8):
            low, high = values[values <= border], values[values >= border]
            border = np.clip((low.mean() + high.mean()) / 2, values.min(), values.max())
        return _Groups(low.mean(), high.mean(), (low.std(), high.std()))

    @property
    def distance(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> float:
        """With no more digits than matter."""
        digits = 1 - math.floor(math.log10(self.distance / 2)) if self.distance else 9
        return round(float(self.low + self.high) / 2, digits)


def _has_two_groups(values: np.ndarray) -> bool:
    """Kurtosis less squared skewness is 1 for two levels, and 3 for one level in Gaussian noise."""
    from scipy.stats import kurtosis, skew

    below = max(0.75, 3 * math.sqrt(24 / values.size))
    return bool(np.ptp(values) and kurtosis(values, fisher=False) - skew(values) ** 2 < 3 - below)


def _one_sided(groups: _Groups) -> ValueError:
    low, high, spread = groups.low, groups.high, max(groups.spreads)
    cause = f"The values lie in two groups on one side of zero, at {low:.3g} and {high:.3g}"
    # There the higher group is bit 1, so the usual advice would invert every bit.
    if spread / 2 < low < high / 12 and spread < high / 30:
        return ValueError(
            f"{cause}, as when 1 - 2 * bits wraps round in an unsigned type. Make them again with "
            "1 - 2.0 * bits. Other such values need their offset= and their positive_means=."
        )
    return ValueError(
        f"{cause}. Give the value that stands for zero, such as offset={groups.middle:g}. The "
        "higher group is then read as bit 0, unless you also give positive_means=1."
    )


def _signed(values: Values, width: int) -> Values:
    return values.mapped(lambda x: with_sign(x, width))


def _less(values: Values, offset: float) -> Values:
    return values.mapped(lambda x: x.astype(np.float64) - offset)


def _scale_of(grid: Grid, values: Values) -> float:
    return first_scale(grid.code.rate, ordinary(values.sample(SAMPLE_VALUES)))


def _as_llrs(grid: Grid, values: Values) -> Values:
    return as_llrs(values, _scale_of(grid, values))


def _number_format(
    grid: Grid, axes: list[Values], sample: np.ndarray, width: int, start: int | None
) -> Choice | None:
    """Tell two's complement from offset binary. They give inverse bits, so both decode.

    But the values that one finds least reliable are the other's surest, and errors lie among the
    former. Without errors, only the distance of the values from each one's zero is left.
    """
    half = 1 << (width - 1)
    distances = np.abs(sample[(sample != 0) & (sample != 2 * half - 1)] - half)
    distances = distances[distances > 1]  # either format piles up what it clips
    is_twos = bool((distances > 0.75 * half).sum() > (distances < 0.25 * half).sum())
    is_twos |= bool(distances.size and distances.min() > half / 2)
    rivals = [_as_llrs(grid, _signed(x, width) if is_twos else _less(x, half - 0.5)) for x in axes]
    probe = find_probe(grid, rivals, start)
    llr = probe.read(rivals[rank(probe, rivals).chosen])
    # The same sizes in the opposite order. A 0 of two's complement has the sign of bit 0.
    order, opposite = np.abs(llr).argsort(), np.empty_like(llr)
    opposite[order] = np.abs(llr)[order[::-1]]
    lead = grid.fit(llr, probe.phase) - grid.fit(np.copysign(opposite, llr), probe.phase)
    settled = abs(clearness(lead)) >= 1
    is_twos ^= bool(settled and lead.sum() < 0)
    why = f"; their errors show it by {abs(lead.sum()):.0f} nats"
    if settled and is_twos:
        return Choice("twos_complement", width, f"Took these values for two's complement{why}")
    if not is_twos and width in (8, 16) and abs(sample.mean() - half) < np.ptp(sample) / 8:
        if not settled:
            why = ". If they are two's complement (twos_complement=), every bit is inverted"
        remark = f"Took these values for offset binary, with zero at {half}{why}"
        return Choice("offset", half, f"{PACKING} " * (width == 8 and not probe.found) + remark)
    if is_twos:
        raise ValueError(
            f"More values lie near 0 and {2 * half - 1} than near {half}, as in two's complement "
            f"that has lost its sign. Give twos_complement={width}, or for offset binary its "
            f"offset=. {PACKING}"
        )
    if not settled:
        raise ValueError(
            f"{_one_sided(_Groups.of(sample))} But if they are two's complement of {width} bits "
            "that has lost its sign, give twos_complement= in place of both."
        )
    return None


def _range_of(values: Values) -> tuple[float, float, bool]:
    """Read everything, so that a bad value is reported now. Tell also if all are whole numbers."""
    low, high, whole = math.inf, -math.inf, True
    for piece in values.pieces():
        low, high = min(low, float(piece.min())), max(high, float(piece.max()))
        whole = whole and low >= 0 and bool((piece == np.round(piece)).all())
    return low, high, whole and high < math.inf


def _refuse_one_side(sample: np.ndarray, groups: _Groups, whole: bool) -> None:
    """The values alone must tell, where the code has not shown itself at any offset."""
    positive, alike = sample.min() >= 0, max(groups.spreads) <= 1.3 * min(groups.spreads)
    if (positive or alike) and _has_two_groups(sample.clip(*np.quantile(sample, [0.001, 0.999]))):
        raise _one_sided(groups)
    # Frames of zeros without an error look like this too, but seldom in such numbers.
    are_llrs = 0.5 < sample.var() / (2 * groups.middle) < 2
    if positive and (whole or sample.max() <= 1) and not are_llrs:
        raise ValueError(
            f"No value is negative, and all lie in one group at {groups.middle:g}, as from a "
            "receiver with no signal. Give the value that stands for zero with offset=."
        )


def read_soft_values(
    recording: Recording,
    by_axis: dict[str, Values],
    grid: Grid,
    offset: float | None,
    twos_complement: int | None,
    start: int | None,
) -> Reading:
    """Settle the number format, the zero and the frames' axis of soft values or hard bits."""
    axes, choices = list(by_axis.values()), list[Choice]()
    low, high, whole = _range_of(axes[0])
    if recording.hard or (whole and (low, high, offset, twos_complement) == (0, 1, None, None)):
        hard = Choice("hard", True, "Took these values for hard bits")
        choices += [hard._replace(evidence=GIVEN) if recording.hard else hard.announced()]
        axes, offset = [x.mapped(lambda bits: 1 - 2.0 * bits) for x in axes], 0.0
    elif twos_complement:
        choices += [Choice("twos_complement", twos_complement, GIVEN)]
    elif offset is None and whole and low < high:
        sample, width = axes[0].sample(SAMPLE_VALUES).astype(float), int(high).bit_length()
        groups = _Groups.of(sample)
        # Either format centres its two groups on half of its range.
        if abs(groups.middle - 2 ** (width - 1)) < groups.distance / 4 and (
            found := _number_format(grid, axes, sample, width, start)
        ):
            choices += [found.announced()]
            twos_complement = width if found.name == "twos_complement" else None
            offset = None if twos_complement else found.value
    if twos_complement:
        axes = [_signed(x, twos_complement) for x in axes]

    offsets, sample = [offset or 0.0], ordinary(axes[0].sample(SAMPLE_VALUES), zeros=True)
    groups = _Groups.of(sample if sample.size and offset is None else np.zeros(1))
    if groups.distance and abs(groups.middle) > _SMALLEST_OFFSET * groups.distance:
        offsets.append(groups.middle)
    readings = [(zero, axis) for zero in offsets for axis in range(len(axes))]
    rivals = [_as_llrs(grid, _less(axes[axis], zero)) for zero, axis in readings]
    probe = find_probe(grid, rivals, start)
    ranking = rank(probe, rivals)
    zero, axis = readings[ranking.chosen]

    if abs(groups.middle) > _LARGEST_OFFSET * groups.distance > 0:
        if zero or (probe.found and clearness(probe.evidence(rivals[ranking.chosen])) < 0.5):
            raise _one_sided(groups)
        if not probe.found:
            _refuse_one_side(sample, groups, whole and not twos_complement)
    if zero != offsets[0]:
        remark = f"Took {zero:g} for the zero of these values. {ranking.evidence}"
        choices += [Choice("offset", zero, remark).announced()]
    elif not choices:
        choices += [Choice("offset", zero, ranking.evidence if offset is None else GIVEN)]
    if len(axes) > 1:
        name, told = list(by_axis)[axis], probe.found and not ranking.tied
        choices += [Choice("frame_axis", name, axis_remark(recording, name, told)).announced()]
    values = _less(axes[axis], zero)
    return Reading(values, _scale_of(grid, values), probe, choices)
