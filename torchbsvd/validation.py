"""K-fold cross-validation over fixed ranks."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .driver import drive
from .fitting import problem_of
from .inputs.labelled import Labelled
from .inputs.observations import is_symmetric
from .inputs.options import check_count
from .inputs.problem import Problem
from .results.record import join_pieces
from .sampling.processes import Group
from .sampling.recorder import held_out_log_density
from .sampling.settings import make_settings


def cross_validate(
    Y: Any,
    ranks: Iterable[int] | None,
    *,
    folds: int = 10,
    chains: int = 1,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Score fixed ranks by how well they predict held-out cells, all folds in one batch.

    `ranks=None` scores the average over ranks instead; the same seed gives the same folds. A tie
    of a symmetric matrix is held out with its mirror cell. Other arguments are those of `fit`.

    Returns, by rank: the mean `log_density` of a held-out cell (higher is better), its
    `standard_error`, and `difference_error`, the standard error of its gap to the best rank.
    """
    if {"rank", "holdout"} & options.keys():
        raise ValueError("cross_validate sets rank and holdout itself")
    listed = None if ranks is None else [check_count("ranks", rank, 0) for rank in ranks]
    if listed == []:
        raise ValueError("ranks is empty")
    problem = problem_of(Y, options if listed is None else options | {"rank": max(listed)})
    if problem.batched:
        raise ValueError("cross_validate takes one matrix, not a batch")
    folds = check_count("folds", folds, 2)
    batch = _batch_of_folds(
        problem, _assign_folds(problem, folds, check_count("seed", seed, 0)), folds, listed
    )
    settings = make_settings(batch, chains, warmup, draws, seed, 1, False)
    record = join_pieces(drive(Group().new_job(batch, settings), progress=progress))
    if record is None or len(record.failed) < len(batch.values):
        raise KeyboardInterrupt("stopped before every fold had run")
    density = (
        held_out_log_density(batch, record.units.transposed, record.sums)
        .view(len(listed or [0]), -1)
        .cpu()
    )
    gaps = density - density[density.mean(1).argmax()]
    root = math.sqrt(density.shape[1])
    columns = {
        "log_density": density.mean(1),
        "standard_error": density.std(1) / root,
        "difference_error": gaps.std(1) / root,
    }
    return pd.DataFrame(
        {k: x.numpy() for k, x in columns.items()},
        index=pd.Index(["averaged"] if listed is None else listed, name="rank"),
    )


def _assign_folds(problem: Problem, folds: int, seed: int) -> Tensor:
    """[m, n]: the fold of each observed cell, and -1 for the others."""
    seen = ~problem.values[0].isnan()
    symmetric = bool(is_symmetric(Labelled(problem.values, problem.rows, problem.columns)))
    dealt = (seen | seen.T).triu() if symmetric else seen
    count = int(dealt.sum())
    if count < folds:
        raise ValueError(f"{folds} folds need as many observed cells, and there are {count}")
    fold = torch.full_like(seen, -1, dtype=torch.long)
    fold[dealt] = torch.from_numpy(np.random.default_rng(seed).permutation(count) % folds).to(
        fold.device
    )
    return (torch.maximum(fold, fold.T) if symmetric else fold).masked_fill(~seen, -1)


def _batch_of_folds(problem: Problem, fold: Tensor, folds: int, ranks: list[int] | None) -> Problem:
    hidden = (fold == torch.arange(folds, device=fold.device)[:, None, None]).repeat(
        len(ranks or [0]), 1, 1
    )
    shared = {
        name: getattr(problem, name)
        for name in ("values", "size", "within", "row_scales", "column_scales")
    }
    parts = {
        name: x.expand(len(hidden), *x.shape[1:]) for name, x in shared.items() if x is not None
    }
    values = parts.pop("values")
    return replace(
        problem,
        values=values.masked_fill(hidden, math.nan),
        held_cells=hidden.nonzero(),
        held_values=values[hidden],
        batched=True,
        needs_theta=True,
        ranks=None if ranks is None else torch.tensor(ranks).repeat_interleave(folds),
        **parts,
    )
