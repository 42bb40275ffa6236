"""The priors of a problem: the defaults, with what the user gave, in working units."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import GammaPrior, Priors, empirical_bayes, rank_log_odds
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.problem import Problem

# mu_variance is absent where it is tied to psi.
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
    return common | estimates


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

    noise = gamma("noise")
    if data.within is not None and data.size is not None and not noise.fixed:
        # The scatter between replicates is conjugate, so it joins the prior.
        df = noise.df + each(((data.size - 1) * data.seen()).sum((1, 2)))
        scatter = (data.within * data.seen() / units.cell_units().square()).sum((1, 2))
        noise = GammaPrior(df, (noise.df * noise.variance + each(scatter / units.replicates)) / df)

    left, right = units.order(problem.u_prior, problem.v_prior)
    return Priors(
        noise=noise,
        spread=gamma("spread"),
        effects=gamma("effect"),
        mu_mean=each(given["mu_mean"]),
        mu_variance=each(given["mu_variance"]) if "mu_variance" in given else None,
        cusp=sum(map(math.sqrt, problem.interior)) if problem.prior == "cusp" else 0.0,
        rank_log_odds=rank_log_odds(problem.rank_prior).to(data.device, problem.dtype),
        u_concentration=None if left is None else design.restrict_left(by_chain(left)),
        v_concentration=None if right is None else design.restrict_right(by_chain(right)),
    )
