"""The layers and the steps of the data. Each pair of them has a matrix, and time runs fastest."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.labelled import places_in
from torchbsvd.data.layers.times import grouped
from torchbsvd.data.roles import shortened


@dataclass(frozen=True)
class Layers:
    """It is saved field by field."""

    names: list[Hashable] | None  # of the layers, if there is such an axis
    times: list[Hashable] | None  # likewise, rising
    columns: list[Hashable | None]  # of a table, that the layers and the times came from
    time_step: str | float | None = None  # by which times were grouped
    cell_lags: int = 0  # how many of the covariates of cells, the last ones, are of the past
    has_paths: bool = False  # whether its walks are among them
    lag_centre: float = 0.0  # what an unknown past value counts as
    # Of nodes, that differ by matrix: [covariates, D, N], with the nodes as the factors have them.
    node_covariates: Tensor | None = None
    node_covariate_names: list[str] = field(default_factory=list)
    gaps: list[float] | None = None  # from each step to the next, if they are uneven
    memory: int | None = None  # the steps after which the past forgets a cell

    @property
    def has_lags(self) -> bool:
        return self.cell_lags > 0

    def without_time(self) -> "Layers":
        return replace(self, times=None, gaps=None, columns=[self.columns[0], None])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names or [None]), len(self.times or [None])

    @property
    def axes(self) -> dict[str, list[Hashable]]:
        """Those that the data have, with their labels."""
        both = {"layer": self.names, "time": self.times}
        return {name: labels for name, labels in both.items() if labels is not None}

    @property
    def given_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def label(self, matrix: int) -> str:
        places = np.unravel_index(matrix, self.given_shape)
        parts = zip(self.axes.items(), places, strict=True)
        return ", ".join(f"{axis} {_in_words(labels[k])}" for (axis, labels), k in parts)

    def find(self, layer: Any, time: Any) -> Any:
        """The numbers of the matrices, as an array. Each argument is one label, or several."""
        places = [self._places(*given) for given in (("layer", layer), ("time", time))]
        if len(places[0]) != len(places[1]) and 1 not in map(len, places):
            raise ValueError(f"layer has {len(places[0])} entries, and time has {len(places[1])}")
        return places[0] * self.shape[1] + places[1]

    def _places(self, axis: str, wanted: Any) -> Any:
        labels = self.axes.get(axis)
        if labels is None:
            if wanted is not None:
                raise ValueError(f"the fit has no {axis}s, so it takes no {axis}=")
            return np.zeros(1, np.int64)
        if wanted is None:
            raise ValueError(f"say which {axis} is meant: {axis}= takes {shortened(labels)}")
        is_one = not pd.api.types.is_list_like(wanted) or (
            isinstance(wanted, tuple) and wanted in labels
        )
        asked = pd.Series([wanted] if is_one else _as_list(wanted))
        if axis == "time" and (self.time_step is not None or isinstance(labels[0], datetime.date)):
            asked = grouped(asked, self.time_step)
        have, want = (pd.Index(list(x), tupleize_cols=False) for x in (labels, asked))
        places = places_in(have, want, axis)
        if (places < 0).any():
            raise ValueError(
                f"{asked[places < 0].tolist()[0]!r} is no {axis} of the fit, "
                f"which has {shortened(labels)}"
            )
        return places.astype(np.int64)


def _as_list(values: Any) -> list[Any]:
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _in_words(label: Hashable) -> str:
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else repr(label)
