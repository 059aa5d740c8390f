"""`jaxcp decode`."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcp
from jaxcp.cli.decode_symbols import Symbols, decode_link
from jaxcp.cli.encode import FileOptions, Units, file_shape
from jaxcp.cli.options import DecoderOptions, Json, Schedule
from jaxcp.cli.terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from jaxcp.decoding.decoder import Decoder
    from jaxcp.receiver.user_data import Reading

SIGN_HELP = (
    "The bit that a positive LLR stands for. Ours is 0; for MATLAB's tpcdec and for Sionna, give "
    "1. With the wrong sign, frames still decode as valid, but with every bit inverted."
)
_MOST_LISTED = 50  # frames that are not valid


@dataclass
class ValueOptions:
    positive_means: Annotated[int, Option(min=0, max=1, help=SIGN_HELP)] = 0
    hard: Annotated[bool, Option("--hard", help="The input is hard bits, 0 and 1.")] = False
    offset: Annotated[
        float | None, Option(help="The value that stands for an LLR of 0, such as 128.")
    ] = None
    scale: Annotated[
        float | None, Option(help="Times this, the values are true LLRs. Default: estimate it.")
    ] = None
    modulation: Annotated[
        str | None,
        Option(
            "--modulation", "--channel", help="The input is symbols: bpsk, qpsk, 8psk, qam16, ..."
        ),
    ] = None
    start: Annotated[
        int | None,
        Option(
            min=0, help="The bit at which the first whole frame or block starts. Default: find it."
        ),
    ] = None
    mid_stream: Annotated[
        bool | None,
        Option(
            "--mid-stream/--from-start",
            help="Whether a coupled code's stream was joined after its start. Default: find out.",
        ),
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


def _settle(
    files: FileOptions,
    values: ValueOptions,
    symbols: Symbols | None,
    decoder: "Decoder",
    params: Any,
    early_stop: bool,
) -> "Reading":
    """Work out how the file is to be read, and say what had to be guessed."""
    from jaxcp.receiver.soft_values import Levels, find_zero, remark_on_known_bits
    from jaxcp.receiver.user_data import Choices, settle_reading

    units = Units.of(decoder.code)
    sign = 1 - 2 * values.positive_means
    scale: float | None = values.scale
    if symbols:
        sources = symbols.as_llr_files(units.coded)
        zero = Levels(0.0, sign)
        scale = scale or 1.0  # the demapper gives true LLRs
    else:
        sources = files.open(units.coded, bits=False)
        zero = find_zero(sources[0], values.hard or bool(files.packed), values.offset, sign)
    choices = Choices(scale, params, values.start, values.mid_stream, early_stop)
    reading, chosen = settle_reading(decoder, sources, zero, choices)
    if symbols:
        symbols.report(chosen or 0)
    elif len(sources) > 1:
        files.state_axis(reading.source, told=chosen is not None)
    if reading.source.start and values.start is None:
        warnings.warn(
            f"The first whole {units.name} starts at the value {reading.source.start}, counted "
            "from 0. Left out those before it (--start).",
            stacklevel=2,
        )
    if reading.mid_stream and values.mid_stream is None:
        remark = "This stream does not begin at its start, so its past was taken as unknown"
        warnings.warn(f"{remark} (--mid-stream, --from-start).", stacklevel=2)
    if "marked" not in decoder.settings.values():
        remark_on_known_bits(reading.llr(0, max(1, (1 << 20) // decoder.code.length)))
    return reading


def _writers(
    stack: ExitStack, files: FileOptions, outputs: OutputOptions, units: Units, frames: int
) -> dict[str, Callable[..., None]]:
    import numpy as np

    from jaxcp.readers.writing import frame_writer

    writers = {"bits": stack.enter_context(files.bit_writer(file_shape(frames, units.message)))}
    for path, shape, dtype, name in (
        (outputs.soft_out, units.coded, np.float32, "llr"),
        (outputs.valid_out, (), np.uint8, "valid"),
    ):
        if path is not None:
            writers[name] = stack.enter_context(
                frame_writer(path, file_shape(frames, shape), dtype, name)
            )
    return writers


def _advise(units: Units, valid: int, slipped: int, searched: bool) -> None:
    if slipped:
        say(
            f"{slipped} {units.name}s ended on a codeword, but their edges do not match what was "
            "received, so they are not valid. Samples may be missing or added: cut the file there."
        )
    if not valid:
        search = f"No place was found at which a {units.name} starts and decodes. " * searched
        say(
            f"No frame was decoded. {search}Check --code, the bit order, --sample-type, --packed "
            "and --offset, or give the start with --start or --skip-bytes."
        )


def command(
    files: FileOptions,
    chosen: DecoderOptions,
    values: ValueOptions,
    outputs: OutputOptions,
    schedule: Schedule = None,
    ebn0: Annotated[
        float | None, Option(help="Fit at this Eb/N0. Default: estimate it from the LLRs.")
    ] = None,
    early_stop: Annotated[bool, Option(help="End a frame once it is a product codeword.")] = True,
    as_json: Json = False,
) -> None:
    """Decode soft values, hard bits or symbols to message bits, or a link's symbols to its payload.

    It finds where the first frame or block starts. Frames are [frames, n, n], and give
    [frames, k, k]; a coupled code takes and gives a flat stream.
    """
    import numpy as np

    from jaxcp.components.base import NEEDS_SENT

    if not (
        0 < (1 if values.scale is None else values.scale) < math.inf
        and math.isfinite(values.offset or 0)
    ):
        raise ValueError("--scale must be positive, and --offset finite. See --positive-means.")
    chosen.meets_data = True
    decoder, link = chosen.one_decoder(), chosen.chosen_link()
    units, params = Units.of(decoder.code), None
    if decoder.needs_sent:
        raise ValueError(NEEDS_SENT)
    if values.mid_stream and units.name == "frame":
        raise ValueError("A product code has frames, not a stream. Leave out --mid-stream.")
    if outputs.plot and not (link or values.modulation):
        raise ValueError("--plot draws symbols. Give their --modulation or their --link.")
    if values.modulation and (values.hard or values.offset is not None):
        raise ValueError("--hard and --offset are for bits and LLRs, not for symbols.")
    files.require_outputs(outputs.soft_out, outputs.valid_out, figure=outputs.plot)
    if schedule is not None:
        params = jaxcp.load_schedule(schedule, decoder, ebn0)
    elif ebn0 is not None:
        params = jaxcp.default_schedule(decoder, ebn0)
    if link:
        if values != ValueOptions() or outputs.soft_out:
            raise ValueError(
                "A link finds its own start, scale and sign, and has no soft output. Leave out "
                "the options for those."
            )
        return decode_link(
            link, files, decoder, params, early_stop, outputs.valid_out, outputs.plot, as_json
        )

    invalid, slipped, done = list[int](), 0, 0
    with ExitStack() as stack:
        update = stack.enter_context(progress_bar("Checking, compiling and fitting"))
        symbols = Symbols.of(files, values.modulation, outputs.plot) if values.modulation else None
        reading = _settle(files, values, symbols, decoder, params, early_stop)
        frames = reading.source.frames
        writers = _writers(stack, files, outputs, units, frames)
        for pieces in reading.decoded(decoder, early_stop):
            pieces["llr"] = -pieces["llr"] if values.positive_means else pieces["llr"]
            for name, write in writers.items():
                write(pieces[name])
            invalid += (done + np.flatnonzero(~pieces["valid"])).tolist()
            slipped = slipped + int(pieces["slipped"].sum())
            done = done + len(pieces["valid"])
            update(f"{units.name.title()} {done} of {frames}", done / frames)
    valid = frames - len(invalid)
    if as_json:
        record = {"frames": frames, "valid_frames": valid, "invalid_frames": invalid}
        record |= {"start": reading.source.start, "mid_stream": reading.mid_stream}
        print_json(record | (symbols.record() if symbols else {}))
    else:
        print(f"Decoded {frames} {units.name}s to {files.out}; {valid} ended on a valid codeword.")
        if invalid:
            more = "..." * (len(invalid) > _MOST_LISTED)
            print("Not valid, counted from 0:", *invalid[:_MOST_LISTED], more)
        if units.name == "block":
            print("The blocks at a stream's ends have bits in one word only, and are never valid.")
    _advise(units, valid, slipped, searched=values.start is None)
