"""What a second core gains, and how long a command takes to start: `python -m
experiments.resources`, on Linux. Each figure is a ratio of two runs that follow each other."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jaxcp
from experiments.common import Run, square
from jaxcp.benchmark import benchmark

ROUNDS, TUNING_STEPS = 5, 3
CORES = sorted(os.sched_getaffinity(0))[:2]
BARE_JAX = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0)"]
SHORT_RUN = "simulate --decoder recall2 --ebn0 3.5 --frames 100"

Timing = Callable[[], float]  # runs something, and returns its time


def use_cores(cores: list[int]) -> None:
    """For every thread of this process, and for the processes that it starts."""
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), cores)


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def floor_rounds(name: str, code: str, ebn0_db: float, decodes: int) -> Timing:
    """Some rounds after the first ones, in which each family is tried."""
    decoder = jaxcp.make_decoder(name, square(code))
    estimate = partial(jaxcp.estimate_floor, 0, decoder, decoder.init(), ebn0_db, precision=0.01)
    start = estimate(decodes=1)
    return partial(seconds, partial(estimate, start=start, decodes=start.decodes + decodes))


def tuning_steps(decoder: Any) -> float:
    """From the end of its first step to the end of its last."""
    ends: list[float] = []

    def note_the_time(_: Any) -> None:
        ends.append(time.perf_counter())
        if len(ends) == TUNING_STEPS:
            raise StopIteration  # judging the result would take far longer

    with suppress(StopIteration):
        jaxcp.tune(0, decoder, 2.5, frames=32, steps=TUNING_STEPS, on_step=note_the_time)
    return ends[-1] - ends[0]


def tasks() -> dict[str, Timing]:
    decoder = jaxcp.make_decoder("recall2", square("128,113"))
    point = 0, decoder, decoder.init(), 2.7
    bench = partial(benchmark, decoder, decoder.init(), jaxcp.make_channel(), 2.7, rounds=3)
    return {
        "`bench`": lambda: 1 / bench().coded_mbit_per_s,
        "`simulate`": partial(seconds, partial(jaxcp.simulate, *point, frames=1500)),
        "`tune`": partial(tuning_steps, decoder),
        "`floor`": floor_rounds("recall2", "128,113", 2.6, decodes=600),
    }


def gain_of_second_core(timing: Timing) -> float:
    """Over the mean of the two alone, since a virtual machine's cores differ in speed."""

    def speed_on(*cores: int) -> float:
        use_cores(list(cores))
        return 1 / timing()

    def gain() -> float:
        first, both, second = speed_on(CORES[0]), speed_on(*CORES), speed_on(CORES[1])
        print(f"{first:.3g} and {second:.3g} alone, {both:.3g} together", flush=True)
        return both / statistics.mean([first, second])

    speed_on(*CORES)  # compiles
    return statistics.median(gain() for _ in range(ROUNDS))


def start_up() -> list[float]:
    """With an empty cache and then with a warm one, over that of bare JAX."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

        def python(*arguments: str) -> float:
            line = [sys.executable, *arguments]
            return seconds(partial(subprocess.check_output, line, env=environment))

        return [python("-m", "jaxcp", *SHORT_RUN.split()) / python(*BARE_JAX) for _ in range(2)]


def main() -> None:
    run = Run()
    rows = [[name, f"{gain_of_second_core(task):.2f}"] for name, task in tasks().items()]
    run.measured_table("cores", ["Task", "Speed on two cores, over one"], rows)
    use_cores(CORES[:1])
    ratios = zip(*(start_up() for _ in range(ROUNDS)), strict=True)
    row = [f"{statistics.median(each):.1f}" for each in ratios]
    run.measured_table("start_up", ["Empty cache", "Warm cache"], [row])


if __name__ == "__main__":
    main()
