"""How each column responds to the rows' covariates, and what those leave."""

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.sampling import budgets
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.results.estimates import Estimates


@shielded_class
class Responses(Estimates):
    """The part of `Posterior` that describes species, genes or items."""

    def slopes(self, level: float = 0.9) -> pd.DataFrame:
        """Each column's own slope on each covariate of the rows, in the covariate's unit.

        It is on the scale of `mean`. In a table it is the mean change of a number or a count, and
        for other columns it is in sds of what the covariates leave of the latent value.
        """
        problem = self._record.problem
        sds = standardised(problem.row_covariates)[2]
        slopes = self._standard_slopes() * self._signal.slope_units()[:, None, :, None]
        labels = self._axis(1, "column")
        index = pd.MultiIndex.from_product(
            [labels.to_flat_index(), problem.slope_names], names=[labels.name, "covariate"]
        )
        return self._interval_table((slopes / sds.to(slopes)).flatten(2), index, level)

    def _standard_slopes(self) -> Tensor:
        if not self._record.problem.slope_names:
            raise ValueError(
                "the columns have no slopes of their own; fit with row_covariates and "
                'slopes="columns"'
            )
        return self._signal.standard_slopes()

    def _on_factors(self) -> Tensor:
        """[draws, n, slots]: the change of each column for one sd of each of the rows' factors."""
        draws, units = self._signal.draws, self._record.units
        sizes = draws.d[..., None] * units.order(draws.u, draws.v)[1]
        scales = (units.column_scales / self._data.shape[1]).sqrt() * units.unit
        return (sizes * scales).mT

    def residual_correlations(self, level: float = 0.9) -> pd.DataFrame:
        """Between each two columns, beyond the covariates and the effects.

        For ties, counts and levels they are those of eta; measurements and tables include their
        noise. `.unstack()["mean"]` is the matrix.
        """
        self._require_one_matrix("residual_correlations")
        problem, loadings = self._record.problem, self._on_factors()
        variances = loadings.square().sum(2)
        if problem.variables or problem.family.has_unit:
            noise = self._signal.column_variances() - variances.mean(0)
            variances = variances + noise
        loadings = loadings * variances.clamp(min=1e-300).rsqrt()[..., None]
        labels = self._axis(1, "column").to_flat_index()
        step = 1 + budgets.RESULT_BLOCK_NUMBERS // variances.numel()
        tables = []
        for start in range(0, len(labels), step):
            block = (loadings[:, start : start + step] @ loadings.mT).clamp(-1, 1)
            block.diagonal(start, 1, 2).fill_(1)
            pairs = [labels[start : start + step], labels]
            index = pd.MultiIndex.from_product(pairs, names=[labels.name or "column", "other"])
            tables.append(self._interval_table(block.flatten(1)[None], index, level))
        return pd.concat(tables)

    def variance_partition(self) -> pd.DataFrame:
        """For each column, the share of each covariate and of the factors in its linear predictor.

        The levels of a category count together. What covariates share is left out, and so are the
        noise and the rows' effects.
        """
        self._require_one_matrix("variance_partition")
        problem, slopes = self._record.problem, self._standard_slopes()[0]
        x = standardised(problem.row_covariates)[0].to(slopes)
        members: dict[str, list[int]] = {}
        for k, name in enumerate(problem.slope_names):
            categories = (x for x in problem.first_levels if name.startswith(f"{x}["))
            members.setdefault(next(categories, name), []).append(k)
        parts = {
            name: ((slopes[..., k] @ (x[k] @ x[k].T / x.shape[1])) * slopes[..., k]).sum(2)
            for name, k in members.items()
        }
        variances = torch.stack([*parts.values(), self._on_factors().square().sum(2)], 2)
        shares = (variances / variances.sum(2, keepdim=True)).mean(0)
        return pd.DataFrame(shares.cpu().numpy(), self._axis(1, "column"), [*parts, "factors"])
