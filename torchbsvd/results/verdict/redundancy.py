"""Covariates that the data cannot tell apart."""

import torch
from torch import Tensor

from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.eigen import eigh

_MOST_INFLATION = 1000  # of a coefficient's variance, by the other covariates
_MOST_CELLS = 2**16


def redundant_covariates(problem: Problem) -> list[str]:
    """A concern, if some are a combination of the others and the intercept."""
    counts = len(problem.row_covariates), len(problem.column_covariates)
    count = len(problem.cell_names) - (problem.layers.cell_lags if problem.layers else 0)
    if not (any(counts) or count):
        return []
    data, of_cells = problem.data, problem.cell_covariates
    generator = torch.Generator().manual_seed(0)
    drawn = [
        torch.randint(k, (_MOST_CELLS,), generator=generator, device="cpu") for k in data.shape
    ]
    cells = torch.stack(drawn, 1).to(data.device)
    # Rare values would be missed by chance.
    listed = of_cells.cells if isinstance(of_cells, SparseCovariates) else data.coordinates()[0]
    cells = torch.cat([cells, listed[:: 1 + len(listed) // _MOST_CELLS]])
    dataset, i, j = cells[~data.at(cells).isnan()].unbind(1)
    parts = [
        problem.row_covariates.to(i.device)[:, i],
        problem.column_covariates.to(i.device)[:, j],
    ]
    if count:
        parts.append(of_cells[dataset % len(of_cells), :, i, j][:, :count].T)
    values = torch.cat([x.double() for x in parts])
    names = [
        x
        for x, flag in zip(
            problem.coefficient_names[1:] or problem.slope_names,
            _are_inflated(values),
            strict=False,
        )
        if flag
    ]
    if not names:
        return []
    return [
        f"The covariates {', '.join(map(repr, names))} are redundant: one is a combination of the "
        "others, so the data cannot tell their coefficients apart. Leave one out."
    ]


def _are_inflated(values: Tensor) -> list[bool]:
    centred = values - values.mean(1, keepdim=True)
    unit = torch.nn.functional.normalize(centred, dim=1)
    varies = centred.norm(dim=1) > 0
    variances, axes = eigh((unit @ unit.T).fill_diagonal_(1))
    inflation = (axes.square() / variances.clamp(min=1e-9)).sum(1)
    return list(((inflation > _MOST_INFLATION) & varies).tolist())
