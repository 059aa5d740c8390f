"""Telling users' functions apart by the programs that they lower to, whatever their names.

A program holds a function's closure and the globals that it reads, as constants. It does not hold
the Python behind a host callback, so there only the user can say which version is meant.
"""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxcp.backend.forms import use_barriers, use_form

# A callback without a result, such as that of `jax.debug.print`, changes nothing.
_CALLBACK = re.compile(r"= stablehlo\.custom_call @xla_ffi_python")


class Program(NamedTuple):
    """What a function computes."""

    digest: str
    calls_back: bool = False


def short_digest(text: str) -> str:
    """Eight hexadecimal digits."""
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def program_of(function: Callable[..., Any], *args: Any) -> Program:
    """For arguments of these shapes, and the same on every device."""
    with use_form("cpu"), use_barriers(False), use_abstract_mesh(AbstractMesh((), ())):
        # JAX would hand back its last trace of the same function, with the globals of that time.
        traced = jax.jit(lambda *each: function(*each), keep_unused=True).trace(*args)
        lowered = traced.lower(lowering_platforms=("cpu",))
    text = lowered.as_text()
    digest = hashlib.sha256(text.encode())
    # In newer JAX, large constants are arguments of the program, and no part of its text.
    for constant in lowered._lowering.const_args:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Program(digest.hexdigest(), bool(_CALLBACK.search(text)))


def digest_in_files(programs: Iterable[Program], name: str, unique: str) -> str:
    """What tells these programs from others. A host callback is known by a `name` with a version.
    Without one, the `unique` text of its owner stands in, which no later run shares."""
    digests, callbacks = zip(*programs, strict=True)
    if not any(callbacks):
        return short_digest(repr(digests))
    if "@" in name:
        return short_digest(repr(digests) + name)
    warnings.warn(
        f"jaxcp cannot see what the host callback of {name} computes, so no stored result of it is "
        "resumed. Give it a name with a version, such as mine@1, and raise that after each edit.",
        stacklevel=2,
    )
    return short_digest(unique)
