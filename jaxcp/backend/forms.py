"""Which device's form the primitives take. Every form runs on every device, with equal results
but for the rounding of sums."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FORMS = ("cpu", "gpu", "tpu")

Function = TypeVar("Function", bound=Callable[..., Any])

# JAX keeps what it has compiled apart by the values of these contexts.
_chosen = jax.make_user_context(None)
_barriers = jax.make_user_context(False)


def form() -> str:
    """The form in use: that of `use_form`, of the variable JAXCP_FORM, or of the device."""
    name = _chosen.value or os.environ.get("JAXCP_FORM")
    if name and name not in FORMS:
        raise ValueError(f"Unknown form {name!r}. Use {', '.join(FORMS)}.")
    return name or {"cpu": "cpu", "tpu": "tpu"}.get(jax.default_backend(), "gpu")


def chosen_form() -> str | None:
    """What `use_form` has set in this thread."""
    return _chosen.value


def use_form(name: str | None) -> AbstractContextManager[None]:
    """Within this context, compile the primitives in this form."""
    return _chosen(name)


def tables_are_cheap() -> bool:
    """Whether one look-up in a large table beats some algebra. A TPU gathers value by value."""
    return form() != "tpu"


def turns_on_writing() -> bool:
    """Whether a block is transposed as it is written, which saves a GPU a pass. Rows and columns
    then compile as a step each; elsewhere that would only double the time to compile."""
    return form() == "gpu"


def use_barriers(wanted: bool) -> AbstractContextManager[None]:
    """Within this context, XLA has been told to keep its barriers until it has fused."""
    return _barriers(wanted)


def pinned(values: Array) -> Array:
    """`values`, written out in the order of their axes, and not fused into what reads them.

    Nothing fuses across a scatter, and this one multiplies two entries by 1 in place. Its
    gradient does the same.
    """
    if form() != "cpu" or values.size < 2:
        return values
    if values.dtype == bool:
        return pinned(values.astype(jnp.uint8)) != 0
    corners = values.at[tuple(np.array([0, size - 1], np.int32) for size in values.shape)]
    return corners.multiply(
        np.ones((), values.dtype), mode="promise_in_bounds", unique_indices=True
    )


def stored(values: Array) -> Array:
    """`values`, computed in a loop of their own.

    On the CPU, one gather or join makes a whole fused loop scalar. A barrier is the cheaper fence,
    but under a user's own `jit`, JAX 0.10 drops it before it fuses.
    """
    if form() == "cpu" and _barriers.value:
        return lax.optimization_barrier(values)
    return pinned(values)


def fenced(function: Function) -> Function:
    """Marks a function whose results are worked out once, in full, before anything reads them."""

    @wraps(function)
    def behind_fence(*args: Any, **keywords: Any) -> Any:
        return jax.tree.map(stored, function(*args, **keywords))

    return behind_fence  # type: ignore[return-value]
