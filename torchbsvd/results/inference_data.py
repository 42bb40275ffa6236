"""A run as ArviZ holds one."""

from typing import Any

from torchbsvd.engines import choose
from torchbsvd.engines.base import MOVE_STATISTICS
from torchbsvd.engines.record import Record
from torchbsvd.optional import require


def to_inference_data(record: Record) -> Any:
    arviz = require("arviz", "arviz")
    data = record.problem.data
    # ArviZ needs the same chains in every data set, and no NaN in them.
    healthy = ~record.failed.any(0)
    coords: dict[str, Any] = {
        "chain": healthy.nonzero()[:, 0].tolist(),
        "component": list(range(1, record.traces["singular_values"].shape[-1] + 1)),
        "coefficient": record.problem.coefficient_names,
    }
    _, m, n = data.shape
    for axis, labels in (("row", data.rows or range(m)), ("column", data.columns or range(n))):
        coords[axis] = [str(x) if isinstance(x, tuple) else x for x in labels]
    batch = ["dataset"] if data.batched else []
    last = {"singular_values": ["component"], "coefficients": ["coefficient"]}
    groups: dict[str, dict[str, Any]] = {"posterior": {}, "sample_stats": {}}
    dims = {"y": [*batch, "row", "column"]}
    for name, values in record.traces.items():
        if values.numel():
            values = values[:, healthy].movedim(0, 2) if data.batched else values[0, healthy]
            of_the_sampler = name in (*MOVE_STATISTICS, "log_likelihood", "noise_edge")
            group = "sample_stats" if of_the_sampler else "posterior"
            # ArviZ takes the name log_likelihood for pointwise values.
            name = "total_log_likelihood" if name == "log_likelihood" else name
            groups[group][name], dims[name] = values.cpu().numpy(), batch + last.get(name, [])
    if choose.fits_a_table(data):
        groups["observed_data"] = {
            "y": data.dense().cpu().numpy()[slice(None) if data.batched else 0]
        }
    else:
        cells, listed = (x.cpu().numpy() for x in data.coordinates())
        groups["observed_data"] = {"y": listed, "cell": cells}
        dims |= {"y": ["entry"], "cell": ["entry", "axis"]}
        coords["axis"] = ["dataset", "row", "column"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
