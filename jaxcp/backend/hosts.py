"""Jobs of several processes."""

import atexit
import os
import socket
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec

import jax
import numpy as np


def gather_from_hosts(values: np.ndarray) -> np.ndarray:
    """Every process's 32-bit `values`, stacked in their order."""
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(values))


def most_of_hosts(value: int) -> int:
    """The largest `value` of any process; of a flag, whether any has set it."""
    return int(gather_from_hosts(np.array([value], np.int32)).max())


def meet() -> None:
    """Wait for all processes. Call it before one of them works alone: CPUs connect in their first
    exchange, and give up on that after 30 s."""
    gather_from_hosts(np.zeros(1, np.int32))


def from_first_host(data: bytes) -> bytes:
    """Process 0's `data`, on every process."""
    if jax.process_count() == 1:
        return data
    size = int(gather_from_hosts(np.array([len(data)], np.int32))[0, 0])
    padded = np.frombuffer(data[:size].ljust(size + 1), np.uint8)
    return gather_from_hosts(padded)[0, :size].tobytes()


@contextmanager
def leaving_on_error() -> Iterator[None]:
    """After an error, a program ends without JAX's wait for the others, which wait for it."""
    try:
        yield
    except BaseException as error:
        if jax.distributed.is_initialized():
            atexit.register(os._exit, 130 if isinstance(error, KeyboardInterrupt) else 2)
        raise


def _warn_of_shared_devices() -> None:
    seen = [socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")]
    seen.append(str([device.local_hardware_id for device in jax.local_devices()]))
    claims = gather_from_hosts(np.array([zlib.crc32(repr(seen).encode())], np.uint32))
    if jax.default_backend() == "gpu" and len(np.unique(claims)) < len(claims):
        warnings.warn(
            "Several processes claim the same GPUs. Give each its own with local_devices=.",
            stacklevel=2,
        )


def join(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    local_devices: Sequence[int] | None,
) -> None:
    """Join a job. What is None comes from SLURM or Open MPI."""
    environment, method = os.environ, None
    # JAX knows Open MPI by a variable that version 5 no longer sets.
    if "OMPI_COMM_WORLD_RANK" in environment and "OMPI_MCA_orte_hnp_uri" not in environment:
        processes = processes or int(environment["OMPI_COMM_WORLD_SIZE"])
        process_id = int(environment["OMPI_COMM_WORLD_RANK"]) if process_id is None else process_id
        shares_host = int(environment.get("OMPI_COMM_WORLD_LOCAL_SIZE", 2)) > 1
        if local_devices is None and shares_host and "JAX_LOCAL_DEVICE_IDS" not in environment:
            local_devices = [int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))]
        coordinator = coordinator or environment.get("JAX_COORDINATOR_ADDRESS")
        if coordinator is None and not find_spec("mpi4py"):
            raise ValueError(
                'Open MPI 5 does not tell where process 0 runs. Add coordinator="HOST:PORT", '
                "or install mpi4py."
            )
        method = "deactivate" if coordinator else "mpi4py"
    # That service would take SIGTERM for itself, and the job would run on until it is killed.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, processes, process_id, local_devices, method)
    except ValueError as error:
        raise ValueError(
            f"Cannot join the job: {error} Start it with srun or mpirun, or give coordinator=, "
            "processes= and process_id=."
        ) from None
    _warn_of_shared_devices()
