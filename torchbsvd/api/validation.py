"""K-fold cross-validation over fixed ranks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.api.comparison import scored
from torchbsvd.api.driver import drive
from torchbsvd.checks import check_choice, check_count
from torchbsvd.data.holdout import batch_of_folds
from torchbsvd.data.labelled import labels_of, positions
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
    groups: Any = None,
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
    of a symmetric matrix is held out with its mirror cell. groups="rows" leaves out whole rows,
    which their covariates then predict. A Series or a list with each row's group keeps the rows of
    a group in one fold. Other arguments are those of `fit`.

    Returns, by rank: the mean `log_density` of a held-out cell (higher is better), its
    `standard_error`, and its `difference` to the best rank with its `difference_error`.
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
    of_rows = None if groups is None else _numbered_groups(groups, problem)
    batch = _batch_of_folds(problem, folds, listed, check_count("seed", seed, 0), of_rows)
    settings = make_settings(batch, chains, warmup, draws, seed, 1, False, backend)
    record = join_pieces(drive(Group().new_job(batch, settings), progress=progress))
    if record is None or len(record.failed) < batch.data.datasets:
        raise KeyboardInterrupt("stopped before every fold had run")
    densities = signal_of(record).held_log_density().view(len(listed or [0]), -1).cpu()
    count = densities.shape[1]
    cells = batch.data.held_cells[:count].cpu()
    units = torch.arange(count, device="cpu") if of_rows is None else of_rows[cells[:, 1]]
    table = scored(densities, batch.data.held_weights[:count].cpu(), units)
    return table.set_axis(pd.Index(["averaged"] if listed is None else listed, name="rank"))


def _numbered_groups(groups: Any, problem: Problem) -> Tensor:
    """[m], on the CPU."""
    data = problem.data
    if data.is_one_mode or problem.undirected or defaults.holdout_period(data):
        raise ValueError(
            "groups leaves out whole rows of a table, and not of a network or huge data"
        )
    if isinstance(groups, str):
        check_choice("groups", groups, ("rows",))
        groups = range(data.shape[1])
    have = labels_of(groups.index) if isinstance(groups, pd.Series) else None
    groups = pd.Series(groups.tolist() if hasattr(groups, "tolist") else groups)
    codes, names = pd.factorize(
        groups.iloc[positions(have, data.rows, len(groups), data.shape[1], "groups")]
    )
    if (codes < 0).any() or len(names) < 2:
        raise ValueError("groups needs a group for each row, and two groups at least")
    return torch.from_numpy(codes.astype("int64"))


def _batch_of_folds(
    problem: Problem, folds: int, ranks: list[int] | None, seed: int, groups: Tensor | None
) -> Problem:
    period = defaults.holdout_period(problem.data)
    if groups is not None:
        folds = min(folds, int(groups.max()) + 1)
    data = batch_of_folds(problem.data, folds, len(ranks or [0]), seed, period, groups)
    fixed = None if ranks is None else torch.tensor(ranks, device="cpu").repeat_interleave(folds)
    scales = {"row_scales": problem.row_scales, "column_scales": problem.column_scales}
    problem = replace(problem, **map_tensors(scales, lambda x: x.expand(data.datasets, -1)))
    return replace(problem, data=data, ranks=fixed, method=choose.method_for_gaps(problem.method))
