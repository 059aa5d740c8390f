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

from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import frame_shape
from jaxcp.decoding.decoder import Decoder
from jaxcp.fitting.gmi import best_gmi
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import Values
from jaxcp.receiver import scales
from jaxcp.receiver.alignment import begins_at_its_start, find_runs, runs_from
from jaxcp.receiver.choices import GIVEN, Choice, Probe
from jaxcp.receiver.evidence import CLEAR, clearness
from jaxcp.receiver.pieces import Pieces, decode_pieces, piece_size
from jaxcp.receiver.verdicts import Habit

# A spike is so many times the upper size. Gaussian noise never reaches the first, but the second.
_FAR, _NEAR = 2.5, 1.5
_PLAUSIBLE_MEDIAN = 0.5, 50  # of true LLRs
_ERRORS_TO_CALIBRATE = 200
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
    shows_code: bool  # unless many words were weighed, and did not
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

    def _with_spikes(self, first: int, count: int) -> np.ndarray:
        length, parts, end = self.decoder.code.length, [], min(first + count, self.count)
        while first < end:
            run = bisect.bisect(self._firsts, first) - 1
            starts = self.runs[run][first - self._firsts[run] : end - self._firsts[run]]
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
        for piece in self._codewords(early_stop, first, int(min(first + count, self.count))):
            received, decided = (piece[x].reshape(len(piece[x]), -1) for x in ("received", "llr"))
            constant = habit.is_constant(decided)
            # In noise, a short code finds a codeword with a little support time and again.
            least = np.where(constant | self.shows_code, 0, CLEAR)
            valid = piece["codeword"] & (piece["support"] > least)
            valid[constant] &= ~habit.is_broken(received[constant])
            yield piece | {"valid": valid, "constant": constant}


def settle_runs(probe: Probe, llr: Values, start: int | None) -> tuple[list[range], list[Choice]]:
    """Find where the frames lie, unless their `start` is given."""
    grid, unit = probe.grid, "block" if probe.grid.is_stream else "frame"
    if start is not None:
        return runs_from(grid, [start], llr.size), [Choice("start", start, GIVEN)]
    if not probe.found:
        remark = f"No place was found at which a {unit} clearly starts"
        return runs_from(grid, [0], llr.size), [Choice("start", 0, remark)]
    part = probe.read(llr)
    runs = find_runs(grid, llr, probe.phase)
    evidence = grid.evidence(part, probe.phase)
    remark = f"{evidence.size} words show the code by {evidence.sum():.0f} nats"
    choices = [Choice("start", runs[0].start, remark)]
    if runs[0].start:
        place = f"The first whole {unit} starts at the value {runs[0].start}, counted from 0"
        choices = [Choice("start", runs[0].start, f"{place}. {remark}").announced()]
    if (spacing := runs[0].step) != grid.spacing:
        remark = f"Left out {spacing - grid.spacing} values between the frames, as for sync words"
        choices += [Choice("spacing", spacing, remark).announced()]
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
    spike = max((_FAR, math.inf), key=lambda x: fits[x].sum())
    spike = _NEAR if clearness(fits[_NEAR] - fits[spike]) >= 1 else spike
    lead, count = (fits[spike] - fits[math.inf]).sum(), (erased[spike] != rows).sum()
    if spike == math.inf:
        return spike, Choice("erase_spikes", False, "The loudest values agree with the code")
    if not count:
        return spike, Choice("erase_spikes", True, f"None was among {len(part)} values")
    remark = f"Erased spikes: {count} in {len(part)} values, which gains {lead:.0f} nats"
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
