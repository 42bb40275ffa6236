"""Which side of the data the features that were given belong to."""

from dataclasses import replace
from typing import Any

from torchbsvd.data.features import node_features
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import (
    FEATURE_FIELDS,
    Problem,
)
from torchbsvd.numerics.trees import map_tensors


def with_features(problem: Problem, options: Options) -> Problem:
    data = problem.data
    names = [x for x in ("features", *FEATURE_FIELDS) if getattr(options, x) is not None]
    fields = {name: name for name in names}
    if names and (problem.undirected or problem.has_two_roles):
        if len({id(getattr(options, name)) for name in names}) > 1:
            raise ValueError("a network's rows and columns are the same nodes: pass features alone")
        fields = {"row_features": names[0]}
    elif "features" in names:
        if len(names) > 1 or not data.could_be_one_mode:
            raise ValueError(
                "features is for a network, whose rows and columns are the same nodes; for other "
                "data pass row_features or column_features"
            )
        fields = dict.fromkeys(FEATURE_FIELDS, "features")
    sides = dict(
        zip(
            FEATURE_FIELDS, [(data.rows, data.shape[1]), (data.columns, data.shape[2])], strict=True
        )
    )
    found: dict[str, Any] = {
        field: node_features(getattr(options, name), *sides[field], name, problem.notes)
        for field, name in fields.items()
    }
    return replace(problem, **map_tensors(found, lambda x: x.to(data.device)))
