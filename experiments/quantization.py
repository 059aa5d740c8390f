"""The loss against message width, with fitted and with Pyndiah's coefficients."""

from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run, in_decibels, reach, square

# By width, in units of the channel's mean |LLR|. The ranges are 1.8, 2.5, 3 and 3.9 times that.
STEPS = {3: 0.6, 4: 0.35, 5: 0.2, 6: 0.125}
WIDTHS: list[int | str] = ["float32", "bfloat16", 6, 5, 4, 3]
MEAN_LLR = 4.4
DECODERS: dict[str, dict[str, Any]] = {"mcpd-gmi": {"fit_at": "point"}, "pyndiah": {}}


def measure(run: Run, name: str, width: int | str) -> dict[str, Any]:
    options: dict[str, Any] = {"bfloat16": width == "bfloat16"}
    if isinstance(width, int):
        options = {"bits": width, "step": round(STEPS[width] * MEAN_LLR, 3)}
    code, half_iterations = (square("16,11"), 4) if run.quick else (square("64,51"), 20)
    options |= DECODERS[name] | {"half_iterations": half_iterations}
    decoder = jaxcp.make_decoder(name, code, **options)
    return reach(run, run.campaign("quantization", fit_frames=512), decoder, start_db=2.2)


def main(run: Run) -> None:
    rows, exact = [], dict[str, float]()
    for width in WIDTHS[-1:] if run.quick else WIDTHS:
        row = [str(width)]
        for name in run.some(DECODERS):
            label = f"{name}_{width}"
            if found := run.remember("quantization", label, partial(measure, run, name, width)):
                loss = found["ebn0_db"] - exact.setdefault(name, found["ebn0_db"])
                row += [in_decibels(found), f"{loss:z.2f}"]
        rows.append(row)
    run.table("quantization", ["Bits", "`mcpd-gmi`, dB", "Loss", "`pyndiah`, dB", "Loss"], rows)
