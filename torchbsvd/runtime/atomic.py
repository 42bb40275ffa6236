"""The one way in which a file is written, so that a failure leaves the old file or the new one."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

FilePath = str | os.PathLike[str]
_PAUSES = (0.02, 0.1, 0.4, 1.5)  # in seconds


@contextmanager
def writing(path: FilePath) -> Iterator[IO[bytes]]:
    """A file beside the target, which takes its place once it is whole."""
    if Path(path).is_char_device() or Path(path).is_fifo():
        with open(path, "wb") as stream:  # such as /dev/stdout, which nothing may replace
            yield stream
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace(partial, target)
    except (OSError, RuntimeError) as error:
        # torch may report a failed write as a fault of its own, on top of the system's.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(cause.errno, cause.strerror or str(cause), os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def replace(source: Path, target: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)
