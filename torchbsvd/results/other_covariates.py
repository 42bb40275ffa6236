"""Predictions at other values of the covariates."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.covariates import other_cell_covariates
from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import EVERY, mirrors
from torchbsvd.engines.reading.signal import Signal


def prediction_with(signal: Signal, covariates: Any) -> Tensor:
    """[D, m, n], over the kept draws. A covariate that is not named keeps its values."""
    problem = signal.problem
    old = problem.cell_covariates
    check_result_size((1 + old.shape[1], *problem.data.shape), signal.design.left, "fewer cells")
    new = other_cell_covariates(
        covariates, problem.data, old[:, :, EVERY, EVERY], problem.cell_names
    )
    change = (new - old[:, :, EVERY, EVERY]).expand(problem.data.datasets, -1, -1, -1)
    draws = signal.draws
    law = signal.law
    beta = draws.beta.unflatten(0, draws.shape).double()
    slopes = (beta @ signal.design.to_user.mT)[..., -old.shape[1] :]

    def moved(eta: Tensor, cells: Tensor) -> Tensor:
        dataset, i, j = cells.unbind(1)
        shift = torch.linalg.vecdot(slopes[dataset], change[dataset, :, i, j][:, None].double())
        return eta + (shift / signal.units.at(cells)).to(eta.dtype)

    def mean(cells: Tensor, eta: Tensor, parameter: Tensor, *mirror: Tensor) -> Tensor:
        back = [moved(x, mirrors(cells)) for x in mirror]
        return law.mean(cells, moved(eta, cells), parameter, *back).mean(1)

    return draws.over_cells(mean, None, law.uses_mirrors)
