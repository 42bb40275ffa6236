"""What the commands do: read, say what was read, fit, and print."""

import inspect
import json
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchbsvd.api.fitting import fit
from torchbsvd.api.posterior import Posterior
from torchbsvd.api.simulation import simulate
from torchbsvd.checks import check_count
from torchbsvd.cli.check import check
from torchbsvd.cli.wording import in_flags, remedies_in_flags
from torchbsvd.data.arrays import with_axes
from torchbsvd.data.conversion import dense_matrix
from torchbsvd.data.files.beside import (
    first_line,
    read_covariates,
    read_features_file,
    read_keyed_pairs,
)
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.for_fit import read_for_fit
from torchbsvd.data.files.layout import WIDEST_PAIRS
from torchbsvd.data.files.loading import read_with
from torchbsvd.data.labelled import Labelled, labels_of, own_labels, positions
from torchbsvd.data.layers.joining import stacked_observations
from torchbsvd.data.layers.stacking import Stack
from torchbsvd.data.listed import Listed
from torchbsvd.data.memory import check_copies
from torchbsvd.data.networks import Meaning
from torchbsvd.data.pair_covariates import pair_covariates
from torchbsvd.engines import plain_call
from torchbsvd.engines.specify.layered import stacking_of
from torchbsvd.engines.specify.options import Options
from torchbsvd.families import MIXED, family_of
from torchbsvd.results.summary import notes, printable
from torchbsvd.results.verdict.rank import lacks_spare_slots, rank_range


def run(arguments: Namespace) -> int:
    if arguments.command == "check":
        return check(arguments.device)
    if "run" in arguments:
        from torchbsvd.cli import serving

        return int(getattr(serving, arguments.command)(arguments))
    if arguments.out is None:
        return _fit(arguments)
    from torchbsvd import report

    with report.reserved(arguments.out):
        return _fit(arguments)


def _fit(arguments: Namespace) -> int:
    if arguments.command == "demo":
        name, options = "the built-in example", dict[str, Any](prior="detectable")
        data = simulate(100, 60, strength=(1.0, 2.0), seed=0)
        _say("simulated a 100 x 60 matrix: five components, plus noise of sd 1")
    else:
        name, (data, options) = arguments.file.name, _read_inputs(arguments)
    color = options.pop("color", None)
    if arguments.out is not None:
        from torchbsvd import report

        if isinstance(data, Labelled) and data.values.ndim > 2 and not options.get("replicates"):
            raise ValueError("--out is for one matrix; --checkpoint saves the results of a batch")
        for flag in ("loadings", "groups", "imputations"):
            if (count := getattr(arguments, flag)) is not None:
                check_count(f"--{flag}", count, int(flag == "groups"))
        if arguments.imputations:
            shape = _outline(data, Path(name))[0].values.shape[-2:]
            check_copies(arguments.imputations, shape, "--imputations")
        report.check_folder(arguments.out, arguments.overwrite)
    # A flag goes to the keyword of its name, unless reading has made something of it.
    flags = {k: x for k, x in vars(arguments).items() if k in inspect.signature(fit).parameters}
    flags["dtype"] = arguments.dtype and getattr(torch, arguments.dtype)
    posterior = fit(data, progress=None if sys.stderr.isatty() else False, **flags | options)
    warmup = posterior._job.settings.warmup
    reword = partial(
        remedies_in_flags, arguments=arguments, warmup=warmup, draws=posterior._record.draws
    )

    if arguments.json:
        result = _as_json(posterior, reword)
        for concern in result["concerns"]:
            _say(f"warning: {concern}")
        print(json.dumps(result))
    else:
        print(posterior._summary(reword))
    if arguments.out is not None:
        sys.stdout.flush()
        folder = arguments.out if arguments.overwrite else report.free_folder(arguments.out)
        rotation = None if arguments.rotation == "none" else arguments.rotation
        wishes = report.Wishes(
            color, arguments.loadings, rotation, arguments.groups, arguments.imputations
        )
        report.write_results(posterior, folder, f"Bayesian SVD of {name}", reword, wishes)
        _say(f"wrote {folder / 'report.html'}, with CSVs and pictures beside it")
    return 0


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _read_inputs(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    given = {x.name: vars(arguments)[x.name] for x in fields(Reading) if x.name in arguments}
    reading = replace(Reading(**given), trials=arguments.trials is not None)
    stated = _stated_options(arguments)
    if plain_call.may_be_a_table(stated):
        reading.variables = list(map(str, stated.column_families))
    how = stacking_of(stated, stated.says_one_mode)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # each is among the notes too
        data, family = read_for_fit(arguments.file, reading, how)
        if isinstance(data, pd.DataFrame):
            data = dense_matrix(data, str(arguments.file), Meaning(variables=reading.variables))
            reading.notes[:] = data.notes
    if isinstance(data, Listed) and reading.replicates and reading.layout == "long":
        data = data.stack()
    matrix, missing = _outline(data, arguments.file)
    if isinstance(data, Stack):
        reading.notes[:] = matrix.notes
    _describe(arguments.file, matrix, missing, reading)
    data = data if isinstance(data, Listed | Stack) else matrix

    dialect = partial(
        Reading, **{k: vars(arguments)[k] for k in ("encoding", "decimal", "missing")}
    )

    def other_matrix(path: Path) -> Any:
        # Beside a narrow matrix, a few columns of counts are no list of pairs.
        narrow = reading.layout == "matrix" and matrix.values.shape[-1] <= WIDEST_PAIRS
        its = dialect(trials=True, layout="matrix" if narrow else None)
        if isinstance(data, Stack) and (keys := _keys_in(path, data, dialect())):
            return read_keyed_pairs(path, replace(its, layout=None, keys=keys))
        frame = read_with(path, its)
        outline, missing = _outline(frame, path)
        _describe(path, outline, missing, its)
        return frame

    is_implied = family_of(family).discrete and stated.family is None
    options: dict[str, Any] = {
        "family": family if is_implied else stated.family,
        "replicates": arguments.replicates or None,
    }
    stems = [path.name.split(".")[0] for path in arguments.covariate]
    paths = map(str, arguments.covariate)
    names = [x if stems.count(x) == 1 else path for x, path in zip(stems, paths, strict=True)]
    options["covariates"] = dict(zip(names, map(other_matrix, arguments.covariate), strict=True))
    for flag in ("offset", "trials"):
        if path := getattr(arguments, flag):
            options[flag] = other_matrix(path)
    for flag, labels in (("row_covariates", matrix.rows), ("column_covariates", matrix.columns)):
        if path := getattr(arguments, flag):
            keys = _keys_in(path, data, dialect()) if isinstance(data, Stack) else []
            options[flag] = table = read_covariates(
                path, None if keys else own_labels(labels), dialect()
            )
            kinds = table.dtypes.map(lambda kind: "numbers" if kind.kind == "f" else "categories")
            listed = ", ".join(f"{name} ({kind})" for name, kind in kinds.items())
            _say(f"read {path}: {len(table)} lines of {listed}")
    if arguments.same or arguments.difference:
        if "row_covariates" not in options:
            raise ValueError("--same and --difference name columns of --row-covariates")
        alike = {"same": arguments.same, "difference": arguments.difference}
        options["covariates"] |= pair_covariates(options["row_covariates"], **alike)
    for flag in ("features", "row_features", "column_features"):
        if path := getattr(arguments, flag):
            labels = matrix.columns if flag == "column_features" else matrix.rows
            options[flag] = features = read_features_file(path, own_labels(labels), dialect())
            _say("read {}: {:,} lines of {:,} features".format(path, *features.shape))
    if arguments.color is not None:
        options["color"] = _colour_column(arguments.color, matrix, dialect())
    return data, options


def _stated_options(arguments: Namespace) -> Options:
    """Those that decide whether the file may be a table of variables."""
    if arguments.family_of and arguments.family not in (None, MIXED):
        raise ValueError(
            f"--family-of gives each column a family, so leave out --family {arguments.family}"
        )
    flags = {x.name: vars(arguments)[x.name] for x in fields(Options) if x.name in arguments}
    flags |= {"family": dict(arguments.family_of) or arguments.family, "dtype": None}
    flags |= {"covariates": arguments.covariate or None, "replicates": arguments.replicates or None}
    return Options(**flags)


def _keys_in(path: Path, stack: Stack, reading: Reading) -> list[str]:
    """The data's columns of layers and of times that another file has too."""
    return [str(x) for x in stack.layers.columns if x in first_line(path, reading)]


def _colour_column(path: Path, matrix: Labelled, reading: Reading) -> Any:
    """Matched to the nodes now, so that a mistake costs no sampling."""
    labels = own_labels(matrix.rows)
    column = read_covariates(path, labels, reading).iloc[:, 0]
    size = matrix.values.shape[-2]
    return column.iloc[positions(labels_of(column.index), labels, len(column), size, "--color")]


def _outline(data: Any, path: Path) -> tuple[Labelled, float]:
    """What was read, with only the shape of a sparse matrix, and the share that is missing."""
    if isinstance(data, Stack):
        whole, matrix = stacked_observations(data, None)
        shape = matrix.values[0].expand(*data.layers.given_shape, -1, -1)
        seen = int(whole.seen_counts.sum()) / shape.numel()
        return replace(matrix, values=shape), 1 - seen
    if not isinstance(data, Listed):
        matrix = dense_matrix(data, str(path))
        return matrix, float(matrix.values.isnan().sum()) / max(1, matrix.values.numel())
    values, cells = torch.from_numpy(data.summed.data), max(1, math.prod(data.shape))
    gaps = int(values.isnan().sum())
    gaps += (not data.loops) * data.shape[0] if data.absent == 0 else cells - len(values)
    shape = values.new_zeros(()).expand(data.shape)
    return with_axes(shape, data.rows, data.columns, data.notes), gaps / cells


def _describe(path: Path, matrix: Labelled, missing: float, reading: Reading) -> None:
    def span(axis: str, labels: list[Any] | None) -> str:
        labels = own_labels(labels)
        return f"no {axis} labels" if labels is None else f"{axis}s {labels[0]!r} to {labels[-1]!r}"

    shape = " x ".join(map(str, matrix.values.shape))
    share = f"{missing:.1%}" if missing == 0 or missing >= 0.001 else "under 0.1%"
    labels = f"{span('row', matrix.rows)}, {span('column', matrix.columns)}"
    _say(f"read {path}: {shape}, {labels}, {share} missing")
    for note in reading.notes[:20]:
        _say(f"  {in_flags(note)}")


def _as_json(posterior: Posterior, reword: Callable[[str], str]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(each) for each in value]
        return value if math.isfinite(value) else None

    ranks = "rank", "rank_probs", "detected_rank"
    result = {name: plain(getattr(posterior, name).tolist()) for name in ranks}
    result |= {"shape": list(posterior.shape), "seed": posterior.seed, "method": posterior.method}
    result["backend"] = posterior.backend
    problem = posterior._record.problem
    result |= {"family": problem.family.name, "choice": problem.choice}
    if problem.variables:
        result["families"] = {str(x.name): x.family for x in problem.variables}
    result["concerns"] = list(map(reword, posterior.concerns()))
    result["verdict"] = {
        question: {"reliable": answer.reliable, "reason": reword(answer.reason)}
        for question, answer in posterior._verdict.items()
    }
    ranges = rank_range(posterior._record).tolist()
    result["rank_range"] = ranges if posterior._data.batched else ranges[0]
    result["notes"] = list(map(in_flags, notes(posterior._record)))
    result["sampled_zeros"] = posterior._record.problem.factor.sampled_zeros
    result["rank_is_lower_bound"] = bool(lacks_spare_slots(posterior._record).any())
    result["settings"] = posterior.settings
    if len(posterior._record.problem.data.held_cells):
        result["holdout"] = {k: plain(x.tolist()) for k, x in posterior.holdout_scores().items()}
    return result
