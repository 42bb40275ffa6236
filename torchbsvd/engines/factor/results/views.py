"""A layered run as ordinary ones: of some of its matrices, or of what they have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor.model.assembly import grid_of, make_rows, part_terms
from torchbsvd.engines.factor.model.rows import Slots
from torchbsvd.engines.factor.model.terms import Enters, Eta, Term, make_eta
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.record import Pick, Record
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import map_tensors

Convert = Callable[[int, Tensors], Tensors]  # from the number and the parts of a kept draw


@dataclass(frozen=True)
class View(Record):
    """Its kept draws are made from those of the layered run when they are read."""

    convert: Convert = field(kw_only=True)

    def _snapshot(self, k: int, pick: Pick = dict) -> Tensors:
        chains = {name: x[0, :, 0] for name, x in super()._snapshot(k).items()}
        return pick(
            {name: x.transpose(0, 1)[:, :, None] for name, x in self.convert(k, chains).items()}
        )

    def select(self, index: int) -> Record:
        def one(x: Tensor) -> Tensor:
            return x[index : index + 1]

        def convert(number: int, draw: Tensors) -> Tensors:
            return {name: x[:, index : index + 1] for name, x in self.convert(number, draw).items()}

        problem = self.problem.select(index, index + 1)
        problem = replace(problem, data=replace(problem.data, batched=False))
        sums = map_tensors(self.sums, one)
        sums["held"] = self.sums["held"][self.problem.data.held_cells[:, 0] == index]
        kept = {
            name: map_tensors(getattr(self, name), one) for name in ("units", "failed", "traces")
        }
        return replace(self, problem=problem, sums=sums, convert=convert, **kept)


def view_of(record: Record, problem: Problem, sums: Tensors, convert: Convert) -> View:
    def for_each(x: Tensor) -> Tensor:
        return x.expand(problem.data.datasets, *x.shape[1:])

    units: Units = map_tensors(record.units, for_each)
    sums = sums | {"edge_error": for_each(record.sums["edge_error"])}
    kept = for_each(record.failed), map_tensors(record.traces, for_each), sums
    return View(problem, units, *kept, record.snapshot_groups, record.backend, convert=convert)


class DrawReader:
    """Of the kept draws of a layered run, whose parts are [chains, ...]."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _terms(self) -> list[Term]:
        one = self.problem.data.held_values.new_ones(1, 1, dtype=self.problem.dtype)
        return part_terms(self.problem, make_rows(self.problem, Slots(one, one)))

    def terms_of(self, draw: Tensors) -> list[Term]:
        """Those that differ by part."""
        used = draw["d"].abs()
        return [replace(x, free=used) if x.enters is Enters.WEIGHTS else x for x in self._terms]

    def values(self, draw: Tensors) -> Tensors:
        return {x.name: x.shaped(draw[x.name].to(self.problem.dtype)) for x in self.terms_of(draw)}

    def eta(self, draw: Tensors) -> Eta:
        """By those terms alone, and without the factors."""
        effects = draw["nodes"][:, :1].to(self.problem.dtype)
        given = self.terms_of(draw), self.values(draw), grid_of(self.problem)
        return make_eta(effects, draw["d"], *given)


def as_snapshot(
    draw: Tensors, offsets: Tensor, weights: Tensor, rho: Tensor, parameters: Tensor
) -> Tensors:
    """[chains, D, ...], as the factor engine keeps one matrix."""
    count = offsets.shape[1]
    shared = {name: draw[name] for name in ("nodes", "beta", "feature_weights") if name in draw}
    found = {name: x[:, None].expand(-1, count, *x.shape[1:]) for name, x in shared.items()}
    found["nodes"] = torch.cat([offsets[:, :, None], found["nodes"][:, :, 1:]], 2)
    return found | {"d": weights, "rho": rho[..., 0], "parameters": parameters}


def matrices_view(record: Record, start: int, stop: int) -> View:
    """A batch; or for one matrix, an ordinary run of it."""
    reader = DrawReader(record.problem)
    inside = slice(start, stop)

    def convert(_: int, draw: Tensors) -> Tensors:
        eta = reader.eta(draw)
        parts = eta.offsets, eta.weights, eta.rho, draw["parameters"]
        return as_snapshot(draw, *(x[:, inside] for x in parts))

    matrix = record.problem.data.held_cells[:, 0]
    sums = {"weight": record.sums["weight"][inside]}
    sums["held"] = record.sums["held"][(start <= matrix) & (matrix < stop)]
    return view_of(record, record.problem.matrices(start, stop), sums, convert)


def common_view(record: Record) -> View:
    """One matrix with the mean effects, in which a slot's weight is its root mean square."""
    problem = record.problem
    reader = DrawReader(problem)

    def convert(_: int, draw: Tensors) -> Tensors:
        eta = reader.eta(draw)
        weights = eta.weights
        # Uneven, so that the chains agree on a sign even if two layers are opposites.
        votes = torch.linspace(2, 1, weights.shape[1], dtype=weights.dtype, device=weights.device)
        sizes = weights.square().mean(1).sqrt() * (votes @ (weights * weights.abs())).sign()
        parts = eta.offsets, sizes[:, None], eta.rho, draw["parameters"]
        return as_snapshot(draw, *(x.mean(1, keepdim=True) for x in parts))

    one = problem.matrices(0, 1)
    sums = {"weight": record.sums["weight"][:1], "held": record.sums["held"][:0]}
    return view_of(record, replace(one, data=_all_in_one(problem.data)), sums, convert)


def _all_in_one(layered: Observations) -> Observations:
    """Each cell that some matrix lists, with its largest value."""
    data = as_sparse(layered)
    keys, place = (data.keys % data.cell_count).unique(return_inverse=True)
    lowest = torch.finfo(data.values.dtype).min
    values = data.values.new_full(keys.shape, lowest)
    values.scatter_reduce_(0, place, data.values.nan_to_num(lowest), "amax")
    # A gap counts only if every matrix has it.
    kept = (values > lowest) | (place.bincount(minlength=len(keys)) == data.datasets)
    values = values.masked_fill(values == lowest, torch.nan)
    first = replace(data.select(0, 1), keys=keys[kept], values=values[kept], pattern=None)
    return replace(
        first, held_cells=data.held_cells[:0], held_values=data.held_values[:0], zero_weights=None
    )
