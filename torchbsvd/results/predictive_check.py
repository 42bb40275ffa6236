"""Statistics of one matrix, and of posterior predictive data sets with the same gaps."""

import math
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal, row_blocks
from torchbsvd.engines.sampling import budgets
from torchbsvd.numerics.random import Random
from torchbsvd.results.network_statistics import of_ties, of_values

Statistics = dict[str, float]
_MOST_VALUED_NODES = 1000  # for triads, whose sums take a product of dense matrices


def predictive_statistics(
    signal: Signal, chosen: Tensor, rng: Random
) -> tuple[Statistics, list[Statistics]]:
    data, law, draws = signal.problem.data, signal.law, signal.draws
    family = signal.problem.family
    if count := budgets.checked_rows(signal.problem):
        return _in_some_rows(signal, count, chosen, rng)
    if family.ordered or not family.discrete:
        y = data.dense()[0]
        replicas = (law.new_data(draws, index, rng)[0, 0] for index in chosen[:, None])
        of_all = _of_valued_ties if data.is_one_mode else _of_measurements
        return of_all(y), [of_all(x.masked_fill(y.isnan(), math.nan)) for x in replicas]

    # Counts go by their entries that are not zero, so that a sparse network stays sparse.
    by_row, by_column = (torch.zeros(k, dtype=torch.float64, device="cpu") for k in data.shape[1:])
    for rows in row_blocks(data):
        seen = ~data.dense(rows)[0].isnan().cpu()
        by_row[rows], by_column = seen.sum(1), by_column + seen.sum(0)

    def measure(cells: Tensor, values: Tensor) -> Statistics:
        kept = (values > 0) & ~data.at(cells).isnan()
        (_, i, j), values = cells[kept].T.cpu().numpy(), values[kept].double().cpu()
        y = scipy.sparse.csr_array((values.numpy(), (i, j)), shape=data.shape[1:])
        if not data.is_one_mode:
            return _of_counts(y, by_row, by_column)
        found = of_ties(y, float(by_row.sum()))
        if family.binary or y.shape[0] > _MOST_VALUED_NODES:
            return found
        return found | of_values(y.toarray() + 0 * data.dense()[0].cpu().numpy())

    replicated = [measure(*law.new_entries(draws, draw, rng)) for draw in chosen.tolist()]
    return measure(*data.coordinates()), replicated


def _in_some_rows(
    signal: Signal, count: int, chosen: Tensor, rng: Random
) -> tuple[Statistics, list[Statistics]]:
    data = signal.problem.data
    rows = (
        torch.linspace(0, data.shape[1] - 1, count, dtype=torch.float64, device="cpu")
        .long()
        .unique()
    )
    y = torch.cat([data.dense(slice(i, i + 1))[0] for i in rows.tolist()])
    gaps, rows = y.isnan(), rows.to(data.device)
    replicas = (signal.law.new_rows(signal.draws, k, rows, rng)[0] for k in chosen.tolist())
    return _of_measurements(y), [_of_measurements(x.masked_fill_(gaps, math.nan)) for x in replicas]


def _sd(values: Tensor) -> float:
    return float((values - values.nanmean()).square().nanmean().sqrt())


def _margins(rows: Tensor, columns: Tensor) -> Statistics:
    return {"sd of row means": _sd(rows), "sd of column means": _sd(columns)}


def _of_measurements(y: Tensor) -> Statistics:
    largest = {"largest value": float(y.nan_to_num(-torch.inf).max())}
    return (
        {"mean": float(y.nanmean()), "sd": _sd(y)} | _margins(y.nanmean(1), y.nanmean(0)) | largest
    )


def _of_valued_ties(y: Tensor) -> Statistics:
    is_small = len(y) <= _MOST_VALUED_NODES
    return _of_measurements(y) | (of_values(y.double().cpu().numpy()) if is_small else {})


def _of_counts(y: Any, by_row: Tensor, by_column: Tensor) -> Statistics:
    """`by_row` and `by_column` count the cells that are seen."""
    seen = float(by_row.sum())
    mean = y.sum() / seen
    spread = {"mean": mean, "sd": math.sqrt(max(0, (y * y).sum() / seen - mean**2))}
    margins = _margins(torch.from_numpy(y.sum(1)) / by_row, torch.from_numpy(y.sum(0)) / by_column)
    return spread | margins | {"share of zeros": 1 - y.nnz / seen}
