"""The absent ties that a posterior most expects, found block by block."""

import math

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, cells_of
from torchbsvd.data.sparse import SparseObservations, StoredObservations
from torchbsvd.engines.reading.signal import Signal, row_blocks, rows_a_block
from torchbsvd.engines.specify.problem import Problem

_SHORTLIST, _RUN = 3, 256


def best_absent_cells(
    signal: Signal, count: int, per_row: bool, chosen: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Cells of one matrix and their predictions, the largest first: overall, or in each row, or
    in each of a rising list of rows."""
    data, shortlists = signal.problem.data, signal.has_a_quicker_ordering
    wanted = _SHORTLIST * max(count, 5 if per_row else 300) if shortlists else count
    one_mode, n, found = data.is_one_mode, data.shape[2], []
    for rows in row_blocks(data) if chosen is None else chosen.split(rows_a_block(data)):
        numbers = torch.arange(data.shape[1], device=data.device)[rows]
        scores = signal.ordering_of_rows(rows) if shortlists else signal.prediction_of_rows(rows)
        scores = scores[0] if shortlists else scores[0].clone()
        scores[_taken(signal.problem, rows)] = -math.inf
        if signal.problem.undirected and not per_row:
            early = scores[:, : int(numbers[-1]) + 1]
            early.masked_fill_(
                torch.ones_like(early, dtype=torch.bool).tril_(int(numbers[0])), -math.inf
            )
        elif one_mode:
            scores.scatter_(1, numbers[:, None], -math.inf)
        values, places = _largest(scores if per_row else scores.reshape(1, -1), wanted)
        keys = places + n * numbers[: len(places), None]
        found.append((keys, values))
    keys, values = (torch.cat(x, 0 if per_row else 1) for x in zip(*found, strict=True))
    if not per_row:
        values, places = _largest(values, wanted)
        keys = keys.gather(1, places)
    if shortlists:
        predictions = signal.prediction_at(cells_of(keys.flatten(), data.shape)).view_as(values)
        values, places = _largest(predictions.masked_fill(values == -math.inf, -math.inf), count)
        keys = keys.gather(1, places)
    return cells_of(keys[values > -math.inf], data.shape), values[values > -math.inf]


def best_of_rows(signal: Signal, count: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise for some rows, in the order in which they are first given."""
    data = signal.problem.data
    if not len(rows):
        return data.held_cells[:0], data.held_values[:0]
    distinct, place = rows.unique(return_inverse=True)
    cells, values = best_absent_cells(signal, count, True, distinct.to(data.device))
    first = torch.full_like(distinct, len(rows))
    first.scatter_reduce_(0, place, torch.arange(len(rows), device="cpu"), "amin")
    order = first[torch.searchsorted(distinct, cells[:, 1].cpu().contiguous())].argsort(stable=True)
    return cells[order], values[order]


def _taken(problem: Problem, rows: slice | Tensor) -> tuple[Tensor, ...]:
    """The cells of a block that hold a tie, or a rating."""
    data = problem.data
    zero_is_a_value = problem.family.has_unit or problem.family.ordered
    if not isinstance(data, SparseObservations):
        y = data.of_rows(rows)[0]
        is_rated = zero_is_a_value and _has_gaps(data)
        return (~y.isnan() if is_rated else y.abs() > 0).nonzero(as_tuple=True)
    if not isinstance(rows, slice):
        each = [_taken(problem, slice(row, row + 1))[1] for row in rows.tolist()]
        return torch.cat([torch.full_like(x, k) for k, x in enumerate(each)]), torch.cat(each)
    cells, y = (x[data.within_rows(rows)] for x in data.coordinates())
    if not (isinstance(data, StoredObservations) and zero_is_a_value):
        cells = cells[y.abs() > 0]
    return cells[:, 1] - rows.start, cells[:, 2]


def _has_gaps(data: Observations) -> bool:
    """As a table of ratings has. The zeros of a full table, or of a network, are absent ties."""
    known = int(data.seen_counts.sum()) + len(data.held_cells)
    return not data.is_one_mode and known < data.cell_count


def _largest(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` of each row. A long one is first cut to the runs with the largest maxima."""
    runs = scores.shape[1] // _RUN
    if runs < 4 * count:
        values, places = scores.topk(min(count, scores.shape[1]))
        return values, places
    best = scores[:, : runs * _RUN].unflatten(1, (runs, _RUN)).amax(2).topk(count).indices
    inside = _RUN * best[..., None] + torch.arange(_RUN, device=scores.device)
    rest = torch.arange(runs * _RUN, scores.shape[1], device=scores.device)
    places = torch.cat([inside.flatten(1), rest.expand(len(scores), -1)], 1)
    values, chosen = scores.gather(1, places).topk(count)
    return values, places.gather(1, chosen)
