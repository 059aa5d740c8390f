"""A lock on a file that several processes add to."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from jaxcp.io.files import PathLike

TIMEOUT_SECONDS = 60.0
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold the lock of a file, where its file system has locks."""
    target = Path(path).resolve()
    # A soft lock is a marker, which would outlive a kill.
    lock = FileLock(target.with_name(f".{target.name}.lock"), fallback_to_soft=False)
    try:
        lock.acquire(TIMEOUT_SECONDS)
    except Timeout:
        raise ValueError(
            f"Another process has held the lock of {target} for {TIMEOUT_SECONDS:g} s. End it if "
            "it hangs, or name another file; the rows so far are intact."
        ) from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        warnings.warn(
            f"The file system of {target} has no locks. Give each process a results file of its "
            "own, and merge them.",
            stacklevel=2,
        )
    try:
        yield
    finally:
        lock.release()
