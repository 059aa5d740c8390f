"""Input checks shared by every layer."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def require_integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int, or say which range it must lie in."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}.")
    return int(value)


def require_shape(name: str, array: Any, trailing: tuple[int, ...]) -> None:
    """Accept any leading batch shape in front of `trailing`."""
    shape = np.shape(array)
    if shape[-len(trailing) :] != tuple(trailing):
        wanted = ", ".join(map(str, trailing))
        remedy = f"If it is flat, give array.reshape(-1, {wanted})"
        if shape[:-1] in (tuple(trailing), (math.prod(trailing),)):
            remedy = "If its frames are last, as in MATLAB, give np.moveaxis(array, -1, 0)"
            remedy += f".reshape(-1, {wanted})" * (shape[:-1] != tuple(trailing))
        raise ValueError(
            f"{name} has shape {list(shape)}, but this code needs [..., {wanted}]. "
            f"{remedy}; otherwise choose the code that made it."
        )


def reject_nan(name: str, array: Any) -> None:
    """Report the first NaN. Traced values cannot be inspected, and pass."""
    if isinstance(array, jax.core.Tracer):
        return
    missing = np.isnan(np.asarray(array))
    if missing.any():
        raise ValueError(
            f"{name} holds NaN at index {np.argwhere(missing)[0].tolist()}. "
            "Use an LLR of 0 for a bit of which nothing is known."
        )


def require_llrs(name: str, array: Any, trailing: tuple[int, ...] = ()) -> None:
    """Accept real numbers with a sign and without NaN, in any batch shape before `trailing`."""
    if trailing:
        require_shape(name, array, trailing)
    dtype = array.dtype if hasattr(array, "dtype") else np.asarray(array).dtype
    remedies = {
        "c": "Demodulate first: for BPSK in noise of variance N0/2, the LLR is 4 * y.real / N0.",
        "b": "For hard bits, give 4 * (1 - 2.0 * bits).",
        "u": "Subtract the value that stands for zero, as in values - 128.0; for hard bits, give "
        "4 * (1 - 2.0 * bits).",
    }
    if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.signedinteger)):
        raise ValueError(
            f"{name} has the type {dtype}, but LLRs are real numbers with a sign. "
            + remedies.get(getattr(dtype, "kind", ""), "Convert it to float32.")
        )
    reject_nan(name, array)


def require_bits(name: str, array: Any) -> None:
    """Report the first value that is neither 0 nor 1. Traced values pass."""
    if isinstance(array, jax.core.Tracer):
        return
    values = np.asarray(array)
    stray = (values != 0) & (values != 1)
    if stray.any():
        index = np.argwhere(stray)[0]
        raise ValueError(
            f"{name} must hold only 0 and 1, but has {values[tuple(index)]} "
            f"at index {index.tolist()}."
        )
