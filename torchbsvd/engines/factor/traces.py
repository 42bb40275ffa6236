"""The factor engine's draws, under the names that every engine reports."""

import torch
from torch import Tensor

from torchbsvd.engines.base import Tensors
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.spectrum import component_values, moments
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.problem import Problem


def raw_draw(point: Point, model: FactorModel, slots: Slots, tie: Tensor) -> Tensors:
    means, grams = moments(point, model)
    beta = point.beta @ tie.T
    beta[:, :1] += (means[:, 0] * means[:, -1] * slots.sign).sum(1, keepdim=True)
    return {
        "grams": grams,
        "sign": slots.sign,
        "line": model.line(slots),
        "beta": beta,
        "rho": point.rho[:, 0],
    }


def factor_traces(raw: Tensors, problem: Problem, units: Units, design: Design) -> Tensors:
    """From raw draws [D, chains, scans, ...]."""
    values, sign, line = component_values(raw["grams"], raw["sign"]), raw["sign"], raw["line"]
    seen, slots = values.abs() > line, (sign != 0).sum(-1)
    used = torch.arange(values.shape[-1], device=values.device) < slots[..., None]
    counted = seen if problem.ranks is None else used
    rank, negative = counted.sum(-1), (counted & (values < 0)).sum(-1)
    counts = {"rank": rank, "detected_rank": seen.sum(-1), "slots": slots}
    if problem.undirected:
        counts["negative_rank"] = negative
    if problem.ranks is None:
        spare = (sign > 0).sum(-1) - (rank - negative)
        counts["spare_slots"] = (
            spare.minimum((sign < 0).sum(-1) - negative) if problem.undirected else spare
        )

    unit, acceptance = units.unit[:, None, None], raw["hamiltonian_acceptance"]
    values, line, noise = values * unit[..., None], line * unit[..., None], raw["noise_sd"] * unit
    measurements = problem.data.seen_counts[:, None, None] / (1 + problem.undirected)
    mean_square = torch.where(slots > 0, values.square().sum(-1) / slots, line[..., 0].square())
    traces = {
        "noise_sd": noise,
        "noise_precision": noise**-2,
        "mu": 0 * noise,
        "psi": 1 / mean_square,
        "singular_values": values.abs() * counted,
        "noise_edge": line[..., 0],
        "log_likelihood": raw["log_likelihood"] - measurements * unit.log(),
        "hamiltonian_acceptance": acceptance,
        "theta_acceptance": acceptance,
    }
    if problem.ranks is None:
        traces["rank_acceptance"] = acceptance
    if problem.coefficient_names:
        traces["coefficients"] = raw["beta"].double() @ design.to_user[:, None].mT
    if problem.reciprocity:
        traces["reciprocity"] = (raw["rho"] / 2).tanh()
    return counts | {name: value.to(problem.dtype, copy=True) for name, value in traces.items()}
