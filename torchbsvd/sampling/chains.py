"""A batch of chains on one problem: their state, their tuning and their random stream."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.build import build_model
from ..model.covariates import make_design
from ..model.families import Bernoulli
from ..model.state import State
from ..model.units import choose_units
from ..moves.hamiltonian import Tuning
from ..moves.theta import CellSummary
from ..numerics.precision import full_precision
from ..numerics.random import Random
from .compiler import Compiler
from .groups import rank_ceilings, scan_in_groups
from .pruning import prune, pruning_scans
from .scan import Info, Plan, dense_scan, diagonal_scan, eager
from .start import start

_JUMPS = 5
_FEW_COLUMNS = 3
_LEAST_COMPILED_SLOTS = 16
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
        compile: bool = False,
    ) -> None:
        self.problem, self.warmup = problem, warmup
        self.samples_rank = problem.ranks is None and problem.max_rank > 0
        self.rng = Random(seed, problem.values.device, problem.dtype)
        self.compiler = Compiler(self.rng) if compile else None
        with full_precision(self.rng.device):
            self.units = choose_units(problem)
            design, self.to_user_coefficients = make_design(problem, self.units)
            self.model, filled = build_model(problem, self.units, design, chains)
            self.log_jacobian = self.units.log_jacobian(problem, self.model.shape)
            if saved is not None:
                self.load_state_dict(saved)
                return
            self.state = start(problem, self.model, filled, self.rng)
        self.scans, self.usual_rank = 0, float(self.state.rank.double().mean())
        self.tuning = Tuning(
            torch.full_like(self.state.phi, _FIRST_LOG_STEP),
            torch.full_like(self.state.row_effects, self.model.shape[1] / 8),
            torch.full_like(self.state.column_effects, self.model.shape[0] / 8),
        )

    def step(self) -> Info:
        """Make one scan, and return its statistics."""
        model, rng = self.model, self.rng
        # Inference mode spares each operation the bookkeeping of autograd.
        with torch.inference_mode(self.compiler is None), full_precision(rng.device):
            plan, ceilings = self.prepare()
            if model.diagonal is None:
                self.state, info, summary = dense_scan(self.state, model, plan, self.tuning, rng)
                if self.scans < self.warmup and plan.leapfrog_steps:
                    self._warm_up(info["hamiltonian_acceptance"], summary)
            elif len(ceilings) > 1:
                self.state, info = scan_in_groups(self.state, model, plan, ceilings, rng)
            else:
                self.state, info = diagonal_scan(self.state, model, plan, rng)
        self.scans += 1
        return info

    def prepare(self) -> tuple[Plan, list[int]]:
        """Plan the next scan, and either group the chains by rank or drop their spare slots.

        Reading the ranks is the one wait for the device, and a fixed rank needs none. No birth
        is ever refused for lack of room, so the number of slots does not change the target.
        """
        problem, steps, ceilings = self.problem, self._rank_steps(), []
        if self.samples_rank:
            ranks = self.state.rank.tolist()
            if self.compiler is None and self.model.diagonal is not None:
                ceilings = rank_ceilings(ranks, steps // 2, self.model.shape[1], self.rng.device)
            if len(ceilings) < 2:
                self._resize(max(ranks), steps)
            if self.compiler is None and self.scans < self.warmup:
                self.usual_rank += (sum(ranks) / len(ranks) - self.usual_rank) / 20
        plan = Plan(
            columns=self._columns(),
            rank_steps=steps,
            grow=self.compiler is None,
            series=problem.rank_move == "series",
            leapfrog_steps=problem.leapfrog_steps * (problem.family != "gaussian"),
            laplace=problem.theta_proposal == "laplace",
            eigenbasis=self._takes_spectrum(),
            run=self.compiler or eager,
        )
        return plan, ceilings

    def _warm_up(self, acceptance: Tensor, summary: CellSummary) -> None:
        self.tuning = self.tuning.adapted(acceptance, summary, self.scans)
        if self.samples_rank and self.scans in pruning_scans(self.warmup):
            self.state = prune(self.state, self.model, summary, self.problem.rank_prior, self.rng)

    def _columns(self) -> int:
        """A sweep costs by the column, and other moves may do most of its work."""
        if self._has_hamiltonian():
            return _FEW_COLUMNS
        if not self.samples_rank:
            return self.state.slots
        return max(_FEW_COLUMNS, math.ceil(self.usual_rank / 2))

    def _has_hamiltonian(self) -> bool:
        return self.problem.family != "gaussian" and self.problem.leapfrog_steps > 0

    def _takes_spectrum(self) -> bool:
        n, cells = self.model.shape[1], self.model.cells
        # Given theta, a jump reaches nothing that large binary data can see, with or without it.
        binary = cells is not None and isinstance(cells.family, Bernoulli)
        if binary and self._has_hamiltonian():
            return n <= _SPECTRUM_EVERY_SCAN_UP_TO
        return n <= _SPECTRUM_UP_TO

    def _rank_steps(self) -> int:
        if not self.samples_rank:
            return 0
        if self.problem.rank_move == "series":
            return _SERIES_STEPS
        n, dense = self.model.shape[1], self.model.cells is not None
        if dense and self._takes_spectrum() and n > _SPECTRUM_EVERY_SCAN_UP_TO:
            return 2 * _JUMPS * (self.scans % _SCANS_BETWEEN_SPECTRA == 0)
        return _JUMPS

    def _resize(self, slots: int, births: int) -> None:
        if self.compiler is not None:
            slots += births
            # Each new shape is compiled anew, so room grows by doubling and never shrinks.
            slots = max(
                self.state.slots, _LEAST_COMPILED_SLOTS, 2 ** math.ceil(math.log2(max(1, slots)))
            )
        slots = max(1, min(slots, self.problem.max_rank))
        if slots != self.state.slots:
            state = self.state.with_slots(slots)
            work = self.model.diagonal
            self.state = (
                state if work is None else replace(state, u=work.compact(state.u, state.active))
            )

    def state_dict(self) -> dict[str, Any]:
        return {
            "scans": self.scans,
            "usual_rank": self.usual_rank,
            "state": self.state.tensors(),
            "tuning": dict(vars(self.tuning)),
            "random": self.rng.generator.get_state(),
            "random_device": self.rng.device.type,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        def here(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value.to(self.rng.device, copy=True) for name, value in tensors.items()}

        self.scans, self.usual_rank = saved["scans"], saved["usual_rank"]
        self.state, self.tuning = State(**here(saved["state"])), Tuning(**here(saved["tuning"]))
        if saved["random_device"] == self.rng.device.type:
            self.rng.generator.set_state(saved["random"].cpu())
        else:
            # Generators of two kinds of device share no state: go on with a fresh stream.
            self.rng.generator.manual_seed(hash(tuple(saved["random"].tolist())) % 2**63)
