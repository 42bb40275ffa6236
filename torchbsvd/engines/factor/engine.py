"""The factor engine. Its slots are always there, and its rank counts those that stand out."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.backends import advice, choose_backend
from torchbsvd.engines.factor.cells.likelihood import CellLikelihood
from torchbsvd.engines.factor.cells.table import make_table
from torchbsvd.engines.factor.dynamics import Hamiltonian, Langevin
from torchbsvd.engines.factor.footprint import footprint
from torchbsvd.engines.factor.model.assembly import Covariates, make_model
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.priors import Conditional
from torchbsvd.engines.factor.model.rows import Slots
from torchbsvd.engines.factor.model.target import Information, Mass, Target
from torchbsvd.engines.factor.model.units import factor_units, for_each_matrix, squared_level
from torchbsvd.engines.factor.moves import shear
from torchbsvd.engines.factor.moves.slopes import shift_slopes
from torchbsvd.engines.factor.results.attenuation import Attenuation, AttenuationGauge
from torchbsvd.engines.factor.results.held_means import HeldMeans, join_held
from torchbsvd.engines.factor.results.layered import LayeredSignal
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.engines.factor.results.spectrum import Spectrum
from torchbsvd.engines.factor.results.traces import factor_traces, kept_terms, raw_draw
from torchbsvd.engines.factor.start import starting_point
from torchbsvd.engines.factor.update import carried_over
from torchbsvd.engines.factor.warm_up import Shaping, shared
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.sampling.base import Engine, Tensors
from torchbsvd.engines.sampling.compiler import eager
from torchbsvd.engines.sampling.replay import replayer
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import map_tensors

_PARAMETER_ACCEPTANCE = 0.45  # of the steps of a family's parameters


class Start(NamedTuple):
    """Of a scan."""

    state: State
    mass: Mass
    own: Any  # of the nodes' move
    parameters: Tensor  # of the family
    parameter_steps: Tensor


class End(NamedTuple):
    state: State
    own: Any
    parameters: Tensor
    acceptance: Tensor | None  # of their steps
    prior: Conditional  # this and the means were drawn at the start
    means: Tensor | None
    info: Tensors


class FactorEngine(Engine):
    version = 3
    # What `coefficients()` are corrected by. A run that was warmed up without it goes on without.
    attenuation: Attenuation | None = None

    run_length = staticmethod(rules.run_length)
    enough = staticmethod(rules.enough)
    completed = staticmethod(rules.completed)
    hurried = staticmethod(rules.hurried)
    snapshot_bytes = staticmethod(rules.snapshot_bytes)
    shares_cells = True
    footprint = staticmethod(footprint)
    units_for = staticmethod(factor_units)
    carried_over = staticmethod(carried_over)

    @staticmethod
    def signal(record: Record) -> FactorSignal:
        return (FactorSignal if record.problem.layers is None else LayeredSignal)(record)

    @staticmethod
    def takes_changed_data(problem: Problem) -> bool:
        return problem.layers is None

    def take_backend(self, wanted: str) -> None:
        self.kind = choose_backend(self.problem, wanted, self.chains)
        if self.team.any(self.kind is Backend, self.rng.device):
            # Processes that share a sum have to cut it in the same way.
            self.kind = Backend
        self.backend = self.kind.name
        self.holds_threads = self.kind.holds_threads

    def speed_advice(self) -> str | None:
        return advice(self.problem)

    def prepare(self, problem: Problem, chains: int) -> None:
        units = for_each_matrix(self.units, problem)
        self.covariates = Covariates.of(problem, self.units)
        cells = self.covariates.design.cells
        dtype = (
            torch.float32 if self.kind.can_narrow and problem.factor.may_narrow else problem.dtype
        )
        table = make_table(problem, units.unit, cells, dtype, self.team)
        self.kernels = self.kind(table)
        self.family = problem.likelihood
        first = self.family.first_parameters().to(self.covariates.tie)
        self.parameters = first.repeat(problem.fits * chains, table.parts, 1)
        self.parameter_steps = torch.full_like(self.parameters, 0.3)
        self.likelihood = CellLikelihood(
            table, self.family, self.kernels.add_up, self.rng, self.parameters
        )
        self.model = make_model(problem, self.units, self.covariates, chains)
        self.held = HeldMeans(problem, units, cells)
        self.shaping = Shaping(problem, chains, self.warmup, self.derived, self.rng, self.team)
        kind = Langevin if problem.factor.sampled_zeros else Hamiltonian
        self.move = kind(self.kernels, self.shaping, self.compiler or eager)
        # A graph can hold neither a compiler's work nor an exchange between processes.
        self.replay = replayer(self.rng) if self.compiler is None and self.team.size == 1 else None

    def init(self) -> None:
        state, model, of_nodes = starting_point(
            self.problem, self.units, self.model, self.chains, self.rng
        )
        state, model = self.shaping.begin(state, model, of_nodes)
        self.shaping.remember(state, model)
        offsets = (of_nodes[:, None] + 1).repeat(1, model.parts, 1)
        total = offsets[:, 0].sum(1, keepdim=True)
        slopes = total.repeat(1, self.covariates.design.cells.shape[1])
        self._take(
            state,
            model,
            Information(offsets, of_nodes + 1, total[:, None].repeat(1, model.parts, 1), slopes),
        )
        self._begin_move()
        self._measure_attenuation(1)

    def _begin_move(self) -> None:
        level = squared_level(self.problem, self.units).repeat_interleave(self.chains)[:, None]
        total = self.information.offsets.sum(2).mean(1, keepdim=True)
        self.move.begin(self.state, (20 + level.to(total)) * total)

    def _take(self, state: State, model: Model, information: Information) -> None:
        """Whenever the model or the information has changed."""
        if model is not self.model or not self.scans:
            self.prior = None if model.has_variances else model.conditional(state, self.rng)
            if self.replay is not None:
                self.replay.forget()
        self.state, self.model, self.information = state, model, information
        self.mass = information.mass(model, self.likelihood)

    def start_from(self, origin: dict[str, Any]) -> None:
        # Chains that have had their own starts keep them.
        self.derived["has_both_sides"] = origin["chains"] > 1
        anew: dict[str, Any] = {"earlier": {}, "found": None, "tally": {}}
        super().start_from(origin | {"shaping": origin["shaping"] | anew})
        slots = self.state.nodes.shape[1] - 1 - self.model.rows.fixed
        self.derived["most_slots"] = max(self.shaping.most_slots, slots)
        self.shaping.remember(self.state, self.model)
        self._measure_attenuation(1)

    def scan(self) -> Tensors:
        is_early = self.move.is_early(self.scans)
        scan = partial(self._scan, is_early=is_early)
        start = Start(self.state, self.mass, self.move.own, self.parameters, self.parameter_steps)
        end = self._replayed(scan, start, is_early)
        self.state, self.move.own, self.end = end.state, end.own, end
        if self.parameters.numel():
            self.parameters = end.parameters
            self.likelihood = self.likelihood.given(self.parameters)
        self.team.check_agreement(self.state.nodes, "their chains' factors")
        return dict(end.info)

    def _scan(self, start: Start, is_early: bool) -> End:
        """Of what changes from scan to scan it reads only `start`, so that it can be replayed."""
        model, state, parameters = self.model, start.state, start.parameters
        likelihood = self.likelihood.given(parameters) if parameters.numel() else self.likelihood
        prior = self.prior or model.conditional(state, self.rng)
        target = Target(model, likelihood, prior, model.means(state, self.rng))
        state, own, info = self.move(state, target, start.mass, start.own, is_early)
        state = self.kernels.shear(state, target, shear.draw_noise(state, model, self.rng))
        if fixed := model.rows.fixed:
            state = shift_slopes(state, target, self.rng)
        if model.traits is not None and target.means is not None:
            means = target.means[:, 1 : 1 + fixed, model.rows.sides[1]]
            info["fourth_corner"] = means @ model.traits.to_corner
        acceptance = None
        if parameters.numel():
            evidence = likelihood.evidence(model.eta(state))
            old, steps = parameters.flatten(0, 1), start.parameter_steps.flatten(0, 1)
            new, acceptance = self.family.update(old, evidence, steps, self.rng)
            parameters = new.view_as(parameters)
        return End(state, own, parameters, acceptance, prior, target.means, info)

    @property
    def target(self) -> Target:
        """That of the last scan, at the parameters that it left."""
        return Target(self.model, self.likelihood, self.end.prior, self.end.means)

    def adapt(self, info: Tensors) -> None:
        made = self.scans + 1
        shaping = self.shaping
        self.move.tune(info, made)
        if self.end.acceptance is not None:
            acceptance = shared(self.end.acceptance.view_as(self.parameters), self.chains)
            change = 2 * (acceptance - _PARAMETER_ACCEPTANCE) / (self.scans + 4) ** 0.5
            self.parameter_steps = self.parameter_steps * change.exp()
        if made > shaping.scans:
            if (self.warmup - made) % shaping.scans_a_round == 0:
                self._measure_attenuation(
                    1 / (1 + (made - shaping.scans - 1) // shaping.scans_a_round)
                )
        elif made % 2 == 0:
            state, model, target = self.state, self.model, self.target
            pairs = zip(self.information, target.information(state), strict=True)
            rate = max(0.1, made**-0.7)
            information = Information(*(old.lerp(shared(x, self.chains), rate) for old, x in pairs))
            shaping.tally_the_edge(state, target, made)
            if made % shaping.scans_a_round == 0:
                values = Spectrum.of(self._raw_draw(), model.rows).values()
                state, model = shaping.end_round(state, target, values, made)
                self.move.end_round(state)
            self._take(state, model, information)

    def _measure_attenuation(self, weight: float) -> None:
        if not self.problem.coefficient_names:
            return
        gauge = AttenuationGauge(self.problem, self.covariates.design)
        measured = gauge.measure(self.model.eta(self.state), self.parameters)
        new = Attenuation(*(shared(x.mean(1), self.chains) for x in measured))
        pairs = zip(self.attenuation or new, new, strict=True)
        self.attenuation = Attenuation(*(old.lerp(x, weight) for old, x in pairs))

    def finite(self, info: Tensors) -> Tensor:
        return (info["log_likelihood"] + self.state.nodes.sum((1, 2))).isfinite()

    def _raw_draw(self) -> Tensors:
        return raw_draw(self.state, self.model, self.kernels.grams(self.state, self.model))

    def draw(self, info: Tensors) -> Tensors:
        return info | self._raw_draw() | self._of_the_family()

    def _of_the_family(self) -> Tensors:
        return {name: x.mean(1) for name, x in self.family.traces(self.parameters).items()}

    def traces(self, draws: list[Tensors]) -> Tensors:
        raw = {name: torch.stack([each[name] for each in draws], 1) for name in draws[0]}
        raw = map_tensors(raw, lambda x: x.unflatten(0, (-1, self.chains)))
        attenuation = self.attenuation
        if attenuation is not None:
            attenuation = Attenuation(*(x[:: self.chains, None, None] for x in attenuation))
        return factor_traces(
            raw, self.problem, self.units, self.model, self.covariates, attenuation
        )

    def snapshot(self) -> Tensors:
        dtype = rules.snapshot_dtype(self.problem)
        rows, nodes = self.model.rows, self.state.nodes
        slopes = {}
        if rows.fixed:
            slopes["column_slopes"] = nodes[:, 1 : 1 + rows.fixed, rows.sides[1]].clone()
            assert self.attenuation is not None
            slopes["flattening"] = self.attenuation.flattening[:, :1]
        nodes = rows.without_fixed(nodes, 1).to(
            dtype, copy=True, memory_format=torch.contiguous_format
        )
        parameters = self.parameters if self.problem.layers else self.parameters[:, 0]
        parts = {
            "nodes": nodes,
            "d": rows.slots.sign[:, rows.fixed :],
            "parameters": parameters,
        } | slopes
        return parts | kept_terms(self.state, self.problem, self.model, self.covariates, dtype)

    def new_sums(self) -> Tensors:
        return self.held.empty() | {"edge_error": self._edge_error()}

    def _edge_error(self) -> Tensor:
        return self.shaping.tally.relative_error[:: self.chains, 0]

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        if self.scans == self.warmup + 1:
            sums["edge_error"] = self._edge_error()
        failed = failed.view(-1, self.chains)
        given = self.state, self.parameters, failed
        self.held.add(sums, failed, lambda: self._replayed(self._held_terms, given, "held"))

    def _held_terms(self, given: tuple[State, Tensor, Tensor]) -> Tensor:
        state, *rest = given
        return self.held.terms(self.model.eta(state), *rest)

    def _replayed(self, work: Callable[[Any], Any], given: Any, kind: Hashable) -> Any:
        return work(given) if self.replay is None else self.replay(work, given, kind)

    @staticmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        # Each process has measured an edge of its own.
        squares = torch.stack([x["edge_error"].square() for x in parts]).sum(0)
        return join_held(parts) | {"edge_error": squares.sqrt() / len(parts)}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "point": map_tensors(self.model.named(self.state), Tensor.clone),
            "slots": self.model.rows.slots._asdict(),
            "family": {"parameters": self.parameters, "steps": self.parameter_steps},
            "information": self.information._asdict(),
            "move": self.move.state_dict(),
            "shaping": self.shaping.state_dict(),
            "attenuation": self.attenuation._asdict() if self.attenuation else {},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        saved = map_tensors(saved, lambda x: x.to(self.rng.device, copy=True))
        if family := saved["family"]:
            self.parameters, self.parameter_steps = family["parameters"], family["steps"]
            self.likelihood = self.likelihood.given(self.parameters)
        model = self.model.with_slots(Slots(**saved["slots"]))
        state = model.state(saved["point"])
        # A start may be on other rows, whose covariates are standardised anew.
        state.nodes[:, 1 : 1 + model.rows.fixed, model.rows.sides[0]] = model.covariates
        self._take(state, model, Information(**saved["information"]))
        self._begin_move()
        self.move.load_state_dict(saved["move"])
        self.shaping.load_state_dict(saved["shaping"])
        self.attenuation = Attenuation(**saved["attenuation"]) if saved["attenuation"] else None
        super().load_state_dict(saved)
