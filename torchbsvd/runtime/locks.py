"""One run at a time may write a checkpoint, or a folder of results."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL


@contextmanager
def holding(lock_file: Path, what: str | os.PathLike[str]) -> Iterator[None]:
    """The system frees the lock when its process ends, so a kill leaves nothing in the way."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(lock_file, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(f"another run is writing {what}: choose another path") from None
    except (NotImplementedError, OSError) as error:
        # Some network file systems have no locks, which must stop no run.
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        # While it is held, so that no other run has locked the file that goes.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()
