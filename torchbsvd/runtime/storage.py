"""Saved files, which are written atomically and opened without running any code in them."""

import glob
import lzma
import pickle
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from torchbsvd.runtime import schema
from torchbsvd.runtime.atomic import FilePath, writing
from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.locks import holding
from torchbsvd.runtime.run import Run

# The last three come of a flipped bit that names another compression, encryption or encoding.
_DAMAGE = (
    zipfile.BadZipFile,
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    RuntimeError,
    ValueError,
)


@contextmanager
def reserved(path: FilePath | None) -> Iterator[None]:
    """Keep other runs from writing the file, and clear what a killed one has left of it."""
    if path is None:
        yield
        return
    target = Path(path).resolve()
    with holding(target.with_name(f".{target.name}.lock"), path):
        for partial in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            if partial.name.removeprefix(f".{target.name}.").removesuffix(".partial").isdigit():
                partial.unlink(missing_ok=True)
        yield


def write(job: Job, path: FilePath) -> None:
    write_plain(schema.to_plain(job), path)


def write_plain(values: dict[str, Any], path: FilePath) -> None:
    with writing(path) as file:
        torch.save(values, file)


def check_holds_no_other(job: Job, path: FilePath | None) -> None:
    """Refuse a file that is there, unless it holds this very run."""
    if path is None or not Path(path).exists():
        return
    with suppress(ValueError):
        other = read(path)
        schema.check_same_problem(other.problem, job.problem, "")
        theirs, ours = (
            (x.settings.seed, x.settings.chains, x.settings.warmup) for x in (other, job)
        )
        if theirs == ours and other.settings.draws <= job.settings.draws:
            return
    raise FileExistsError(f"{path} holds something other than this run: choose another path")


def read(path: FilePath) -> Job:
    return schema.from_plain(read_plain(path), str(path))


def read_plain(path: FilePath) -> Any:
    """Load onto the CPU, without executing any code from the file."""
    with open(path, "rb") as file:
        zipped = file.read(2) in (b"PK", b"P", b"")
        if not zipped:
            raise ValueError(f"{path} is not a saved torchbsvd run")
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
        except _DAMAGE:
            raise ValueError(f"{path} is truncated or damaged") from None
        file.seek(0)
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, *_DAMAGE):
            raise ValueError(f"{path} is not a saved torchbsvd run, or is damaged") from None


def write_on_the_way(job: Job, path: FilePath) -> None:
    """A checkpoint that is locked, or a full disk, must not cost the run."""
    try:
        write(job, path)
    except OSError as error:
        warnings.warn(f"{path} was not updated, and holds an earlier state: {error}", stacklevel=2)


def checkpointer(path: Path, every: int) -> Observer:
    def observe(job: Job, run: Run) -> None:
        if run.engine.scans % every == 0:
            job.store(run)
            write_on_the_way(job, path)

    return observe
