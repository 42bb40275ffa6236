"""The priors of a problem: the defaults, with what the user gave, in working units."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import (
    ByRank,
    GammaPrior,
    Priors,
    empirical_bayes,
    estimates_by_rank,
    rank_log_odds,
)
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem

# mu_variance is absent where it is tied to psi, and by_rank unless the prior depends on the rank.
Hyperparameters = dict[str, Any]


def gaussian_defaults(problem: Problem, units: Units, values: Tensor, y: Tensor) -> Hyperparameters:
    """`y` is the working matrix, and `values` [D, n] the singular values that U D V' is to fit."""
    rows, count = max(problem.interior), problem.data.seen().sum((1, 2))
    spread = y.square().sum((1, 2)) / count - (y.sum((1, 2)) / count).square()
    common: Hyperparameters = {"noise_df": 2.0, "spread_df": 2.0, "effect_df": 2.0}
    common["effect_variance"] = spread.clamp(min=1e-12) / 4
    if problem.prior in ("diffuse", "cusp"):
        unit_rates = {"noise_variance": 1.0, "spread_variance": 1.0, "mu_mean": 0.0}
        return common | _in_working_units(unit_rates, units)
    estimates = empirical_bayes(values, rows)
    flat = values[:, 0] <= 1e-13 * math.sqrt(rows * values.shape[1])
    if flat.any() and not set(estimates) <= set(problem.hyperparameters):
        what = f"matrix {int(flat.nonzero()[0])} of Y" if problem.data.batched else "Y"
        when = " once effects and covariates are taken out" if problem.coefficient_names else ""
        raise ValueError(
            f"{what} is all zero{when}: there is no signal or noise to estimate, and the default "
            "prior has no scale to follow"
        )
    tables = {"by_rank": estimates_by_rank(values, rows)} if problem.prior == "by_rank" else {}
    return common | estimates | tables


def _in_working_units(given: dict[str, float], units: Units) -> Hyperparameters:
    divisors = {
        "mu_mean": units.unit,
        "mu_variance": units.unit.square(),
        "spread_variance": units.unit.square(),
        "noise_variance": units.unit.square() * units.replicates,
        "effect_variance": units.patterns()[2].square(),
    }
    return {name: x / divisors[name] if name in divisors else x for name, x in given.items()}


def make_priors(
    problem: Problem, units: Units, design: Design, defaults: Hyperparameters, chains: int
) -> Priors:
    data, given = problem.data, defaults | _in_working_units(problem.hyperparameters, units)

    def each(value: Tensor | float) -> Tensor:
        return (torch.zeros_like(units.unit) + value).to(problem.dtype).repeat_interleave(chains)

    def gamma(name: str) -> GammaPrior:
        return GammaPrior(given[f"{name}_df"], each(given[f"{name}_variance"]))

    def by_chain(parameter: Tensor) -> Tensor:
        return parameter.to(data.device, problem.dtype).T.expand(data.datasets * chains, -1, -1)

    def with_scatter(noise: GammaPrior) -> GammaPrior:
        """The scatter between replicates is conjugate, so it joins the prior."""
        if data.within is None or data.size is None or noise.fixed:
            return noise
        df = noise.df + each(((data.size - 1) * data.seen()).sum((1, 2)))
        scatter = (data.within * data.seen() / units.cell_units().square()).sum((1, 2))
        return GammaPrior(df, (noise.df * noise.variance + each(scatter / units.replicates)) / df)

    def by_rank(tables: Hyperparameters) -> ByRank:
        rows = {k: x.to(problem.dtype).repeat_interleave(chains, 0) for k, x in tables.items()}
        noise, spread = rows["noise_variance"], rows["spread_variance"]
        constant = spread.log() * (given["spread_df"] / 2)
        if gamma("noise").fixed:
            noise = each(given["noise_variance"])[:, None].expand_as(noise)
        else:
            constant = constant + noise.log() * (given["noise_df"] / 2)
            noise = with_scatter(GammaPrior(given["noise_df"], noise.T)).variance.T
        return ByRank(noise, spread, rows["mu_mean"], constant)

    left, right = units.order(problem.paper.u_prior, problem.paper.v_prior)
    return Priors(
        noise=with_scatter(gamma("noise")),
        spread=gamma("spread"),
        effects=gamma("effect"),
        mu_mean=each(given["mu_mean"]),
        mu_variance=each(given["mu_variance"]) if "mu_variance" in given else None,
        cusp=sum(map(math.sqrt, problem.interior)) if problem.prior == "cusp" else 0.0,
        rank_log_odds=rank_log_odds(problem.rank_prior).to(data.device, problem.dtype),
        u_concentration=None if left is None else design.restrict_left(by_chain(left)),
        v_concentration=None if right is None else design.restrict_right(by_chain(right)),
        least=each(_noise_edge(problem, units))[:, None] if problem.prior == "detectable" else None,
        by_rank=by_rank(given["by_rank"]) if "by_rank" in given else None,
    )


def _noise_edge(problem: Problem, units: Units) -> Tensor:
    """[D]: in sds of the noise. Gaps and lacking replicates raise it."""
    data = problem.data
    weight = data.seen() if data.size is None else data.seen() * data.size
    share = weight.sum((1, 2)).double() / (math.prod(data.shape[1:]) * units.replicates)
    edge: Tensor = math.prod(problem.interior) ** 0.25 * share.rsqrt()
    return edge
