"""The saved form of a job, in plain values. Files, checkpoints and pickles all hold it.

format, version   "torchbsvd.run", 4
engine            its name, and the version of what it has put into the pieces
family            its name
data              the fields in `_DATA`; for sparse data also those in `_SPARSE`, and `absent`
options           the other fields of `Problem` and of its engines' settings, by name; one that
                  is absent has its default
settings          the fields in `_SETTINGS`
pieces            each with start, stop, chains, process; once it has run, sampler and record.
                  A record names the back end that made it. Until it runs, a piece may have an
                  origin, the state that its chains start from
"""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.dense import DenseObservations
from torchbsvd.data.features import Features
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.sparse import SparseObservations, StoredObservations
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.data.words import Coding
from torchbsvd.engines.specify.problem import ENGINE_SETTINGS, FEATURE_FIELDS, Problem
from torchbsvd.engines.table import ENGINES, engine_of
from torchbsvd.families import FAMILIES, MIXED, family_of
from torchbsvd.families.mixed import Variable
from torchbsvd.numerics.trees import compact
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.migrations import migrated
from torchbsvd.runtime.settings import Settings

FORMAT, VERSION = "torchbsvd.run", 4
_DATA = ("values", "size", "within", "held_cells", "held_values", "batched", "rows", "columns")
_SPARSE = ("keys", "extent", "pattern", "zero_weights", "absent")
_OF_LAYERS = ("names", "times", "columns")
_SETTINGS = ("chains", "warmup", "draws", "seed", "snapshots", "compile")


def to_plain(job: Job) -> dict[str, Any]:
    settings = {name: getattr(job.settings, name) for name in _SETTINGS}
    heading = {"format": FORMAT, "version": VERSION}
    return (
        heading | _plain_problem(job.problem) | {"settings": settings, "pieces": list(job.pieces)}
    )


def _plain_problem(problem: Problem) -> dict[str, Any]:
    stored = _DATA + _SPARSE if isinstance(problem.data, SparseObservations) else _DATA
    options = {k: x for k, x in vars(problem).items() if k not in ("data", "family", "method")}
    for group in ENGINE_SETTINGS:
        options |= vars(options.pop(group))
    options |= {k: dict(vars(options[k])) for k in FEATURE_FIELDS if options[k] is not None}
    if isinstance(covariates := problem.cell_covariates, SparseCovariates):
        options["cell_covariates"] = {
            x.name: getattr(covariates, x.name) for x in fields(covariates)
        }
    if problem.layers is not None:
        options["layers"] = _with_labels(dict(vars(problem.layers)), _plain_label, _OF_LAYERS)
    options["variables"] = list(map(_plain_variable, problem.variables))
    options["axis_names"] = [list(map(_plain_label, names)) for names in problem.axis_names]
    return {
        "engine": {"name": problem.method, "version": engine_of(problem).version},
        "family": problem.family.name,
        "data": _with_labels({name: getattr(problem.data, name) for name in stored}, _plain_label),
        "options": options | {"dtype": str(problem.dtype).removeprefix("torch.")},
    }


def from_plain(saved: Any, source: str) -> Job:
    ours = isinstance(saved, dict) and saved.get("format") == FORMAT
    if not ours or not isinstance(saved.get("version"), int):
        raise ValueError(f"{source} is not a saved torchbsvd run")
    check_known(source, "format version", saved["version"], VERSION)
    try:
        return _job(migrated(saved), source)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None


def _job(saved: dict[str, Any], source: str) -> Job:
    method, version, options = saved["engine"]["name"], saved["engine"]["version"], saved["options"]
    known = {x.name for kind in (Problem, *ENGINE_SETTINGS.values()) for x in fields(kind)}
    unknown = ({method} - ENGINES.keys()) | (options.keys() - known)
    if unknown := unknown | ({saved["family"]} - {*FAMILIES, MIXED}):
        raise ValueError(f"{source} uses {min(unknown)!r}, which is unknown; upgrade torchbsvd")
    check_known(source, "engine version", version, ENGINES[method].version)
    parts = dict(_with_labels(saved["data"], _restored_label))
    sparse = SparseObservations if parts.pop("absent", 0) == 0 else StoredObservations
    data = (sparse if "keys" in parts else DenseObservations)(**parts)
    family = family_of(saved["family"], sized=data.size is not None)
    options = options | {"dtype": getattr(torch, options["dtype"])}
    for group, kind in ENGINE_SETTINGS.items():
        options[group] = kind(
            **{x.name: options.pop(x.name) for x in fields(kind) if x.name in options}
        )
    options |= {k: Features(**options[k]) for k in FEATURE_FIELDS if options.get(k) is not None}
    if isinstance(options["cell_covariates"], dict):
        options["cell_covariates"] = SparseCovariates(**options["cell_covariates"])
    if options.get("layers") is not None:
        options["layers"] = Layers(**_with_labels(options["layers"], _restored_label, _OF_LAYERS))
    options["variables"] = list(map(_restored_variable, options.get("variables", ())))
    problem = Problem(data=data, family=family, method=method, **options)
    return Job(problem, Settings(**saved["settings"]), saved["pieces"])


def check_known(source: str, what: str, version: int, newest: int) -> None:
    if version > newest:
        known = f"the {newest} that this torchbsvd reads"
        raise ValueError(f"{source} has {what} {version}, newer than {known}; upgrade torchbsvd")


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
        [(kind, text)] = label.items()
        return pd.Timestamp(text) if kind == "timestamp" else datetime.date.fromisoformat(text)
    return tuple(map(_restored_label, label)) if isinstance(label, tuple) else label


def _plain_variable(variable: Variable) -> dict[str, Any]:
    coding = _with_labels(variable.coding._asdict(), _plain_label, ["words"])
    return {"name": _plain_label(variable.name), "family": variable.family, "coding": coding}


def _restored_variable(saved: dict[str, Any]) -> Variable:
    coding = Coding(**_with_labels(saved["coding"], _restored_label, ["words"]))
    return Variable(_restored_label(saved["name"]), saved["family"], coding)


def _with_labels(
    data: dict[str, Any], change: Callable[[Any], Any], names: Sequence[str] = ("rows", "columns")
) -> dict[str, Any]:
    return data | {k: list(map(change, data[k])) for k in names if data[k]}


def check_same_problem(
    saved: Problem, problem: Problem, source: str, free: Sequence[str] = ()
) -> None:
    """The fields that are `free` may differ."""
    theirs, ours = (
        {"family": plain["family"], "method": plain["engine"], **plain["data"], **plain["options"]}
        for plain in map(_plain_problem, (saved, problem))
    )
    del ours["may_narrow"], ours["notes"], ours["choice"], ours["axis_names"], ours["first_levels"]
    for side in (theirs, ours):
        side |= {k: side[k]["digest"] for k in FEATURE_FIELDS if side[k] is not None}
    # Devices and builds round these differently; the run goes on with the saved ones.
    computed = (
        {"size", "rank_prior", "cell_scaling", "layers"}
        | ({"cell_covariates"} if problem.layers else set())
        | ({"values", "held_values", "within"} if problem.data.within is not None else set())
    )
    if different := [
        k for k in ours if k not in free and not _same(theirs.get(k), ours[k], k in computed)
    ]:
        raise ValueError(
            f"{source} comes from other data or options: they differ in {', '.join(different)}"
        )


def _same(one: Any, other: Any, but_for_rounding: bool) -> bool:
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        return all(_same(x, other[name], but_for_rounding) for name, x in one.items())
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        if one.shape == other.shape and one.stride() == other.stride():
            one, other = compact(one), compact(other)
        one, other = one.nan_to_num(-1234.5).cpu(), other.nan_to_num(-1234.5).cpu()
        if (
            but_for_rounding
            and one.is_floating_point()
            and (one.shape, one.dtype) == (other.shape, other.dtype)
        ):
            rounding = 16 * torch.finfo(one.dtype).eps
            return torch.allclose(
                one, other, rounding, rounding * float(one.abs().sum()) / max(1, one.numel())
            )
        return (one.dtype == other.dtype or not one.numel()) and torch.equal(one, other.to(one))
    return repr(one) == repr(other)
