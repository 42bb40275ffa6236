"""Problems over time that are cut down, to see what the components add to a forecast."""

from dataclasses import replace

import torch

from torchbsvd.data.sparse import as_sparse
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import map_tensors


def without_components(problem: Problem) -> Problem:
    """At rank 0: the past, the covariates and the effects alone."""
    ranks = torch.zeros(1, dtype=torch.long, device="cpu")
    return replace(problem, ranks=ranks, rank_prior=torch.ones_like(problem.rank_prior[:1]))


def without_the_last_step(problem: Problem) -> Problem:
    layers = problem.layers
    assert layers is not None and layers.times is not None
    matrices = torch.arange(problem.data.datasets, device=problem.data.device)
    earlier = matrices.view(layers.shape)[:, :-1].flatten()
    cells = problem.cell_covariates
    if isinstance(cells, SparseCovariates):
        cells = cells.of_some(earlier, cells.shape[1])
    else:
        cells = cells[earlier]
    of_nodes = map_tensors(layers.node_covariates, lambda x: x[:, earlier])
    return replace(
        problem,
        data=as_sparse(problem.data).among(earlier),
        cell_covariates=cells,
        layers=replace(layers, times=layers.times[:-1], node_covariates=of_nodes),
    )
