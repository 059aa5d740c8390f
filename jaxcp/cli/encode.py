"""`jaxcp encode`."""

import warnings
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxcp.cli.options import CodeOptions, Json
from jaxcp.cli.terminal import print_json

if TYPE_CHECKING:
    from jaxcp.io.arrays import FrameFile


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
        from jaxcp.io.arrays import Layout, format_of, open_frames
        from jaxcp.io.files import require_apart, require_writable

        outputs = [path for path in (self.out, *other_outputs) if path is not None]
        require_apart([self.source], outputs)
        for path in outputs:
            format_of(path)
            require_writable(path)
        layout = Layout(**{field.name: getattr(self, field.name) for field in fields(Layout)})
        return open_frames(self.source, shape, layout, bits=bits)

    def state_axis(self, source: "FrameFile", told: bool) -> None:
        """Say which axis was taken, where both fit. `told` is whether the contents settled it."""
        from jaxcp.io.arrays import format_of

        cause = f"The frames of {self.source} could lie along its first axis or its last."
        # MATLAB's users keep them last, and SciPy's first, so neither is a fair guess.
        if not told and self.sample_type is None and format_of(self.source, self.kind) == "mat":
            raise ValueError(f"{cause} Give --frame-axis first or --frame-axis last.")
        reason = ", which decodes" if told else ""
        warnings.warn(f"{cause} Took the {source.axis}{reason} (--frame-axis).", stacklevel=2)


def command(files: FileOptions, chosen: CodeOptions, as_json: Json = False) -> None:
    """Encode [frames, k, k] bits to [frames, n, n] bits. The message is the top-left block."""
    import jax
    import numpy as np

    from jaxcp.io.arrays import frame_writer

    code = chosen.product_code()
    source, *others = files.open(code.message_shape, True)
    if others:
        files.state_axis(source, told=False)
    encode = jax.jit(code.encode)
    with frame_writer(files.out, (source.frames, *code.shape), np.uint8, "bits") as write:
        for piece in source.pieces():
            write(encode(piece.astype(np.uint8)))
    if as_json:
        return print_json({"frames": source.frames})
    print(f"Encoded {source.frames} frames to {files.out}.")
