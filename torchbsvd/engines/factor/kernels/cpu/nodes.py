"""Launch the passes over the nodes. `reference.py` says what each computes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.cpu.launch import Tasks, by_rows, launch
from torchbsvd.engines.factor.kernels.cpu.memory import empty
from torchbsvd.engines.factor.kernels.cpu.sizes import GRAM_RUN, RUN
from torchbsvd.engines.factor.kernels.interface import (
    NO_SHARE,
    Dynamics,
    Flight,
    Moments,
    Motion,
    Precision,
)
from torchbsvd.numerics.random import Random

_MOST_GRAM_TASKS = 32


def arranged(nodes: Tensor) -> Tensor:
    return nodes if nodes.is_contiguous() else empty(nodes.shape, nodes).copy_(nodes)


def gram(upper: Tensor, lower: Tensor) -> Tensor:
    batch, _, nodes = lower.shape
    terms = upper.shape[1] + lower.shape[1]
    length = RUN * math.ceil(nodes / (RUN * _MOST_GRAM_TASKS))
    each = math.ceil(nodes / length)
    out = lower.new_empty(batch, each, terms, terms, dtype=torch.float64)
    launch(
        "nodes.gram",
        Tasks(batch, each, batch * nodes * terms**2),
        lower.dtype,
        2 * (terms + 3) * (GRAM_RUN + 8 * (terms + 3)),
        upper=by_rows(upper),
        lower=by_rows(lower),
        upper_terms=upper.shape[1],
        out=out,
        terms=terms,
        nodes=nodes,
        length=length,
        each=each,
    )
    return out.sum(1)


def _runs(shape: Sequence[int], ends: Sequence[int], two_roles: bool) -> tuple[Tasks, Any]:
    """With two roles, the task of a run of rows has the same run of columns too."""
    runs_of_rows = math.ceil(ends[0] / RUN)
    each = runs_of_rows + (0 if two_roles else math.ceil((ends[-1] - ends[0]) / RUN))
    given = {"each": each, "runs_of_rows": runs_of_rows, "ends": (ends[0], ends[-1])}
    given |= {"sides": len(ends), "terms": shape[1]}
    return Tasks(shape[0], each, 4 * math.prod(shape)), given


def _prior(prior: Precision) -> dict[str, Any]:
    across = prior.own if prior.across is None else prior.across
    return {"own": prior.own, "across": across, "two_roles": prior.across is not None}


def scales(
    information: Tensor, variances: Tensor, prior: Tensor, free: Tensor, ends: Sequence[int]
) -> Tensor:
    out = information.new_empty(*variances.shape, ends[-1])
    tasks, given = _runs(out.shape, ends, two_roles=False)
    given |= {"information": information.contiguous(), "variances": variances}
    launch("nodes.scales", tasks, out.dtype, **given, prior=prior, free=free, out=out)
    return out


def _moments(sums: Tensor, sides: int, two_roles: bool) -> Moments:
    return Moments(sums[..., :sides], sums[..., 2:3] if two_roles else None)


def moments(position: Tensor, ends: Sequence[int], two_roles: bool) -> Moments:
    tasks, given = _runs(position.shape, ends, two_roles)
    sums = position.new_zeros(*tasks[:2], position.shape[1], 5, dtype=torch.float64)
    given |= {"position": position, "two_roles": two_roles, "sums": sums}
    launch("nodes.moments", tasks, position.dtype, **given)
    return _moments(sums.sum(1), len(ends), two_roles)


def kick_and_drift(
    flight: Flight, gradient: Tensor, prior: Precision, kick: float, drift: float
) -> tuple[Moments, Tensor]:
    tasks, given = _runs(gradient.shape, prior.ends, prior.across is not None)
    sums = gradient.new_zeros(*tasks[:2], gradient.shape[1], 5, dtype=torch.float64)
    launch(
        "nodes.kick_and_drift",
        tasks,
        gradient.dtype,
        **given,
        **_prior(prior),
        **flight._replace(link=flight.scale if flight.link is None else flight.link)._asdict(),
        gradient=gradient,
        kick=float(kick),
        drift=float(drift),
        sums=sums,
    )
    sums = sums.sum(1)
    sides = len(prior.ends)
    return _moments(sums, sides, prior.across is not None), sums[..., 3 : 3 + sides]


def langevin_step(
    position: Tensor,
    gradient: Tensor,
    scale: Tensor,
    partners: Tensor,
    prior: Precision,
    motion: Motion,
    dynamics: Dynamics,
    rng: Random | None,
) -> None:
    tasks, given = _runs(position.shape, prior.ends, prior.across is not None)
    launch(
        "nodes.langevin_step",
        tasks,
        position.dtype,
        10 * RUN,
        **given,
        **_prior(prior),
        **motion._replace(velocity=motion.velocity.mT)._asdict(),
        position=position,
        gradient=gradient,
        scale=scale,
        partners=partners,
        no_share=NO_SHARE,
        dynamics=Dynamics(*map(float, dynamics)),
        noisy=rng is not None,
        key=0 if rng is None else rng.key(),
    )
