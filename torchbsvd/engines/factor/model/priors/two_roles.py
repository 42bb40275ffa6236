"""In a directed network a node is a row and a column, whose values correlate by tanh(alignment)."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import Moments, Precision
from torchbsvd.engines.factor.model.priors.normal_nodes import NormalNodes
from torchbsvd.engines.factor.model.state import State


@dataclass(frozen=True)
class TwoRoles(NormalNodes):
    # Without reciprocity, correlated factors would use up every slot to imitate it.
    factors_correlate: bool = True

    has_two_roles = True

    def _free_correlations(self) -> Tensor:
        of_factors = self.nodes.slots.sign.abs() * self.factors_correlate
        return pad(of_factors, (1, 0), value=float(all(self.nodes.has_effects)))

    def precision(self, state: State, log_variances: Tensor) -> Precision:
        alignment = state["alignment"][..., None]
        root = log_variances.mul_(-0.5).exp_().mul_(alignment.cosh())
        across = root.prod(2, keepdim=True).mul_(alignment.tanh()).neg_()
        return Precision(self.nodes.ends, root.square_(), across)

    def typical_precision(self, state: State, precision: Precision) -> Tensor:
        """Two roles move far more freely together than apart."""
        return precision.own / state["alignment"].cosh()[..., None]

    def _quadratic_forms(self, precision: Precision, moments: Moments) -> Tensor:
        assert precision.across is not None and moments.products is not None
        return (precision.own * moments.squares).addcmul_(precision.across, moments.products)

    def log_density(self, state: State, precision: Precision, moments: Moments) -> Tensor:
        total = super().log_density(state, precision, moments)
        return total.add_(state["alignment"].cosh().log_(), alpha=self.nodes.ends[0])

    def _twice_in_correlations(
        self, state: State, precision: Precision, moments: Moments, excess: Tensor
    ) -> Tensor:
        assert moments.products is not None
        alignment = state["alignment"]
        inverse_sds = precision.own.prod(2).sqrt_().div_(alignment.cosh().square_())
        from_the_rest = (excess + self.nodes.ends[0]).mul_(alignment.tanh())
        return from_the_rest.addcmul_(moments.products[..., 0], inverse_sds, value=-1).mul_(-2)
