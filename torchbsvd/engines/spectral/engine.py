"""The spectral engine: after one SVD, no cost depends on the longer side of the matrix."""

import math
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.components.chains import ComponentEngine
from torchbsvd.engines.components.prior_choice import gaussian_defaults, make_priors
from torchbsvd.engines.components.start import empty_state, near_singular_vectors, rank_range
from torchbsvd.engines.components.state import LiftedState
from torchbsvd.engines.components.sweep import Plan
from torchbsvd.engines.components.working import diagonal
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Footprint, Tensors
from torchbsvd.engines.sampling.replay import replayer
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.spectral import rules
from torchbsvd.engines.spectral.rank_groups import rank_ceilings, scan_in_groups
from torchbsvd.engines.spectral.scan import diagonal_scan
from torchbsvd.engines.spectral.signal import SpectralSignal
from torchbsvd.numerics.trees import map_tensors

_SNAPSHOT = ("u", "v", "d", "phi")


class SpectralEngine(ComponentEngine[LiftedState]):
    version, signal = 3, SpectralSignal
    run_length = staticmethod(rules.run_length)
    enough = staticmethod(rules.enough)
    chains_a_start = staticmethod(rules.chains_a_start)

    def prepare(self, problem: Problem, chains: int) -> None:
        design = make_design(problem, self.units, torch.float64)
        y = self.units.working_values(problem)
        values = self.derive("values", lambda: torch.linalg.svdvals(design.interior(y)))
        defaults = self.derive("prior", partial(gaussian_defaults, problem, self.units, values, y))
        self.design = design.for_chains(chains)
        self.priors = make_priors(problem, self.units, self.design, defaults, chains)
        by_chain = values.to(problem.dtype).repeat_interleave(chains, 0)
        self.work = diagonal(by_chain, max(problem.interior))
        self.log_jacobian = self.units.log_jacobian(problem.data, math.prod(problem.interior))
        self.together = self.derived.get("chains_a_start") or rules.chains_a_start(chains)
        self.ceilings: list[int] = []
        jumps = problem.paper.rank_move == "jump"
        self.scans_a_read = budgets.scans_a_chunk(self.rng.device) if jumps else 1
        self.replay = replayer(self.rng) if jumps and self.compiler is None else None

    def init(self) -> None:
        work, priors, ranks = self.work, self.priors, rank_range(self.problem, self.chains)
        empty = empty_state(priors, work.shape)
        start = near_singular_vectors(empty, work, priors, work.values, None, ranks, self.rng)
        first = self.first_of_its_start()
        start = map_tensors(
            start, lambda x: x.unflatten(0, (-1, self.chains))[:, first].flatten(0, 1)
        )
        self.begin_at(LiftedState(**start.tensors(), dying=start.direction(self.rng)), priors)

    def first_of_its_start(self) -> Tensor:
        return super().first_of_its_start() // self.together * self.together

    def plan(self, jumps: int = rules.LIFTED_JUMPS) -> Plan:
        plan = super().plan(jumps)
        if plan.series or not plan.rank_steps:
            return plan
        # Every other scan turns pairs of components, in place of one column's update.
        rotates = self.scans % 2 == 1
        columns = max(2, round(self.usual_rank / 4)) - rotates
        return replace(plan, columns=columns, rotates=rotates, redraws_between=False)

    def scan(self) -> Tensors:
        plan, work, priors, rng = self.plan(), self.work, self.priors, self.rng
        scan = partial(diagonal_scan, work=work, priors=priors, plan=plan, rng=rng)
        if len(self.ceilings) > 1:
            self.state, info = scan_in_groups(self.state, work, priors, plan, self.ceilings, rng)
        elif self.replay is not None:
            self.state, info = self.replay(scan, self.state, (plan, self.state.u.shape))
        else:
            self.state, info = scan(self.state)
        return info

    def arrange(self, ranks: list[int], births: int) -> None:
        """Either group the chains by rank, or drop their spare slots."""
        if not self.static:
            self.ceilings = rank_ceilings(ranks, births // 2, self.work.shape[1], self.rng.device)
        slots = self.state.slots
        if len(self.ceilings) < 2:
            super().arrange(ranks, births)
        if slots != self.state.slots:
            self.state = replace(self.state, u=self.work.compact(self.state.u, self.state.active))

    def snapshot(self) -> Tensors:
        return {name: getattr(self.state, name) for name in _SNAPSHOT}

    def new_sums(self) -> Tensors:
        """By symmetry the mean signal is diagonal here, so each chain sums only that."""
        zeros = self.units.unit.new_zeros
        diagonal = zeros(self.problem.data.datasets, self.chains, self.work.shape[1])
        sums = {"diagonal": diagonal, "draws": zeros(*diagonal.shape[:2], 1), "held": zeros(0)}
        start = torch.arange(self.chains, device=self.rng.device) // self.together
        return sums | {"start": start.repeat(len(diagonal), 1)}

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        products = self.state.u[..., : self.work.shape[1]] * self.state.v
        sums["diagonal"] += torch.bmm(self.state.d[:, None], products).view_as(sums["diagonal"])
        sums["draws"] += 1

    @staticmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        sums = {k: torch.cat([x[k] for x in parts], 1) for k in ("diagonal", "draws")}
        starts = [x["start"] * len(parts) + index for index, x in enumerate(parts)]
        return parts[0] | sums | {"start": torch.cat(starts, 1)}

    @staticmethod
    def footprint(problem: Problem, chains: int) -> Footprint:
        (_, m, n), slots = problem.data.shape, budgets.expected_slots(problem)
        snapshot = (slots + 1) * min(m + n, 2 * min(m, n) + 4 * slots + 16) * problem.dtype.itemsize
        return Footprint(snapshot, running=32 * m * n + 16 * chains * snapshot, kept=0)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        parts = {x.name: saved["state"][x.name] for x in fields(LiftedState)}
        self.state = LiftedState(**self._copied(parts))
