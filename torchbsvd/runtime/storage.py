"""Saved files, which are written atomically and opened without running any code in them."""

import os
import pickle
import zipfile
from pathlib import Path

import torch

from torchbsvd.runtime import schema
from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.run import Run

FilePath = str | os.PathLike[str]


def write(job: Job, path: FilePath) -> None:
    """Write beside the target and rename, so that a kill leaves the old file or the new one."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            torch.save(schema.to_plain(job), file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FilePath) -> Job:
    """Load onto the CPU, without executing any code from the file."""
    with open(path, "rb") as file:
        zipped = file.read(2) in (b"PK", b"P", b"")
        if not zipped:
            raise ValueError(f"{path} is not a saved torchbsvd run")
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
        except (zipfile.BadZipFile, OSError, NotImplementedError):
            raise ValueError(f"{path} is truncated or damaged") from None
        file.seek(0)
        try:
            saved = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError):
            raise ValueError(f"{path} is not a saved torchbsvd run") from None
    return schema.from_plain(saved, str(path))


def checkpointer(path: Path, every: int) -> Observer:
    def observe(job: Job, run: Run) -> None:
        if run.engine.scans % every == 0:
            job.store(run)
            write(job, path)

    return observe
