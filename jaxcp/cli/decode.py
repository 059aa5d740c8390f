"""`jaxcp decode`."""

import dataclasses
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Annotated, Any

from typer import Option

import jaxcp
from jaxcp.cli.encode import FileOptions, Units, file_shape
from jaxcp.cli.options import DecoderOptions, Json, Schedule
from jaxcp.cli.terminal import print_json, progress_bar, say

SIGN_HELP = (
    "The bit that a positive LLR stands for. Ours is 0; for MATLAB's tpcdec and for Sionna, give "
    "1. With the wrong sign, frames still decode as valid, but with every bit inverted."
)
_MOST_LISTED = 50  # frames that are not valid
_ROW = "{:>6} {:>12} {:>8} {:>10} {:>6} {:>9}  {}"


def _found(text: str, *flags: str) -> Any:
    """An option for what is otherwise found from the recording."""
    return Option(*flags, help=f"{text} Default: find out.", show_default=False)


@dataclass
class ValueOptions:
    """Those that go to `calibrate_recording` under their own names."""

    modulation: Annotated[
        str | None,
        Option(
            "--modulation", "--channel", help="The input is symbols: bpsk, qpsk, 8psk, qam16, ..."
        ),
    ] = None
    labels: Annotated[str | None, _found("Of QAM: gray, or 3gpp as in Sionna.")] = None
    turn: Annotated[float | None, _found("About how many degrees the symbols are turned.")] = None
    mirrored: Annotated[bool | None, _found("Whether the symbols are conjugated.")] = None
    positive_means: Annotated[int, Option(min=0, max=1, help=SIGN_HELP)] = 0
    offset: Annotated[float | None, _found("The value that stands for an LLR of 0.")] = None
    twos_complement: Annotated[
        int | None, _found("The width of two's complement that has lost its sign.")
    ] = None
    scale: Annotated[float | None, _found("Times this, the values are true LLRs.")] = None
    erase_spikes: Annotated[bool | None, _found("Erase values far above the rest.")] = None
    start: Annotated[int | None, _found("The bit at which the first frame or block starts.")] = None
    spacing: Annotated[int | None, _found("The bits of a frame with its sync word.")] = None
    mid_stream: Annotated[
        bool | None,
        _found("Whether a stream was joined after its start.", "--mid-stream/--from-start"),
    ] = None


@dataclass
class OutputOptions:
    soft_out: Annotated[
        str | None, Option(metavar="FILE", help="Save [frames, n, n] output LLRs, with your sign.")
    ] = None
    valid_out: Annotated[
        str | None, Option(metavar="FILE", help="Save 1 for each frame that is valid, else 0.")
    ] = None
    plot: Annotated[
        str | None, Option(metavar="FIGURE", help="Of symbols: draw their constellation.")
    ] = None
    explain: Annotated[
        bool, Option("--explain", help="Print every choice that was made, with its evidence.")
    ] = False


@dataclass
class _Tally:
    frames: int = 0
    invalid: list[int] = field(default_factory=list)
    unexplained: int = 0  # codewords that are not valid
    reports: list[dict[str, Any]] = field(default_factory=list)  # of a link's frames

    def add(self, piece: "jaxcp.Piece") -> None:
        self.invalid += (self.frames + (~piece.valid).nonzero()[0]).tolist()
        self.unexplained += int((piece.codeword & ~piece.valid).sum())
        self.frames += len(piece.valid)
        if piece.report:
            self.reports.append({k: v for k, v in piece.report._asdict().items() if k != "payload"})

    @property
    def valid(self) -> int:
        return self.frames - len(self.invalid)

    @property
    def pre_fec_ber(self) -> float | None:
        """Only a good frame's corrections are the channel's errors."""
        rates = [report["pre_fec_ber"] for report in self.reports if report["good"]]
        return sum(rates) / len(rates) if rates else None


def _writers(
    stack: ExitStack, files: FileOptions, outputs: OutputOptions, bits: Any, llr: Any, frames: int
) -> dict[str, Callable[..., None]]:
    """For the fields of a piece. `bits` and `llr` are the shapes of their files."""
    import numpy as np

    from jaxcp.readers.writing import frame_writer

    writers = {"bits": stack.enter_context(files.bit_writer(bits))}
    for path, shape, dtype, name in (
        (outputs.soft_out, llr, np.float32, "llr"),
        (outputs.valid_out, (frames,), np.uint8, "valid"),
    ):
        if path is not None:
            writers[name] = stack.enter_context(frame_writer(path, shape, dtype, name))
    return writers


def _print_frame(number: int, frame: "jaxcp.ReceivedFrame") -> None:
    if not number:
        print(_ROW.format("frame", "at symbol", "Es/N0", "pre-FEC", "slips", "CRCs", "").rstrip())
    crcs = f"{sum(frame.crc)} of {len(frame.crc)}" if frame.crc else "none"
    figures = f"{frame.esn0_db:.2f}", f"{frame.pre_fec_ber:.3e}", frame.slips, crcs
    print(_ROW.format(number, frame.start, *figures, "good" if frame.good else "BAD"), flush=True)


def _record(calibration: "jaxcp.Calibration", tally: _Tally) -> dict[str, Any]:
    found = {name: choice.value for name, choice in calibration.choices.items()}
    record = {"frames": tally.frames, "valid_frames": tally.valid, "invalid_frames": tally.invalid}
    record |= {"gaps": len(calibration.runs) - 1, "choices": found}
    if tally.reports:
        return record | {"pre_fec_ber": tally.pre_fec_ber, "each": tally.reports}
    record |= {"start": found["start"], "mid_stream": found.get("mid_stream", False)}
    return record | (
        {"scale": found["gain"], "esn0_db": found["esn0_db"]} if "gain" in found else {}
    )


def _print_summary(calibration: "jaxcp.Calibration", tally: _Tally, unit: str, out: str) -> None:
    if tally.reports:
        gaps = len(calibration.runs) - 1
        return print(
            f"Decoded {tally.frames} frames to {out}; {tally.valid} are good"
            + (f", at a pre-FEC BER of {tally.pre_fec_ber:.3e}." if tally.valid else ".")
            + f" The frames were found again after {gaps} gap(s)." * bool(gaps)
        )
    print(f"Decoded {tally.frames} {unit}s to {out}; {tally.valid} ended on a valid codeword.")
    if tally.invalid:
        more = "..." * (len(tally.invalid) > _MOST_LISTED)
        print("Not valid, counted from 0:", *tally.invalid[:_MOST_LISTED], more)
    if unit == "block":
        print("The blocks at a stream's ends have bits in one word only, and are never valid.")


def _advise(calibration: "jaxcp.Calibration", tally: _Tally, unit: str) -> None:
    if tally.unexplained:
        say(
            f"{tally.unexplained} {unit}s ended on a codeword that does not explain what was "
            "received, so they are not valid. Samples may be missing, added or inverted there, or "
            "the receiver may have had no signal."
        )
    if tally.valid < tally.frames / 4:
        few = "Few frames were" if tally.valid else "No frame was"
        say(
            f"{few} decoded. {calibration.choices['start'].evidence}. If the code shows, give more "
            "iterations or a stronger decoder. If not, check --code, the bit order, --sample-type "
            "and --packed. If sync words part the frames, give --spacing."
        )


def command(
    files: FileOptions,
    chosen: DecoderOptions,
    values: ValueOptions,
    outputs: OutputOptions,
    hard: Annotated[bool, Option("--hard", help="The input is hard bits, 0 and 1.")] = False,
    schedule: Schedule = None,
    ebn0: Annotated[
        float | None, Option(help="Fit at this Eb/N0. Default: estimate it from the LLRs.")
    ] = None,
    early_stop: Annotated[bool, Option(help="End a frame once it is a product codeword.")] = True,
    as_json: Json = False,
) -> None:
    """Decode soft values, hard bits or symbols to message bits, or a link's symbols to its payload.

    It finds where the frames or blocks start. Frames are [frames, n, n], and give [frames, k, k];
    a coupled code takes and gives a flat stream.
    """
    chosen.meets_data = True
    decoder, link = chosen.one_decoder(), chosen.chosen_link()
    units, params, tally = Units.of(decoder.code), None, _Tally()
    if outputs.plot and not (link or values.modulation):
        raise ValueError("--plot draws symbols. Give their --modulation or their --link.")
    if link and outputs.soft_out:
        raise ValueError("A link has no soft output. Leave out --soft-out.")
    files.require_outputs(outputs.soft_out, outputs.valid_out, figure=outputs.plot)
    if schedule is not None:
        params = jaxcp.load_schedule(schedule, decoder, ebn0)
    elif ebn0 is not None:
        params = jaxcp.default_schedule(decoder, ebn0)

    with ExitStack() as stack:
        update = stack.enter_context(progress_bar("Checking, compiling and fitting"))
        recording, given = files.open(hard=hard), dataclasses.asdict(values)
        calibration = jaxcp.calibrate_recording(recording, decoder, params, link=link, **given)
        if outputs.explain:
            say(str(calibration))
        if outputs.plot:
            calibration.plot(outputs.plot)
        total, unit = calibration.frames, "frame" if link else units.name
        bits = (total, link.payload_bits) if link else file_shape(total, units.message)
        writers = _writers(stack, files, outputs, bits, file_shape(total, units.coded), total)
        for piece in jaxcp.decode_recording(calibration, early_stop=early_stop):
            for name, write in writers.items():
                write(getattr(piece, name))
            if piece.report and not as_json:
                _print_frame(tally.frames, piece.report)
            tally.add(piece)
            update(f"{unit.title()} {tally.frames} of {total}", tally.frames / total)
    if as_json:
        print_json(_record(calibration, tally))
    else:
        _print_summary(calibration, tally, unit, files.out)
    if not link:
        _advise(calibration, tally, unit)
