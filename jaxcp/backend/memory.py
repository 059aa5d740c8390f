"""Refusing a task at once rather than being killed in the middle of it."""

import os
from pathlib import Path

import jax
import psutil


def _host_limit() -> tuple[int, str]:
    process = psutil.Process()
    limits = [(psutil.virtual_memory().available, "the free memory")]
    for name, held in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (cap := process.rlimit(getattr(psutil, name))[0]) > 0:
            limits.append((cap - getattr(process.memory_info(), held, 0), "this process's limit"))
    # A batch system kills a job at the limit of its control group, whatever the node has free.
    root = Path("/sys/fs/cgroup")
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for level in (group, *group.parents):
            for file in (
                root / level / "memory.max",
                root / "memory" / level / "memory.limit_in_bytes",
            ):
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdecimal():
                    limits.append((int(text) - process.memory_info().rss, "this job's limit"))
    return min(limits)


def _require(needed: int, limit: int, source: str, task: str, remedy: str) -> None:
    if needed > max(0.9 * limit, 1 << 20):
        raise ValueError(
            f"{task} needs about {needed / 1e9:.1f} GB, but {source} allows "
            f"{max(limit, 0) / 1e9:.1f} GB. {remedy}"
        )


def require_host_memory(needed: int, task: str, remedy: str) -> None:
    """Explain why the host cannot hold `needed` bytes, if so."""
    _require(needed, *_host_limit(), task, remedy)


def require_memory(each: int, task: str, remedy: str, *, workers: int = 1, host: int = 0) -> None:
    """Check `each` bytes for every one of `workers`, and `host` more on the host.

    An accelerator holds one worker's share. The cores of a CPU share the host's memory.
    """
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    if limits := [own["bytes_limit"] for own in stats if own.get("bytes_limit")]:
        _require(each, min(limits), "the device's memory", task, remedy)
    require_host_memory(host + (0 if limits else each * workers), task, remedy)
