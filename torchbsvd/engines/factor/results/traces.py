"""The factor engine's draws, under the names that every engine reports."""

import torch

from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.results.attenuation import Attenuation
from torchbsvd.engines.factor.results.spectrum import component_values, means_and_grams
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem


def raw_draw(state: State, target: Target) -> Tensors:
    means, grams = means_and_grams(state, target)
    sign = target.nodes.slots.sign
    kept = target.kept(state)
    # The intercept takes up what the centring of the factors has taken out.
    typical = sign
    if (weights := target.layer_weights(state)) is not None:
        kept["weights"] = weights.clone()
        typical = sign * weights.mean(1)
    kept["beta"][:, :1] += (means[:, 0] * means[:, -1] * typical).sum(1, keepdim=True)
    kept |= {
        "effect_variances": target.log_variances(state)[:, 0].exp(),
        "alignment": state["alignment"][:, 0].clone(),
    }
    return kept | {"grams": grams, "sign": sign, "line": target.nodes.line}


def factor_traces(
    raw: Tensors, problem: Problem, units: Units, design: Design, attenuation: Attenuation | None
) -> Tensors:
    """From raw draws [D, chains, scans, ...], against which the attenuation broadcasts."""
    values = component_values(raw["grams"], raw["sign"], raw.get("weights"))
    sign = raw["sign"]
    line = raw["line"]
    seen = values.abs() > line
    slots = (sign != 0).sum(-1)
    used = torch.arange(values.shape[-1], device=values.device) < slots[..., None]
    counted = seen if problem.ranks is None else used
    rank = counted.sum(-1)
    negative = (counted & (values < 0)).sum(-1)
    counts = {"rank": rank, "detected_rank": seen.sum(-1), "slots": slots}
    if problem.undirected:
        counts["negative_rank"] = negative
    if problem.ranks is None:
        spare = (sign > 0).sum(-1) - (rank - negative)
        counts["spare_slots"] = (
            spare.minimum((sign < 0).sum(-1) - negative) if problem.undirected else spare
        )

    unit = units.unit[:, None, None]
    acceptance = raw["hamiltonian_acceptance"]
    values = values * unit[..., None]
    line = line * unit[..., None]
    noise = raw["noise_sd"] * unit
    measurements = problem.data.seen_counts.view(problem.fits, 1, -1).sum(2, keepdim=True) / (
        1 + problem.undirected
    )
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
    traces |= {name: raw[name] for name in problem.family_traces}
    if problem.ranks is None:
        traces["rank_acceptance"] = acceptance
    if problem.coefficient_names:
        beta = raw["beta"].double()
        further = raw.get("further_slopes", beta[..., :0]) * unit[..., None]
        if attenuation is not None:
            variance = (values * ~counted).square().sum(-1) / problem.data.cell_count
            traces["spare_variance"] = variance
            beta = attenuation.applied(beta, (variance / unit.square())[..., None])
            further = further / (
                1 + (variance / unit.square())[..., None] * attenuation.flattening[..., :1]
            )
        own = (beta[..., None, :] * design.to_user[: problem.fits, None, None]).sum(-1)
        traces["coefficients"] = torch.cat([own, further], -1)
    if problem.reciprocity:
        traces["reciprocity"] = (raw["rho"] / 2).tanh()
    if problem.correlated_pairs and problem.effects == "both":
        senders, receivers = (raw["effect_variances"] * unit[..., None].square()).unbind(-1)
        traces |= {"sender_variance": senders, "receiver_variance": receivers}
        traces["sender_receiver_correlation"] = raw["alignment"].tanh()
    return counts | {name: value.to(problem.dtype, copy=True) for name, value in traces.items()}
