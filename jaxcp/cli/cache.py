"""Keeping JAX's cache of compiled programs small and whole.

JAX's own bound needs file locks, which clusters often lack, and fails on entries made without it.
"""

import contextlib
import glob
import os
import re
from pathlib import Path

MAX_BYTES = 1 << 28
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_TRACE_FOLDER = "JAXCP_TRACE_CACHE_DIR"  # read by `backend/traces.py`


def prune(folder: Path) -> None:
    """Delete the entries used longest ago, down to `MAX_BYTES`."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        entries = [(file.stat(), file) for file in folder.glob("*-cache")]
        total = 0
        for status, file in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (total := total + status.st_size) > MAX_BYTES:
                file.unlink()


def set_up() -> None:
    """Call it before JAX is imported, which reads these variables. Users' own settings win."""
    import platformdirs

    if _FOLDER not in os.environ:
        os.environ[_FOLDER] = platformdirs.user_cache_dir("jaxcp")
        prune(Path(os.environ[_FOLDER]))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "://" not in os.environ[_FOLDER]:
        os.environ.setdefault(_TRACE_FOLDER, os.environ[_FOLDER])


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
