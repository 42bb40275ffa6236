"""The move of the nodes, with what warm-up tunes of it and what it keeps between scans."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Steps(NamedTuple):
    """Each is [B, 1]."""

    log_step: Tensor
    stretch_mass: Tensor
    measured: Tensor  # the stretch's mass in the last scan


class NodeMove(ABC):
    own: Any  # a tree of the tensors that it keeps between scans

    def __init__(self, backend: Backend, shaping: Shaping, run: Callable[[Move], Move]) -> None:
        self.backend = backend
        self.shaping = shaping
        self.run = run
        self.rng = shaping.rng

    @abstractmethod
    def begin(self, state: State, stretch_mass: Tensor) -> None:
        """Before the first scan. `stretch_mass` [B, 1] is a guess."""

    @abstractmethod
    def is_early(self, scans: int) -> bool:
        """Whether the scan that follows so many others takes the form that warm-up begins with."""

    @abstractmethod
    def __call__(
        self, state: State, target: Target, mass: Mass, own: Any, is_early: bool
    ) -> tuple[State, Any, Tensors]:
        """Also returns the scan's statistics. It reads no other tensor, and so can be replayed."""

    def tune(self, info: Tensors, made: int) -> None:  # noqa: B027
        """After each scan of warm-up."""

    def end_round(self, state: State) -> None:  # noqa: B027
        """The slots may have changed."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """After `begin`. A run that starts from one with the other move finds none of its keys."""


class Hamiltonian(NodeMove):
    own: Steps

    def begin(self, state: State, stretch_mass: Tensor) -> None:
        log_step = torch.full_like(stretch_mass, math.log(_FIRST_STEP_SIZE))
        self.own = Steps(log_step, stretch_mass, stretch_mass)
        self.gradients = rules.gradients(self.shaping.problem)

    def is_early(self, scans: int) -> bool:
        return scans < self.shaping.scans

    def __call__(
        self, state: State, target: Target, mass: Mass, own: Steps, is_early: bool
    ) -> tuple[State, Steps, Tensors]:
        tuning = Tuning(own.log_step.exp(), mass, own.stretch_mass, self.gradients)
        run = self.run
        if is_early:
            heat = state.nodes[0].numel() / _PARAMETERS_A_DEGREE
            tuning = tuning._replace(gradients=rules.SHAPING_GRADIENTS, temperature=1 + heat)
            run = eager
        noise = draw_noise(state, self.rng)
        state, acceptance, log_likelihood, measured = self.backend.hamiltonian(
            state, target, tuning, noise, run
        )
        info = {"hamiltonian_acceptance": acceptance, "log_likelihood": log_likelihood}
        return state, own._replace(measured=measured), info

    def tune(self, info: Tensors, made: int) -> None:
        chains = self.shaping.chains
        log_step, old, measured = self.own
        # The step stays nimble while the target changes, and settles afterwards.
        since = made - self.shaping.scans if made > self.shaping.scans else min(made, 10)
        miss = shared(info["hamiltonian_acceptance"][:, None], chains) - _TARGET_ACCEPTANCE
        log_step = (log_step + miss * 0.6 / (since + 2) ** 0.6).clamp(max=0)
        new = shared(measured, chains)
        stretch_mass = old.lerp(torch.where(new.isnan(), old, new.minimum(4 * old)), 0.1)
        self.own = Steps(log_step, stretch_mass, measured)

    def state_dict(self) -> dict[str, Any]:
        return {"log_step": self.own.log_step, "stretch_mass": self.own.stretch_mass}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.own = self.own._replace(**{k: x for k, x in saved.items() if k in Steps._fields})


class Langevin(NodeMove):
    """For sampled zeros. Its steps follow their forces as they go."""

    own: tuple[Motion, Motion]  # of the nodes, and of the coefficients

    def begin(self, state: State, stretch_mass: Tensor) -> None:
        batch, rows, nodes = state.nodes.shape
        self.own = at_rest(batch, nodes, rows, self.rng), self._of_coefficients(state)

    def _of_coefficients(self, state: State) -> Motion:
        return at_rest(len(state.coefficients), state.coefficients.shape[1], 1, self.rng)

    def is_early(self, scans: int) -> bool:
        return scans < min(_EARLY_SCANS, self.shaping.warmup)

    def __call__(
        self, state: State, target: Target, mass: Mass, own: tuple[Motion, Motion], is_early: bool
    ) -> tuple[State, tuple[Motion, Motion], Tensors]:
        dynamics = Dynamics(forgetting=_EARLY_FORGETTING) if is_early else Dynamics()
        given = state, target, mass, own, dynamics, self.rng
        state, log_likelihood = self.backend.langevin(*given)
        return draw_scales(state, target, self.rng), own, {"log_likelihood": log_likelihood}

    def end_round(self, state: State) -> None:
        nodes, linear = self.own
        if linear.velocity.shape[1] != state.coefficients.shape[1]:
            linear = self._of_coefficients(state)
        self.own = nodes._replace(velocity=self.rng.normal(*state.nodes.mT.shape)), linear

    def state_dict(self) -> dict[str, Any]:
        # Copies, since a scan changes them in place.
        return {"motions": [map_tensors(x._asdict(), Tensor.clone) for x in self.own]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if "motions" in saved:
            nodes, linear = (Motion(**map_tensors(x, Tensor.contiguous)) for x in saved["motions"])
            self.own = nodes, linear
