"""Setting up JAX's cache of compiled programs, and keeping it whole."""

import contextlib
import glob
import os
import re
from pathlib import Path

MAX_BYTES = 1 << 28
_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def _drop_undated(folder: str) -> None:
    """JAX's bound fails on an entry without a time of use, as a kill leaves it."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        for entry in Path(folder).glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()


def set_up() -> None:
    """Call it before JAX is imported, which reads these variables. Users' own settings win."""
    import platformdirs

    if _FOLDER not in os.environ:
        os.environ[_FOLDER] = platformdirs.user_cache_dir("jaxcp")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MAX_BYTES))
        _drop_undated(os.environ[_FOLDER])
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def repairs(warning: str) -> bool:
    """If JAX warns of a torn entry, delete it: JAX writes no entry whose file exists."""
    found = re.match(r"Error reading persistent compilation cache entry for '([^'/]+)'", warning)
    if not found or not os.environ.get(_FOLDER):
        return False
    try:
        for file in Path(os.environ[_FOLDER]).glob(f"{glob.escape(found[1])}-*-cache"):
            file.unlink(missing_ok=True)
    except OSError:
        return False
    return True
