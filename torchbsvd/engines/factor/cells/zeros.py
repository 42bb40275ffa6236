"""The law of cells that are taken for zeros, as formulas of `numerics/elementwise.py`.

`seen` is 0 where a pattern hides a cell, and otherwise 1. For a pair they are the formulas of
`families/reciprocity.py` at y = 0, which need one division where nothing is hidden.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.families.likelihood import Formulas
from torchbsvd.numerics.elementwise import exp, log1p, sigmoid, softplus


def zero_score(eta: Tensor, seen: Tensor) -> Tensor:
    return -seen * sigmoid(eta)


def zero_kernel(eta: Tensor, seen: Tensor) -> Tensor:
    return -seen * softplus(eta)


def zero_pair_score(
    eta: Tensor, mirror_eta: Tensor, seen: Tensor, mirror_seen: Tensor, rho: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    odds = exp(rho)
    against = exp(-eta)
    mirror_against = exp(-mirror_eta)
    informed = seen + mirror_seen - seen * mirror_seen
    inverse = informed / (against * mirror_against + against + mirror_against + odds)
    return (
        (informed - seen) / (1 + against) - (mirror_against + odds) * inverse,
        (informed - mirror_seen) / (1 + mirror_against) - (against + odds) * inverse,
        -odds * inverse,
    )


def zero_pair_kernel(
    eta: Tensor, mirror_eta: Tensor, seen: Tensor, mirror_seen: Tensor, rho: Tensor
) -> Tensor:
    informed = seen + mirror_seen - seen * mirror_seen
    coupling = log1p((exp(rho) - 1) * sigmoid(eta) * sigmoid(mirror_eta))
    return -seen * softplus(eta) - mirror_seen * softplus(mirror_eta) - informed * coupling


# By the number of halves.
ZEROS = {1: Formulas(zero_score, zero_kernel), 2: Formulas(zero_pair_score, zero_pair_kernel)}


def seen_as_bits(pattern: Tensor, halves: int) -> Tensor:
    """[D, period, halves, words]: for each column, a bit for each row that the pattern leaves."""
    rows = torch.stack([~pattern.mT, ~pattern][:halves], 2).long()
    rows = pad(rows, (0, -pattern.shape[1] % 32)).unflatten(3, (-1, 32))
    return (rows << torch.arange(32, device=pattern.device)).sum(4).int()
