"""The state of the latent engine, and the data, priors and design in its working form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.components.prior_choice import (
    Hyperparameters,
    gaussian_defaults,
    make_priors,
)
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import State
from torchbsvd.engines.latent.pair_tiles import Tile, make_tiles
from torchbsvd.engines.linear.design import Design, Predictor
from torchbsvd.engines.linear.regression import Linear, least_squares
from torchbsvd.engines.linear.rough_fits import complete
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.theta import ThetaFamily


@dataclass(frozen=True)
class LatentState(State):
    """Moves overwrite theta, which is too large to copy, and leave every other tensor as it was."""

    coupling: Tensor  # [B]: atanh of the reciprocity; zero where the model has none
    theta: Tensor  # [B, m, n]: the latent Gaussian matrix
    beta: Tensor  # [B, covariates]
    row_effects: Tensor  # [B, m]
    column_effects: Tensor  # [B, n]
    effect_precision: Tensor  # [B, 2]: of row and of column effects

    @property
    def linear(self) -> Linear:
        return self.beta, self.row_effects, self.column_effects


class Block(NamedTuple):
    """Some rows of the data, each [D, 1, rows, n]."""

    rows: slice
    y: Tensor
    w: Tensor


@dataclass(frozen=True)
class Model:
    """w is the trials or exposure of a cell. For Gaussian data, theta is the mean of the largest
    number of replicates, and w the share of them that was seen. y and w are zero where missing.
    """

    family: ThetaFamily
    chains: int
    shape: tuple[int, int]  # of U D V' in the coordinates that the effects leave; m >= n
    priors: Priors
    design: Design
    y: Tensor  # [D, m, n]
    w: Tensor
    count: Tensor  # [B]: observed cells
    log_constant: Tensor  # [B]: of the likelihood
    tiles: tuple[Tile, ...]  # the same data in pairs, if the model has reciprocity

    def grid(self, x: Tensor) -> Tensor:
        """View [B] as [D, chains, 1, 1], or [B, m, n] as [D, chains, m, n]."""
        return x.unflatten(0, (-1, self.chains) if x.ndim == 3 else (-1, self.chains, 1, 1))

    def blocks(self) -> Iterator[Block]:
        return _blocks(self.y, self.w, self.chains)

    def predictor(self, state: LatentState) -> Predictor:
        u, v = self.design.embed_left(state.u), self.design.embed_right(state.v)
        return self.design.predictor(*state.linear, u, state.d, v)


def _blocks(y: Tensor, w: Tensor, chains: int) -> Iterator[Block]:
    """A pass should keep no new tensor from each block, however small.

    That stops glibc from reusing the block's temporaries, which then add up to a whole matrix.
    """
    step = budgets.block_rows(len(y) * chains * y.shape[2], y.device)
    for start in range(0, y.shape[1], step):
        rows = slice(start, start + step)
        yield Block(rows, y[:, None, rows], w[:, None, rows])


def chain_sums(block: Tensor) -> Tensor:
    """Sum [D, chains, rows, n] to [B], in float64 once rows are summed."""
    return block.sum(-1).double().sum(-1).flatten()


def filled_in(problem: Problem, units: Units, design: Design) -> Tensor:
    """The working matrix of Gaussian data, with a rough fit plus noise in its gaps."""
    y, seen = units.working_values(problem).to(problem.dtype), units.turn(problem.data.seen())
    return complete(y, seen, design)


def default_prior(
    problem: Problem, units: Units, design: Design, filled: Tensor
) -> Hyperparameters:
    linear = design.predictor(*least_squares(design, filled)).block()[:, 0]
    values = torch.linalg.svdvals(design.interior(filled - linear)).double()
    return gaussian_defaults(problem, units, values, units.working_values(problem))


def build_model(
    problem: Problem, units: Units, design: Design, defaults: Hyperparameters, chains: int
) -> Model:
    data, family, dtype = problem.data, problem.theta_family, problem.dtype
    y, seen = units.working_values(problem), units.turn(data.seen())
    design = design.for_chains(chains)

    w = seen
    if data.size is not None:
        w = seen * units.turn(data.size) / units.replicates[:, None, None]
    y, w = y.to(dtype).contiguous(), w.to(dtype).contiguous()
    constant = torch.zeros_like(units.unit)
    for block in _blocks(y, w, 1):
        constant += family.log_constant(block.y.double(), block.w.double()).sum((1, 2, 3))
    tile_rows = budgets.block_rows(2 * len(y) * chains * y.shape[2], y.device)
    return Model(
        family,
        chains,
        (max(problem.interior), min(problem.interior)),
        make_priors(problem, units, design, defaults, chains),
        design,
        y,
        w,
        count=w.sign().sum(2).sum(1).repeat_interleave(chains),
        log_constant=constant.to(dtype).repeat_interleave(chains),
        tiles=make_tiles(y, w, tile_rows) if problem.reciprocity else (),
    )
