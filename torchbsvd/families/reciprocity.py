"""Two ties that mirror each other have the weight exp(eta y + eta' y' + rho y y').

Divided by that of two ties at rho = 0, the weights of their four outcomes are a a', a, a' and
exp(rho), with a = exp(-eta). A cell that is not seen is summed out.
"""

import torch
from torch import Tensor

from torchbsvd.families.likelihood import Formulas
from torchbsvd.numerics.elementwise import exp, log1p, sigmoid, softplus


def pair_score(
    eta: Tensor, mirror_eta: Tensor, y: Tensor, mirror_y: Tensor, seen: Tensor, mirror_seen: Tensor,
    rho: Tensor, _: Tensor, coupled: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    odds = 1 - coupled + coupled * exp(rho)
    against = exp(-eta)
    mirror_against = exp(-mirror_eta)
    inverse = 1 / (against * mirror_against + against + mirror_against + odds)
    gain = 1 - mirror_y + mirror_y * odds
    mirror_gain = 1 - y + y * odds
    known = y + (1 - seen) * gain / (gain + against)
    mirror_known = mirror_y + (1 - mirror_seen) * mirror_gain / (mirror_gain + mirror_against)
    informed = seen + mirror_seen - seen * mirror_seen
    return (
        informed * (known - (mirror_against + odds) * inverse),
        informed * (mirror_known - (against + odds) * inverse),
        informed * coupled * (known * mirror_known - odds * inverse),
    )


def pair_kernel(
    eta: Tensor, mirror_eta: Tensor, y: Tensor, mirror_y: Tensor, seen: Tensor, mirror_seen: Tensor,
    rho: Tensor, _: Tensor, coupled: Tensor,
) -> Tensor:  # fmt: skip
    conditional = eta + coupled * rho * mirror_y
    log_weight = y * conditional + mirror_y * mirror_eta + (1 - seen) * softplus(conditional)
    log_weight += (1 - mirror_seen) * softplus(mirror_eta + coupled * rho * y)
    coupling = coupled * (exp(rho) - 1) * sigmoid(eta) * sigmoid(mirror_eta)
    log_normaliser = softplus(eta) + softplus(mirror_eta) + log1p(coupling)
    return (seen + mirror_seen - seen * mirror_seen) * (log_weight - log_normaliser)


RECIPROCAL_TIES = Formulas(pair_score, pair_kernel)


def pair_mean(
    eta: Tensor, mirror_eta: Tensor, rho: Tensor, returned: Tensor, known: Tensor
) -> Tensor:
    """The probability of a tie: given the mirror's value where `known` is 1, and by itself at 0."""
    # The weights of the mirror's two values, of which a known one leaves only one.
    of_zero = exp(-mirror_eta) * (1 - returned)
    of_one = 1 - known + returned
    for_tie = of_zero + of_one * exp(rho)
    return for_tie / (for_tie + exp(-eta) * (of_zero + of_one))


def paired_log_odds(eta: Tensor, mirror_eta: Tensor, rho: Tensor, returned: Tensor) -> Tensor:
    """Of a tie, given its mirror's value `returned`; where that is NaN, by itself."""
    by_itself = softplus(mirror_eta + rho) - softplus(mirror_eta)
    return eta + torch.where(returned.isnan(), by_itself, rho * returned)
