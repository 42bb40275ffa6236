"""The options that define a model, and the checks that need no data."""

import difflib
import math
import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

FAMILIES = ("gaussian", "bernoulli", "poisson")
EFFECTS = ("none", "rows", "columns", "both")
NAMED_PRIORS = ("empirical_bayes", "diffuse", "cusp", "paper")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Explicit hyperparameters, in the units of the data. One left out keeps its default.

        d_j ~ N(mu, 1 / psi)
        mu  ~ N(mu_mean, mu_variance)
        psi ~ Gamma(spread_df / 2, rate spread_df * spread_variance / 2)
        phi ~ Gamma(noise_df / 2, rate noise_df * noise_variance / 2)

    The precisions of the row and column effects are like psi, with `effect_df` and
    `effect_variance`. Coefficients are N(0, `coefficient_variance`). An infinite df fixes a
    precision, and `mu_variance=0` fixes mu.
    """

    mu_mean: float | None = None
    mu_variance: float | None = None
    spread_df: float | None = None
    spread_variance: float | None = None
    noise_df: float | None = None
    noise_variance: float | None = None
    effect_df: float | None = None
    effect_variance: float | None = None
    coefficient_variance: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if math.isnan(value) or (math.isinf(value) and not name.endswith("_df")):
                raise ValueError(f"Prior: {name} must be finite, not {value}")
            if name != "mu_mean" and (value < 0 or (value == 0 and name != "mu_variance")):
                raise ValueError(f"Prior: {name} must be positive, not {value}")

    def given(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The model options of `fit`, whose docstring explains them."""

    family: str | None = None
    rank: int | Sequence[int] | None = None
    max_rank: int | None = None
    rank_prior: Any = None
    prior: str | Prior | None = None
    noise_variance: float | None = None
    noise: str = "even"
    noise_scales: tuple[Any, Any] | None = None
    u_prior: Any = None
    v_prior: Any = None
    effects: str | None = None
    reciprocity: bool | None = None
    covariates: Any = None
    row_covariates: Any = None
    column_covariates: Any = None
    trials: Any = None
    offset: Any = None
    replicates: Any = None
    holdout: Any = None
    rank_move: str = "jump"
    theta_proposal: str | None = None
    leapfrog_steps: int | None = None
    device: torch.device | str | None = None
    dtype: torch.dtype | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, (*FAMILIES, None))
        check_choice("effects", self.effects, (*EFFECTS, None))
        check_choice("reciprocity", self.reciprocity, (True, False, None))
        check_choice("noise", self.noise, ("even", "scaled"))
        check_choice("rank_move", self.rank_move, ("jump", "series"))
        check_choice("theta_proposal", self.theta_proposal, ("prior", "laplace", None))
        check_choice("dtype", self.dtype, (torch.float32, torch.float64, None))
        if not isinstance(self.prior, Prior):
            check_choice("prior", self.prior, (*NAMED_PRIORS, None))
        for name in ("max_rank", "leapfrog_steps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if self.noise_variance is not None:
            if not (
                isinstance(self.noise_variance, numbers.Real) and 0 < self.noise_variance < math.inf
            ):
                raise ValueError(
                    f"noise_variance must be a positive number, not {self.noise_variance!r}"
                )
            if isinstance(self.prior, Prior) and {"noise_df", "noise_variance"} & set(
                self.prior.given()
            ):
                raise ValueError("noise_variance fixes the noise, so the Prior cannot also set it")
        if self.rank is not None and self.rank_prior is not None:
            raise ValueError("rank fixes the rank, so rank_prior cannot be given with it")
        if self.rank is None and (self.u_prior is not None or self.v_prior is not None):
            raise ValueError("u_prior and v_prior need a fixed rank: pass rank=")

    def check_family(self, family: str) -> None:
        """Refuse the options that belong to another family."""
        owners = {
            "trials": ("bernoulli",),
            "offset": ("poisson",),
            "replicates": ("gaussian",),
            "noise_scales": ("gaussian",),
            "u_prior": ("gaussian",),
            "v_prior": ("gaussian",),
            "theta_proposal": ("bernoulli", "poisson"),
            "leapfrog_steps": ("bernoulli", "poisson"),
        }
        for name, families in owners.items():
            if getattr(self, name) is not None and family not in families:
                raise ValueError(f"{name} applies to family {' or '.join(families)}, not {family}")
        if family != "gaussian" and self.noise == "scaled":
            raise ValueError(f"noise='scaled' applies to family gaussian, not {family}")
        if isinstance(self.prior, str) and (self.prior == "paper") == (family == "gaussian"):
            raise ValueError(f"prior={self.prior!r} does not apply to family {family}")


def parse_options(given: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            raise TypeError(
                f"unknown option {name!r}" + (f"; did you mean {close[0]!r}?" if close else "")
            )
    return Options(**given)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, torch.Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_device(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {str(device)!r} is not available: {reason}") from None
