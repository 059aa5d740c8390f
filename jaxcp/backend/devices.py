"""Spreading work over cores and devices."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcp.backend.forms import chosen_form, use_barriers, use_form

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each core gets whole blocks from us, so XLA's own splitting of loops only costs time.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT",  # not sums: slow
    "xla_cpu_enable_fast_min_max": True,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,small-while-loop-hoisting,cse_barrier_expander"
    ),
}


@cache
def compiler_options() -> dict[str, Any]:
    """Options for a top-level `jax.jit` that make decoders faster on this back end."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may not know them
        return {}
    return dict(_CPU_OPTIONS)


def is_traced(*trees: Any) -> bool:
    """Whether this call is inside `jit`, or `vmap` or `grad` has reached one of these values."""
    leaves = [*jax.tree.leaves(trees), jax.device_put(np.int32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def tuned(
    *static: int, donate: tuple[int, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` with these static and donated arguments, and at the top level `compiler_options`.

    It waits for the first call, because asking for the back end starts it.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @cache
        def compiled(nested: bool) -> Any:
            if nested:
                return jax.jit(function, static_argnums=static)
            options = compiler_options()
            return jax.jit(
                function, static_argnums=static, donate_argnums=donate, compiler_options=options
            )

        @wraps(function)
        def call(*args: Any) -> Result:
            dynamic = [arg for index, arg in enumerate(args) if index not in static]
            if is_traced(dynamic):
                return compiled(True)(*args)
            with use_barriers(bool(compiler_options())):
                return compiled(False)(*args)

        return call

    return decorate


def workers() -> list[Any]:
    """The device of each worker: every accelerator once, or the CPU once for each core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu" or len(devices) > 1:
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices * (cores or 1)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run `function` on all workers; item i goes to worker i modulo their number.

    Threads suffice, because compiled code runs without the interpreter lock.
    """
    devices, form = workers(), chosen_form()

    def run(index: int) -> Result:
        with jax.default_device(devices[index % len(devices)]), use_form(form):
            return jax.block_until_ready(function(items[index]))

    return list(_pool(len(devices)).map(run, range(len(items))))


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Get ahead with `work` in another thread. What it raises shows when it is done in earnest."""
    form = chosen_form()

    def run() -> None:
        with use_form(form):
            work()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(run)
        yield
