"""Rows that were not fitted, drawn given their own cells while all else stays as it was drawn.

In each draw the terms of a new row are normal, like those of the fitted rows. Its posterior is then
normal too for Gaussian data. Otherwise that is only the proposal of a few Metropolis steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal_draws import CellFunction, SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import identity

_NEWTON_STEPS, _METROPOLIS_STEPS = 30, 5
_SETTLED = 1e-3
_DIFFERENCE = 1e-3  # in eta, for the derivatives of any law


class PlacedRows(NamedTuple):
    draws: SignalDraws  # of which `centred_matrices` and `over_cells` are those of the new rows
    law: CellLaw


class OtherRows(SignalDraws):
    """Of one matrix. For its law, each has the noise and the size of one `typical` fitted row."""

    def __init__(self, fitted: SignalDraws, typical: int, left: Tensor) -> None:
        self.problem, self.units, self.count = fitted.problem, fitted.units, fitted.count
        self.law_parameter, self.typical = fitted.law_parameter, typical
        terms, self.right = fitted.matrices()
        self.left, self.centre = left, terms.mean(2, keepdim=True)

    def centred_matrices(self) -> tuple[Tensor, Tensor]:
        return self.left - self.centre, self.right

    def given(self, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a `CellFunction` takes, for all cells of rows with these terms."""
        columns = torch.arange(self.right.shape[2], device=left.device).repeat(left.shape[2])
        cells = torch.stack([0 * columns, 0 * columns + self.typical, columns], 1)
        eta = (left.mT @ self.right.to(left)).flatten(1).T / self.units.at(cells)
        return cells, eta, self.law_parameter[cells[:, 0]]

    def over_cells(
        self, function: CellFunction, draws: Tensor | None = None, with_mirrors: bool = False
    ) -> Tensor:
        step = 1 + budgets.RESULT_BLOCK_NUMBERS // self.right[:, 0].numel()
        found = torch.cat([function(*self.given(x)) for x in self.left.split(step, 2)])
        found = found if draws is None else found[:, draws]
        return found.unflatten(0, (1, -1, self.right.shape[2])).to(self.problem.dtype)


def place(
    fitted: SignalDraws, law: CellLaw, typical: int, y: Tensor, x: Tensor | None, rng: Random
) -> PlacedRows:
    """`y` is [rows, n], with NaN where nothing is known. Without `x`, covariates vary as fitted."""
    terms, right = (each.double() for each in fitted.matrices())
    known = terms.new_zeros(()).expand(*terms.shape[:2], len(y))
    if x is not None:
        of_fitted = standardised(fitted.problem.row_covariates)[0].to(x)
        terms, known = terms - fitted.terms_of_covariates(of_fitted), fitted.terms_of_covariates(x)
    centre = terms.mean(2, keepdim=True)
    variances, axes = eigh((terms - centre) @ (terms - centre).mT / terms.shape[2])
    root = axes * variances.clamp(min=0).sqrt()[:, None]
    rows = OtherRows(fitted, typical, centre)
    cells = rows.given(centre)[0]
    slopes = root.mT @ right / fitted.units.at(cells).T  # of eta, in standard normal terms
    step = 1 + budgets.RESULT_BLOCK_NUMBERS // slopes.numel()
    blocks = zip(y.split(step), known.split(step, 2), strict=True)
    found = [_Block(rows, law, centre + own, root, slopes, part).draw(rng) for part, own in blocks]
    rows.left = torch.cat(found, 2)
    return PlacedRows(rows, law)


class _Block(NamedTuple):
    """A position is [draws, rows, terms]."""

    rows: OtherRows
    law: CellLaw
    centre: Tensor
    root: Tensor
    slopes: Tensor
    y: Tensor

    def densities(self, position: Tensor, shift: float = 0) -> Tensor:
        """[draws, rows, n]."""
        cells, eta, parameter = self.rows.given(self.centre + self.root @ position.mT)
        seen = ~self.y.isnan().flatten()
        found = torch.zeros_like(eta)
        given = cells[seen], self.y.flatten()[seen], eta[seen] + shift, parameter[seen]
        found[seen] = self.law.log_density(*given).to(found)
        return found.T.unflatten(1, self.y.shape)

    def log_density(self, position: Tensor) -> Tensor:
        return self.densities(position).sum(2) - position.square().sum(2) / 2

    def draw(self, rng: Random) -> Tensor:
        mode = self.root.new_zeros(len(self.root), len(self.y), self.root.shape[1])
        share = torch.ones_like(mode[..., :1])
        for _ in range(_NEWTON_STEPS):
            below, at, above = (self.densities(mode, k * _DIFFERENCE) for k in (-1, 0, 1))
            score = (above - below) / (2 * _DIFFERENCE) @ self.slopes.mT - mode
            curvature = ((2 * at - above - below) / _DIFFERENCE**2).clamp(min=0)
            precision = (self.slopes[:, None] * curvature[:, :, None]) @ self.slopes.mT[:, None]
            root = torch.linalg.cholesky(precision + identity(mode.shape[2], mode))
            step = torch.cholesky_solve(score[..., None], root)[..., 0]
            if (step * score).sum(2).max() < _SETTLED:
                break
            before = at.sum(2) - mode.square().sum(2) / 2
            gains = (self.log_density(mode + share * step) >= before)[..., None]
            mode = torch.where(gains, mode + share * step, mode)
            share = torch.where(gains, (2 * share).clamp(max=1), share / 4)
        position, weight = mode, torch.full_like(mode[..., 0], -torch.inf)
        for _ in range(_METROPOLIS_STEPS):
            noise = rng.normal(*mode.shape, 1)
            proposal = mode + torch.linalg.solve_triangular(root.mT, noise, upper=True)[..., 0]
            proposed = self.log_density(proposal) + noise.square().sum((2, 3)) / 2
            accepted = rng.accept(proposed - weight)
            position = torch.where(accepted[..., None], proposal, position)
            weight = torch.where(accepted, proposed, weight)
        return self.centre + self.root @ position.mT
