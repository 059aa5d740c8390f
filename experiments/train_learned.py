"""The parameters of `learned` that come with the package. Delete a file to have it made again."""

from pathlib import Path
from typing import Any

import jaxcp
from experiments.common import Run, square

# Code, p, half iterations, and where the search for the training SNR begins.
SHIPPED = [
    ("64,51", 3, 20, 2.1),
    ("64,51", 4, 20, 1.9),
    ("64,51", 5, 20, 1.8),
    ("128,113", 3, 20, 2.8),
    ("128,113", 4, 20, 2.6),
    ("128,113", 5, 20, 2.5),
    ("256,239", 3, 20, 3.6),
    ("256,239", 4, 20, 3.5),
    ("256,239", 5, 20, 3.4),
    ("256,239", 5, 8, 3.5),
]
FOLDER = Path(jaxcp.__file__).parent / "data"


def file_name(code: str, p: int, half_iterations: int) -> str:
    return f"learned_{code.replace(',', '-')}_p{p}_h{half_iterations}.json"


def train(run: Run, decoder: Any, ebn0_db: float) -> Any:
    frames, steps = (8, 2) if run.quick else (None, 120)
    params = jaxcp.train_greedy(0, decoder, ebn0_db, frames=frames)
    options: dict[str, Any] = {"gradient": "autodiff", "learning_rate": 0.005}
    return jaxcp.train_end_to_end(
        0, decoder, params, ebn0_db, frames=frames, steps=steps, **options
    )


def waterfall(decoder: Any, start_db: float) -> float:
    """Roughly where the BER is 1e-3: most frames are solved there, and enough are not."""
    frames = (1 << 20) // decoder.code.length

    def ber(ebn0_db: float) -> float:
        params = jaxcp.fit_gmi(0, decoder, ebn0_db, frames=frames)
        return jaxcp.simulate(1, decoder, params, ebn0_db, frames=8 * frames, frame_errors=20).ber

    step = 0.02 if decoder.code.length > 10_000 else 0.05
    while ber(start_db) > 1.5e-3:
        start_db = round(start_db + step, 2)
    return start_db


def main(run: Run) -> None:
    for code, p, half_iterations, start_db in [("8,4", 2, 2, 3.0)] if run.quick else SHIPPED:
        path = (run.folder if run.quick else FOLDER) / file_name(code, p, half_iterations)
        if run.wants(path.name) and not path.exists():
            decoder = jaxcp.make_decoder(
                "learned", square(code), p=p, half_iterations=half_iterations
            )
            ebn0_db = start_db if run.quick else waterfall(decoder, start_db)
            jaxcp.save_schedule(path, decoder, train(run, decoder, ebn0_db), ebn0_db)
            print(f"Trained {path.name} at {ebn0_db} dB.", flush=True)
