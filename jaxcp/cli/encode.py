"""`jaxcp encode`."""

import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Option

import jaxcp
from jaxcp.cli.options import CodeOptions, Json
from jaxcp.cli.terminal import print_json

if TYPE_CHECKING:
    from jaxcp.readers.arrays import FrameFile, Layout
    from jaxcp.readers.writing import Write


@dataclass
class FileOptions:
    source: Annotated[
        str,
        Argument(
            metavar="IN",
            help=".npy, .npz, .mat, .csv, .txt, raw (.f32, .bin, .raw, .cf32), or SigMF.",
        ),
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
            "float64, or complex64; int16be and the like are big-endian. Default: float32."
        ),
    ] = None
    skip_bytes: Annotated[int, Option(help="The header of a raw file.", min=0)] = 0
    drop_partial: Annotated[
        bool, Option("--drop-partial", help="Leave out a frame at either end that is not whole.")
    ] = False
    packed: Annotated[
        str | None,
        Option(metavar="ORDER", help="Each input byte holds 8 bits, the first in its msb or lsb."),
    ] = None
    packed_out: Annotated[
        str | None, Option(metavar="ORDER", help="Write --out likewise, as a raw file.")
    ] = None

    def layout(self) -> "Layout":
        from jaxcp.readers.arrays import Layout

        return Layout(**{field.name: getattr(self, field.name) for field in fields(Layout)})

    def require_outputs(
        self, *others: str | None, figure: str | None = None, symbols: bool = False
    ) -> None:
        """Report now, and not after the work, that an output's name does not suit it."""
        from jaxcp.readers.writing import require_output

        require_output(self.out, symbols=symbols, packed=self.packed_out)
        for path in filter(None, others):
            require_output(path)
        if figure:
            from jaxcp.plots.style import require_figure_path

            require_figure_path(figure)

    def open(self, shape: tuple[int, ...], *, bits: bool) -> "list[FrameFile]":
        """Each reading that these options leave open."""
        from jaxcp.readers.arrays import open_frames

        return open_frames(self.source, shape, self.layout(), bits=bits)

    def bit_writer(self, shape: tuple[int, ...]) -> "AbstractContextManager[Write]":
        """For the bits of `--out`."""
        import numpy as np

        from jaxcp.readers.writing import frame_writer, packed_writer

        if self.packed_out:
            return packed_writer(self.out, shape, self.packed_out)
        return frame_writer(self.out, shape, np.uint8, "bits")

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


def _encode_link(link: "jaxcp.Link", files: FileOptions) -> int:
    import numpy as np

    from jaxcp.readers.writing import frame_writer

    source = files.open((link.payload_bits,), bits=True)[0]
    payloads = (source.read(frame, 1)[0].astype(np.uint8) for frame in range(source.frames))
    shape = (source.frames * link.frame_symbols, link.polarisations)[: 1 + (link.polarisations > 1)]
    with frame_writer(files.out, shape, np.complex64, "symbols") as write:
        for coded in link.coded_frames(payloads):
            write(link.modulate(coded))
    return source.frames


def _encode_code(code: "jaxcp.ProductCode | jaxcp.CoupledCode", files: FileOptions) -> int:
    from jaxcp.receiver.pieces import encode_pieces

    units = Units.of(code)
    source, *others = files.open(units.message, bits=True)
    if others:
        files.state_axis(source, told=False)
    with files.bit_writer(file_shape(source.frames, units.coded)) as write:
        for piece in encode_pieces(code, source.read, source.frames):
            write(piece)
    return source.frames


def command(files: FileOptions, chosen: CodeOptions, as_json: Json = False) -> None:
    """Encode [frames, k, k] bits to [frames, n, n] bits. The message is the top-left block.

    A coupled code takes and gives a flat stream of whole blocks, in the order sent. A link takes
    payload bits and gives complex symbols.
    """
    chosen.meets_data = True
    code, link = chosen.any_code(), chosen.chosen_link()
    files.require_outputs(symbols=link is not None)
    frames = _encode_link(link, files) if link else _encode_code(code, files)
    if as_json:
        return print_json({"frames": frames})
    print(f"Encoded {frames} {'frame' if link else Units.of(code).name}s to {files.out}.")
