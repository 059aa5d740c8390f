"""The share of one core's time that `floor` spends outside compiled code: `python -m
experiments.host_share`, on Linux."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxcp
from experiments.common import Run
from experiments.floor_truths import Case, named
from experiments.resources import CORES, seconds, use_cores
from jaxcp.backend import devices

# Each case, and its decodes.
CASES = [
    (partial(named, "256,239", "recall2", 3.6, "bpsk"), 15_000),
    (partial(named, "256,239", "list-int", 3.66, "bpsk"), 15_000),
    (partial(named, "128,113", "recall2", 3.3, "bpsk"), 40_000),
    (partial(named, "ofec", "recall2:3+ibdd:2", 3.55, "bpsk", p=6), 2_000),
    (partial(named, "256,239", "ibdd", 0.006, "bsc", half_iterations=8), 100_000),
    (partial(named, "32,26", "recall2", 4.0, "bpsk"), 100_000),
]


def share_outside(case: Case, decodes: int) -> float:
    """Of a whole estimate, once it is compiled."""
    point = 0, case.decoder, case.decoder.init(), case.ebn0_db
    estimate = partial(jaxcp.estimate_floor, *point, channel=case.channel)
    estimate(decodes=1)
    specialised, inside = devices._specialised, list[float]()

    def timed(*key: Any) -> Callable[..., Any]:
        program = specialised(*key)

        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = jax.block_until_ready(program(*arguments))
            inside.append(time.perf_counter() - began)
            return result

        return call

    with mock.patch.object(devices, "_specialised", timed):
        whole = seconds(partial(estimate, decodes=decodes))
    return 1 - sum(inside) / whole


def main() -> None:
    use_cores(CORES[:1])
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # or work could hide between calls
    rows = []
    for make, decodes in CASES:
        case = make()
        rows.append([case.label, f"{share_outside(case, decodes):.1%}"])
    Run().measured_table("host_share", ["Case", "Time outside compiled code"], rows)


if __name__ == "__main__":
    main()
