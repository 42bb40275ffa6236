"""The chains' state, carried over to data with other nodes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.factor.model.units import factor_units
from torchbsvd.engines.specify.problem import Problem


def carried_over(
    origin: dict[str, Any], old: Problem, new: Problem, places: tuple[Tensor, Tensor]
) -> dict[str, Any]:
    """A new node has no factors yet, and takes all else from an old node with as many entries."""
    rows, columns = (
        torch.where(side < 0, _stand_ins(old.data, new.data, axis), side)
        for axis, side in enumerate(places, 1)
    )
    sources = rows if new.undirected else torch.cat([rows, old.data.shape[1] + columns])
    is_new = torch.cat(places[: 1 if new.undirected else 2]) < 0
    nodes = origin["point"]["nodes"][..., sources]
    nodes[:, :, 1:].masked_fill_(is_new, 0)
    information = origin["information"]
    by_node = {name: information[name][..., sources] for name in ("offsets", "factors")}
    unit = origin["derived"]["units"]["unit"]
    moved = origin | {
        "point": origin["point"] | {"nodes": nodes},
        "shaping": {"vector": origin["shaping"]["vector"][..., sources]},
        "information": information | by_node,
        "derived": {"units": dict(vars(replace(factor_units(new), unit=unit)))},
    }
    if "motions" in origin["move"]:
        of_nodes, linear = origin["move"]["motions"]
        moved["move"] = {"motions": [{k: x[:, :, sources] for k, x in of_nodes.items()}, linear]}
    if not _keeps_its_parameters(origin["family"], new, places[1]):
        moved["family"] = {}
    return moved


def _stand_ins(old: Observations, new: Observations, axis: int) -> Tensor:
    before, now = (
        x.coordinates()[0][:, axis].bincount(minlength=x.shape[axis]) for x in (old, new)
    )
    counts, order = before.to(now.device).sort(stable=True)
    return order[torch.searchsorted(counts, now).clamp(max=len(order) - 1)]


def _keeps_its_parameters(family: dict[str, Tensor], new: Problem, columns: Tensor) -> bool:
    """Whether those of the family still belong to the same columns and levels."""
    count = len(new.likelihood.first_parameters())
    in_place = torch.equal(columns, torch.arange(len(columns), device=new.data.device))
    is_alike = bool(family) and family["parameters"].shape[-1] == count
    return is_alike and (in_place or not new.parameters_vary)
