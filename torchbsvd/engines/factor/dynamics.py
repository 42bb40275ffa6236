"""The move of the nodes, with what warm-up tunes of it and what it keeps between scans."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.model.model import State
from torchbsvd.engines.factor.model.target import Mass, Target
from torchbsvd.engines.factor.moves.hamiltonian import Tuning, draw_noise
from torchbsvd.engines.factor.moves.langevin import Dynamics, Motion, at_rest
from torchbsvd.engines.factor.moves.scales import draw_scales
from torchbsvd.engines.factor.warm_up import Shaping, shared
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.sampling.compiler import Move, eager
from torchbsvd.numerics.trees import map_tensors

_TARGET_ACCEPTANCE = 0.7
_FIRST_STEP_SIZE = 0.1
# While the target is shaped an error in the energy counts less, by one for so many parameters.
_PARAMETERS_A_DEGREE = 2000
# The forces of the first scans are far larger than any later ones, and must soon be forgotten.
_EARLY_SCANS, _EARLY_FORGETTING = 48, 0.02


class NodeMove(ABC):
    def __init__(self, backend: Backend, shaping: Shaping, run: Callable[[Move], Move]) -> None:
        self.backend = backend
        self.shaping = shaping
        self.run = run
        self.rng = shaping.rng

    @abstractmethod
    def begin(self, state: State, stretch_mass: Tensor) -> None:
        """Before the first scan. `stretch_mass` [B, 1] is a guess."""

    @abstractmethod
    def __call__(
        self, state: State, target: Target, mass: Mass, scans: int
    ) -> tuple[State, Tensors]:
        """Also returns the statistics of the scan, which follows so many others."""

    def tune(self, made: int) -> None:  # noqa: B027
        """After each scan of warm-up."""

    def end_round(self, state: State) -> None:  # noqa: B027
        """The slots may have changed."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """After `begin`. A run that starts from one with the other move finds none of its keys."""


class Hamiltonian(NodeMove):
    def begin(self, state: State, stretch_mass: Tensor) -> None:
        self.log_step = torch.full_like(stretch_mass, math.log(_FIRST_STEP_SIZE))
        self.stretch_mass = stretch_mass
        self.gradients = rules.gradients(self.shaping.problem)

    def __call__(
        self, state: State, target: Target, mass: Mass, scans: int
    ) -> tuple[State, Tensors]:
        tuning = Tuning(self.log_step.exp(), mass, self.stretch_mass, self.gradients)
        run = self.run
        if scans < self.shaping.scans:
            heat = state.nodes[0].numel() / _PARAMETERS_A_DEGREE
            tuning = tuning._replace(gradients=rules.SHAPING_GRADIENTS, temperature=1 + heat)
            run = eager
        noise = draw_noise(state, self.rng)
        state, self.acceptance, log_likelihood, self.measured = self.backend.hamiltonian(
            state, target, tuning, noise, run
        )
        return state, {"hamiltonian_acceptance": self.acceptance, "log_likelihood": log_likelihood}

    def tune(self, made: int) -> None:
        chains = self.shaping.chains
        # The step stays nimble while the target changes, and settles afterwards.
        since = made - self.shaping.scans if made > self.shaping.scans else min(made, 10)
        miss = shared(self.acceptance[:, None], chains) - _TARGET_ACCEPTANCE
        self.log_step = (self.log_step + miss * 0.6 / (since + 2) ** 0.6).clamp(max=0)
        old, new = self.stretch_mass, shared(self.measured, chains)
        self.stretch_mass = old.lerp(torch.where(new.isnan(), old, new.minimum(4 * old)), 0.1)

    def state_dict(self) -> dict[str, Any]:
        return {"log_step": self.log_step, "stretch_mass": self.stretch_mass}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.log_step = saved.get("log_step", self.log_step)
        self.stretch_mass = saved.get("stretch_mass", self.stretch_mass)


class Langevin(NodeMove):
    """For sampled zeros. Its steps follow their forces as they go."""

    def begin(self, state: State, stretch_mass: Tensor) -> None:
        batch, rows, nodes = state.nodes.shape
        self.motions = at_rest(batch, nodes, rows, self.rng), self._of_coefficients(state)

    def _of_coefficients(self, state: State) -> Motion:
        return at_rest(len(state.coefficients), state.coefficients.shape[1], 1, self.rng)

    def __call__(
        self, state: State, target: Target, mass: Mass, scans: int
    ) -> tuple[State, Tensors]:
        is_early = scans < min(_EARLY_SCANS, self.shaping.warmup)
        dynamics = Dynamics(forgetting=_EARLY_FORGETTING) if is_early else Dynamics()
        given = state, target, mass, self.motions, dynamics, self.rng
        state, log_likelihood = self.backend.langevin(*given)
        return draw_scales(state, target, self.rng), {"log_likelihood": log_likelihood}

    def end_round(self, state: State) -> None:
        nodes, linear = self.motions
        if linear.velocity.shape[1] != state.coefficients.shape[1]:
            linear = self._of_coefficients(state)
        self.motions = nodes._replace(velocity=self.rng.normal(*state.nodes.mT.shape)), linear

    def state_dict(self) -> dict[str, Any]:
        # Copies, since a scan changes them in place.
        return {"motions": [map_tensors(x._asdict(), Tensor.clone) for x in self.motions]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if "motions" in saved:
            nodes, linear = (Motion(**map_tensors(x, Tensor.contiguous)) for x in saved["motions"])
            self.motions = nodes, linear
