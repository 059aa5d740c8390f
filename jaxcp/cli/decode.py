"""`jaxcp decode`."""

import math
from contextlib import ExitStack
from typing import Annotated

from typer import Option

import jaxcp
from jaxcp.cli.encode import FileOptions, Units, file_shape
from jaxcp.cli.options import DecoderOptions, Json, Schedule
from jaxcp.cli.terminal import print_json, progress_bar, say

SIGN_HELP = (
    "The bit that a positive LLR stands for. Ours is 0; for MATLAB's tpcdec and for Sionna, give "
    "1. With the wrong sign, frames still decode as valid, but with every bit inverted."
)


def command(
    files: FileOptions,
    chosen: DecoderOptions,
    positive_means: Annotated[int, Option(min=0, max=1, help=SIGN_HELP)] = 0,
    hard: Annotated[bool, Option("--hard", help="The input is hard bits, 0 and 1.")] = False,
    offset: Annotated[
        float | None, Option(help="The value that stands for an LLR of 0, such as 128.")
    ] = None,
    scale: Annotated[
        float | None, Option(help="Times this, the values are true LLRs. Default: estimate it.")
    ] = None,
    schedule: Schedule = None,
    ebn0: Annotated[
        float | None, Option(help="Fit at this Eb/N0. Default: estimate it from the LLRs.")
    ] = None,
    soft_out: Annotated[
        str | None, Option(metavar="FILE", help="Save [frames, n, n] output LLRs, with your sign.")
    ] = None,
    valid_out: Annotated[
        str | None, Option(metavar="FILE", help="Save 1 for each frame that is a codeword, else 0.")
    ] = None,
    early_stop: Annotated[bool, Option(help="End a frame once it is a product codeword.")] = True,
    as_json: Json = False,
) -> None:
    """Decode [frames, n, n] soft values to [frames, k, k] bits, or a coupled code's stream."""
    import numpy as np

    from jaxcp.readers.arrays import frame_writer
    from jaxcp.receiver.soft_values import find_zero
    from jaxcp.receiver.user_data import settle_reading

    if not (0 < (1 if scale is None else scale) < math.inf and math.isfinite(offset or 0)):
        raise ValueError("--scale must be positive, and --offset finite. See --positive-means.")
    decoder, sign = chosen.one_decoder(), 1 - 2 * positive_means
    code = decoder.code
    frames = Units.of(code)
    sources = files.open(frames.coded, False, soft_out, valid_out)
    invalid: list[int] = []
    with ExitStack() as stack:
        update = stack.enter_context(progress_bar("Checking, compiling and fitting"))
        zero, params = find_zero(sources[0], hard, offset, sign), None
        if schedule is not None:
            params = jaxcp.load_schedule(schedule, decoder, ebn0)
        elif ebn0 is not None:
            params = jaxcp.default_schedule(decoder, ebn0)
        reading, told = settle_reading(decoder, sources, zero, scale, params, early_stop)
        source, first = reading.source, 0
        if len(sources) > 1:
            files.state_axis(source, told)
        outputs = [
            (files.out, frames.message, np.uint8, "bits"),
            (soft_out, frames.coded, np.float32, "llr"),
            (valid_out, (), np.uint8, "valid"),
        ]
        writers = {
            name: stack.enter_context(
                frame_writer(path, file_shape(source.frames, shape), dtype, name)
            )
            for path, shape, dtype, name in outputs
            if path is not None
        }
        for pieces in reading.decoded(decoder, early_stop):
            pieces["llr"] = sign * pieces["llr"]
            for name, write in writers.items():
                write(pieces[name])
            invalid += (first + np.flatnonzero(~pieces["valid"])).tolist()
            first += len(pieces["valid"])
            update(f"{frames.name.title()} {first} of {source.frames}", first / source.frames)
    valid = source.frames - len(invalid)
    if as_json:
        return print_json(
            {"frames": source.frames, "valid_frames": valid, "invalid_frames": invalid}
        )
    print(
        f"Decoded {source.frames} {frames.name}s to {files.out}; {valid} ended on a valid codeword."
    )
    if invalid:
        print("Not valid, counted from 0:", *invalid[:50], "..." * (len(invalid) > 50))
    if not valid:
        say("No frame was decoded. Check --code, the bit order, --sample-type and --offset.")
