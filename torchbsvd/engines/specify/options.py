"""The options that define a model, and the checks that need no data."""

import difflib
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

from torchbsvd.checks import check_choice, check_count
from torchbsvd.families import FAMILIES, MIXED, family_of
from torchbsvd.families.family import Family

EFFECTS = ("none", "rows", "columns", "both")
NAMED_PRIORS = ("empirical_bayes", "detectable", "by_rank", "diffuse", "cusp", "paper")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Explicit hyperparameters, in the units of the data. One left out keeps its default.

        d_j ~ N(mu, 1 / psi)
        mu  ~ N(mu_mean, mu_variance)
        psi ~ Gamma(spread_df / 2, rate spread_df * spread_variance / 2)
        phi ~ Gamma(noise_df / 2, rate noise_df * noise_variance / 2)

    Here d_j is the size of a component, and phi is one over the variance of the noise. An
    infinite df fixes a precision.

    Attributes:
        mu_mean: the expected size of a component.
        mu_variance: how unsure that is. 0 fixes mu.
        spread_df: the weight of `spread_variance`, in observations.
        spread_variance: a guess at the variance between the components' sizes.
        noise_df: the weight of `noise_variance`.
        noise_variance: a guess at the variance of the noise.
        effect_df: the weight of `effect_variance`.
        effect_variance: a guess at the variance of the row effects, and of the column effects.
        coefficient_variance: that of the normal prior of each coefficient, which is centred at 0.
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

    family: str | Mapping[Any, str] | None = None
    method: str = "auto"
    layers: Hashable | None = None
    time: Hashable | None = None
    time_step: str | float | None = None
    lags: bool | None = None
    symmetric: bool | None = None
    slots: int | None = None
    absent: str | None = None
    zeros: str | None = None
    rank: int | Sequence[int] | None = None
    max_rank: int | None = None
    rank_prior: Any = None
    prior: str | Prior | None = None
    noise_variance: float | None = None
    noise: str | None = None
    noise_scales: tuple[Any, Any] | None = None
    u_prior: Any = None
    v_prior: Any = None
    effects: str | None = None
    reciprocity: bool | None = None
    covariates: Any = None
    row_covariates: Any = None
    column_covariates: Any = None
    slopes: str | None = None
    features: Any = None
    row_features: Any = None
    column_features: Any = None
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
        check_choice("family", self.family_name, (*FAMILIES, MIXED, None))
        check_choice("symmetric", self.symmetric, (True, False, None))
        check_choice("lags", self.lags, (True, False, None))
        check_choice("effects", self.effects, (*EFFECTS, None))
        check_choice("reciprocity", self.reciprocity, (True, False, None))
        check_choice("slopes", self.slopes, ("columns", "common", None))
        check_choice("noise", self.noise, ("even", "scaled", None))
        check_choice("absent", self.absent, ("zero", "missing", None))
        check_choice("zeros", self.zeros, ("all", "sampled", None))
        check_choice("rank_move", self.rank_move, ("jump", "series"))
        check_choice("theta_proposal", self.theta_proposal, ("prior", "laplace", None))
        check_choice("dtype", self.dtype, (torch.float32, torch.float64, None))
        if not isinstance(self.prior, Prior):
            check_choice("prior", self.prior, (*NAMED_PRIORS, None))
        for name in ("max_rank", "leapfrog_steps", "slots"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if (variance := self.noise_variance) is not None:
            if not (isinstance(variance, numbers.Real) and 0 < variance < math.inf):
                raise ValueError(f"noise_variance must be a positive number, not {variance!r}")
            given = self.prior.given() if isinstance(self.prior, Prior) else {}
            if {"noise_df", "noise_variance"} & set(given):
                raise ValueError("noise_variance fixes the noise, so the Prior cannot also set it")
        if self.rank is not None and self.rank_prior is not None:
            raise ValueError("rank fixes the rank, so rank_prior cannot be given with it")
        if self.rank is None and (self.u_prior is not None or self.v_prior is not None):
            raise ValueError("u_prior and v_prior need a fixed rank: pass rank=")

    @property
    def says_one_mode(self) -> bool:
        """Whether an option takes the rows and the columns for the same nodes."""
        return self.symmetric is not None or bool(self.reciprocity) or self.features is not None

    @property
    def family_name(self) -> str | None:
        return MIXED if hasattr(self.family, "items") else self.family

    @property
    def column_families(self) -> dict[Hashable, str]:
        return dict(getattr(self.family, "items", tuple)())

    def check_family(self, family: Family) -> None:
        """Refuse the options that belong to other families."""
        owners: dict[str, list[str]] = {}
        for each in map(family_of, FAMILIES):
            own = filter(None, (each.size_option, *each.options))
            taken = [option for option in own if getattr(self, option) is not None]
            if self.noise == "scaled" and each.has_unit:
                taken.append("noise='scaled'")
            for option in taken:
                owners.setdefault(option, []).append(each.name)
        for option, names in owners.items():
            if family.name not in names:
                raise ValueError(
                    f"{option} applies to family {' or '.join(names)}, not {family.name}"
                )
        if isinstance(self.prior, str) and self.prior not in family.priors:
            raise ValueError(f"prior={self.prior!r} does not apply to family {family.name}")

    @property
    def hyperparameters(self) -> dict[str, float]:
        given = self.prior.given() if isinstance(self.prior, Prior) else {}
        if self.noise_variance is not None:
            given |= {"noise_df": math.inf, "noise_variance": float(self.noise_variance)}
        return given


def parse_options(given: dict[str, Any], unknown: dict[str, Any] | None = None) -> Options:
    """With `unknown`, the keywords that a function did not know, `given` may be all its locals."""
    known = [field.name for field in fields(Options)]
    for name in given if unknown is None else unknown:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"unknown option {name!r}{hint}")
    return Options(**{name: given[name] for name in known if name in given})
