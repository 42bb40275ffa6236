"""K-fold cross-validation over fixed ranks."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchbsvd.api.driver import drive
from torchbsvd.checks import check_count
from torchbsvd.data.holdout import batch_of_folds
from torchbsvd.engines import choose
from torchbsvd.engines.specify import defaults
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import parse_options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.precision import shielded
from torchbsvd.numerics.trees import map_tensors
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.processes import Group
from torchbsvd.runtime.settings import make_settings


@shielded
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
    backend: str = "auto",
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
    problem = make_problem(Y, parse_options(options | {"rank": listed and max(listed)}))
    if problem.data.batched or problem.layers:
        raise ValueError("cross_validate takes one matrix, not a batch or layers")
    folds = check_count("folds", folds, 2)
    batch = _batch_of_folds(problem, folds, listed, check_count("seed", seed, 0))
    settings = make_settings(batch, chains, warmup, draws, seed, 1, False, backend)
    record = join_pieces(drive(Group().new_job(batch, settings), progress=progress))
    if record is None or len(record.failed) < batch.data.datasets:
        raise KeyboardInterrupt("stopped before every fold had run")
    weights = batch.data.held_weights / batch.data.held_weights.mean()
    density = (signal_of(record).held_log_density() * weights).view(len(listed or [0]), -1).cpu()
    gaps = density - density[density.mean(1).argmax()]
    root = math.sqrt(density.shape[1])
    columns = {
        "log_density": density.mean(1),
        "standard_error": density.std(1) / root,
        "difference_error": gaps.std(1) / root,
    }
    index = pd.Index(["averaged"] if listed is None else listed, name="rank")
    return pd.DataFrame({name: x.numpy() for name, x in columns.items()}, index)


def _batch_of_folds(problem: Problem, folds: int, ranks: list[int] | None, seed: int) -> Problem:
    period = defaults.holdout_period(problem.data)
    data = batch_of_folds(problem.data, folds, len(ranks or [0]), seed, period)
    fixed = None if ranks is None else torch.tensor(ranks, device="cpu").repeat_interleave(folds)
    scales = {"row_scales": problem.row_scales, "column_scales": problem.column_scales}
    problem = replace(problem, **map_tensors(scales, lambda x: x.expand(data.datasets, -1)))
    return replace(problem, data=data, ranks=fixed, method=choose.method_for_gaps(problem.method))
