"""A lock on a file that several processes add to."""

import errno
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcp.io.files import PathLike

TIMEOUT_SECONDS = 60.0
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


def _locks_work(folder: Path) -> bool:
    # Without flock, filelock raises, hangs or leaves a marker that outlives a kill, by its version.
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold the lock of a file, where its file system has locks."""
    target = Path(path).resolve()
    if not _locks_work(target.parent):
        warnings.warn(
            f"The file system of {target} has no locks. Give each process a results file of its "
            "own, and merge them.",
            stacklevel=2,
        )
        yield
        return
    from filelock import FileLock, Timeout

    try:
        with FileLock(target.with_name(f".{target.name}.lock"), timeout=TIMEOUT_SECONDS):
            yield
    except Timeout:
        raise ValueError(
            f"Another process has held the lock of {target} for {TIMEOUT_SECONDS:g} s. End it if "
            "it hangs, or name another file; the rows so far are intact."
        ) from None
