"""The factor engine. Its slots are always there, and its rank counts those that stand out."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines import choose
from torchbsvd.engines.base import Engine, Footprint, Tensors
from torchbsvd.engines.compiler import eager
from torchbsvd.engines.factor.backends import advice, choose_backend
from torchbsvd.engines.factor.held_means import HeldMeans, join_held
from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.model import (
    Point,
    Slots,
    factor_units,
    make_model,
    squared_level,
    tied_design,
)
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.noise import draw_noise
from torchbsvd.engines.factor.moves.own import step_own
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import trajectory
from torchbsvd.engines.factor.signal import FactorSignal
from torchbsvd.engines.factor.spectrum import component_values, moments
from torchbsvd.engines.factor.start import starting_point
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.factor.sums.grid import make_grid
from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.engines.factor.traces import factor_traces, raw_draw
from torchbsvd.engines.factor.warm_up import (
    measure_edge,
    measure_information,
    wanted_slots,
    with_edge,
    with_slots,
)
from torchbsvd.engines.problem import Problem
from torchbsvd.numerics.trees import map_tensors

_TARGET_ACCEPTANCE, _OWN_ACCEPTANCE = 0.7, 0.45
_FIRST_LOG_STEP = math.log(0.1)
# The first part of warm-up is rounds, after each of which the edge and the slots change.
_SHAPING_SHARE = 0.7
# Until then an error in the energy counts less, by one for so many parameters.
_PARAMETERS_A_DEGREE = 2000
_BYTES_A_TILE, _BYTES_A_LISTED_CELL = 4000, 100


class FactorEngine(Engine):
    version, signal = 1, FactorSignal
    scans_a_round, first_negative_share = 6, 0.5
    units_for = staticmethod(factor_units)
    join_sums = staticmethod(join_held)

    def take_backend(self, wanted: str) -> None:
        self.kernels = choose_backend(self.problem, wanted)
        if self.team.any(self.kernels.cells is None, self.rng.device):
            # Processes that share a sum have to cut it in the same way.
            self.kernels = reference.BACKEND
        self.backend = self.kernels.name
        # Plain torch needs its threads for a large problem.
        needs_none = self.kernels.cells is not None or choose.is_tiny(self.problem)
        self.holds_threads = needs_none and self.rng.device.type == "cpu"

    def speed_advice(self) -> str | None:
        return advice(self.problem)

    def prepare(self, problem: Problem, chains: int) -> None:
        self.design, self.tie = tied_design(problem, self.units)
        backend = self.kernels
        given = self.design.cells, self.rng, self.team, backend.cells
        sums = make_cell_sums(problem, self.units, chains, *given)
        self.model = make_model(
            problem, self.units, self.design, self.tie, chains, sums, backend.nodes
        )
        self.held = HeldMeans(problem, self.units, self.design.cells)
        self.likelihood, self.most_slots = problem.likelihood, problem.most_slots or 0
        self.rounds = int(_SHAPING_SHARE * self.warmup) // self.scans_a_round
        self.shaping = self.rounds * self.scans_a_round
        self._set_own(self.likelihood.first_own().to(self.tie).repeat(len(self.model.mutual), 1))
        self.own_step = torch.full_like(self.own, 0.3)

    def _set_own(self, own: Tensor) -> None:
        self.own, self.model = own, replace(self.model, sums=self.model.sums.given(own))

    def init(self) -> None:
        point, slots, information = starting_point(
            self.problem, self.units, self.model, self.chains
        )
        self.vector = information[:, None] + 1  # where the power method for the edge goes on
        whole = self.vector.sum(2)
        cells = whole.repeat(1, self.design.cells.shape[1])
        log_step = torch.full_like(whole, _FIRST_LOG_STEP)
        level = squared_level(self.problem, self.units).repeat_interleave(self.chains)[:, None]
        stretch = (20 + level.to(whole)) * whole
        self.steps = Steps(log_step, self.vector.repeat(1, 2, 1), cells, stretch)
        total, share = (
            torch.full_like(whole, choose.first_slots(self.problem), dtype=torch.long),
            self.first_negative_share,
        )
        if self.problem.ranks is not None:
            # At a fixed rank, warm-up still has to find the signs.
            total = self._fixed_ranks() * (2 if self.model.undirected and self.rounds else 1)
            share = 0.5
        total = total.clamp(max=self.most_slots)
        negative = (total * share).long()
        counts = torch.cat([total - negative, negative], 1) if self.model.undirected else total
        self.point, self.slots = with_slots(point, self.model, slots, counts, self.rng)
        self.earlier = self.model.terms(self.point, self.slots.sign)

    def scan(self) -> Tensors:
        info = self.move_factors()
        self.point = shear(self.point, self.model, self.slots, self.rng)
        if self.own.shape[1]:
            self._move_own()
        return info

    def move_factors(self) -> Tensors:
        gradients = (
            choose.WARMUP_GRADIENTS if self.scans < self.warmup else choose.gradients(self.problem)
        )
        given = self.point, self.model, self.slots, self.steps, gradients, self.rng
        if self.scans < self.shaping:
            heat = self.point.nodes[0].numel() / _PARAMETERS_A_DEGREE
            self.outcome = trajectory(*given, temperature=1 + heat)
        else:
            self.outcome = trajectory(*given, run=self.compiler or eager)
        self.point, chance, log_likelihood, _ = self.outcome
        return {"hamiltonian_acceptance": chance, "log_likelihood": log_likelihood}

    def _move_own(self) -> None:
        terms, sums, own = self.model.terms(self.point, self.slots.sign), self.model.sums, self.own
        if self.problem.family.conjugate:
            own = draw_noise(own, terms, sums, self.likelihood.setting, self.model.prior, self.rng)
        else:
            own, chance = step_own(own, terms, sums, self.likelihood, self.own_step, self.rng)
            if self.scans < self.warmup:
                miss = self._shared(chance) - _OWN_ACCEPTANCE
                self.own_step = self.own_step * (2 * miss / (self.scans + 4) ** 0.5).exp()
        self._set_own(own)

    def adapt(self, info: Tensors) -> None:
        self.tune_move()
        made, steps = self.scans + 1, self.steps
        if made % 2 == 0 and made <= self.shaping:
            measured = measure_information(self.point, self.model, self.slots)
            (nodes, cells), rate = map(self._shared, measured), max(0.1, made**-0.7)
            self.steps = replace(
                steps,
                node_information=steps.node_information.lerp(nodes, rate),
                cell_information=steps.cell_information.lerp(cells, rate),
            )
        if made % self.scans_a_round == 0 and made <= self.shaping:
            self.end_round(made // self.scans_a_round)

    def tune_move(self) -> None:
        made, steps = self.scans + 1, self.steps
        # The step stays nimble while the target changes, and settles afterwards.
        since = made - self.shaping if made > self.shaping else min(made, 10)
        miss = self._shared(self.outcome.acceptance[:, None]) - _TARGET_ACCEPTANCE
        log_step = (steps.log_step + miss * 0.6 / (since + 2) ** 0.6).clamp(max=0)
        old, new = steps.stretch_information, self._shared(self.outcome.stretch_information)
        stretch = old.lerp(torch.where(new.isnan(), old, new.minimum(4 * old)), 0.1)
        self.steps = replace(steps, log_step=log_step, stretch_information=stretch)

    def end_round(self, number: int) -> None:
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
        noise = {"noise_sd": self.likelihood.noise_sd(self.own[None])[0]}
        return info | noise | raw_draw(self.point, self.model, self.slots, self.tie)

    def traces(self, draws: list[Tensors]) -> Tensors:
        raw = {name: torch.stack([each[name] for each in draws], 1) for name in draws[0]}
        raw = map_tensors(raw, lambda x: x.unflatten(0, (-1, self.chains)))
        return factor_traces(raw, self.problem, self.units, self.design)

    def snapshot(self) -> Tensors:
        nodes = self.point.nodes.to(choose.snapshot_dtype(self.problem), copy=True)
        beta = self.point.beta @ self.tie.T
        parts = {"nodes": nodes, "d": self.slots.sign, "beta": beta, "rho": self.point.rho[:, 0]}
        return parts | {"own": self.own}

    def new_sums(self) -> Tensors:
        return self.held.empty()

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        self.held.add(sums, self.model.node_terms(self.point, self.slots.sign), self.own, failed)

    @staticmethod
    def footprint(problem: Problem, chains: int) -> Footprint:
        data, item = problem.data, problem.dtype.itemsize
        (datasets, m, n), grid = data.shape, make_grid(problem, chains)
        snapshot = ((problem.most_slots or 0) + 2) * (m if problem.undirected else m + n) * item
        listed = _BYTES_A_LISTED_CELL * (len(data.values) + chains * len(data.held_values))
        whole, tiled = choose.sums_a_matrix(problem), data.absent == 0 and not problem.sampled_zeros
        shared = (listed + tiled * _BYTES_A_TILE * grid.down * grid.across) // datasets
        dense = (5 * problem.cell_covariates.shape[1] + 14 * chains * whole) * m * n * item
        factors = (
            chains * (len(data.values) + len(data.held_values)) * ((problem.most_slots or 0) + 2)
        )
        blocks = 2 * min(choose.gathered_numbers(data.device) or 0, factors)
        blocks += 3 * tiled * datasets * chains * grid.halves * grid.height * grid.width
        shared += blocks * item // datasets
        kept = snapshot * choose.snapshot_dtype(problem).itemsize // item
        return Footprint(kept, running=24 * chains * snapshot + shared + dense, kept=0)

    def state_dict(self) -> dict[str, Any]:
        own = {
            "point": self.point._asdict(),
            "earlier": self.earlier._asdict(),
            "vector": self.vector,
            "likelihood": {"own": self.own, "step": self.own_step},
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
        if parts := self._copied(saved.get("likelihood", {})):
            self.own_step = parts["step"]
            self._set_own(parts["own"])
