"""`jaxcp replay`."""

from typing import Annotated

from typer import Option

import jaxcp
from jaxcp.cli.encode import file_shape
from jaxcp.cli.options import DecoderOptions, Json, Schedule, Seed, SnrOptions, Sparse, counted
from jaxcp.cli.terminal import print_json


def command(
    chosen: DecoderOptions,
    snr: SnrOptions,
    frame: Annotated[int, counted("The frame's index, as in failed_frames.")],
    seed: Seed = 0,
    schedule: Schedule = None,
    fit_frames: Annotated[int | None, counted("As in the simulation.")] = None,
    early_stop: Annotated[bool, Option(help="As in the simulation.")] = True,
    sparse: Sparse = False,
    llr_out: Annotated[str | None, Option(metavar="FILE", help="Save the channel LLRs.")] = None,
    sent_out: Annotated[
        str | None, Option(metavar="FILE", help="Save the codeword that was sent.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Decode one frame of a simulation again, and show its errors in each half iteration."""
    import numpy as np

    from jaxcp.backend.devices import compiled
    from jaxcp.decoding.trials import frame_of
    from jaxcp.readers.writing import frame_writer, require_output
    from jaxcp.simulation.errors import wrong_bits

    decoder, channel = chosen.one_decoder(), snr.model()
    ebn0_db = snr.point(decoder.code.rate)
    for output in filter(None, (llr_out, sent_out)):
        require_output(output)
    sent, llr = jaxcp.replay(seed, decoder, ebn0_db, frame, channel=channel, sparse=sparse)
    for path, values, name in ((llr_out, llr, "llr"), (sent_out, sent.astype(np.int8), "bits")):
        if path is not None:
            with frame_writer(path, file_shape(1, values.shape), values.dtype.type, name) as write:
                write(np.asarray(values)[None])
    if schedule is None:
        params = jaxcp.default_schedule(decoder, ebn0_db, channel=channel, frames=fit_frames)
    else:
        params = jaxcp.load_schedule(schedule, decoder, ebn0_db, channel=channel)
    result = compiled()(
        lambda *x: decoder.decode(*x, early_stop=early_stop, diagnostics=True, sent=sent)
    )(params, llr)
    history = [llr, *(result.diagnostics.llr if result.diagnostics else [])]
    errors = [int(wrong_bits(frame_of(decoder), each[None], sent[None])[0]) for each in history]
    if as_json:
        return print_json(
            {"bit_errors": errors[-1], "valid": bool(result.valid), "history": errors}
        )
    step = "stage" if isinstance(decoder.code, jaxcp.CoupledCode) else "half iteration"
    print(f"{step:>14}  wrong information bits")
    print("\n".join(f"{number:14d}{wrong:24d}" for number, wrong in enumerate(errors)))
    print(f"The result is {'a' if result.valid else 'not a'} codeword.")
