"""The factor engine's draws, under the names that every engine reports."""

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.assembly import Covariates
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.terms import Enters, make_eta
from torchbsvd.engines.factor.results.attenuation import Attenuation
from torchbsvd.engines.factor.results.spectrum import Spectrum
from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem


def kept_terms(
    state: State, problem: Problem, model: Model, covariates: Covariates, narrow: torch.dtype
) -> Tensors:
    """What a snapshot holds of the coefficients. Those of each node are kept as the nodes are."""
    values = model.by_term(state.coefficients)
    kept = {"beta": covariates.beta(values), "rho": state.coefficients.new_zeros(len(state.nodes))}
    for term in model.terms[2:]:
        x = values[term.name].to(narrow if term.enters is Enters.NODES else None, copy=True)
        # By slot along the last axis, which is padded where processes differ in their slots.
        kept[term.name] = term.shaped(x).flatten(1, 2) if term.enters is Enters.WEIGHTS else x
    if problem.layers is None:
        kept["rho"] = kept["rho"].flatten()
    if model.regressions and 0 in (regression := model.regressions[0]).sides:
        # What the features say of a new row.
        precision = model.rows.precision(model.rows.unfolded(state.scales))
        weights = regression.expected(state.nodes, precision, model.rows)
        kept["feature_weights"] = model.rows.without_fixed(weights, 1)
    return kept


def raw_draw(state: State, model: Model, grams: Tensor) -> Tensors:
    """What the traces need of a draw. As much as can be is left to be done for many at once."""
    rows = model.rows
    values = model.by_term(state.coefficients)
    grams = rows.without_fixed(rows.without_fixed(grams, 2), 3)
    raw = {
        "grams": grams,
        "sign": rows.slots.sign[:, rows.fixed :],
        "line": rows.line,
        "scales": state.scales,
    }
    raw |= {x.name: values[x.name].clone() for x in model.terms if x.enters is not Enters.NODES}
    if model.has_weights:
        # The intercept is that of the mean part.
        no_effects = torch.zeros_like(state.nodes[:, :1])
        eta = make_eta(no_effects, rows.slots.sign, model.terms[2:], values, model.grid)
        raw["level"] = torch.add(*(eta.offsets[..., rows.sides[k]].mean((1, 2)) for k in (0, -1)))
        raw["weights"] = eta.weights * rows.slots.sign[:, None]
    return raw


def _coefficients(
    raw: Tensors, model: Model, covariates: Covariates, spectrum: Spectrum
) -> tuple[Tensor, Tensor]:
    """The design's, and the slopes of covariates that change, in working units."""
    beta = covariates.beta(raw).double()
    further = beta[..., :0]
    # The intercept takes up what the centring of the factors has taken out.
    typical = (
        spectrum.sign if spectrum.weights is None else spectrum.sign * spectrum.weights.mean(-2)
    )
    beta[..., 0] += (spectrum.means[..., 0, :] * spectrum.means[..., -1, :] * typical).sum(-1)
    beta[..., 0] += raw.get("level", 0)
    for term in model.terms:
        if term.whitening is not None:
            means, matrix = term.whitening
            further = raw[term.name] @ matrix.T
            beta[..., 0] -= further @ (means[:, 0, 0] + means[:, 0, -1])
    return beta, further


def factor_traces(
    raw: Tensors,
    problem: Problem,
    units: Units,
    model: Model,
    covariates: Covariates,
    attenuation: Attenuation | None,
) -> Tensors:
    """From raw draws [D, chains, scans, ...], against which the attenuation broadcasts."""
    spectrum = Spectrum.of(raw, model.rows)
    values = spectrum.values()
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
        "mean_square_size": mean_square,
        "singular_values": values.abs() * counted,
        "noise_edge": line[..., 0],
        "log_likelihood": raw["log_likelihood"] - measurements * unit.log(),
    }
    traces |= {k: raw[k] for k in ("hamiltonian_acceptance", *problem.family_traces) if k in raw}
    if problem.coefficient_names:
        beta, further = _coefficients(raw, model, covariates, spectrum)
        if "fourth_corner" in raw:
            sds = (standardised(x)[2] for x in (problem.row_covariates, problem.column_covariates))
            further = (raw["fourth_corner"] / torch.outer(*sds).to(beta)).flatten(-2)
        further = further * unit[..., None]
        if attenuation is not None:
            variance = (values * ~counted).square().sum(-1) / problem.data.cell_count
            traces["spare_variance"] = variance
            beta = attenuation.applied(beta, (variance / unit.square())[..., None])
            further = further / (
                1 + (variance / unit.square())[..., None] * attenuation.flattening[..., :1]
            )
        own = (beta[..., None, :] * covariates.design.to_user[: problem.fits, None, None]).sum(-1)
        traces["coefficients"] = torch.cat([own, further], -1)
    if problem.reciprocity:
        traces["reciprocity"] = (raw["rho"].mean(-1) / 2).tanh()
    if problem.correlated_pairs and problem.effects == "both":
        senders, receivers = (raw["scales"][..., :2].exp() * unit[..., None].square()).unbind(-1)
        traces |= {"sender_variance": senders, "receiver_variance": receivers}
        traces["sender_receiver_correlation"] = raw["scales"][..., -1 - sign.shape[-1]].tanh()
    return counts | {name: value.to(problem.dtype, copy=True) for name, value in traces.items()}
