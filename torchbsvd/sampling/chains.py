"""A batch of chains on one problem: their state, their tuning and their random stream."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.build import build_model
from ..model.covariates import make_design
from ..model.state import State
from ..model.units import choose_units
from ..moves.hamiltonian import Tuning
from ..numerics.precision import full_precision
from ..numerics.random import Random
from .scan import Info, Plan, dense_scan, diagonal_scan
from .start import start

_JUMPS = 4
_SERIES_STEPS = 2
# Above this many columns, the spectrum of a dense matrix is worth taking only every few scans,
_SPECTRUM_EVERY_SCAN_UP_TO = 100
_SCANS_BETWEEN_SPECTRA = 6
# and above this many not at all.
_SPECTRUM_UP_TO = 2048
_FIRST_LOG_STEP = -3.0


class Chains:
    """Advances all data sets and chains of a problem together, in working units."""

    def __init__(
        self,
        problem: Problem,
        chains: int,
        warmup: int,
        seed: int,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.warmup = problem, warmup
        self.samples_rank = problem.ranks is None and problem.max_rank > 0
        self.rng = Random(seed, problem.values.device, problem.dtype)
        self.diagonal_scan, self.dense_scan = diagonal_scan, dense_scan
        with full_precision(self.rng.device):
            self.units = choose_units(problem)
            design, self.to_user_coefficients = make_design(problem, self.units)
            self.model, filled = build_model(problem, self.units, design, chains)
            self.log_jacobian = self.units.log_jacobian(problem, self.model.shape)
            if saved is not None:
                self.load_state_dict(saved)
                return
            self.state = start(problem, self.model, filled, self.rng)
        self.scans = 0
        self.rank_bound = self.columns = int(self.state.rank.max())
        self.tuning = Tuning(
            torch.full_like(self.state.phi, _FIRST_LOG_STEP),
            torch.full_like(self.state.row_effects, self.model.shape[1] / 8),
            torch.full_like(self.state.column_effects, self.model.shape[0] / 8),
        )

    def step(self) -> Info:
        """Make one scan, and return its statistics."""
        with full_precision(self.rng.device):
            plan = self.prepare()
            if self.model.diagonal is not None:
                self.state, info = self.diagonal_scan(self.state, self.model, plan, self.rng)
            else:
                self.state, info, summary = self.dense_scan(
                    self.state, self.model, plan, self.tuning, self.rng
                )
                if self.scans < self.warmup and plan.leapfrog_steps:
                    self.tuning = self.tuning.adapted(
                        info["hamiltonian_acceptance"], summary, self.scans
                    )
        self.scans += 1
        self.rank_bound += plan.rank_steps
        return info

    def compile(self) -> None:
        raise NotImplementedError

    def prepare(self) -> Plan:
        """Plan the next scan, and make room for every birth that it could bring.

        The ranks are read from the device only once the room may have run out. No birth is ever
        refused for lack of it, so the number of slots does not change the target.
        """
        problem, steps = self.problem, self._rank_steps()
        if steps and min(self.rank_bound + steps, problem.max_rank) > self.state.slots:
            self.rank_bound = int(self.state.rank.max())
            self._resize(min(self.rank_bound + steps, problem.max_rank))
        if self.samples_rank and self.scans < self.warmup and self.scans % 10 == 0:
            # Chains above the usual rank get partial sweeps, so that they do not set the cost.
            usual = float(self.state.rank.float().quantile(0.75))
            self.columns = math.ceil(
                usual + 1 if self.scans < 50 else (3 * self.columns + usual) / 4
            )
        return Plan(
            columns=max(1, self.columns),
            rank_steps=steps,
            series=problem.rank_move == "series",
            leapfrog_steps=problem.leapfrog_steps * (problem.family != "gaussian"),
            laplace=problem.theta_proposal == "laplace",
            eigenbasis=self.model.shape[1] <= _SPECTRUM_UP_TO,
        )

    def _rank_steps(self) -> int:
        if not self.samples_rank:
            return 0
        if (
            self.model.cells is None
            or not _SPECTRUM_EVERY_SCAN_UP_TO < self.model.shape[1] <= _SPECTRUM_UP_TO
        ):
            return _JUMPS
        return 2 * _JUMPS * (self.scans % _SCANS_BETWEEN_SPECTRA == 0)

    def _resize(self, needed: int) -> None:
        if needed <= self.state.slots <= needed + 3:
            return
        state = self.state.with_slots(min(needed + 1, self.problem.max_rank))
        if self.model.diagonal is not None:
            state = replace(state, u=self.model.diagonal.compact(state.u, state.active))
        self.state = state

    def state_dict(self) -> dict[str, Any]:
        return {
            "scans": self.scans,
            "rank_bound": self.rank_bound,
            "columns": self.columns,
            "state": self.state.tensors(),
            "tuning": dict(vars(self.tuning)),
            "random": self.rng.generator.get_state(),
            "random_device": self.rng.device.type,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        def here(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value.to(self.rng.device) for name, value in tensors.items()}

        self.scans, self.rank_bound, self.columns = (
            saved["scans"],
            saved["rank_bound"],
            saved["columns"],
        )
        self.state, self.tuning = State(**here(saved["state"])), Tuning(**here(saved["tuning"]))
        if saved["random_device"] == self.rng.device.type:
            self.rng.generator.set_state(saved["random"].cpu())
        else:
            # Generators of two kinds of device share no state: go on with a fresh stream.
            self.rng.generator.manual_seed(hash(tuple(saved["random"].tolist())) % 2**63)
