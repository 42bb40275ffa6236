"""Which engine runs."""

from torchbsvd.checks import check_choice
from torchbsvd.data.observations import Observations
from torchbsvd.engines.specify.defaults import are_ratings, correlates_pairs, is_undirected
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.family import Family
from torchbsvd.families.theta import ThetaFamily

METHODS = ("auto", "spectral", "latent", "factor", "copula")


def takes_factor_engine(
    data: Observations, family: Family, options: Options, lopsided: str | None
) -> bool:
    """By default for discrete data, networks and ratings, unless an option needs the latent engine.

    `lopsided` names a part of the model that is not symmetric, if there is one.
    """
    check_choice("method", options.method, METHODS)
    if family.by_column:
        if obstacle := obstacle_to_a_table(options):
            raise ValueError(f"a family for each column does not go with {obstacle}")
        return False
    if options.method == "copula":
        raise ValueError(f"method='copula' needs a family for each column, not {family.name!r}")
    factor_only = {
        "symmetric=True": options.symmetric,
        "slopes='columns'": options.slopes == "columns",
        "slots": options.slots is not None,
        "zeros='sampled'": options.zeros == "sampled",
        f"reciprocity in family {family.name}": options.reciprocity and family.normal_noise,
        "layers": options.layers not in (None, False),
        "time": options.time not in (None, False),
        "features": options.features is not None,
        "row_features": options.row_features is not None,
        "column_features": options.column_features is not None,
        f"family {family.name}": not isinstance(family, ThetaFamily),
    }
    own = next(filter(factor_only.get, factor_only), None)
    if options.method not in ("auto", "factor"):
        if own:
            raise ValueError(f"{own} needs method='factor', not {options.method!r}")
        return False
    undirected = is_undirected(data, options)
    obstacles = dict.fromkeys(filter(None, [paper_option(options)]), True)
    obstacles["replicates"] = family.has_unit and data.size is not None
    obstacles[f"{lopsided} in an undirected network"] = undirected and lopsided is not None
    obstacle = next(filter(obstacles.get, obstacles), None)
    if options.method == "factor" or own:
        if obstacle:
            asked = own or "method='factor'"
            raise ValueError(f"{asked} needs the factor engine, which does not take {obstacle}")
        return True
    is_network = undirected or correlates_pairs(data, family, options)
    return not obstacle and (family.discrete or is_network or are_ratings(data, family))


def paper_option(options: Options) -> str | None:
    """One that is given, and that only the paper's model has."""
    names = ["prior", "rank_prior", "noise_variance", "theta_proposal", "leapfrog_steps"]
    given = {
        x: getattr(options, x) is not None for x in (*names, "noise_scales", "u_prior", "v_prior")
    }
    given["rank_move='series'"] = options.rank_move != "jump"
    return next(filter(given.get, given), None)


def obstacle_to_undirected(options: Options) -> str | None:
    """An option that asks for an engine that counts each direction."""
    is_other = options.method not in ("auto", "factor")
    return f"method={options.method!r}" if is_other else paper_option(options)


def obstacle_to_a_table(options: Options) -> str | None:
    """An option that the copula engine does not take."""
    names = ["covariates", "column_covariates", "features", "row_features"]
    names += ["column_features", "layers", "time", "symmetric", "reciprocity", "replicates"]
    values = {name: getattr(options, name) for name in (*names, "trials", "offset")}
    given = {k: x is not None and x is not False and not _is_empty(x) for k, x in values.items()}
    given["zeros='sampled'"] = options.zeros == "sampled"
    given["slopes='common'"] = options.slopes == "common"
    given["noise='even'"] = options.noise == "even"
    given[f"effects={options.effects!r}"] = options.effects not in (None, "columns")
    given[f"method={options.method!r}"] = options.method in ("spectral", "latent")
    return paper_option(options) or next(filter(given.get, given), None)


def _is_empty(option: object) -> bool:
    return isinstance(option, dict) and not option


def method(
    data: Observations, family: Family, options: Options, factor: bool, has_covariates: bool
) -> str:
    """One SVD serves where neither the likelihood nor the prior changes under rotations."""
    if factor or family.by_column:
        return "factor" if factor else "copula"
    invariant = options.u_prior is None and options.v_prior is None and not has_covariates
    reducible = isinstance(family, ThetaFamily) and family.conjugate and invariant and data.complete
    if options.method == "spectral" and not reducible:
        raise ValueError(
            "method='spectral' needs complete Gaussian data, without covariates or a vMF prior"
        )
    return "spectral" if reducible and options.method != "latent" else "latent"


def better_mixing(problem: Problem) -> str | None:
    """The engine to name when a run does not settle, if it takes the same data and options."""
    return "factor" if problem.method == "latent" and _suits_the_factor_engine(problem) else None


def could_correlate_pairs(problem: Problem) -> bool:
    is_even = problem.family.normal_noise and not problem.scaled_noise
    return is_even and _suits_the_factor_engine(problem)


def _suits_the_factor_engine(problem: Problem) -> bool:
    paper = problem.paper
    own_options = [
        problem.prior != "default",
        problem.hyperparameters,
        problem.ranks is None and len(problem.rank_prior.unique()) > 1,
        problem.row_scales is not None,
        paper.u_prior is not None or paper.v_prior is not None,
        paper.rank_move != "jump",
        problem.family.has_unit and problem.data.size is not None,
        problem.data.symmetric.any(),
    ]
    return not any(own_options)


def heavier_tailed(family: Family) -> str | None:
    return "student_t" if family.normal_noise else None


def method_for_gaps(method: str) -> str:
    """The engine that takes over when cells are hidden."""
    return "latent" if method == "spectral" else method
