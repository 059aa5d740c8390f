"""The schedules for oFEC that come with the package. Delete a file to have it made again."""

import json
from dataclasses import replace
from typing import Any

import jaxcp
from experiments.common import RESULTS, Run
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


def tuned_chain() -> Any:
    """`recall2:3+ibdd:2` at p = 6, with stored coefficients that were tuned on oFEC."""
    chain = chain_of("recall2", 6)
    coefficients = json.loads((RESULTS / "ofec_coefficients.json").read_text(encoding="utf-8"))
    soft = replace(chain.stages[0], post=jaxcp.corrected_scaling(**coefficients))
    return jaxcp.chain(soft, *chain.stages[1:])


def main(run: Run) -> None:
    for name, p, pre_fec_ber in [("learned", 2, 0.04)] if run.quick else SHIPPED:
        path = (run.folder if run.quick else FOLDER) / f"{name}_ofec_p{p}.json"
        if run.wants(path.name) and not path.exists():
            decoder = chain_of(name, p, jaxcp.staircase(jaxcp.ebch(16, 11)) if run.quick else None)
            ebn0_db = round(jaxcp.ebn0_from_pre_fec_ber(pre_fec_ber, decoder.code.rate), 3)
            params = jaxcp.fit_gmi(0, decoder, ebn0_db, frames=64, fit_at="point")
            # The GMI of one step does not see the bursts that stall the hard iterations.
            if name == "mcpd-gmi" or run.quick:
                seconds = 1 if run.quick else 600
                params = jaxcp.tune(0, decoder, ebn0_db, start=params, time_limit=seconds).params
            jaxcp.save_schedule(path, decoder, params, ebn0_db)
            print(f"Trained {path.name} at {ebn0_db} dB.", flush=True)
