"""The fused sum that a problem calls for."""

import torch
from torch import Tensor

from torchbsvd.data.observations import cells_of, keys_of
from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.interface import CellKernels
from torchbsvd.engines.factor.sums.fused.listed import ListedCells
from torchbsvd.engines.factor.sums.fused.sums import FusedSums
from torchbsvd.engines.factor.sums.fused.tiles import (
    DenseCells,
    TileCells,
    Tiling,
    ZeroCells,
    fixed_tiling,
    random_tiling,
)
from torchbsvd.engines.factor.sums.fused.workspace import Workspace
from torchbsvd.engines.factor.sums.sampled import make_deck
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import Team


def make_fused_sums(
    problem: Problem,
    units: Units,
    covariates: Tensor,
    kernels: CellKernels,
    rng: Random,
    team: Team,
) -> FusedSums:
    data = problem.data
    lengths = list(data.shape[1:])
    tiles: tuple[Tiling, TileCells] | None = None
    dense = rules.fuses_a_matrix(problem)
    counted = data.absent == 0 and not dense
    if dense:
        y = data.dense() / units.unit[:, None, None].to(problem.dtype)
        tiling = fixed_tiling(problem, covariates, 1.0, kernels, team)
        tiles = tiling, DenseCells(problem, y, covariates)
    elif counted:
        zeros = ZeroCells(problem, as_sparse(data).pattern)
        if problem.factor.sampled_zeros:
            deck = make_deck(problem)
            tiles = random_tiling(problem, covariates, deck, kernels, team), zeros
            lengths = [count + kernels.spare(deck, side) for side, count in enumerate(lengths)]
        else:
            tiles = fixed_tiling(problem, covariates, 0.5, kernels, team), zeros

    listed = None
    cells = _seen_loops(problem) if dense else _listed_once(problem, counted)
    if len(cells) or not dense:
        y = data.at(cells) / units.unit[cells[:, 0]]
        listed = ListedCells(problem, cells, y, covariates, counted, kernels, team)
    workspace = Workspace(kernels, 1 + problem.reciprocity, lengths)
    return FusedSums(
        kernels, tiles, listed, workspace, data.datasets, problem.likelihood, rng, team
    )


def _loops(problem: Problem) -> Tensor:
    data = problem.data
    datasets, nodes = (torch.arange(count, device=data.device) for count in data.shape[:2])
    return torch.cartesian_prod(datasets, nodes)[:, [0, 1, 1]]


def _seen_loops(problem: Problem) -> Tensor:
    """Those that a matrix of pairs leaves out."""
    loops = _loops(problem)[: None if problem.reciprocity else 0]
    return loops[~problem.data.at(loops).isnan()]


def _listed_once(problem: Problem, counted: bool) -> Tensor:
    """The stored cells; a pair by its upper cell. Tiles count loops wrongly, so all are listed."""
    data = as_sparse(problem.data)
    cells = data.coordinates()[0]
    if not problem.undirected and not problem.reciprocity:
        return cells
    if problem.undirected:
        cells = cells[cells[:, 1] <= cells[:, 2]]
    else:
        cells = torch.cat([cells[:, :1], cells[:, 1:].sort(1).values], 1)
    if counted:
        loops = _loops(problem)
        cells = torch.cat([cells, loops[~data.hides(loops)]])
    return cells_of(keys_of(cells, data.shape).unique(), data.shape)
