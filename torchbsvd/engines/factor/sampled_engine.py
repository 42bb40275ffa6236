"""The factor engine on a sample of the zeros. Its draws are approximate."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.kernels.interface import Motion
from torchbsvd.engines.factor.moves.langevin import arranged, at_rest, langevin
from torchbsvd.engines.factor.moves.variances import draw_variances
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.numerics.trees import map_tensors

_ROUNDS_BELOW = 3
_SLOTS_FROM_BELOW = 16  # or half of the others', if that is fewer


class SampledFactorEngine(FactorEngine):
    scans_a_round = 12
    first_negative_share = 0.25

    def init(self) -> None:
        super().init()
        self._set_at_rest()

    def start_from(self, origin: dict[str, Any]) -> None:
        # Chains that have had their own starts keep them.
        self.derived["has_both_sides"] = origin["chains"] > 1
        super().start_from(origin)

    def _set_at_rest(self) -> None:
        batch, terms, nodes = self.state.nodes.shape
        linear = self.target.layout.linear_count
        self._set_motions(
            at_rest(batch, nodes, terms, self.rng), at_rest(batch, linear, 1, self.rng)
        )

    def held_back(self, counts: Tensor, number: int) -> Tensor:
        """Every other chain has few slots at first, and so nears the rank from below.

        A weak component is slow to come and to go, and two starts on one side would hide that.
        """
        is_spread = self.problem.ranks is not None or self.derived.get("has_both_sides")
        if is_spread or number >= min(_ROUNDS_BELOW, (self.rounds + 1) // 3):
            return counts
        from_below = torch.arange(len(counts), device=counts.device) % self.chains % 2 == 1
        share = (_SLOTS_FROM_BELOW / counts.sum(1, keepdim=True)).clamp(max=0.5)
        return torch.where(from_below[:, None], (counts * share).ceil().long(), counts)

    def pooled(self, found: Tensor) -> Tensor:
        """The chains differ for long, and each needs its spare slots."""
        return found.unflatten(0, (-1, self.chains)).amax(1).repeat_interleave(self.chains, 0)

    def _set_motions(self, nodes: Motion, linear: Motion) -> None:
        self.motions = arranged(nodes, self.target.kernels), linear

    def move_factors(self) -> Tensors:
        given = self.target, self.steps.information, self.motions, self.rng
        state, log_likelihood = langevin(self.state, *given)
        self.state = draw_variances(state, self.target, self.rng)
        untested = torch.ones_like(log_likelihood)
        return {"hamiltonian_acceptance": untested, "log_likelihood": log_likelihood}

    def tune_move(self) -> None:
        """The steps follow their forces as they go."""

    def end_round(self, number: int) -> None:
        super().end_round(number)
        nodes, linear = self.motions
        if linear.velocity.shape[1] != (count := self.target.layout.linear_count):
            linear = at_rest(len(linear.velocity), count, 1, self.rng)
        self._set_motions(
            nodes._replace(velocity=self.rng.normal(*self.state.nodes.mT.shape)), linear
        )

    def state_dict(self) -> dict[str, Any]:
        # Copies, since a scan changes them in place.
        motions = [map_tensors(motion._asdict(), Tensor.clone) for motion in self.motions]
        saved = super().state_dict()
        return saved | {"motions": motions, "point": map_tensors(saved["point"], Tensor.clone)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        if "motions" not in saved:
            self._set_at_rest()  # from the exact sum
            return
        nodes, linear = (Motion(**self._copied(motion)) for motion in saved["motions"])
        self._set_motions(nodes, linear)
