"""The problem of a run on data that have changed since the run that it starts from."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.labelled import index_of, places_in
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import StoredObservations
from torchbsvd.engines.sampling.length import Length
from torchbsvd.engines.specify.assemble import assemble
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import FEATURE_FIELDS, Problem
from torchbsvd.engines.specify.resuming import settled_options

_LEAST_KEPT = 0.5  # of the old entries, or these are other data
_MOST_CHANGED = 0.25  # of the new ones, for a short run
_WARMUP_SHARE = 1 / 7
_DRAWS_SHARE = 1 / 4


class Update(NamedTuple):
    rows: Tensor  # the place of each among the old ones, and -1 for a new one
    columns: Tensor
    changed: float  # the share of the entries that the old data did not hold

    def length(self, usual: Length) -> Length | None:
        """After a small change the chains are nearly where they should be."""
        if self.changed > _MOST_CHANGED:
            return None
        return Length(
            usual.chains, int(usual.warmup * _WARMUP_SHARE), int(usual.draws * _DRAWS_SHARE)
        )


def updated_problem(given: Any, options: Options, old: Problem) -> tuple[Problem, Update]:
    """The old model, on the new data."""
    problem = assemble(given, _with_the_old_model(options, old), old.data.could_be_one_mode)
    update = _matched(problem.data, old.data)
    kept: dict[str, Any] = {"parameters_vary": old.parameters_vary}
    for name, places in zip(FEATURE_FIELDS, update[:2], strict=True):
        features = getattr(old, name)
        if getattr(problem, name) is not None and features is None:
            raise ValueError("start was run without these features, so it cannot be a start here")
        if getattr(problem, name) is None and features is not None:
            kept[name] = features.for_nodes(places)
            if new := int((places < 0).sum()):
                problem.notes.append(f"{new:,} new nodes have no features; pass them all again")
    if problem.coefficient_names != old.coefficient_names:
        raise ValueError(
            f"start has the coefficients {old.coefficient_names}, and these data would have "
            f"{problem.coefficient_names}; pass the same covariates again"
        )
    if different := [k for k, x in _model(problem).items() if x != _model(old)[k]]:
        raise ValueError(f"start comes from another model: they differ in {', '.join(different)}")
    return replace(problem, **kept), update


def _model(problem: Problem) -> dict[str, Any]:
    model = {x: getattr(problem, x) for x in ("method", "effects", "undirected")}
    model["reciprocity"] = problem.couples_mirrors
    model |= {"family": problem.family.name, "dtype": problem.dtype}
    model |= {"the number of data sets": problem.data.datasets, "roles": problem.has_two_roles}
    return model | {"rank": None if problem.ranks is None else problem.ranks.tolist()}


def _with_the_old_model(options: Options, old: Problem) -> Options:
    if old.data.size is not None and getattr(options, old.family.size_option or "") is None:
        raise ValueError(f"start was run with {old.family.size_option}; pass that again")
    is_cut = old.ranks is None and old.max_rank < min(old.interior)
    is_listed = isinstance(old.data, StoredObservations)
    inherited: dict[str, Any] = settled_options(old) | {
        "absent": "missing" if is_listed else None,
        "zeros": "sampled" if old.factor.sampled_zeros else None,
        "rank": None if old.ranks is None else old.ranks.tolist(),
        "max_rank": old.max_rank if is_cut else None,
    }
    return replace(options, **{k: x for k, x in inherited.items() if _is_open(getattr(options, k))})


def _is_open(option: Any) -> bool:
    return option is None or (isinstance(option, str) and option == "auto")


def _matched(new: Observations, old: Observations) -> Update:
    """By label, or where there are none by position."""
    places = []
    for axis, name in enumerate(("rows", "columns"), 1):
        before, now = (index_of(getattr(x, name), x.shape[axis]) for x in (old, new))
        found = places_in(before, now, f"the new {name}").astype("int64")
        places.append(torch.from_numpy(found).to(new.device))
    cells, y = new.coordinates()
    cells, y = cells[~y.isnan()], y[~y.isnan()]
    earlier = torch.stack([cells[:, 0], places[0][cells[:, 1]], places[1][cells[:, 2]]], 1)
    is_old = (earlier >= 0).all(1) & (cells[:, 0] < old.datasets)
    values = old.at(earlier[is_old].to(old.device)).to(y)
    # A count that has grown is still the same entry.
    kept = int((~values.isnan() & (values != old.absent)).sum())
    if kept < _LEAST_KEPT * int((~old.coordinates()[1].isnan()).sum()):
        raise ValueError(
            "start comes from other data: under half of its entries are among the new ones. Rows "
            "and columns are matched by label, or without labels by position"
        )
    held = new.held_cells
    held = torch.stack([held[:, 0], places[0][held[:, 1]], places[1][held[:, 2]]], 1)
    seen = old.at(held[(held >= 0).all(1) & (held[:, 0] < old.datasets)].to(old.device))
    if leaked := int((~seen.isnan() & (seen != old.absent)).sum()):
        raise ValueError(
            f"start has seen {leaked:,} of the held-out cells, which would flatter their scores. "
            "Fit without start, or hold out only cells that are new or that it held out too"
        )
    same = int((values.float() == y[is_old].float()).sum())
    return Update(places[0], places[1], 1 - same / max(1, len(y)))
