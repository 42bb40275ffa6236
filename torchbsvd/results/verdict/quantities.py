"""Whether the Monte Carlo error of each traced quantity is small.

It is if the chains agree and hold enough effective draws, which measures it against the posterior
sd. Large data pin a quantity down so closely that this fails long after the error has ceased to
matter. So it is also small if every half of every chain has the same mean, within a tolerance.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd import diagnostics
from torchbsvd.engines.reading.record import Record
from torchbsvd.results import convergence
from torchbsvd.results.convergence import LEAST_ESS, NESTED_RHAT_LIMIT, RHAT_LIMIT, over_healthy

_RANK_TOLERANCE = 0.25
_RELATIVE_RANK_TOLERANCE = 0.05  # if that is more: one component in twenty
_RELATIVE_TOLERANCE = 0.02
_LIKELIHOOD_TOLERANCE = 0.01  # for each tie or value
_SHORT_CHAIN_ESS = 50  # below it, the usual R-hat is high however well the chains have mixed
_ARRIVING_SDS = 2.5
# In the log likelihood, for each parameter: the cost of an error with a tenth of its variance.
_ARRIVING = 0.05
_DRIFT = 0.5  # posterior sds between the halves of a run


class Quantity(NamedTuple):
    """Its statistics are [D]."""

    name: str
    question: str
    rhat: Tensor  # the one to judge by, and 1 for a constant
    rhat_limit: Tensor
    ess: Tensor  # infinite for a constant
    gap: Tensor  # of the furthest half of a chain from the mean, in tolerances
    drifts: Tensor

    @property
    def disagrees(self) -> Tensor:
        return self.rhat > self.rhat_limit

    def lack_against_sd(self, ess: float = LEAST_ESS) -> Tensor:
        """By what factor the run seems too short. Up to 1 it is long enough."""
        excess = (self.rhat - 1) / (self.rhat_limit - 1)
        return torch.maximum(excess, ess / self.ess)

    def lack(self, ess: float = LEAST_ESS) -> Tensor:
        """The same by the kinder of the two standards. More `ess` raises both alike."""
        return torch.minimum(self.lack_against_sd(ess), self.gap.square() * ess / LEAST_ESS)


def question_of(name: str) -> str:
    if name.endswith("rank"):
        return "rank"
    return "coefficients" if name.startswith("coefficient:") else "sizes"


def judged_quantities(record: Record) -> list[Quantity]:
    rows = convergence.table(record, ("rhat", "ess_bulk"))
    return [
        _judged(record, name, x, rows[name]) for name, x in convergence.monitored(record).items()
    ]


def _judged(record: Record, name: str, values: Tensor, row: dict[str, Tensor]) -> Quantity:
    nested = row.get("nested_rhat", row["rhat"] * torch.nan)
    is_short = (row["ess_bulk"] < _SHORT_CHAIN_ESS * record.failed.shape[1]) & ~nested.isnan()
    ess = row["ess_bulk"].masked_fill(row["rhat"].isnan(), torch.inf)
    if name == "rank":
        ess = torch.where(
            ess.isinf(), ess, ess.minimum(over_healthy(record, diagnostics.ess_mean, values))
        )
    labels = None if record.failed.any() else convergence.superchains(record)
    gap = over_healthy(record, partial(_gap, labels), values) / _tolerance(record, name, values)
    return Quantity(
        name,
        question_of(name),
        torch.where(is_short, nested, row["rhat"]).nan_to_num(1.0, torch.inf),
        torch.where(is_short, NESTED_RHAT_LIMIT, torch.full_like(nested, RHAT_LIMIT)),
        ess,
        gap.nan_to_num(torch.inf, torch.inf),
        over_healthy(record, _drift, values) > _DRIFT,
    )


def still_arriving(record: Record) -> Tensor:
    """[D]: whether the log likelihood of the first draws lies clearly under that of the last.

    Such draws are far off and also widen the posterior, so no error against its sd shows them.
    """

    def shortfall(values: Tensor) -> Tensor:
        late = values[..., values.shape[-1] // 2 :].double()
        early = values[..., : max(2, values.shape[-1] // 10)].double()
        gap = late.mean((-2, -1)) - early.mean((-2, -1))
        return (gap * (gap > _ARRIVING_SDS * late.var(-1).mean(-1).sqrt())).cpu()

    _, m, n = record.problem.data.shape
    terms = 1 + record.masked("rank").nanmean((1, 2)).cpu()
    parameters = terms * (m if record.problem.undirected else m + n)
    gaps = over_healthy(record, shortfall, record.traces["log_likelihood"])
    return gaps > _ARRIVING * parameters


def _half_means(values: Tensor) -> Tensor:
    """[..., chains, 2]."""
    half = values.shape[-1] // 2
    values = values.double().cpu()
    return torch.stack([values[..., :half].mean(-1), values[..., -half:].mean(-1)], -1)


def tolerance_in_words(name: str) -> str:
    if name == "log_likelihood":
        return f"{_LIKELIHOOD_TOLERANCE} a tie or value"
    if question_of(name) == "rank":
        return f"{_RANK_TOLERANCE} or {_RELATIVE_RANK_TOLERANCE:.0%}"
    return f"{_RELATIVE_TOLERANCE:.0%}"


def _tolerance(record: Record, name: str, values: Tensor) -> Tensor:
    if name == "log_likelihood":
        return _LIKELIHOOD_TOLERANCE * _informative_cells(record)
    mean = over_healthy(record, lambda x: x.double().mean((-2, -1)).cpu(), values).abs()
    if question_of(name) == "rank":
        return (_RELATIVE_RANK_TOLERANCE * mean).clamp(min=_RANK_TOLERANCE)
    return _RELATIVE_TOLERANCE * mean


def _informative_cells(record: Record) -> Tensor:
    """[D]: those that are not zero, with an undirected pair once."""
    return record.problem.data.totals(lambda y: y != 0).cpu() / (1 + record.problem.undirected)


def _gap(labels: Tensor | None, values: Tensor) -> Tensor:
    """Chains that started from one point count as one. A lone chain has no other to agree with."""
    means = _half_means(values)
    if labels is not None:
        means = convergence.by_superchain(means, labels).mean(-2)
    if means.shape[-2] < 2:
        return means.new_full(means.shape[:-2], torch.inf)
    return (means - means.mean((-2, -1), keepdim=True)).abs().amax((-2, -1))


def _drift(values: Tensor) -> Tensor:
    """How far all chains move in the same direction, or lie apart, in sds within their halves."""
    means = _half_means(values)
    late = values[..., values.shape[-1] // 2 :].double().cpu()
    sd = (late - means[..., 1:]).square().mean((-2, -1)).sqrt()
    shift = (means[..., 1] - means[..., 0]).mean(-1).abs()
    apart = (means[..., 1] - means[..., 1].mean(-1, keepdim=True)).square().mean(-1).sqrt()
    return torch.maximum(shift, apart / 2) / sd
