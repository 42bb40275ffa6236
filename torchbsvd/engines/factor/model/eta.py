"""The one eta, which the moves and the results share.

    eta_ij = a_i + b_j + sum_k weight_k p_ik q_jk + the terms

In an undirected network q = p and b = a.
"""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchbsvd.engines.factor.model.terms.interface import Term
from torchbsvd.engines.factor.sums.interface import NodeTerms


def make_eta(
    effects: Tensor,
    factors: Tensor,
    weights: Tensor,
    sides: tuple[slice, ...],
    terms: Sequence[Term],
    blocks: Mapping[str, Tensor],
) -> NodeTerms:
    """`blocks` has the values of the terms' blocks, by name."""
    none = effects[:, :0]
    eta = NodeTerms(effects, factors, weights, none, none, sides)
    for term in terms:
        eta = term.add(eta, blocks)
    return eta
