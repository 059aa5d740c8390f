"""Spreading work over cores and devices."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcp.backend.forms import chosen_form, use_barriers, use_form

Item = TypeVar("Item")
Result = TypeVar("Result")

# A compiled decoder holds some 400 memory mappings, and XLA crashes at Linux's limit of 65,530.
_PROGRAMS_KEPT = 48
_SPECIALISING = threading.RLock()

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


@jax.jit
def _constant() -> int:
    return 0


def is_traced(*trees: Any) -> bool:
    """Whether this call is inside `jit`, or `vmap` or `grad` has reached one of these values."""
    leaves = [*jax.tree.leaves(trees), _constant()]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _specialised(
    function: Callable[..., Any],
    static: tuple[tuple[int, Any], ...],
    donate: tuple[int, ...],
    shapes: tuple[Any, ...] | None,
    inline: bool,
) -> Any:
    """`function` with these arguments filled in, under a `jit` of its own.

    JAX keeps a program for as long as its function lives. With a closure for each decoder and
    for the `shapes` of a call at the top level, the program goes when this cache drops the closure.
    """

    def closure(*dynamic: Any) -> Any:
        arguments = list(dynamic)
        for index, value in static:
            arguments.insert(index, value)
        with jax.numpy_dtype_promotion("standard"):  # whatever the user asks of their own code
            return function(*arguments)

    closure.__name__ = closure.__qualname__ = function.__name__
    if shapes is None:
        return jax.jit(closure, inline=inline)
    donated = [place - sum(index < place for index, _ in static) for place in donate]
    return jax.jit(closure, donate_argnums=donated, compiler_options=compiler_options())


def compiled(
    *static: int, donate: tuple[int, ...] = (), inline: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` with these static and donated arguments, which keeps only the latest programs.

    At the top level it adds `compiler_options`, unless it is `inline`: a small part that leaves
    no trace of itself in the program that calls it.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(function)
        def call(*args: Any) -> Result:
            fixed = tuple((index, args[index]) for index in sorted(static))
            dynamic = [arg for index, arg in enumerate(args) if index not in static]
            top_level = not inline and not is_traced(dynamic)
            shapes = tuple(map(np.shape, jax.tree.leaves(dynamic))) if top_level else None
            with _SPECIALISING:  # or each worker would compile a closure of its own
                program = _specialised(function, fixed, donate, shapes, inline)
            if not top_level:
                return program(*dynamic)
            with use_barriers(bool(compiler_options())):
                return program(*dynamic)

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


def shrinking_shares(items: range, most: int) -> list[range]:
    """Pieces of at most `most` items for `parallel_map`: about half a fair share of what is left.

    Cores differ in speed, and with small last pieces they still end together (Polychronopoulos and
    Kuck, 1987). One worker has nobody to wait for.
    """
    pieces, parts = [], 2 * len(workers()) - 1
    while items:
        size = min(-(-len(items) // parts), most)
        pieces.append(items[:size])
        items = items[size:]
    return pieces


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
