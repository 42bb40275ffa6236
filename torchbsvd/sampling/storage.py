"""The saved form of a job: versioned, made of plain values, and written atomically."""

import datetime
import hashlib
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..inputs.problem import Problem
from .job import Job
from .settings import Settings

FORMAT_VERSION = 2
FilePath = str | os.PathLike[str]


def check_version(saved: Any, kind: str, source: str) -> None:
    if (
        not isinstance(saved, dict)
        or saved.get("format") != kind
        or not isinstance(saved.get("version"), int)
    ):
        raise ValueError(f"{source} is not a saved {kind.replace('.', ' ')}")
    if saved["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {saved['version']}, newer than the {FORMAT_VERSION} that "
            "this torchbsvd reads; upgrade torchbsvd"
        )


def _plain_label(label: Any) -> Any:
    """Labels that `weights_only` loading accepts. A rare type is kept as its text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if isinstance(label, datetime.date) and label is not pd.NaT:
        return {"timestamp" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return label if label is None or type(label) in (str, int, float, bool) else str(label)


def _restored_label(label: Any) -> Any:
    if isinstance(label, dict):
        return (
            pd.Timestamp(label["timestamp"])
            if "timestamp" in label
            else datetime.date.fromisoformat(label["date"])
        )
    return tuple(map(_restored_label, label)) if isinstance(label, tuple) else label


def _with_labels(fields: dict[str, Any], change: Any) -> dict[str, Any]:
    return fields | {
        axis: list(map(change, fields[axis])) for axis in ("rows", "columns") if fields[axis]
    }


def to_plain(job: Job) -> dict[str, Any]:
    problem = _with_labels(vars(job.problem), _plain_label)
    problem["dtype"] = str(job.problem.dtype).removeprefix("torch.")
    parts = {"problem": problem, "settings": dict(vars(job.settings)), "pieces": list(job.pieces)}
    return {"format": "torchbsvd.run", "version": FORMAT_VERSION} | parts


def from_plain(saved: Any, source: str) -> Job:
    check_version(saved, "torchbsvd.run", source)
    try:
        saved = _from_version_1(saved) if saved["version"] == 1 else saved
        problem = _with_labels(saved["problem"], _restored_label)
        problem["dtype"] = getattr(torch, problem["dtype"])
        return Job(Problem(**problem), Settings(**saved["settings"]), saved["pieces"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no reciprocity, and its runs go on without."""

    def with_coupling(sampler: dict[str, Any]) -> dict[str, Any]:
        state = sampler["state"]
        return sampler | {"state": state | {"coupling": torch.zeros_like(state["phi"])}}

    pieces = [
        piece | {"sampler": with_coupling(piece["sampler"])} if "sampler" in piece else piece
        for piece in saved["pieces"]
    ]
    problem = saved["problem"] | {"reciprocity": False, "reciprocity_is_default": True}
    return saved | {"problem": problem, "pieces": pieces}


def write(job: Job, path: FilePath) -> None:
    """Write beside the target and rename, so that a kill leaves the old file or the new one."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            torch.save(to_plain(job), file)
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
    return from_plain(saved, str(path))


def _fingerprints(problem: Problem) -> dict[str, str]:
    """A digest of each field, by which two problems can be told apart."""

    def digest(value: Any) -> str:
        if isinstance(value, torch.Tensor):
            array = value.nan_to_num(-1234.5).cpu().contiguous().numpy()
            return hashlib.sha256(array.tobytes()).hexdigest() + str(array.shape)
        return hashlib.sha256(repr(value).encode()).hexdigest()

    return {
        name: digest(value) for name, value in _with_labels(vars(problem), _plain_label).items()
    }


def check_same_problem(saved: Problem, problem: Problem, source: str) -> None:
    free = ["reciprocity_is_default"] + ["reciprocity"] * problem.reciprocity_is_default
    theirs, ours = _fingerprints(saved), _fingerprints(problem)
    different = [name for name in ours if name not in free and theirs[name] != ours[name]]
    if different:
        raise ValueError(
            f"{source} comes from other data or options: they differ in {', '.join(different)}"
        )
