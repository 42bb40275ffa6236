"""The factor engine on layered data."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.layers.signal import LayeredSignal
from torchbsvd.engines.factor.layers.target import LayeredTarget, layered
from torchbsvd.engines.factor.layers.terms import ChangingCovariates, Weights, by_matrix
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.results.traces import raw_draw
from torchbsvd.engines.factor.sampled_engine import SampledFactorEngine
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import map_tensors

_BY_MATRIX = "earlier", "likelihood"  # of the saved state


class LayeredEngine(FactorEngine):
    """What belongs to a matrix is [D * chains, ...] here, and [chains, D, ...] where it is kept."""

    signal = LayeredSignal
    carried_over = None  # type: ignore[assignment]
    target: LayeredTarget

    def prepare(self, problem: Problem, chains: int) -> None:
        super().prepare(problem, chains)
        self.target = layered(problem, self.target)

    def _by_chain(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.chains)).transpose(0, 1)

    def _first_steps(self, information: Tensor) -> Steps:
        own = torch.cat([information, information.sum(2, keepdim=True)], 2)
        steps = super()._first_steps(information)
        return replace(steps, matrix_information=own.repeat(1, self.target.matrices, 1))

    def scan(self) -> Tensors:
        self.target.draw_priors(self.state, self.rng)
        return super().scan()

    def _over_matrices(self, x: Tensor) -> Tensor:
        return self._by_chain(x).mean(1)

    def _raw_draw(self) -> Tensors:
        """The intercept is that of the mean matrix."""
        target = self.target
        raw = raw_draw(self.state, target)
        effects = torch.zeros_like(self.state.nodes[:, 0])
        parts = by_matrix(effects, raw["sign"], target.layer_terms, self.state.named)
        raw["beta"][:, 0] += sum(
            parts.effects[..., target.nodes.sides[k]].mean((1, 2)) for k in (0, -1)
        )
        raw["rho"] = parts.rho.mean((1, 2))
        for term in target.layer_terms:
            if isinstance(term, ChangingCovariates):
                means, matrix = term.scaling
                raw["further_slopes"] = self.state[term.name] @ matrix.T
                raw["beta"][:, 0] -= raw["further_slopes"] @ (means[:, 0, 0] + means[:, 0, -1])
        return raw

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        super().accumulate(sums, failed.repeat(self.target.matrices))

    def snapshot(self) -> Tensors:
        parts = super().snapshot() | {"own": self._by_chain(self.own)}
        for term in self.target.layer_terms:
            is_large = term.free.shape[1] >= self.state.nodes.shape[2]
            dtype = rules.snapshot_dtype(self.problem) if is_large else None
            parts[term.name] = self.state[term.name].to(dtype, copy=True)
        # By slot along its last axis, which is padded where processes differ in their slots.
        return parts | {Weights.name: self.target.layer_weights(self.state).clone()}

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        return saved | {name: map_tensors(saved[name], self._by_chain) for name in _BY_MATRIX}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        def flat(x: Tensor) -> Tensor:
            return x.transpose(0, 1).flatten(0, 1).contiguous()

        super().load_state_dict(
            saved | {name: map_tensors(saved[name], flat) for name in _BY_MATRIX}
        )


class SampledLayeredEngine(LayeredEngine, SampledFactorEngine):
    """The same on a sample of the zeros."""
