"""`jaxcp exit`."""

from typing import Annotated

from typer import Option

import jaxcp
from jaxcp.cli.options import DecoderOptions, Json, Seed, SnrOptions, counted, label
from jaxcp.cli.terminal import print_json


def command(
    chosen: DecoderOptions,
    snr: SnrOptions,
    samples: Annotated[int, counted("Bits for each point.")] = 1 << 18,
    out: Annotated[str | None, Option(metavar="FIGURE", help="Plot the chart.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Measure EXIT curves of the component decoders. Eb/N0 refers to the design rate.

    A Chase decoder's output holds some of the bit's own input, which widens its tunnel.
    To compare decoders, use threshold.
    """
    from jaxcp.analysis.density_evolution import single_stage
    from jaxcp.codes.frames import word_codes
    from jaxcp.plots.style import require_figure_path

    decoders = [single_stage(each) for each in chosen.decoders()]
    channel = snr.model()
    if out is not None:
        require_figure_path(out)
    code, curves = decoders[0].code, {}
    for decoder in decoders:
        for ebn0_db in snr.points(code.design_rate):
            for words in word_codes(code):
                name = f"({words.name}) {label(decoder)} at {ebn0_db:g} dB"
                a_priori, extrinsic = curves[name] = jaxcp.exit_curve(
                    seed,
                    decoder.component,
                    words,
                    ebn0_db,
                    rate=code.design_rate,
                    channel=channel,
                    samples=samples,
                )
                if as_json:
                    values = {"a_priori": a_priori.tolist(), "extrinsic": extrinsic.tolist()}
                    print_json({"code": words.name, "ebn0_db": ebn0_db} | decoder.settings | values)
                else:
                    print(f"{name}\na priori  extrinsic")
                    for x, y in zip(a_priori, extrinsic, strict=True):
                        print(f"{x:8.3f}{y:11.4f}")
    if out is not None:
        jaxcp.plot_exit_curves(curves, out)
