"""The absent ties that a posterior most expects, found block by block."""

import math

import torch
from torch import Tensor

from torchbsvd.data.observations import cells_of
from torchbsvd.engines.signal import Signal, row_blocks


def best_absent_cells(signal: Signal, count: int, per_row: bool) -> tuple[Tensor, Tensor]:
    """Cells of one matrix and their predictions, the largest first: overall, or in each row."""
    data, found = signal.problem.data, []
    one_mode, n = data.is_one_mode, data.shape[2]
    for rows in row_blocks(data):
        candidates = ~(data.dense(rows)[0].abs() > 0)
        if signal.problem.undirected and not per_row:
            candidates.triu_(rows.start + 1)
        elif one_mode:
            candidates.diagonal(rows.start).fill_(False)
        scores = signal.prediction_of_rows(rows)[0].masked_fill(~candidates, -math.inf)
        scores = scores if per_row else scores.reshape(1, -1)
        values, places = scores.topk(min(count, scores.shape[1]))
        keys = places + n * (rows.start + torch.arange(len(places), device=data.device)[:, None])
        found.append((keys[values > -math.inf], values[values > -math.inf]))
    keys, values = map(torch.cat, zip(*found, strict=True))
    if not per_row:
        values, order = values.topk(min(count, len(values)))
        keys = keys[order]
    return cells_of(keys, data.shape), values
