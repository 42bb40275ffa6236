"""The factor engine. Its slots are always there, and its rank counts those that stand out."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines import choose
from torchbsvd.engines.base import Engine, Footprint, Tensors
from torchbsvd.engines.compiler import eager
from torchbsvd.engines.factor.cell_sums import Terms
from torchbsvd.engines.factor.held_means import HeldMeans, join_held
from torchbsvd.engines.factor.model import Point, Slots, make_model, tied_design
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import trajectory
from torchbsvd.engines.factor.signal import FactorSignal
from torchbsvd.engines.factor.spectrum import component_values, moments
from torchbsvd.engines.factor.start import starting_point
from torchbsvd.engines.factor.tiles import make_grid
from torchbsvd.engines.factor.traces import factor_traces, raw_draw
from torchbsvd.engines.factor.warm_up import (
    measure_edge,
    measure_information,
    wanted_slots,
    with_edge,
    with_slots,
)
from torchbsvd.engines.linear.units import users_units
from torchbsvd.engines.problem import Problem
from torchbsvd.numerics.trees import map_tensors

_TARGET_ACCEPTANCE = 0.7
_FIRST_LOG_STEP = math.log(0.1)
# The first part of warm-up is rounds, after each of which the edge and the slots change.
_SHAPING_SHARE, _SCANS_A_ROUND = 0.7, 6
# Until then an error in the energy counts less, by one for so many parameters.
_PARAMETERS_A_DEGREE = 2000
_BYTES_A_TILE, _BYTES_A_LISTED_CELL = 4000, 100


class FactorEngine(Engine):
    version, signal = 1, FactorSignal
    units_for = staticmethod(users_units)
    join_sums = staticmethod(join_held)

    def prepare(self, problem: Problem, chains: int) -> None:
        self.design, self.tie = tied_design(problem, self.units)
        self.model = make_model(problem, self.design, self.tie, chains)
        self.held, self.most_slots = HeldMeans(problem, self.model), problem.most_slots or 0
        self.rounds = int(_SHAPING_SHARE * self.warmup) // _SCANS_A_ROUND

    def init(self) -> None:
        point, slots, information = starting_point(self.problem, self.model)
        self.vector = information[:, None] + 1  # where the power method for the edge goes on
        whole = self.vector.sum(2)
        cells = whole.repeat(1, self.design.cells.shape[1])
        log_step = torch.full_like(whole, _FIRST_LOG_STEP)
        self.steps = Steps(
            log_step, self.vector.repeat(1, 2, 1), cells, stretch_information=20 * whole
        )

        first = choose.FIRST_SLOTS if self.problem.first_slots is None else self.problem.first_slots
        total = torch.full_like(whole, first, dtype=torch.long)
        if self.problem.ranks is not None:
            # At a fixed rank, warm-up still has to find the signs.
            total = self._fixed_ranks() * (2 if self.model.undirected and self.rounds else 1)
        total = total.clamp(max=self.most_slots)
        counts = torch.cat([total - total // 2, total // 2], 1) if self.model.undirected else total
        self.point, self.slots = with_slots(point, self.model, slots, counts, self.rng)
        self.earlier = self.model.terms(self.point, self.slots.sign)

    def scan(self) -> Tensors:
        gradients = (
            choose.WARMUP_GRADIENTS if self.scans < self.warmup else choose.gradients(self.problem)
        )
        given = self.point, self.model, self.slots, self.steps, gradients, self.rng
        if self.scans < self.rounds * _SCANS_A_ROUND:
            heat = self.point.nodes[0].numel() / _PARAMETERS_A_DEGREE
            self.outcome = trajectory(*given, temperature=1 + heat)
        else:
            self.outcome = trajectory(*given, run=self.compiler or eager)
        point, chance, log_likelihood, _ = self.outcome
        self.point = shear(point, self.model, self.slots, self.rng)
        return {"hamiltonian_acceptance": chance, "log_likelihood": log_likelihood}

    def adapt(self, info: Tensors) -> None:
        made, shaping, steps = self.scans + 1, self.rounds * _SCANS_A_ROUND, self.steps
        # The step stays nimble while the target changes, and settles afterwards.
        since = made - shaping if made > shaping else min(made, 10)
        miss = self._shared(self.outcome.acceptance[:, None]) - _TARGET_ACCEPTANCE
        log_step = (steps.log_step + miss * 0.6 / (since + 2) ** 0.6).clamp(max=0)
        old, new = steps.stretch_information, self._shared(self.outcome.stretch_information)
        stretch = old.lerp(torch.where(new.isnan(), old, new.minimum(4 * old)), 0.1)
        nodes, cells = steps.node_information, steps.cell_information
        if made % 2 == 0 and made <= shaping:
            measured, rate = (
                measure_information(self.point, self.model, self.slots),
                max(0.1, made**-0.7),
            )
            nodes = nodes.lerp(self._shared(measured[0]), rate)
            cells = cells.lerp(self._shared(measured[1]), rate)
        self.steps = Steps(log_step, nodes, cells, stretch)
        if made % _SCANS_A_ROUND == 0 and made <= shaping:
            self._end_round(made // _SCANS_A_ROUND)

    def _end_round(self, number: int) -> None:
        """Measure the edge, and give each data set the slots that its components call for."""
        model, now = self.model, self.model.terms(self.point, self.slots.sign)
        edge, vector = map(self._shared, measure_edge(now, self.earlier, self.vector, model))
        self.earlier, self.vector = now, vector
        self.point, self.slots = with_edge(self.point, self.slots, self.slots.edge.lerp(edge, 0.5))

        values = component_values(moments(self.point, model)[1], self.slots.sign)
        signs = torch.stack([values > 0, values < 0] if model.undirected else [values > 0], 2)
        if self.problem.ranks is None:
            seen = values.abs() > model.line(self.slots)
            found = self._shared((signs & seen[..., None]).sum(1).double())
            counts = wanted_slots(found, self.most_slots, generous=2 * number <= self.rounds)
        elif model.undirected and number == self.rounds // 2 + 1:
            fixed = self._fixed_ranks()
            leading = torch.arange(values.shape[1], device=values.device) < fixed
            negative = (
                self._shared((signs[..., 1] & leading).sum(1, keepdim=True).double()).round().long()
            )
            counts = torch.cat([fixed - negative, negative], 1)
        else:
            return
        self.point, self.slots = with_slots(self.point, model, self.slots, counts, self.rng)

    def _fixed_ranks(self) -> Tensor:
        ranks = torch.as_tensor(self.problem.ranks, device=self.rng.device)
        return ranks.repeat_interleave(self.chains)[:, None]

    def _shared(self, values: Tensor) -> Tensor:
        """The mean over the sound chains of each data set, for each of its chains."""
        return values.unflatten(0, (-1, self.chains)).nanmean(1).repeat_interleave(self.chains, 0)

    def finite(self, info: Tensors) -> Tensor:
        return (info["log_likelihood"] + self.point.nodes.sum((1, 2))).isfinite()

    def draw(self, info: Tensors) -> Tensors:
        return info | raw_draw(self.point, self.model, self.slots, self.tie)

    def traces(self, draws: list[Tensors]) -> Tensors:
        raw = {name: torch.stack([each[name] for each in draws], 1) for name in draws[0]}
        raw = map_tensors(raw, lambda x: x.unflatten(0, (-1, self.chains)))
        return factor_traces(raw, self.problem, self.design)

    def snapshot(self) -> Tensors:
        nodes = self.point.nodes.to(choose.snapshot_dtype(self.problem), copy=True)
        beta = self.point.beta @ self.tie.T
        return {"nodes": nodes, "d": self.slots.sign, "beta": beta, "rho": self.point.rho[:, 0]}

    def new_sums(self) -> Tensors:
        return self.held.empty()

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        self.held.add(sums, self.model.terms(self.point, self.slots.sign), failed)

    @staticmethod
    def footprint(problem: Problem, chains: int) -> Footprint:
        data, item = problem.data, problem.dtype.itemsize
        (datasets, m, n), grid = data.shape, make_grid(problem, chains)
        snapshot = ((problem.most_slots or 0) + 2) * (m if problem.undirected else m + n) * item
        listed = _BYTES_A_LISTED_CELL * (len(data.values) + chains * len(data.held_values))
        shared = (listed + _BYTES_A_TILE * grid.down * grid.across) // datasets
        dense = 5 * problem.cell_covariates.shape[1] * m * n * item
        kept = snapshot * choose.snapshot_dtype(problem).itemsize // item
        return Footprint(kept, running=24 * chains * snapshot + shared + dense, kept=0)

    def state_dict(self) -> dict[str, Any]:
        own = {
            "point": self.point._asdict(),
            "earlier": self.earlier._asdict(),
            "vector": self.vector,
        }
        own |= {"slots": dict(vars(self.slots)), "steps": dict(vars(self.steps))}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.point = Point(**self._copied(saved["point"]))
        self.earlier, self.vector = (
            Terms(**self._copied(saved["earlier"])),
            saved["vector"].to(self.rng.device),
        )
        self.slots = Slots(**self._copied(saved["slots"]))
        self.steps = Steps(**self._copied(saved["steps"]))
