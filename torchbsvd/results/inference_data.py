"""A run as ArviZ holds one."""

import math
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.memory import check_result_size
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import MOVE_STATISTICS
from torchbsvd.optional import require


def to_inference_data(signal: Signal, log_likelihood: bool) -> Any:
    arviz, record = require("arviz", "arviz"), signal.record
    data = signal.of_cells.problem.data
    is_batch = record.problem.data.batched
    # ArviZ needs the same chains in every data set, and no NaN in them.
    healthy = ~record.failed.any(0)
    coords: dict[str, Any] = {
        "chain": healthy.nonzero()[:, 0].tolist(),
        "component": list(range(1, record.traces["singular_values"].shape[-1] + 1)),
        "coefficient": record.problem.coefficient_names,
    }
    _, m, n = data.shape
    for axis, labels in (("row", data.rows or range(m)), ("column", data.columns or range(n))):
        coords[axis] = _storable(list(labels))
    batch = ["dataset"] if is_batch else []
    last = {"singular_values": ["component"], "coefficients": ["coefficient"]}
    groups: dict[str, dict[str, Any]] = {"posterior": {}, "sample_stats": {}}
    dims = {"y": ["dataset"] * data.batched + ["row", "column"]}
    kept = _kept_draws(record) if log_likelihood else slice(None)
    for name, values in record.traces.items():
        if values.numel():
            values = values[:, :, kept].clone()
            values = values[:, healthy].movedim(0, 2) if is_batch else values[0, healthy]
            of_the_sampler = name in (*MOVE_STATISTICS, "log_likelihood", "noise_edge")
            group = "sample_stats" if of_the_sampler else "posterior"
            # ArviZ takes the name log_likelihood for pointwise values.
            name = "total_log_likelihood" if name == "log_likelihood" else name
            groups[group][name], dims[name] = values.cpu().numpy(), batch + last.get(name, [])
    if budgets.fits_a_table(data):
        groups["observed_data"] = {
            "y": data.dense().cpu().numpy().copy()[slice(None) if data.batched else 0]
        }
    else:
        cells, listed = (x.cpu().numpy().copy() for x in data.coordinates())
        groups["observed_data"] = {"y": listed, "cell": cells}
        dims |= {"y": ["entry"], "cell": ["entry", "axis"]}
        coords["axis"] = ["dataset", "row", "column"]
    if log_likelihood:
        seen, densities = _pointwise(signal.of_cells)
        groups["log_likelihood"] = {"y_seen": densities[: int(healthy.sum())].cpu().numpy()}
        i, j = seen[:, 1:].T.cpu().numpy()
        groups["observed_data"] |= {"seen_row": i, "seen_column": j}
        dims |= {name: ["seen"] for name in ("y_seen", "seen_row", "seen_column")}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _storable(labels: list[Any]) -> list[Any]:
    """As they are if netCDF can hold them, and otherwise as text."""
    kind = pd.Index(labels, tupleize_cols=False).dtype
    plain = isinstance(kind, np.dtype) and kind.kind in "iufM"
    return labels if plain else list(map(str, labels))


def _kept_draws(record: Record) -> slice:
    """Those whose factors were kept: the recorder halves them whenever they are too many."""
    each, stride = record.snapshot_count // record.failed.shape[1], 1
    while math.ceil(record.draws / stride) > each:
        stride *= 2
    return slice(0, each * stride, stride)


def _pointwise(signal: Signal) -> tuple[Tensor, Tensor]:
    """The seen cells, and their log likelihood [chains, draws, cells], the sound chains first."""
    record, data = signal.record, signal.problem.data
    shape = record.snapshot_count, int(data.seen_counts.sum())
    check_result_size(shape, record.traces["noise_sd"], "holdout= or cross_validate")
    cells = data.seen().nonzero() if data.absent == 0 else data.coordinates()[0]
    cells = cells[cells[:, 1] < cells[:, 2]] if signal.problem.undirected else cells
    values = signal.draws_at(cells, lambda law: law.log_likelihood)
    if values.shape[1] < record.snapshot_count:
        raise MemoryError(
            f"log_likelihood=True can take {values.shape[1]} factor draws of a matrix of this "
            "size: fit with factor_draws below that"
        )
    return cells, values.T.unflatten(0, (record.failed.shape[1], -1))
