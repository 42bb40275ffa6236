"""The factor engine. Its slots are always there, and its rank counts those that stand out."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.memory import available_bytes
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.backends import advice, choose_backend
from torchbsvd.engines.factor.edge import EdgeTally, measure_edge
from torchbsvd.engines.factor.footprint import footprint
from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.model.assembly import target_without_slots
from torchbsvd.engines.factor.model.nodes import Slots
from torchbsvd.engines.factor.model.target import Information
from torchbsvd.engines.factor.model.terms.covariates import tied_design
from torchbsvd.engines.factor.model.units import factor_units, for_each_matrix, squared_level
from torchbsvd.engines.factor.moves.means import draw_means
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import Course, trajectory
from torchbsvd.engines.factor.results.attenuation import Attenuation, AttenuationGauge
from torchbsvd.engines.factor.results.held_means import HeldMeans, join_held
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.engines.factor.results.spectrum import component_values, means_and_grams
from torchbsvd.engines.factor.results.traces import factor_traces, raw_draw
from torchbsvd.engines.factor.start import starting_point
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.engines.factor.update import carried_over
from torchbsvd.engines.factor.warm_up import (
    wanted_slots,
    with_edge,
    with_slots,
)
from torchbsvd.engines.sampling.base import Engine, Tensors
from torchbsvd.engines.sampling.compiler import eager
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import map_tensors

_TARGET_ACCEPTANCE = 0.7
_OWN_ACCEPTANCE = 0.45
_FIRST_LOG_STEP = math.log(0.1)
# The first part of warm-up is rounds, after each of which the edge and the slots change.
_SHAPING_SHARE = 0.7
# Until then an error in the energy counts less, by one for so many parameters.
_PARAMETERS_A_DEGREE = 2000


class FactorEngine(Engine):
    version = 2
    signal = FactorSignal
    course: Course | None = None
    found: Tensor | None = None  # [B, signs]: the components of the last rounds, on average
    # A run that a release without it has warmed up goes on without, so that its draws are alike.
    attenuation: Attenuation | None = None
    scans_a_round = 6
    first_negative_share = 0.5
    run_length = staticmethod(rules.run_length)
    enough = staticmethod(rules.enough)
    completed = staticmethod(rules.completed)
    snapshot_bytes = staticmethod(rules.snapshot_bytes)
    shares_cells = staticmethod(rules.sums_tiles)
    footprint = staticmethod(footprint)
    units_for = staticmethod(factor_units)
    carried_over = staticmethod(carried_over)

    def take_backend(self, wanted: str) -> None:
        is_tiny = rules.is_tiny(self.problem)
        self.kernels = choose_backend(self.problem, wanted, is_tiny)
        if self.team.any(self.kernels.cells is None, self.rng.device):
            # Processes that share a sum have to cut it in the same way.
            self.kernels = reference.BACKEND
        self.backend = self.kernels.name
        # Plain torch needs its threads for a large problem.
        needs_none = self.kernels.cells is not None or is_tiny
        self.holds_threads = needs_none and self.rng.device.type == "cpu"

    def speed_advice(self) -> str | None:
        return None if rules.is_tiny(self.problem) else advice(self.problem)

    def prepare(self, problem: Problem, chains: int) -> None:
        units = for_each_matrix(self.units, problem)
        self.design, tie = tied_design(problem, units)
        given = self.design.cells, self.rng, self.team, self.kernels.cells
        sums = make_cell_sums(problem, units, chains, *given)
        model = self.design, tie, chains, sums, self.kernels.nodes
        self.target = target_without_slots(problem, units, *model)
        self.held = HeldMeans(problem, units, self.design.cells)
        self.likelihood = problem.likelihood
        self.most_slots = self.derived.get("most_slots", problem.factor.most_slots or 0)
        self.rounds = int(_SHAPING_SHARE * self.warmup) // self.scans_a_round
        self.shaping = self.rounds * self.scans_a_round
        batch = problem.data.datasets * chains
        self._set_own(self.likelihood.first_own().to(tie).repeat(batch, 1))
        self.own_step = torch.full_like(self.own, 0.3)
        self.tally = EdgeTally(*tie.new_zeros(3, problem.fits * chains, 1, dtype=torch.float64))

    def _set_own(self, own: Tensor) -> None:
        self.own = own
        self.target = self.target.given(own)

    def _terms(self) -> Terms:
        return self.target.eta(self.state).as_terms()

    def init(self) -> None:
        state, target, information = starting_point(
            self.problem, self.units, self.target, self.chains, self.rng
        )
        self.vector = information[:, None] + 1  # where the power method for the edge goes on
        self.steps = self._first_steps(self.vector)
        self.state, self.target = with_slots(state, target, self._first_slots(), self.rng)
        self.earlier = self._terms()
        self._measure_attenuation(1)

    def start_from(self, origin: dict[str, Any]) -> None:
        super().start_from(origin | {"tally": {}, "found": None})
        slots = self.state.nodes.shape[1] - 1
        self.most_slots = self.derived["most_slots"] = max(self.most_slots, slots)
        self._measure_attenuation(1)

    def _first_steps(self, information: Tensor) -> Steps:
        """From that of each node, [B, 1, N]."""
        total = information.sum(2)
        level = squared_level(self.problem, self.units).repeat_interleave(self.chains)[:, None]
        return Steps(
            log_step=torch.full_like(total, _FIRST_LOG_STEP),
            node_information=information.repeat(1, 2, 1),
            cell_information=total.repeat(1, self.design.cells.shape[1]),
            stretch_information=(20 + level.to(total)) * total,
        )

    def _first_slots(self) -> Tensor:
        """[B, signs]."""
        undirected = self.problem.undirected
        if self.problem.ranks is None:
            total = self.vector.new_full(
                (len(self.vector), 1), rules.first_slots(self.problem)
            ).long()
            negative_share = self.first_negative_share
        else:
            # At a fixed rank, warm-up still has to find the signs.
            total = self._fixed_ranks() * (2 if undirected and self.rounds else 1)
            negative_share = 0.5
        total = total.clamp(max=self.most_slots)
        negative = (total * negative_share).long()
        counts = torch.cat([total - negative, negative], 1) if undirected else total
        return self.held_back(counts, 0)

    def held_back(self, counts: Tensor, number: int) -> Tensor:
        """The slots [B, signs] that the chains get after this round, of those called for."""
        return counts

    def scan(self) -> Tensors:
        self.target = draw_means(self.state, self.target, self.rng)
        info = self.move_factors()
        self.state = shear(self.state, self.target, self.rng)
        if self.own.shape[1]:
            self._move_own()
        self.team.check_agreement(self.state.nodes, "their chains' factors")
        return info

    def move_factors(self) -> Tensors:
        given = self.state, self.target, self.steps, self._gradients(), self.rng
        if self.scans < self.shaping:
            heat = self.state.nodes[0].numel() / _PARAMETERS_A_DEGREE
            self.outcome = trajectory(*given, temperature=1 + heat, last_course=self.course)
        else:
            self.outcome = trajectory(*given, run=self.compiler or eager, last_course=self.course)
        self.state, acceptance, log_likelihood, _, self.course = self.outcome
        return {"hamiltonian_acceptance": acceptance, "log_likelihood": log_likelihood}

    def _gradients(self) -> int:
        if self.scans >= self.warmup:
            return rules.gradients(self.problem)
        if self.scans >= self.shaping:
            return rules.tuning_gradients(self.problem)
        return rules.WARMUP_GRADIENTS

    def _move_own(self) -> None:
        evidence = self.target.sums.evidence(self._terms())
        own, acceptance = self.likelihood.update(self.own, evidence, self.own_step, self.rng)
        if acceptance is not None and self.scans < self.warmup:
            miss = self._shared(acceptance) - _OWN_ACCEPTANCE
            self.own_step = self.own_step * (2 * miss / (self.scans + 4) ** 0.5).exp()
        self._set_own(own)

    def adapt(self, info: Tensors) -> None:
        self.tune_move()
        made = self.scans + 1
        if made % 2 == 0 and made <= self.shaping:
            measured = map_tensors(self.target.information(self.state)._asdict(), self._shared)
            self.steps = self.steps.towards(Information(**measured), max(0.1, made**-0.7))
            if self._tallies(made):
                edges = self._measure_edge().double()
                self.tally = self.tally.added(self.chains, *map(self._shared, (edges, edges**2)))
        if made % self.scans_a_round == 0 and made <= self.shaping:
            self.end_round(made // self.scans_a_round)
        if made > self.shaping and (self.warmup - made) % self.scans_a_round == 0:
            self._measure_attenuation(1 / (1 + (made - self.shaping - 1) // self.scans_a_round))

    def _measure_attenuation(self, weight: float) -> None:
        if not self.problem.coefficient_names:
            return
        gauge = AttenuationGauge(self.problem, self.design)
        measured = gauge.measure(self._terms(), self.own)
        new = Attenuation(*(self._shared(self._over_matrices(x)) for x in measured))
        pairs = zip(self.attenuation or new, new, strict=True)
        self.attenuation = Attenuation(*(old.lerp(x, weight) for old, x in pairs))

    def _over_matrices(self, x: Tensor) -> Tensor:
        """What the sums have for each chain and matrix, for each chain."""
        return x

    def tune_move(self) -> None:
        made = self.scans + 1
        # The step stays nimble while the target changes, and settles afterwards.
        since = made - self.shaping if made > self.shaping else min(made, 10)
        miss = self._shared(self.outcome.acceptance[:, None]) - _TARGET_ACCEPTANCE
        log_step = (self.steps.log_step + miss * 0.6 / (since + 2) ** 0.6).clamp(max=0)
        old = self.steps.stretch_information
        new = self._shared(self.outcome.stretch_information)
        stretch = old.lerp(torch.where(new.isnan(), old, new.minimum(4 * old)), 0.1)
        self.steps = replace(self.steps, log_step=log_step, stretch_information=stretch)

    def end_round(self, number: int) -> None:
        """Measure the edge, and give each data set the slots that its components call for."""
        edge = self.target.nodes.slots.edge
        if self._tallies(self.scans + 1):
            edge = self.tally.mean.to(edge)
        else:
            edge = edge.lerp(self._shared(self._measure_edge()), 0.5)
        self.state, self.target = with_edge(self.state, self.target, edge)
        if (counts := self._wanted_slots(number)) is not None:
            self.state, self.target = with_slots(self.state, self.target, counts, self.rng)

    def _tallies(self, made: int) -> bool:
        """Whether the edge is by now the mean of many measurements, and not of the last few."""
        return (
            rules.has_a_noisy_edge(self.problem)
            and made > self.rounds // 3 * self.scans_a_round > 0
        )

    def _measure_edge(self) -> Tensor:
        """[B, 1]: by each chain."""
        now = self._terms()
        edges, vector = measure_edge(now, self.earlier, self.vector, self.target)
        self.vector = self._shared(vector)
        self.earlier = now
        return edges

    def _wanted_slots(self, number: int) -> Tensor | None:
        """[B, signs], after this round. At a fixed rank only the signs are chosen, and once."""
        nodes = self.target.nodes
        grams = means_and_grams(self.state, self.target)[1]
        values = component_values(grams, nodes.slots.sign, self.target.layer_weights(self.state))
        signs = torch.stack([values > 0, values < 0] if nodes.undirected else [values > 0], 2)
        if self.problem.ranks is None:
            seen = values.abs() > nodes.line
            found = self.pooled((signs & seen[..., None]).sum(1).double())
            if 1 < number < self.rounds and (found + 2).sum(1).max() > self.most_slots:
                self._raise_the_cap()
            counts = wanted_slots(found, self.most_slots, generous=2 * number <= self.rounds)
            return self.held_back(counts, number)
        if not nodes.undirected or number != self.rounds // 2 + 1:
            return None
        fixed = self._fixed_ranks()
        leading = torch.arange(values.shape[1], device=values.device) < fixed
        found = (signs[..., 1] & leading).sum(1, keepdim=True)
        negative = self._shared(found.double()).round().long()
        return torch.cat([fixed - negative, negative], 1)

    def pooled(self, found: Tensor) -> Tensor:
        """The components [B, signs] to make room for, from those that each chain has found."""
        found = self._shared(found)
        if self._tallies(self.scans + 1) and 2 * (self.scans + 1) > self.shaping:
            # One draw would leave it to chance how many slots a run keeps, and so its answers.
            self.found = found = found if self.found is None else self.found.lerp(found, 0.2)
        return found

    def _raise_the_cap(self) -> None:
        """By half, as far as `max_rank` allows, and unless memory is short."""
        most = min(self.most_slots * 3 // 2, self.problem.max_rank)
        wider = replace(self.problem, factor=replace(self.problem.factor, most_slots=most))
        needed = self.footprint(wider, self.chains).running * wider.fits
        needed += 2 * rules.snapshot_bytes(wider)
        if not self.team.any(needed > available_bytes(self.rng.device), self.rng.device):
            self.most_slots = self.derived["most_slots"] = most

    def _fixed_ranks(self) -> Tensor:
        ranks = torch.as_tensor(self.problem.ranks, device=self.rng.device)
        return ranks.repeat_interleave(self.chains)[:, None]

    def _shared(self, values: Tensor) -> Tensor:
        """The mean over the sound chains of each data set, for each of its chains."""
        return values.unflatten(0, (-1, self.chains)).nanmean(1).repeat_interleave(self.chains, 0)

    def finite(self, info: Tensors) -> Tensor:
        return (info["log_likelihood"] + self.state.nodes.sum((1, 2))).isfinite()

    def draw(self, info: Tensors) -> Tensors:
        of_family = self.likelihood.traces(self.own[None])
        return (
            info | {k: self._over_matrices(x[0]) for k, x in of_family.items()} | self._raw_draw()
        )

    def _raw_draw(self) -> Tensors:
        return raw_draw(self.state, self.target)

    def traces(self, draws: list[Tensors]) -> Tensors:
        raw = {name: torch.stack([each[name] for each in draws], 1) for name in draws[0]}
        raw = map_tensors(raw, lambda x: x.unflatten(0, (-1, self.chains)))
        attenuation = self.attenuation
        if attenuation is not None:
            attenuation = Attenuation(*(x[:: self.chains, None, None] for x in attenuation))
        return factor_traces(raw, self.problem, self.units, self.design, attenuation)

    def snapshot(self) -> Tensors:
        nodes = self.state.nodes.to(rules.snapshot_dtype(self.problem), copy=True)
        parts = {"nodes": nodes, "d": self.target.nodes.slots.sign, "own": self.own}
        return parts | self.target.kept(self.state) | self.target.feature_weights(self.state)

    def new_sums(self) -> Tensors:
        return self.held.empty() | {"edge_error": self._edge_error()}

    def _edge_error(self) -> Tensor:
        return self.tally.relative_error[:: self.chains, 0]

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        sums["edge_error"] = self._edge_error()
        self.held.add(sums, self.target.eta(self.state), self.own, failed)

    @staticmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        # Each process has measured an edge of its own.
        squares = torch.stack([x["edge_error"].square() for x in parts]).sum(0)
        return join_held(parts) | {"edge_error": squares.sqrt() / len(parts)}

    @staticmethod
    def upgrade(piece: dict[str, Any], version: int) -> dict[str, Any]:
        record = piece["record"]
        sums = record["sums"] | {"edge_error": torch.zeros_like(record["sums"]["weight"])}
        return piece | {"record": record | {"sums": sums}}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "point": {"nodes": self.state.nodes} | map_tensors(self.state.named, Tensor.clone),
            "earlier": self.earlier._asdict(),
            "vector": self.vector,
            "likelihood": {"own": self.own, "step": self.own_step},
            "slots": self.target.nodes.slots._asdict(),
            "steps": {name: x for name, x in vars(self.steps).items() if x is not None},
            "found": self.found,
            "tally": dict(vars(self.tally)),
            "attenuation": self.attenuation._asdict() if self.attenuation else {},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.target = self.target.with_slots(Slots(**self._copied(saved["slots"])))
        point = self._copied(saved["point"])
        self.state = self.target.layout.state(point.pop("nodes"), point)
        self.earlier = Terms(**self._copied(saved["earlier"]))
        self.vector = saved["vector"].to(self.rng.device)
        self.steps = Steps(**self._copied(saved["steps"]))
        if (found := saved.get("found")) is not None:
            self.found = found.to(self.rng.device)
        if parts := self._copied(saved.get("tally", {})):
            self.tally = EdgeTally(**parts)
        if parts := self._copied(saved.get("attenuation", {})):
            self.attenuation = Attenuation(**parts)
        if parts := self._copied(saved.get("likelihood", {})):
            self.own_step = parts["step"]
            self._set_own(parts["own"])
