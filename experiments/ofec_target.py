"""How near three soft and two hard iterations come to 1e-15 on oFEC, at a pre-FEC BER of 2.25e-2.

Most failures of `recall2:3+ibdd:2` leave a few wrong bits, which a last stage for stalls mends. The
schedule is then tuned against the bursts that remain.
"""

from functools import partial
from typing import Any

import jaxcp
from experiments.common import Run, with_interval
from experiments.floor_truths import Case
from experiments.stored_estimates import interval_of, stored_estimate
from experiments.train_ofec import tuned_chain
from jaxcp.stores.schedules import from_json, to_json

TUNED_AT, TARGET = 0.0242, 0.0225  # pre-FEC BERs; bursts can be counted at the first
TUNING_SECONDS, MOST_STREAMS = 540, 4000


def ebn0_of(decoder: Any, pre_fec_ber: float) -> float:
    return jaxcp.ebn0_from_pre_fec_ber(pre_fec_ber, decoder.code.rate)


def tuned(decoder: Any, seconds: float) -> dict[str, Any]:
    found = jaxcp.tune(0, decoder, ebn0_of(decoder, TUNED_AT), time_limit=seconds)
    rates = {"before": with_interval(found.before), "after": with_interval(found.after)}
    return rates | {"steps": found.state.steps, "params": to_json(found.params)}


def main(run: Run) -> None:
    code = jaxcp.staircase(jaxcp.ebch(16, 11)) if run.quick else jaxcp.ofec()
    decoder = tuned_chain("ibdd:2+erase", code, p=2 if run.quick else 6)
    seconds = 1 if run.quick else TUNING_SECONDS
    if not (tuning := run.remember("ofec_target", "tuning", partial(tuned, decoder, seconds))):
        return
    case = Case("estimate", decoder, ebn0_of(decoder, TARGET), "bpsk", source="")
    params = from_json(tuning["params"], decoder.init())
    rows = [[TUNED_AT, "the start", tuning["before"]], [TUNED_AT, "tuned", tuning["after"]]]
    if entry := stored_estimate(run, "ofec_target", case, params, decodes=MOST_STREAMS):
        found = entry.estimate
        figures = f"{found.ber:.0e} ({interval_of(found)})"
        basis = f"{found.effective_frames:.0f} effective of {found.decodes} streams"
        rows.append([TARGET, "tuned", f"{figures}, estimated from {basis}"])
    run.table("ofec_target", ["Pre-FEC BER", "Schedule", "BER (95 % interval)"], rows)
