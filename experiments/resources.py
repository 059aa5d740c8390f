"""Cores, memory and start-up of whole commands, on Linux: `python -m experiments.resources`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

from experiments.common import Run


def command(line: str) -> dict[str, Any]:
    """What a command prints, with its wall time and peak memory. Nothing compiled is reused."""
    began = time.perf_counter()
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    arguments = [sys.executable, "-m", "jaxcp", *line.split()]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, env=environment) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, line
    measured = {"wall": time.perf_counter() - began, "peak_gb": usage.ru_maxrss / 1e6}
    return measured | (json.loads(output) if "--json" in line else {})


def main() -> None:
    pairs = [[command(f"bench --cores {n} --json") for n in (1, 2)] for _ in range(3)]
    ratio = statistics.median(b["coded_mbit_per_s"] / a["coded_mbit_per_s"] for a, b in pairs)
    compiling = statistics.median(one["compile_seconds"] for one, _ in pairs)
    long = command("bench --cores 1 --half-iterations 200 --rounds 1 --json")
    rows = [
        ["`bench`, two cores over one", f"{ratio:.2f} times the speed"],
        ["`bench`, one core", f"compiles in {compiling:.1f} s, {pairs[0][0]['peak_gb']:.2f} GB"],
        ["`bench --half-iterations 200`", f"compiles in {long['compile_seconds']:.1f} s"],
        ["`--help`", f"{command('--help')['wall']:.1f} s"],
    ]
    for line in (
        f"demo --out {tempfile.mkdtemp()}/demo.png",
        "simulate --ebn0 3.8 --frames 500",
        "threshold --code 32,26 --decoder bp",
    ):
        done = command(line)
        shown = line.partition(" --out")[0]
        rows.append([f"`{shown}`", f"{done['wall']:.1f} s, {done['peak_gb']:.2f} GB"])
    Run().table("resources", ["Command", "Measured"], rows)


if __name__ == "__main__":
    main()
