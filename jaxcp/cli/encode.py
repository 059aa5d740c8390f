"""`jaxcp encode`."""

import warnings
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Option

import jaxcp
from jaxcp.cli.options import CodeOptions, Json
from jaxcp.cli.terminal import print_json

if TYPE_CHECKING:
    from jaxcp.readers.arrays import FrameFile


@dataclass
class FileOptions:
    source: Annotated[
        str,
        Argument(metavar="IN", help=".npy, .npz, .mat, .csv, .txt, or raw (.f32, .bin, .raw)."),
    ]
    out: Annotated[str, Option(metavar="FILE", help="The output, in any of those formats.")]
    kind: Annotated[
        str | None, Option("--format", help="The input's format, if its name does not tell.")
    ] = None
    variable: Annotated[str | None, Option(help="The array to read from a .npz or .mat file.")] = (
        None
    )

    frame_axis: Annotated[
        str | None,
        Option(help="first, or last as in MATLAB. Needed only where the shape allows both."),
    ] = None
    sample_type: Annotated[
        str | None,
        Option(
            help="Of a raw file: int8, uint8 (offset binary), int16, uint16, int32, float32 or "
            "float64; int16be and the like are big-endian. Default: float32."
        ),
    ] = None
    skip_bytes: Annotated[int, Option(help="The header of a raw file.", min=0)] = 0
    drop_partial: Annotated[
        bool, Option("--drop-partial", help="Leave out a last frame that is not whole.")
    ] = False

    def open(
        self, shape: tuple[int, ...], bits: bool, *other_outputs: str | None
    ) -> "list[FrameFile]":
        """Each reading that these options leave open."""
        from jaxcp.io.files import require_apart, require_writable
        from jaxcp.readers.arrays import Layout, format_of, open_frames

        outputs = [path for path in (self.out, *other_outputs) if path is not None]
        require_apart([self.source], outputs)
        for path in outputs:
            format_of(path)
            require_writable(path)
        layout = Layout(**{field.name: getattr(self, field.name) for field in fields(Layout)})
        return open_frames(self.source, shape, layout, bits=bits)

    def state_axis(self, source: "FrameFile", told: bool) -> None:
        """Say which axis was taken, where both fit. `told` is whether the contents settled it."""
        from jaxcp.readers.arrays import format_of

        cause = f"The frames of {self.source} could lie along its first axis or its last."
        # MATLAB's users keep them last, and SciPy's first, so neither is a fair guess.
        if not told and self.sample_type is None and format_of(self.source, self.kind) == "mat":
            raise ValueError(f"{cause} Give --frame-axis first or --frame-axis last.")
        reason = ", which decodes" if told else ""
        warnings.warn(f"{cause} Took the {source.axis}{reason} (--frame-axis).", stacklevel=2)


class Units(NamedTuple):
    """What the files of a code are made of."""

    name: str
    message: tuple[int, ...]
    coded: tuple[int, ...]

    @staticmethod
    def of(code: "jaxcp.ProductCode | jaxcp.CoupledCode") -> "Units":
        if isinstance(code, jaxcp.CoupledCode):
            return Units("block", (code.dimension,), (code.length,))
        return Units("frame", code.message_shape, code.shape)


def file_shape(count: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Frames lie along the first axis, and blocks in one flat stream."""
    return (count * shape[0],) if len(shape) == 1 else (count, *shape)


def command(files: FileOptions, chosen: CodeOptions, as_json: Json = False) -> None:
    """Encode [frames, k, k] bits to [frames, n, n] bits. The message is the top-left block.

    A coupled code takes and gives a flat stream of whole blocks, in the order sent.
    """
    import numpy as np

    from jaxcp.readers.arrays import frame_writer
    from jaxcp.receiver.pieces import encode_pieces

    code = chosen.any_code()
    units = Units.of(code)
    source, *others = files.open(units.message, True)
    if others:
        files.state_axis(source, told=False)
    with frame_writer(files.out, file_shape(source.frames, units.coded), np.uint8, "bits") as write:
        for piece in encode_pieces(code, source.read, source.frames):
            write(piece)
    if as_json:
        return print_json({"frames": source.frames})
    print(f"Encoded {source.frames} {units.name}s to {files.out}.")
