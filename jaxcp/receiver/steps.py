"""The two steps after `open_recording`: calibrate a recording, and decode it in pieces."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcp.analysis.capacity import shannon_limit
from jaxcp.campaigns.shipped import default_schedule
from jaxcp.checks import require_integer
from jaxcp.codes.frames import frame_shape
from jaxcp.components.base import NEEDS_SENT
from jaxcp.decoding.decoder import Decoder
from jaxcp.io.files import PathLike
from jaxcp.links.base import Link
from jaxcp.links.named import make_link
from jaxcp.postprocessing.base import Params
from jaxcp.readers.arrays import require_whole_frames, values_by_axis
from jaxcp.readers.recordings import Recording
from jaxcp.readers.symbols import symbols_of
from jaxcp.receiver import bare_frames, frame_sync, link_frames
from jaxcp.receiver.bare_symbols import choose_way, require_one_turn
from jaxcp.receiver.choices import GIVEN, Choice
from jaxcp.receiver.demapping import constellations_of
from jaxcp.receiver.evidence import Grid
from jaxcp.receiver.link_frames import ReceivedFrame
from jaxcp.receiver.scales import as_llrs
from jaxcp.receiver.soft_values import Reading, read_soft_values

_ABOVE_LIMIT_DB = 1.2  # where a link's decoder is fitted, if it needs a fit and none is given
_PLOTTED_SYMBOLS = 1 << 16


class Piece(NamedTuple):
    """Some frames of a recording, or blocks of a coupled code, along the first axis.

    Attributes:
        bits: Their messages, or a link's payload, whether they are right or not.
        valid: Whether each is a codeword that explains what was received; or a link's `good`.
        codeword: Whether each is a codeword at all. A link repeats `valid`.
        llr: A bare code's output LLRs, with the recording's sign.
        report: All that is known of a link's frame, of which a piece has one.
    """

    bits: np.ndarray
    valid: np.ndarray
    codeword: np.ndarray
    llr: np.ndarray | None = None
    report: ReceivedFrame | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration:
    """How a recording is to be decoded. Print it to see each choice with its evidence.

    Attributes:
        choices: Each `Choice`, by its name.
        runs: The start of every whole frame, in runs without a gap. It counts values, which are
            bits where the recording holds a bare code's symbols, and symbols for a link.
    """

    choices: dict[str, Choice]
    runs: list[range]
    _decode: Callable[[bool], Iterator[Piece]]
    _picture: Callable[[], tuple[np.ndarray, np.ndarray, str]] | None

    def __repr__(self) -> str:
        return "\n".join([f"Calibration of {self.frames} frames", *map(str, self.choices.values())])

    @property
    def frames(self) -> int:
        """How many frames, or blocks, will be decoded."""
        return sum(map(len, self.runs))

    def plot(self, path: PathLike) -> None:
        """Draw the symbols, with their gain and their carrier undone."""
        from jaxcp.plots.constellation import plot_constellation

        if self._picture is None:
            raise ValueError("Only symbols can be drawn. Give their modulation= or their link=.")
        plot_constellation(*self._picture(), path)


@dataclasses.dataclass(frozen=True)
class _Given:
    """What a user may settle of a bare code's recording; see `calibrate_recording`."""

    modulation: str | None = None
    labels: str | None = None
    turn: float | None = None
    mirrored: bool | None = None
    positive_means: int = 0
    offset: float | None = None
    twos_complement: int | None = None
    scale: float | None = None
    erase_spikes: bool | None = None
    start: int | None = None
    spacing: int | None = None
    mid_stream: bool | None = None

    def require_sense(self, decoder: Decoder) -> None:
        length, framed = decoder.code.length, bool(frame_shape(decoder.code))
        require_integer("positive_means", self.positive_means, 0, 1)
        for name, *span in (("twos_complement", 2, 32), ("start", 0), ("spacing", length)):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), *span)
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise ValueError("Give a positive scale=. For the other sign, give positive_means=1.")
        if not math.isfinite((self.offset or 0) + (self.turn or 0)):
            raise ValueError("Give a finite offset= and a finite turn=.")
        unused = ["offset"] if self.modulation else ["labels", "turn", "mirrored"]
        unused += ["mid_stream"] * bool(self.mid_stream) if framed else ["spacing"]
        for name in unused:
            if getattr(self, name) is not None:
                kind = "symbols" if self.modulation else "soft values"
                raise ValueError(f"Leave out {name}=, which these {kind} of this code cannot have.")


def _of_link(recording: Recording, link: Link, decoder: Decoder, params: Params) -> Calibration:
    symbols = symbols_of(recording, link.polarisations, real=False)
    markers = frame_sync.find_runs(link, symbols)
    if not (runs := [run for run in markers if link_frames.whole_frames(link, run)]):
        cause = (
            "a start, but no whole frame" if markers else "no frame, only noise or another signal"
        )
        raise ValueError(
            f"{recording.name} holds {cause}: a frame of {link.name} has {link.frame_symbols} "
            f"symbols, and the file {symbols.size}. Check the link, and that the file has one "
            "equalised sample a symbol."
        )
    starts = [link_frames.whole_frames(link, run) for run in runs]
    first = link_frames.demap_frame(link, symbols, runs[0], starts[0][0])
    marked = f"Shown by the markers of {len(runs[0].starts)} frames, which noise cannot give"
    choices = [
        Choice("start", starts[0][0], marked),
        Choice("polarisations", runs[0].polarity.order, marked),
        Choice("mirrored", runs[0].polarity.mirrored, marked),
        Choice("gaps", len(runs) - 1, "The markers were found in another place so many times"),
        Choice("carrier", float(first.frequency[0]), "In cycles a symbol. Each frame has its own"),
        Choice("esn0_db", first.esn0_db, "That of the first frame. Each has its own"),
    ]
    if params is None:
        params = default_schedule(decoder, shannon_limit(link.code.rate) + _ABOVE_LIMIT_DB)

    def decode(early_stop: bool) -> Iterator[Piece]:
        for frame in link_frames.receive_runs(link, symbols, runs, decoder, params, early_stop):
            good = np.array([frame.good])
            yield Piece(frame.payload[None].astype(np.int8), good, good, report=frame)

    picture = first.symbols, link.points, f"{link.name}, Es/N0 {first.esn0_db:.1f} dB"
    return Calibration({x.name: x for x in choices}, starts, decode, lambda: picture)


def _pieces(frames: bare_frames.BareFrames, sign: int, early_stop: bool) -> Iterator[Piece]:
    varied = constant = False
    for piece in frames.decoded(early_stop):
        constant |= bool((piece["valid"] & piece["constant"]).any())
        varied |= bool((piece["valid"] & ~piece["constant"]).any())
        yield Piece(piece["bits"], piece["valid"], piece["codeword"], sign * piece["llr"])
    if constant and not varied:
        warnings.warn(
            "Every valid frame is all zeros or all ones. Unless that was sent, the receiver has no "
            "signal or is stuck, or the zero of its values lies elsewhere (offset=).",
            stacklevel=2,
        )


def _of_code(recording: Recording, decoder: Decoder, params: Params, given: _Given) -> Calibration:
    code, sign, way = decoder.code, 1 - 2 * given.positive_means, None
    grid, shape = Grid(code, given.spacing or code.length), frame_shape(code) or (code.length,)
    if given.spacing or given.start:
        recording = dataclasses.replace(recording, drop_partial=True)
    if given.modulation:
        kinds = constellations_of(given.modulation, given.labels)
        some = next(iter(kinds.values()))
        symbols, width = symbols_of(recording, 1, some.is_real, given.twos_complement), some.width
        require_whole_frames(recording, symbols.size * width, shape, given.start, filling=width - 1)
        grid = dataclasses.replace(grid, width=width)
        way, turned, probe, choices = choose_way(
            symbols, kinds, grid, given.turn, given.mirrored, given.start
        )
        reading = Reading(way.llr(), 1.0, probe, choices)
    else:
        by_axis, width = values_by_axis(recording, shape, given.start), 1
        reading = read_soft_values(
            recording, by_axis, grid, given.offset, given.twos_complement, given.start
        )

    values, scale, probe, choices = reading
    if not any(choice.name == "hard" for choice in choices):  # a bit has no sign to agree on
        values = values.mapped(lambda x: sign * x)
    runs, of_runs = bare_frames.settle_runs(probe, as_llrs(values, scale), given.start)
    choices = choices + of_runs
    if probe.grid != grid:
        remark = f"Left out sync words of {probe.grid.spacing - code.length} values between frames"
        choices += [Choice("spacing", probe.grid.spacing, remark).announced()]
    if way:
        require_one_turn(way, turned, probe.grid, runs)
    frames = bare_frames.BareFrames(decoder, params, values, scale, runs, width)
    spike, choice = bare_frames.settle_spikes(frames, probe, given.erase_spikes)
    frames, choices = dataclasses.replace(frames, spike=spike), [*choices, choice]
    if grid.is_stream:
        choices += [bare_frames.settle_mid_stream(frames, given.mid_stream)]
        frames = dataclasses.replace(frames, mid_stream=choices[-1].value)
    if given.scale or way:
        choices += [Choice("scale", given.scale or 1.0, GIVEN if given.scale else "As demapped")]
    else:
        choices += [bare_frames.settle_scale(frames, probe, params)]
    frames = bare_frames.at_scale(frames, choices[-1].value, params)

    def picture() -> tuple[np.ndarray, np.ndarray, str]:
        assert way is not None
        points = way.constellation.points
        title = f"{given.modulation}, Es/N0 {way.fit.esn0_db(points):.1f} dB"
        return way.symbols.sample(_PLOTTED_SYMBOLS) / way.fit.gain, points, title

    decode = functools.partial(_pieces, frames, sign)
    return Calibration({x.name: x for x in choices}, runs, decode, picture if way else None)


def calibrate_recording(
    recording: Recording,
    decoder: Decoder,
    params: Params = None,
    *,
    link: str | Link | None = None,
    **given: Any,
) -> Calibration:
    """Settle how a recording is to be decoded, or refuse it with the cause and the remedy.

    What is not given is found from the code's checks. A guess that departs from the plain reading
    is adopted only if it clearly beats its rivals, and is stated in a warning.

    Args:
        recording: From `open_recording`.
        decoder: A decoder of the code, or of the link's code.
        params: Its schedule. The default is the one for the Eb/N0 that the recording implies.
        link: A name or a `Link`, if the recording holds a link's symbols. It needs nothing else.

    Keyword Args:
        modulation (str): Such as `qpsk` or `qam16`, if it holds a bare code's symbols.
        labels (str): Their labels, `gray` or `3gpp`.
        turn (float): About how far they are turned anticlockwise, in degrees.
        mirrored (bool): Whether they were conjugated before that.
        positive_means (int): The bit that a positive value stands for. The default is 0.
        offset (float): The value that stands for an LLR of 0.
        twos_complement (int): The width of two's complement that has lost its sign.
        scale (float): The factor that makes true LLRs of the values.
        erase_spikes (bool): Whether values far above the rest are erased.
        start (int): The value at which the first frame starts. No gap is then looked for.
        spacing (int): The values from the start of one frame to the next, sync word and all.
        mid_stream (bool): Whether a coupled code's stream was joined after its start.
    """
    known = [field.name for field in dataclasses.fields(_Given)]
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"calibrate_recording takes {', '.join(known)}, but not {unknown[0]}.")
    options = _Given(**given)
    if decoder.needs_sent:
        raise ValueError(NEEDS_SENT)
    if link is None:
        options.require_sense(decoder)
        return _of_code(recording, decoder, params, options)
    if options != _Given():
        raise ValueError(
            "A link finds its own start, scale and sign. Leave out what settles those."
        )
    return _of_link(recording, make_link(link), decoder, params)


def decode_recording(calibration: Calibration, *, early_stop: bool = True) -> Iterator[Piece]:
    """Decode a calibrated recording piece by piece, in bounded memory.

    Args:
        calibration: From `calibrate_recording`.
        early_stop: Whether a frame ends once it is a product codeword.
    """
    return calibration._decode(early_stop)
