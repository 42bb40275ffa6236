"""The factor engine on a sample of the zeros. Its draws are approximate."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.base import Tensors
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.kernels.interface import Motion
from torchbsvd.engines.factor.moves.langevin import arranged, at_rest, langevin
from torchbsvd.engines.factor.moves.variances import draw_variances
from torchbsvd.numerics.trees import map_tensors


class SampledFactorEngine(FactorEngine):
    scans_a_round, first_negative_share = 12, 0.25

    def init(self) -> None:
        super().init()
        batch, terms, nodes = self.point.nodes.shape
        linear = self.point.beta.shape[1] + 1
        self._set_motions(
            at_rest(batch, nodes, terms, self.rng), at_rest(batch, linear, 1, self.rng)
        )

    def _set_motions(self, nodes: Motion, linear: Motion) -> None:
        self.motions = arranged(nodes, self.model.kernels), linear

    def move_factors(self) -> Tensors:
        model, slots, rng = self.model, self.slots, self.rng
        point, log_likelihood = langevin(self.point, model, slots, self.steps, self.motions, rng)
        self.point = draw_variances(point, model, slots, rng)
        untested = torch.ones_like(log_likelihood)
        return {"hamiltonian_acceptance": untested, "log_likelihood": log_likelihood}

    def tune_move(self) -> None:
        """The steps follow their forces as they go."""

    def end_round(self, number: int) -> None:
        super().end_round(number)
        nodes, linear = self.motions
        self._set_motions(
            nodes._replace(velocity=self.rng.normal(*self.point.nodes.mT.shape)), linear
        )

    def state_dict(self) -> dict[str, Any]:
        # Copies, since a scan changes them in place.
        motions = [map_tensors(motion._asdict(), Tensor.clone) for motion in self.motions]
        point = map_tensors(self.point._asdict(), Tensor.clone)
        return super().state_dict() | {"motions": motions, "point": point}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        nodes, linear = (Motion(**self._copied(motion)) for motion in saved["motions"])
        self._set_motions(nodes, linear)
