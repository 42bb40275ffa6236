"""Turn a checked problem into the model that the moves work on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..inputs.problem import Problem, interior_shape
from .design import Design
from .estimates import complete
from .families import family_of
from .model import Cells, Model
from .pairs import make_tiles
from .priors import GammaPrior, Priors, empirical_bayes, rank_log_odds
from .regression import least_squares
from .units import Units
from .working import diagonal

Hyperparameters = dict[str, Tensor | float | None]


def build_model(
    problem: Problem, units: Units, design: Design, chains: int
) -> tuple[Model, Tensor | None]:
    """The model; for Gaussian data that need theta, also a filled-in matrix to start from."""
    shape = interior_shape(problem.values.shape[1], problem.values.shape[2], problem.effects)
    m, n = max(shape), min(shape)
    y, seen = units.working_values(problem), units.turn(~problem.values.isnan())
    filled, work, cells = None, None, None
    if problem.family == "gaussian":
        residual = y
        if problem.needs_theta:
            filled = complete(y.to(problem.dtype), seen, design)
            linear = design.predictor(*least_squares(design, filled)).block()[:, 0]
            residual = filled - linear
        values = torch.linalg.svdvals(design.interior(residual)).double()
        hyperparameters = _gaussian_defaults(problem, units, values, m, y, seen)
        if not problem.needs_theta:
            work = diagonal(values.to(problem.dtype).repeat_interleave(chains, 0), m)
    else:
        hyperparameters = _link_scale_defaults(problem, m * n)
    if problem.needs_theta:
        cells = _cells(problem, units, y, seen, chains)
    design = design.for_chains(chains)
    hyperparameters |= _in_working_units(problem.hyperparameters, units)
    priors = _priors(problem, units, design, hyperparameters, chains)
    if problem.prior == "cusp":
        priors = replace(priors, cusp=math.sqrt(m) + math.sqrt(n))
    return Model(len(y), chains, (m, n), priors, design, work, cells), filled


def _cells(problem: Problem, units: Units, y: Tensor, seen: Tensor, chains: int) -> Cells:
    family = family_of(problem.family, problem.size is not None)
    w = (
        seen
        if problem.size is None
        else seen * units.turn(problem.size) / units.replicates[:, None, None]
    )
    y, w = y.to(problem.dtype).contiguous(), w.to(problem.dtype).contiguous()
    count = w.sign().sum(2).sum(1).repeat_interleave(chains)
    cells = Cells(family, y, w, count, count)
    constant = torch.zeros(len(y), dtype=torch.float64, device=y.device)
    for block in cells.blocks(len(y)):
        values, size = block.y.double(), block.w.double()
        terms = (
            torch.xlogy(size > 0, size) / 2 if family is None else family.log_constant(values, size)
        )
        constant += terms.sum((1, 2, 3))
    if problem.reciprocity:
        cells = replace(cells, tiles=make_tiles(y, w, cells.block_rows(2 * len(y) * chains)))
    return replace(cells, log_constant=constant.to(y.dtype).repeat_interleave(chains))


def _gaussian_defaults(
    problem: Problem, units: Units, values: Tensor, rows: int, y: Tensor, seen: Tensor
) -> Hyperparameters:
    count = seen.sum((1, 2))
    spread = y.square().sum((1, 2)) / count - (y.sum((1, 2)) / count).square()
    common: Hyperparameters = {"noise_df": 2.0, "spread_df": 2.0, "effect_df": 2.0}
    common["effect_variance"] = spread.clamp(min=1e-12) / 4
    if problem.prior in ("diffuse", "cusp"):
        unit_rates = _in_working_units(
            {"noise_variance": 1.0, "spread_variance": 1.0, "mu_mean": 0.0}, units
        )
        return common | unit_rates | {"mu_variance": None}
    estimates = empirical_bayes(values, rows)
    flat = values[:, 0] <= 1e-13 * math.sqrt(rows * values.shape[1])
    if flat.any() and not set(estimates) <= set(problem.hyperparameters):
        raise ValueError(
            (f"matrix {int(flat.nonzero()[0])} of Y" if problem.batched else "Y")
            + " is all zero"
            + (" once effects and covariates are taken out" if problem.coefficient_names else "")
            + ": there is no signal or noise to estimate, and the default prior has no scale to "
            "follow"
        )
    return common | estimates


def _link_scale_defaults(problem: Problem, cells: int) -> Hyperparameters:
    """Singular values grow as sqrt(mn), so by default a component moves a cell by about 0.5."""
    fixed_noise = problem.family == "bernoulli" or problem.prior == "paper"
    common: Hyperparameters = {"mu_mean": 0.0, "mu_variance": 0.0}
    common |= (
        {"noise_df": math.inf, "noise_variance": 1.0}
        if fixed_noise
        else {"noise_df": 2.0, "noise_variance": 0.1}
    )
    if problem.prior == "paper":
        return common | {
            "spread_df": math.inf,
            "spread_variance": 100.0,
            "effect_df": math.inf,
            "effect_variance": 100.0,
        }
    return common | {
        "spread_df": 2.0,
        "spread_variance": cells / 4,
        "effect_df": 2.0,
        "effect_variance": 0.5,
    }


def _in_working_units(given: dict[str, float], units: Units) -> Hyperparameters:
    divisors = {
        "mu_mean": units.unit,
        "mu_variance": units.unit.square(),
        "spread_variance": units.unit.square(),
        "noise_variance": units.unit.square() * units.replicates,
        "effect_variance": units.patterns()[2].square(),
    }
    return {
        name: value / divisors[name] if name in divisors else value for name, value in given.items()
    }


def _priors(
    problem: Problem, units: Units, design: Design, given: Hyperparameters, chains: int
) -> Priors:
    def each(value: Tensor | float | None) -> Tensor:
        assert value is not None
        return (torch.zeros_like(units.unit) + value).to(problem.dtype).repeat_interleave(chains)

    def gamma(name: str) -> GammaPrior:
        df = given[f"{name}_df"]
        assert df is not None
        return GammaPrior(df, each(given[f"{name}_variance"]))

    noise = gamma("noise")
    if problem.within is not None and problem.size is not None and not noise.fixed:
        # The scatter between replicates is conjugate, so it joins the prior.
        seen = ~problem.values.isnan()
        df = noise.df + each(((problem.size - 1) * seen).sum((1, 2)))
        squares = each(
            (problem.within * seen / units.cell_units().square()).sum((1, 2)) / units.replicates
        )
        noise = GammaPrior(df, (noise.df * noise.variance + squares) / df)

    device, batch = units.unit.device, len(units.unit) * chains
    vmf = [
        None if f is None else f.to(device, problem.dtype).T.expand(batch, -1, -1)
        for f in (problem.u_prior, problem.v_prior)
    ]
    left, right = vmf[::-1] if units.transposed else vmf
    return Priors(
        noise=noise,
        spread=gamma("spread"),
        effects=gamma("effect"),
        mu_mean=each(given["mu_mean"]),
        mu_variance=None if given["mu_variance"] is None else each(given["mu_variance"]),
        cusp=0.0,
        rank_log_odds=rank_log_odds(problem.rank_prior).to(device, problem.dtype),
        u_concentration=None if left is None else design.restrict_left(left),
        v_concentration=None if right is None else design.restrict_right(right),
    )
