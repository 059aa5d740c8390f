"""The options of `jaxcp simulate` that hold for the whole command, and joining its other hosts."""

import os
import signal
import sys
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from jaxcp.cli.options import Json
from jaxcp.cli.parsing import whole_numbers
from jaxcp.cli.terminal import TimeLimit, on_signals


@dataclass
class JobOptions:
    time_limit: TimeLimit = None
    as_json: Json = False
    distributed: Annotated[
        bool, Option("--distributed", help="Join a job of SLURM or Open MPI.")
    ] = False
    coordinator: Annotated[
        str | None, Option(help="HOST:PORT of process 0, to join a job by hand.")
    ] = None
    processes: Annotated[
        int | None, Option(help="With --coordinator: how many there are.", min=1)
    ] = None
    process_id: Annotated[
        int | None, Option(help="With --coordinator: this one's, from 0.", min=0)
    ] = None
    local_devices: Annotated[
        str | None, Option(help="The GPUs of its host that this process takes, such as 0 or 2,3.")
    ] = None

    def join(self) -> bool:
        """Join the other hosts, if there are any. Returns whether this process reports."""
        import jax

        from jaxcp.backend.hosts import join

        manual = (self.coordinator, self.processes, self.process_id)
        if not self.distributed and manual == (None, None, None):
            return True
        if not self.distributed and (
            None in manual or (self.process_id or 0) >= (self.processes or 0)
        ):
            raise ValueError(
                "Give --coordinator, --processes and a --process-id below that number, "
                "or add --distributed to take them from SLURM or Open MPI."
            )
        # The library that connects CPUs greets on standard output, where only results belong.
        sys.stdout.flush()
        results = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = os.fdopen(results, "w")
        own = self.local_devices
        with on_signals(signal.SIG_DFL):  # no handler of Python's runs while JAX waits for the rest
            join(*manual, None if own is None else whole_numbers(own, "--local-devices"))
        return jax.process_index() == 0
