"""What the commands do: read, say what was read, fit, and print."""

import inspect
import json
import math
import sys
from argparse import Namespace
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbsvd.api.fitting import fit
from torchbsvd.api.posterior import Posterior
from torchbsvd.api.simulation import simulate
from torchbsvd.data.conversion import as_observations, chosen_family
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_covariates, read_with
from torchbsvd.data.labelled import Labelled, as_labelled, own_labels
from torchbsvd.data.listed import Listed
from torchbsvd.families import family_of
from torchbsvd.results.summary import printable


def run(arguments: Namespace) -> int:
    if arguments.command == "demo":
        name, options = "the built-in example", dict[str, Any]()
        data = simulate(100, 60, strength=(1.0, 2.0), seed=0)
        _say("simulated a 100 x 60 matrix: five components, plus noise of sd 1")
    else:
        name, (data, options) = arguments.file.name, _read_inputs(arguments)
    if arguments.out is not None:
        from torchbsvd import report

        if getattr(data, "ndim", 2) > 2 and not options.get("replicates"):
            raise ValueError("--out is for one matrix; --checkpoint saves the results of a batch")
        report.check_folder(arguments.out, arguments.overwrite)
    # A flag goes to the keyword of its name, unless reading has made something of it.
    flags = {k: x for k, x in vars(arguments).items() if k in inspect.signature(fit).parameters}
    flags["dtype"] = arguments.dtype and getattr(torch, arguments.dtype)
    posterior = fit(data, progress=None if sys.stderr.isatty() else False, **flags | options)

    if arguments.json:
        result = _as_json(posterior)
        for concern in result["concerns"]:
            _say(f"warning: {concern}")
        print(json.dumps(result))
    else:
        print(posterior.summary())
    if arguments.out is not None:
        sys.stdout.flush()
        report.write_results(posterior, arguments.out, f"Bayesian SVD of {name}")
        _say(f"wrote {arguments.out / 'report.html'}, with CSVs and pictures beside it")
    return 0


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _read_inputs(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    names = [field.name for field in fields(Reading) if field.name != "notes"]
    reading = Reading(**{name: getattr(arguments, name) for name in names})
    data = read_with(arguments.file, reading, dense=False)
    matrix, values = _outline(data, arguments.file)
    family = chosen_family(arguments.family, reading.layout == "edges")
    _describe(arguments.file, matrix, values, reading)
    if not family_of(family).discrete:
        _suggest_family(values)

    dialect = partial(
        Reading, **{k: vars(arguments)[k] for k in ("encoding", "decimal", "missing")}
    )

    def other_matrix(path: Path) -> Any:
        its = dialect(layout="matrix")
        frame = read_with(path, its)
        _describe(path, *_outline(frame, path), its)
        return frame

    options: dict[str, Any] = {"family": family, "replicates": arguments.replicates or None}
    stems = [path.name.split(".")[0] for path in arguments.covariate]
    paths = map(str, arguments.covariate)
    names = [x if stems.count(x) == 1 else path for x, path in zip(stems, paths, strict=True)]
    options["covariates"] = dict(zip(names, map(other_matrix, arguments.covariate), strict=True))
    for flag in ("offset", "trials"):
        if path := getattr(arguments, flag):
            options[flag] = other_matrix(path)
    for flag, labels in (("row_covariates", matrix.rows), ("column_covariates", matrix.columns)):
        if path := getattr(arguments, flag):
            options[flag] = table = read_covariates(path, own_labels(labels), dialect())
            kinds = table.dtypes.map(lambda kind: "numbers" if kind.kind == "f" else "categories")
            listed = ", ".join(f"{name} ({kind})" for name, kind in kinds.items())
            _say(f"read {path}: {len(table)} lines of {listed}")
    return data, options


def _outline(data: Any, path: Path) -> tuple[Labelled, Tensor]:
    """The shape and labels of what was read, and its values, less the zeros of a sparse matrix."""
    if isinstance(data, Listed):
        listed = as_observations(data, stacked=False, device=None)
        return replace(listed.outline, values=listed.outline.values[0]), listed.coordinates()[1]
    matrix = as_labelled(data, str(path))
    return matrix, matrix.values


def _describe(path: Path, matrix: Labelled, values: Tensor, reading: Reading) -> None:
    def span(axis: str, labels: list[Any] | None) -> str:
        labels = own_labels(labels)
        return f"no {axis} labels" if labels is None else f"{axis}s {labels[0]!r} to {labels[-1]!r}"

    shape = " x ".join(map(str, matrix.values.shape))
    missing = int(values.isnan().count_nonzero()) / max(1, matrix.values.numel())
    share = f"{missing:.1%}" if missing == 0 or missing >= 0.001 else "under 0.1%"
    labels = f"{span('row', matrix.rows)}, {span('column', matrix.columns)}"
    _say(f"read {path}: {shape}, {labels}, {share} missing")
    for note in reading.notes[:10]:
        _say(f"  {note}")


def _suggest_family(values: torch.Tensor) -> None:
    known = values.nan_to_num()
    if ((known == 0) | (known == 1)).all():
        _say("note: the data look binary, but are fitted as Gaussian; see --family bernoulli")
    elif ((known >= 0) & (known.frac() == 0)).all():
        hint = "if they are counts, see --family poisson"
        _say(f"note: the data look like counts, but are fitted as Gaussian; {hint}")


def _as_json(posterior: Posterior) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(each) for each in value]
        return value if math.isfinite(value) else None

    ranks = "rank", "rank_probs", "detected_rank"
    result = {name: plain(getattr(posterior, name).tolist()) for name in ranks}
    result |= {"shape": list(posterior.shape), "seed": posterior.seed, "method": posterior.method}
    result["concerns"] = posterior.concerns()
    if len(posterior._record.problem.data.held_cells):
        result["holdout"] = {k: plain(x.tolist()) for k, x in posterior.holdout_scores().items()}
    return result
