"""`jaxcp vectors`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import jaxcp
from jaxcp.cli.options import DecoderOptions, Json, Seed, SnrOptions, counted
from jaxcp.cli.terminal import print_json, say

if TYPE_CHECKING:
    from jaxcp.hardware.vectors import Mismatch, Table


def _report(found: "Mismatch", tables: "list[Table]", kinds: list[str], unit: str) -> str:
    from jaxcp.hardware.hex_files import as_lines

    table = next(table for table in tables if table.name == found.file)
    if found.expected is None:
        return f"{found.file} goes on after its {table.values.size} values, with {found.found}."
    spelled = as_lines(table.values[found.frame, found.word, found.bit], table.bits).decode()
    step = "the channel" if found.half_iteration is None else f"{unit} {found.half_iteration}"
    return (
        f"First difference, counting from 0: frame {found.frame} ({kinds[found.frame]}), {step}, "
        f"word {found.word}, bit {found.bit}.\n{found.file} should have {spelled.strip()} "
        f"({found.expected}), but " + (f"has {found.found}." if found.found else "has ended.")
    )


def command(
    chosen: DecoderOptions,
    snr: SnrOptions,
    frames: Annotated[int, counted("Random frames, the first of a simulation.")] = 1,
    out: Annotated[str | None, Option(metavar="FOLDER", help="Where to write them.")] = None,
    compare: Annotated[
        str | None,
        Option(
            metavar="FOLDER", help="In place of --out: a dump to check. A mismatch exits with 1."
        ),
    ] = None,
    only: Annotated[
        str, Option(help="The kinds of file to write or to compare.")
    ] = "channel,input,message,decision",
    directed: Annotated[
        bool, Option(help="Add frames of zeros, of ties, of full scale and with empty lists.")
    ] = True,
    blocks: Annotated[
        int | None, counted("Coupled codes: a stream's length. Default: about two spans.")
    ] = None,
    seed: Seed = 0,
    schedule: Annotated[str | None, Option(metavar="FILE", help="Parameters from tune.")] = None,
    as_json: Json = False,
) -> None:
    """Write an integer decoder's values in each half iteration as hex, or check a dump of them.

    Here the default decoder is list-int.
    """
    import numpy as np

    from jaxcp.decoding.tracing import integer_stage_of
    from jaxcp.hardware import vectors
    from jaxcp.hardware.stimuli import directed_frames, random_frames

    if (out is None) == (compare is None):
        raise ValueError("Give --out FOLDER to write vectors, or --compare FOLDER to check a dump.")
    wanted = {kind.strip().lower().removesuffix("s") for kind in only.split(",")}
    if not wanted <= set(vectors.KINDS):
        raise ValueError(f"--only takes some of {', '.join(vectors.KINDS)}, not {only!r}.")
    if compare and not Path(compare).is_dir():
        raise ValueError(f"{compare} is no folder. Name the one that holds the dump.")
    if out:
        vectors.earlier_files(Path(out))  # a refusal comes before the work
    decoder, channel = chosen.one_decoder("list-int"), snr.model()
    stage, ebn0_db = integer_stage_of(decoder), snr.point(decoder.code.rate)
    params = jaxcp.load_schedule(schedule, decoder) if schedule else decoder.init()
    sent, llr = random_frames(seed, decoder, ebn0_db, frames, channel, blocks)
    corners = directed_frames(stage, sent) if directed else {}
    if directed and "empty list" not in corners:
        say("No word with an empty list was found for this code and these test patterns.")
    step = float(stage.on_grid(decoder.schedules(params)[0])["step"])
    kinds = ["random"] * len(llr) + list(corners)
    if not kinds:
        raise ValueError("There is no frame. Raise --frames, or leave out --no-directed.")
    llr = np.stack([*llr, *(step * values for values in corners.values())])
    tables = [table for table in vectors.tables_of(decoder, params, llr) if table.kind in wanted]
    header: dict[str, Any] = {"channel": channel.name, "ebn0_db": ebn0_db, "seed": seed}
    header |= {"frames": kinds} | vectors.setting_of(decoder, params)

    record = {"frames": len(kinds), "files": len(tables)}
    amount = f"{sum(x.values.size for x in tables)} values of {len(kinds)} frames"
    if out:
        vectors.write_vectors(Path(out), header, tables)
        return print_json(record) if as_json else print(f"Wrote {amount} to {out}.")
    found = vectors.first_mismatch(Path(compare or ""), header, tables)
    unit = "iteration" if isinstance(decoder.code, jaxcp.CoupledCode) else "half iteration"
    if as_json:
        print_json(record | {"equal": not found} | (found._asdict() if found else {}))
    else:
        print(_report(found, tables, kinds, unit) if found else f"All {amount} are equal.")
    if found:
        raise typer.Exit(1)
