"""The schedules for oFEC that come with the package. Delete a file to have it made again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcp
from experiments.common import Run
from experiments.evolution import evolve
from experiments.train_learned import FOLDER

# Soft stage, p, and a pre-FEC BER at which the last iteration still meets many errors.
SHIPPED = [
    ("mcpd-gmi", 6, 0.0208),
    ("learned", 6, 0.0248),
    ("learned", 5, 0.0238),
    ("learned", 4, 0.0226),
]


def chain_of(name: str, p: int, code: Any = None) -> Any:
    return jaxcp.make_decoder(f"{name}:3+ibdd:2", code or jaxcp.ofec(), p=p)


def refined(decoder: Any, params: Any, ebn0_db: float, generations: int, streams: int) -> Any:
    """The GMI of one step does not see the bursts that stall the hard iterations. This does."""

    def scaled(logarithms: np.ndarray) -> Any:
        factors = dict(zip(("gamma", "delta"), np.exp(logarithms, dtype=np.float32), strict=True))
        return [{name: x * factors.get(name, 1) for name, x in params[0].items()}, params[1]]

    @jax.jit(compiler_options=jaxcp.compiler_options())
    def harm(schedule: Any, first: Any) -> Any:
        sent, llr = jaxcp.draw_frames(1, decoder, ebn0_db, 1, first=first)
        history = decoder.decode(schedule, llr, diagnostics=True).diagnostics
        wrong = ((history.llr[0] < 0) != (sent == 1)).reshape(2, 10, -1)[:, 1:-1].sum((1, 2))
        return jnp.log(wrong[0] + 4 * wrong[1] + 1)

    def cost(values: np.ndarray, generation: int) -> float:
        first = (streams - 1) * 1000 + streams * generation
        return sum(float(harm(scaled(values), first + i)) for i in range(streams))

    steps = np.array([[0.1] * 6, [0.3] * 6]) / streams**0.5
    return scaled(evolve(cost, np.zeros((2, 6)), steps, generations))


def main(run: Run) -> None:
    for name, p, pre_fec_ber in [("learned", 2, 0.04)] if run.quick else SHIPPED:
        path = (run.folder if run.quick else FOLDER) / f"{name}_ofec_p{p}.json"
        if run.wants(path.name) and not path.exists():
            decoder = chain_of(name, p, jaxcp.staircase(jaxcp.ebch(16, 11)) if run.quick else None)
            ebn0_db = round(jaxcp.ebn0_from_pre_fec_ber(pre_fec_ber, decoder.code.rate), 3)
            params = jaxcp.fit_gmi(0, decoder, ebn0_db, frames=64)
            for streams in (1, 2) if name == "mcpd-gmi" or run.quick else ():
                params = refined(decoder, params, ebn0_db, 1 if run.quick else 40, streams)
            jaxcp.save_schedule(path, decoder, params, ebn0_db)
            print(f"Trained {path.name} at {ebn0_db} dB.", flush=True)
