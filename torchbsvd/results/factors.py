"""U, D and V at one rank, with their draws aligned for order and sign."""

from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.stiefel import singular_triples

_SUBSPACE_ITERATIONS = 12
_MOST_IN_FLOAT64 = 2**25


@dataclass(frozen=True)
class Factors:
    """The leading components of the signal. A batch of data sets adds a first axis.

    Attributes:
        u: [m, rank], orthonormal: the left singular vectors of the mean signal.
        v: [n, rank], the right ones.
        d: [rank], the posterior mean of each singular value, falling. For an undirected network
            these are eigenvalues, with their signs and falling in size, and v equals u.
        d_lower: [rank], the lower end of each one's credible interval.
        d_upper: [rank], the upper end.
        u_draws: [draws, m, rank], each matched to `u` in order and sign.
        d_draws: [draws, rank], in the same order.
        v_draws: [draws, n, rank], matched likewise to `v`.
    """

    u: Tensor
    d: Tensor
    v: Tensor
    d_lower: Tensor
    d_upper: Tensor
    u_draws: Tensor
    d_draws: Tensor
    v_draws: Tensor


def central_interval(values: Tensor, level: float) -> Tensor:
    """[..., 2]: the equal-tailed interval over the last axis, leaving out NaN."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    ordered = values.sort(-1).values
    last = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0)
    place = last * values.new_tensor([(1 - level) / 2, (1 + level) / 2])
    below, above = (ordered.gather(-1, x.long()) for x in (place.floor(), place.ceil()))
    return below.lerp(above, place.frac())


def aligned_factors(signal: Signal, rank: int, level: float) -> dict[str, Tensor]:
    """The fields of `Factors` for [D, ...], from the `rank` largest components of each draw."""
    problem, units = signal.problem, signal.units
    u, d, v = leading_components(signal, rank)
    left, right = signal.mean_vectors(rank) or _mean_singular_vectors(u, d, v)
    if problem.undirected:
        left, right = _mean_eigenvectors(u, d, v, right)
    if rank:
        # The largest entry of each v is positive, so that runs agree on signs.
        sign = right.take_along_dim(right.abs().argmax(-1, keepdim=True), -1).sign()
        left, right = left * sign, right * sign

    overlap = (left[:, None] @ u.mT).abs() + (right[:, None] @ v.mT).abs()
    by_draw = overlap.flatten(0, 1).cpu().numpy()
    matches = [
        scipy.optimize.linear_sum_assignment(each, maximize=True)[1].tolist() for each in by_draw
    ]
    order = torch.tensor(matches, dtype=torch.long, device=d.device).view(d.shape)
    falling = d.gather(2, order).mean(1).argsort(dim=1, descending=True)
    order = order.take_along_dim(falling[:, None], 2)
    left, right = (x.take_along_dim(falling[..., None], 1) for x in (left, right))
    u, v = (x.take_along_dim(order[..., None], 2) for x in (u, v))
    d = d.gather(2, order) * units.unit[:, None, None]
    agreement = (u * left[:, None]).sum(-1) + (v * right[:, None]).sum(-1)
    sign = torch.where(agreement < 0, -1, 1)[..., None]
    if problem.undirected:
        eigenvalue_sign = (u * v).sum(-1).sign()
        d, sign = (
            d * eigenvalue_sign,
            torch.where((u * left[:, None]).sum(-1, keepdim=True) < 0, -1, 1),
        )
        right, v = left, u
    lower, upper = central_interval(d.mT, level).unbind(-1)
    fields = {"u": left.mT, "d": d.mean(1), "v": right.mT, "d_lower": lower, "d_upper": upper}
    fields |= {"u_draws": (u * sign).mT, "d_draws": d, "v_draws": (v * sign).mT}
    return {name: value.to(problem.dtype) for name, value in fields.items()}


def leading_components(signal: Signal, rank: int, spare: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """[D, draws, rank, ...] in the user's orientation, from the draws that have so many.

    Up to `spare` more come with them, of size 0 where a draw lacks them.
    """
    u, d, v = _leading(signal.draws, rank, spare)
    if signal.problem.scaled_noise and not signal.problem.parameters_vary:
        units = signal.units
        rows, columns = (x[:, None, None].sqrt() for x in (units.row_scales, units.column_scales))
        u, d, v = singular_triples(u * rows, d, v * columns)
    return u, d, v


def _leading(draws: SignalDraws, rank: int, spare: int) -> tuple[Tensor, Tensor, Tensor]:
    u, d, v = (x.unflatten(0, (draws.datasets, -1)) for x in (draws.u, draws.d, draws.v))
    enough = (d != 0).sum(-1) >= rank
    count = enough.sum(1, keepdim=True)
    if not count.all():
        most = int((d != 0).sum(-1).amax(1).min())
        hint = f"fit with rank={rank} to see them"
        raise ValueError(f"no kept draw has {rank} components, the most being {most}; {hint}")
    # Data sets with fewer such draws repeat theirs, so that all have equally many.
    cycle = torch.arange(int(count.max()), device=d.device) % count
    chosen = (~enough).to(torch.uint8).argsort(dim=1, stable=True).gather(1, cycle)
    dataset = torch.arange(len(d), device=d.device)[:, None]
    top = d[dataset, chosen].abs().topk(min(rank + spare, d.shape[2])).indices
    dtype = u.dtype if u.numel() > _MOST_IN_FLOAT64 else torch.float64
    u, d, v = (x[dataset[..., None], chosen[..., None], top].to(dtype) for x in (u, d, v))
    u, v = draws.units.order(u * d.sign()[..., None], v)
    return u, d.abs(), v


def _mean_singular_vectors(u: Tensor, d: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the mean of the draws, by subspace iteration, without forming an m x n matrix."""
    weighted, flat, right = (u * d[..., None]).flatten(1, 2), v.flatten(1, 2), v[:, 0]
    for _ in range(_SUBSPACE_ITERATIONS):
        right = torch.linalg.qr(right.mT).Q.mT
        left = torch.linalg.qr((right @ flat.mT @ weighted).mT).Q.mT
        right = left @ weighted.mT @ flat
    left, _, right = singular_triples(left, torch.ones_like(d[:, 0]), right)
    return left, right


def _mean_eigenvectors(u: Tensor, d: Tensor, v: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Of a symmetric mean, within a `basis`; as left and right singular vectors."""
    inner = (basis @ (u * d[..., None]).flatten(1, 2).mT) @ (v.flatten(1, 2) @ basis.mT)
    values, vectors = eigh(inner)
    vectors = vectors.mT @ basis
    return vectors, vectors * torch.where(values < 0, -1, 1)[..., None]
