"""Keeping traced programs on disk, for the command line.

JAX's own cache saves compiling, but it finds an entry by the lowered program, so a short run would
still spend much of its time on tracing. An entry here is named after all that its trace can depend
on: the source of this package, the libraries, their settings, the device and the arguments. What
holds any code of a user's is never kept.
"""

import hashlib
import io
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array

from jaxcp.backend.blocks import block_elements
from jaxcp.backend.forms import form

FOLDER_VARIABLE = "JAXCP_TRACE_CACHE_DIR"
_PACKAGE = Path(__file__).parent.parent
_KNOWN_PACKAGES = ("jaxcp", "jax", "numpy", "builtins", "functools")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _KnownCodeOnly(pickle.Pickler):
    """A pickle holds only the name of a function or a class, which says nothing of its body."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(value.__module__)
        return NotImplemented


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for file in sorted(_PACKAGE.rglob("*.py")):
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


def _entry(subject: Any) -> Path | None:
    """Its file, or None if it may not be kept."""
    if not (os.environ.get(FOLDER_VARIABLE) and jax.config.values["jax_enable_compilation_cache"]):
        return None
    versions = _source_digest(), jax.__version__, jaxlib.__version__, np.__version__
    settings = repr(sorted(jax.config.values.items()))
    device = jax.local_devices()[0].device_kind, form(), block_elements()
    try:
        _KnownCodeOnly(pickled := io.BytesIO()).dump((versions, settings, device, subject))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    name = hashlib.sha256(pickled.getvalue()).hexdigest()
    return Path(os.environ[FOLDER_VARIABLE]) / f"trace-{name}-cache"


def _read_or_make(file: Path, make: Callable[[], bytes]) -> bytes:
    """A torn entry is made again, and a folder that cannot be written only costs time."""
    with suppress(OSError):
        stored = file.read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(content).digest():
            return content
    content = make()
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(hashlib.sha256(content).digest() + content)
    return content


def check_once(check: Callable[..., object], *arguments: Any) -> None:
    """Call `check`, unless an earlier run has seen it pass."""

    def passed() -> bytes:
        check(*arguments)
        return b""

    if file := _entry((check, arguments)):
        _read_or_make(file, passed)
    else:
        check(*arguments)


def traced_once(function: Callable[..., Array], static: Any, *arrays: Any) -> Array:
    """`function(static, *arrays)` within a `jit`, from an earlier run's trace if there is one."""
    leaves, structure = jax.tree.flatten(arrays)
    file = _entry((function, static, str(structure), [str(jax.typeof(x)) for x in leaves]))
    if file is None:
        return function(static, *arrays)

    def flat(*own: Any) -> Array:
        return function(static, *jax.tree.unflatten(structure, own))

    def export() -> bytes:
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
        return bytes(jax.export.export(jax.jit(flat))(*shapes).serialize())

    return jax.export.deserialize(bytearray(_read_or_make(file, export))).call(*leaves)
