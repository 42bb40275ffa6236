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
    earlier = origin["earlier"]
    steps = origin["steps"]
    unit = origin["derived"]["units"]["unit"]
    moved = origin | {
        "point": origin["point"] | {"nodes": nodes},
        "earlier": earlier
        | {"left": earlier["left"][..., rows], "right": earlier["right"][..., columns]},
        "vector": origin["vector"][..., sources],
        "steps": steps | {"node_information": steps["node_information"][..., sources]},
        "derived": {"units": dict(vars(replace(factor_units(new), unit=unit)))},
    }
    if "motions" in origin:
        of_nodes, linear = origin["motions"]
        moved["motions"] = [{name: x[:, :, sources] for name, x in of_nodes.items()}, linear]
    if not _keeps_its_own(origin, new, places[1]):
        moved["likelihood"] = {}
    return moved


def _stand_ins(old: Observations, new: Observations, axis: int) -> Tensor:
    before, now = (
        x.coordinates()[0][:, axis].bincount(minlength=x.shape[axis]) for x in (old, new)
    )
    counts, order = before.to(now.device).sort(stable=True)
    return order[torch.searchsorted(counts, now).clamp(max=len(order) - 1)]


def _keeps_its_own(origin: dict[str, Any], new: Problem, columns: Tensor) -> bool:
    """Whether the likelihood's own parameters still belong to the same columns and levels."""
    own = origin.get("likelihood", {}).get("own")
    in_place = torch.equal(columns, torch.arange(len(columns), device=new.data.device))
    is_alike = own is not None and own.shape[-1] == len(new.likelihood.first_own())
    return is_alike and (in_place or not new.own_varies)
