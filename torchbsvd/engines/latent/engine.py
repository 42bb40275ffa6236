"""The latent engine: the paper's model for binary, count and incomplete data."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.components import rules as components_rules
from torchbsvd.engines.components.chains import FEW_COLUMNS, ComponentEngine
from torchbsvd.engines.components.start import rank_range
from torchbsvd.engines.latent import rules
from torchbsvd.engines.latent.model import LatentState, build_model, default_prior, filled_in
from torchbsvd.engines.latent.moves.hamiltonian import Tuning
from torchbsvd.engines.latent.pruning import prune, pruning_scans
from torchbsvd.engines.latent.running_means import RunningMeans, join_means
from torchbsvd.engines.latent.scan import LatentPlan, dense_scan
from torchbsvd.engines.latent.signal import LatentSignal
from torchbsvd.engines.latent.start import starting_state
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Footprint, Tensors
from torchbsvd.engines.specify.problem import Problem

_FIRST_LOG_STEP = -3.0


class LatentEngine(ComponentEngine[LatentState]):
    version, signal = 1, LatentSignal
    run_length = staticmethod(rules.run_length)
    enough = staticmethod(rules.enough)
    join_sums = staticmethod(join_means)

    def prepare(self, problem: Problem, chains: int) -> None:
        self.filled: Tensor | None = None  # where chains on Gaussian data start
        design = make_design(problem, self.units, problem.dtype)
        defaults = self.derive("prior", lambda: self._default_prior(design))
        self.model = build_model(problem, self.units, design, defaults, chains)
        self.design, self.log_jacobian = self.model.design, self.units.log_jacobian(problem.data)
        self.means = RunningMeans(problem, self.units, self.model)
        self.leapfrog_steps = 0 if problem.theta_family.conjugate else problem.paper.leapfrog_steps

    def _default_prior(self, design: Design) -> dict[str, Any]:
        if not self.problem.theta_family.conjugate:
            return rules.link_scale_prior(self.problem)
        self.filled = filled_in(self.problem, self.units, design)
        return default_prior(self.problem, self.units, design, self.filled)

    def init(self) -> None:
        ranks = rank_range(self.problem, self.chains)
        self.begin_at(starting_state(self.model, self.filled, ranks, self.rng), self.model.priors)
        self.filled, (m, n) = None, self.model.shape
        self.tuning = Tuning(
            torch.full_like(self.state.phi, _FIRST_LOG_STEP),
            torch.full_like(self.state.row_effects, n / 8),
            torch.full_like(self.state.column_effects, m / 8),
        )

    def plan(self, jumps: int = components_rules.JUMPS) -> LatentPlan:
        period = rules.scans_between_spectra(self.problem)
        if period is not None and period > 1:
            jumps = 0 if self.scans % period else 2 * jumps
        plan = super().plan(jumps)
        if self.leapfrog_steps:
            # The Hamiltonian move does most of a sweep's work.
            plan = replace(plan, columns=FEW_COLUMNS)
        shared, steps = vars(plan), self.leapfrog_steps
        laplace = self.problem.paper.theta_proposal == "laplace"
        return LatentPlan(**shared, leapfrog_steps=steps, laplace=laplace, eigenbasis=bool(period))

    def scan(self) -> Tensors:
        plan, model = self.plan(), self.model
        self.state, info, self.summary = dense_scan(self.state, model, plan, self.tuning, self.rng)
        return info

    def adapt(self, info: Tensors) -> None:
        if not self.leapfrog_steps:
            return
        self.tuning = self.tuning.adapted(info["hamiltonian_acceptance"], self.summary, self.scans)
        if self.samples_rank and self.scans in pruning_scans(self.warmup):
            prior = self.problem.rank_prior
            self.state = prune(self.state, self.model, self.summary, prior, self.rng)

    def draw(self, info: Tensors) -> Tensors:
        beta = {"beta": self.state.beta} if self.problem.coefficient_names else {}
        return super().draw(info) | beta | self._coupling()

    def snapshot(self) -> Tensors:
        names = "u", "v", "d", "phi", "beta", "row_effects", "column_effects"
        return {name: getattr(self.state, name) for name in names} | self._coupling()

    def _coupling(self) -> Tensors:
        return {"coupling": self.state.coupling} if self.problem.reciprocity else {}

    def new_sums(self) -> Tensors:
        return self.means.empty()

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        self.means.add(sums, self.state, failed)

    @staticmethod
    def footprint(problem: Problem, chains: int) -> Footprint:
        (_, m, n), item = problem.data.shape, problem.dtype.itemsize
        snapshot = (budgets.expected_slots(problem) + 1) * (m + n) * item
        copies = 2 + 3 * problem.cell_covariates.shape[1] + 12 * problem.theta_family.conjugate
        # Passes over the cells go in blocks of rows, which saves nothing on a small matrix.
        rows = budgets.block_rows(problem.data.datasets * chains * min(m, n), problem.data.device)
        temporaries = 12 * min(1, rows / max(m, n))
        running = m * n * item * (copies + chains * (4 + temporaries)) + 24 * chains * snapshot
        return Footprint(snapshot, int(running), kept=m * n * item * (2 + chains))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"tuning": dict(vars(self.tuning))}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        # Files of format 1 have no coupling.
        state = {"coupling": torch.zeros_like(saved["state"]["phi"])} | saved["state"]
        self.state = LatentState(**self._copied(state))
        self.tuning, self.filled = Tuning(**self._copied(saved["tuning"])), None
