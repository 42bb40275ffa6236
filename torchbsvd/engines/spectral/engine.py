"""The spectral engine: after one SVD, no cost depends on the longer side of the matrix."""

import math
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines import choose
from torchbsvd.engines.base import Footprint, Tensors
from torchbsvd.engines.components.chains import ComponentEngine
from torchbsvd.engines.components.prior_choice import gaussian_defaults, make_priors
from torchbsvd.engines.components.start import empty_state, near_singular_vectors, rank_range
from torchbsvd.engines.components.state import State
from torchbsvd.engines.components.working import diagonal
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.problem import Problem
from torchbsvd.engines.spectral.rank_groups import rank_ceilings, scan_in_groups
from torchbsvd.engines.spectral.scan import diagonal_scan
from torchbsvd.engines.spectral.signal import SpectralSignal

_SNAPSHOT = ("u", "v", "d", "phi")


class SpectralEngine(ComponentEngine[State]):
    version, signal = 2, SpectralSignal

    def prepare(self, problem: Problem, chains: int) -> None:
        design = make_design(problem, self.units, torch.float64)
        y = self.units.working_values(problem)
        values = torch.linalg.svdvals(design.interior(y))
        defaults = gaussian_defaults(problem, self.units, values, y)
        self.design = design.for_chains(chains)
        self.priors = make_priors(problem, self.units, self.design, defaults, chains)
        by_chain = values.to(problem.dtype).repeat_interleave(chains, 0)
        self.work = diagonal(by_chain, max(problem.interior))
        self.log_jacobian = self.units.log_jacobian(problem.data, math.prod(problem.interior))
        self.ceilings: list[int] = []

    def init(self) -> None:
        work, priors, ranks = self.work, self.priors, rank_range(self.problem, self.chains)
        state = empty_state(priors, work.shape)
        state = near_singular_vectors(state, work, priors, work.values, None, ranks, self.rng)
        self.begin_at(state, priors)

    def scan(self) -> Tensors:
        plan, work, priors, rng = self.plan(), self.work, self.priors, self.rng
        if len(self.ceilings) > 1:
            self.state, info = scan_in_groups(self.state, work, priors, plan, self.ceilings, rng)
        else:
            self.state, info = diagonal_scan(self.state, work, priors, plan, rng)
        return info

    def arrange(self, ranks: list[int], births: int) -> None:
        """Either group the chains by rank, or drop their spare slots."""
        if self.compiler is None:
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
        return {"diagonal": diagonal, "draws": zeros(*diagonal.shape[:2], 1), "held": zeros(0)}

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        products = self.state.u[..., : self.work.shape[1]] * self.state.v
        sums["diagonal"] += torch.bmm(self.state.d[:, None], products).view_as(sums["diagonal"])
        sums["draws"] += 1

    @staticmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        return parts[0] | {k: torch.cat([x[k] for x in parts], 1) for k in ("diagonal", "draws")}

    @staticmethod
    def footprint(problem: Problem, chains: int) -> Footprint:
        (_, m, n), slots = problem.data.shape, choose.expected_slots(problem)
        snapshot = (slots + 1) * min(m + n, 2 * min(m, n) + 4 * slots + 16) * problem.dtype.itemsize
        return Footprint(snapshot, running=32 * m * n + 16 * chains * snapshot, kept=0)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.usual_rank = saved["usual_rank"]
        self.state = State(**self._copied({x.name: saved["state"][x.name] for x in fields(State)}))

    @staticmethod
    def upgrade(piece: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 did not count the draws in its sums, and its snapshots had empty extras."""
        record, diagonal = piece["record"], piece["record"]["sums"]["diagonal"]
        sums = record["sums"] | {"draws": torch.full_like(diagonal[..., :1], record["count"])}
        snapshots = [{name: each[name] for name in _SNAPSHOT} for each in record["snapshots"]]
        return piece | {"record": record | {"sums": sums, "snapshots": snapshots}}
