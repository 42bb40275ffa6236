"""A run as ArviZ holds one."""

from typing import Any

from ..optional import require
from ..sampling.draws import STATISTICS
from .record import Record


def to_inference_data(record: Record) -> Any:
    arviz = require("arviz", "arviz")
    problem = record.problem
    # ArviZ needs the same chains in every data set, and no NaN in them.
    healthy = ~record.failed.any(0)
    coords: dict[str, Any] = {
        "chain": healthy.nonzero()[:, 0].tolist(),
        "component": list(range(1, record.traces["singular_values"].shape[-1] + 1)),
        "coefficient": problem.coefficient_names,
    }
    for axis, labels, size in zip(
        ("row", "column"), (problem.rows, problem.columns), problem.values.shape[1:], strict=True
    ):
        coords[axis] = [str(x) if isinstance(x, tuple) else x for x in labels or range(size)]
    batch = ["dataset"] * problem.batched
    last = {"singular_values": ["component"], "coefficients": ["coefficient"]}
    groups: dict[str, dict[str, Any]] = {"posterior": {}, "sample_stats": {}}
    dims = {"y": [*batch, "row", "column"]}
    for name, values in record.traces.items():
        if values.numel():
            values = values[:, healthy].movedim(0, 2) if problem.batched else values[0, healthy]
            group = (
                "sample_stats"
                if name in (*STATISTICS, "log_likelihood", "noise_edge")
                else "posterior"
            )
            # ArviZ takes the name log_likelihood for pointwise values.
            name = "total_log_likelihood" if name == "log_likelihood" else name
            groups[group][name], dims[name] = values.cpu().numpy(), batch + last.get(name, [])
    groups["observed_data"] = {
        "y": (problem.values if problem.batched else problem.values[0]).cpu().numpy()
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
