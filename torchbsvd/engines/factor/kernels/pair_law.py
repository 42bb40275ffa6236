"""The law of two cells that mirror each other, as a formula that the back ends compile.

`sums/all_cells.py` derives it.
"""

from torch import Tensor

from torchbsvd.numerics.elementwise import exp, log1p, sigmoid, softplus


def pair_kernel(
    eta: Tensor,
    mirror_eta: Tensor,
    rho: Tensor,
    y: Tensor,
    mirror_y: Tensor,
    seen: Tensor,
    mirror_seen: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The scores in eta, in the mirror's eta and in rho, and the log probability.

    `seen` is 1 or 0. Where it is 0, so is y, and the cell is summed out.
    """
    # The weights of a pair's four outcomes, divided by that of two ties at rho = 0.
    odds = exp(rho)
    against = exp(-eta)
    mirror_against = exp(-mirror_eta)
    inverse = 1 / (against * mirror_against + against + mirror_against + odds)
    mean = (mirror_against + odds) * inverse
    mirror_mean = (against + odds) * inverse

    conditional = eta + rho * mirror_y
    mirror_conditional = mirror_eta + rho * y
    known = y + (1 - seen) * sigmoid(conditional)
    mirror_known = mirror_y + (1 - mirror_seen) * sigmoid(mirror_conditional)
    informed = seen + mirror_seen - seen * mirror_seen

    log_weight = y * conditional + mirror_y * mirror_eta
    log_weight += (1 - seen) * softplus(conditional)
    log_weight += (1 - mirror_seen) * softplus(mirror_conditional)
    coupling = (odds - 1) * sigmoid(eta) * sigmoid(mirror_eta)
    log_normaliser = softplus(eta) + softplus(mirror_eta) + log1p(coupling)
    return (
        informed * (known - mean),
        informed * (mirror_known - mirror_mean),
        informed * (known * mirror_known - odds * inverse),
        informed * (log_weight - log_normaliser),
    )


def pair_mean(
    eta: Tensor, mirror_eta: Tensor, rho: Tensor, returned: Tensor, known: Tensor
) -> Tensor:
    """The probability of a tie: given the mirror's value where `known` is 1, and by itself at 0."""
    odds = exp(rho)
    against = exp(-eta)
    mirror_against = exp(-mirror_eta)
    # The weights of the mirror's two values, of which a known one leaves only one.
    of_zero = mirror_against * (1 - returned)
    of_one = 1 - known + returned
    for_tie = of_zero + of_one * odds
    return for_tie / (for_tie + against * (of_zero + of_one))
