"""The frames of a bare code in a recording: their places, spikes, scale and verdicts."""

import bisect
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads `ndimage` only when it is used

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import frame_shape
from jaxcp.decoding.decoder import Decoder
from jaxcp.fitting.gmi import best_gmi
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import Values
from jaxcp.receiver import scales
from jaxcp.receiver.alignment import begins_at_its_start, find_runs, runs_from
from jaxcp.receiver.choices import GIVEN, Choice, Probe
from jaxcp.receiver.evidence import Grid, clearness
from jaxcp.receiver.pieces import Pieces, decode_pieces, piece_size
from jaxcp.receiver.verdicts import Habit

# A spike is so many times the upper size. Gaussian noise never reaches the first, but the second.
_FAR, _NEAR = 2.5, 1.5
_PLAUSIBLE_MEDIAN = 0.5, 50  # of true LLRs
_ERRORS_TO_CALIBRATE = 200
# Words shorter than this can slip without a trace in their frame's lines. Such a frame must lead
# its neighbouring starts by so many nats, if it lies near a gap or among frames that fail.
_SHORT, _LEAD, _NEARBY = 64, 4.0, 4
_ERRORS_NEVER_ABSENT = 7  # with so many on average, one frame in 1,000 has none
_MOST_LISTED = 8  # gaps


@dataclass(frozen=True)
class BareFrames:
    """Frames, or blocks, in soft values, and all that is needed to decode them."""

    decoder: Decoder
    params: Params
    values: Values
    scale: float
    runs: list[range]  # the start of each
    width: int  # bits in a symbol
    mid_stream: bool = False  # of the first run; any other follows a gap
    spike: float = math.inf  # times the upper size

    @cached_property
    def _firsts(self) -> list[int]:
        return [0, *itertools.accumulate(map(len, self.runs))]

    @property
    def count(self) -> int:
        return self._firsts[-1]

    @cached_property
    def _sample(self) -> np.ndarray:
        """`[frames, bits]` LLRs from all over, spikes and all."""
        total = self.count
        count = min(total, max(scales.SAMPLE_VALUES // self.decoder.code.length, 4), 256)
        numbers = np.linspace(0, total - 1, count).astype(int).tolist()
        return np.concatenate([self._with_spikes(number, 1) for number in numbers])

    @cached_property
    def upper_size(self) -> float:
        return float(np.median(scales.upper_size(self._sample)))

    def _starts(self, first: int, end: int) -> range:
        """Give the starts of these frames, as far as the first one's run goes."""
        run = bisect.bisect(self._firsts, first) - 1
        return self.runs[run][first - self._firsts[run] : end - self._firsts[run]]

    def _with_spikes(self, first: int, count: int) -> np.ndarray:
        length, parts, end = self.decoder.code.length, [], min(first + count, self.count)
        while first < end:
            starts = self._starts(first, end)
            values = self.values.read(starts[0], starts[-1] - starts[0] + length)
            parts.append(np.lib.stride_tricks.sliding_window_view(values, length)[:: starts.step])
            first += len(starts)
        with np.errstate(over="ignore"):
            return (np.concatenate(parts) * self.scale).astype(np.float32)

    def llr(self, first: int, count: int) -> np.ndarray:
        """Read the LLRs of `count` frames, or of as many as are left."""
        llr = scales.without_spikes(self._with_spikes(first, count), self.upper_size, self.spike)
        return llr.reshape(len(llr), *(frame_shape(self.decoder.code) or (-1,)))

    def _codewords(self, early_stop: bool, first: int, end: int) -> Iterator[Pieces]:
        size, edges = piece_size(self.decoder, self.count), [first, end]
        if isinstance(self.decoder.code, CoupledCode):  # each run is a stream of its own
            edges[1:1] = [edge for edge in self._firsts if first < edge < end]
        for begin, stop in itertools.pairwise(edges):
            yield from decode_pieces(
                self.decoder,
                self.params,
                lambda at, count, begin=begin: self.llr(begin + at, count),  # type: ignore[misc]
                stop - begin,
                early_stop=early_stop,
                mid_stream=self.mid_stream or begin > 0,
                size=size,
            )

    def decoded(
        self, early_stop: bool, first: int = 0, count: float = math.inf
    ) -> Iterator[Pieces]:
        """Decode in pieces, and say of each frame whether it is `valid` and whether `constant`."""
        habit = Habit.of(
            scales.without_spikes(self._sample, self.upper_size, self.spike), self.width
        )
        usual_errors = 0.0
        for piece in self._codewords(early_stop, first, int(min(first + count, self.count))):
            received, decided = (piece[x].reshape(len(piece[x]), -1) for x in ("received", "llr"))
            constant = habit.is_constant(decided)
            valid = piece["codeword"] & (piece["support"] > 0)
            valid[constant] &= ~habit.is_broken(received[constant])
            # Hard bits have neither a level nor a noise, but stuck ones lack the others' errors.
            errors = (received * decided < 0).sum(1)
            if (valid & ~constant).any():
                usual_errors = float(np.median(errors[valid & ~constant]))
            valid &= ~constant | (errors > 0) | (usual_errors < _ERRORS_NEVER_ABSENT)
            doubted = np.flatnonzero(valid & ~constant & self._is_in_doubt(first, valid))
            if len(doubted):
                valid[doubted] = self._leads(first + doubted) > _LEAD
            first += len(valid)
            yield piece | {"valid": valid, "constant": constant}

    def _is_in_doubt(self, first: int, valid: np.ndarray) -> np.ndarray:
        if min(frame_shape(self.decoder.code) or [_SHORT]) >= _SHORT:
            return np.zeros_like(valid)
        doubt = scipy.ndimage.uniform_filter1d(1.0 * valid, 2 * _NEARBY + 1) < 0.7
        for gap in self._firsts[1:-1]:
            doubt[max(gap - first - _NEARBY, 0) : max(gap - first + _NEARBY, 0)] = True
        return doubt

    def _leads(self, numbers: np.ndarray) -> np.ndarray:
        """Give each of these frames' least lead over a start that is a sample or a row away."""
        code, parts = self.decoder.code, []
        row, llr = frame_shape(code)[1], scales.as_llrs(self.values, self.scale)
        for number in numbers.tolist():
            start = self._starts(number, number + 1)[0]
            part = llr.read(max(start - row, 0), code.length + row + min(start, row))
            part = np.pad(part, (max(row - start, 0), 2 * row))
            parts.append(part[: code.length + 2 * row])
        leads = Grid(code, code.length + 2 * row).leads(np.concatenate(parts), row)
        return np.min([lead.sum(1) for lead in leads], axis=0)


def settle_runs(probe: Probe, llr: Values, start: int | None) -> tuple[list[range], list[Choice]]:
    """Find where the frames lie, unless their `start` is given."""
    grid, unit = probe.grid, "block" if probe.grid.is_stream else "frame"
    if start is not None:
        return runs_from(grid, [start], llr.size), [Choice("start", start, GIVEN)]
    if not probe.found:
        remark = f"No place was found at which a {unit} clearly starts"
        return runs_from(grid, [0], llr.size), [Choice("start", 0, remark)]
    part = probe.read(llr)
    runs = find_runs(grid, llr, probe.phase if grid.holds(part, probe.phase) else 0)
    evidence = grid.evidence(part, probe.phase)
    remark = f"{evidence.size} words show the code by {evidence.sum():.0f} nats"
    choices = [Choice("start", runs[0].start, remark)]
    if runs[0].start:
        place = f"The first whole {unit} starts at the value {runs[0].start}, counted from 0"
        choices = [Choice("start", runs[0].start, f"{place}. {remark}").announced()]
    if gaps := [(a[-1] + grid.code.length, b[0]) for a, b in itertools.pairwise(runs)]:
        places = ", ".join(f"{a} to {b}" for a, b in gaps[:_MOST_LISTED])
        remark = (
            f"Found the {unit}s again after {len(gaps)} gap(s), where samples are missing or "
            f"added. Left out the values from {places}" + ", and more" * (len(gaps) > _MOST_LISTED)
        )
        warnings.warn(f"{remark}.", stacklevel=2)
        choices += [Choice("gaps", len(gaps), remark)]
    return runs, choices


def settle_spikes(frames: BareFrames, probe: Probe, erase: bool | None) -> tuple[float, Choice]:
    """Choose from which size a value is erased. Known bits and fading are loud too, but right."""
    if erase is not None:
        return _FAR if erase else math.inf, Choice("erase_spikes", erase, GIVEN)
    length, grid = frames.decoder.code.length, probe.grid
    part = probe.read(scales.as_llrs(frames.values, frames.scale))
    rows = np.pad(part, (0, -len(part) % length), "symmetric").reshape(-1, length)
    erased = {x: scales.without_spikes(rows, frames.upper_size, x) for x in (_FAR, _NEAR, math.inf)}
    fits = {x: grid.fit(each.ravel()[: len(part)], probe.phase) for x, each in erased.items()}
    # A spike's sign is chance, so the code fits as well with the other.
    flipped = grid.fit((2 * erased[_FAR] - rows).ravel()[: len(part)], probe.phase)
    are_right = (
        clearness(fits[math.inf] - flipped) > 0.5 and fits[math.inf].sum() > fits[_FAR].sum()
    )
    spike = math.inf if are_right else _FAR
    spike = _NEAR if clearness(fits[_NEAR] - fits[spike]) >= 1 else spike
    count = (erased[spike] != rows).sum()
    if spike == math.inf:
        return spike, Choice("erase_spikes", False, "The loudest values agree with the code")
    if not count:
        return spike, Choice("erase_spikes", True, f"None was among {len(part)} values")
    remark = f"Erased spikes: {count} of {len(part)} values stand out, unconfirmed by the code"
    return spike, Choice("erase_spikes", True, remark).announced()


def settle_mid_stream(frames: BareFrames, mid_stream: bool | None) -> Choice:
    """Tell whether a stream was joined after its start."""
    code = frames.decoder.code
    assert isinstance(code, CoupledCode)
    if mid_stream is not None:
        return Choice("mid_stream", mid_stream, GIVEN)
    if begins_at_its_start(code, frames.llr(0, code.delays[1]).ravel()):
        return Choice("mid_stream", False, "The first words are codewords with a past of zeros")
    remark = "This stream does not begin at its start, so its past was taken as unknown"
    return Choice("mid_stream", True, remark).announced()


def at_scale(frames: BareFrames, scale: float, params: Params) -> BareFrames:
    """Give the frames at this scale, with `params` or else with the schedule that suits them."""
    if params is None:
        values = scales.ordinary(frames.values.sample(scales.SAMPLE_VALUES))
        params = scales.schedule_for(frames.decoder, values * scale)
    return dataclasses.replace(frames, scale=scale, params=params)


def settle_scale(frames: BareFrames, probe: Probe, params: Params) -> Choice:
    """Check the first scale on a piece that decodes. That tells it also under fading and QAM."""
    values = scales.ordinary(frames.values.sample(scales.SAMPLE_VALUES))
    scale, source = frames.scale, "their distribution"
    if scale != 1 and not scales.are_hard(values):
        count = piece_size(frames.decoder, frames.count)
        first = max(min(probe.first // probe.grid.spacing, frames.count - count), 0)
        plausible = _PLAUSIBLE_MEDIAN[0] < np.median(np.abs(values)) < _PLAUSIBLE_MEDIAN[1]
        margins = {}
        for each in (scale, 1.0)[: 1 + plausible]:
            pieces = at_scale(frames, each, params).decoded(True, first, count)
            margins[each] = np.vstack(
                [(x["received"] * np.sign(x["llr"]))[x["valid"]] for x in pieces]
            )
        scale = max(margins, key=lambda each: len(margins[each]))
        if ((margin := scales.ordinary(margins[scale])) < 0).sum() >= _ERRORS_TO_CALIBRATE:
            better = scale * float(best_gmi(margin)[1])
            near = [x for x in (1.0, scale) if abs(math.log(better / x)) < scales.TOLERANCE]
            scale, source = [*near, better][0], f"the errors in {len(margins[scale])} that decode"
    if scale == 1:
        return Choice("scale", 1.0, f"They are true LLRs, to judge by {source}")
    remark = f"To judge by {source}, these are not true LLRs; multiplied them by {scale:.4g}"
    return Choice("scale", scale, remark).announced()
