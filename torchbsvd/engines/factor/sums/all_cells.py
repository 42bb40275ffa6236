"""Exact sums over all cells, tile by tile. No tile is kept.

    log p(y | eta) = sum y eta - trials softplus(eta)

With reciprocity a pair has the weight exp(eta y + eta' y' + rho y y'). With p = sigmoid(eta),
q = sigmoid(eta') and c = exp(rho) - 1, its normaliser adds log(1 + c p q), and

    E[y] = p + (1 - p) c p q / (1 + c p q)

A missing cell whose mirror is seen is summed out, which adds softplus(eta + rho y').
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbsvd.data.observations import mirrors
from torchbsvd.engines.factor.sums.grid import NEVER, Grid, Tile, make_grid, make_tiles
from torchbsvd.engines.factor.sums.interface import Terms, ZeroSums
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.team import Team

Sides = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class AllCells(ZeroSums):
    """Tensors of a tile are [D, chains, places]."""

    grid: Grid
    tiles: tuple[Tile, ...]
    chains: int
    below_the_diagonal: Tensor
    mutual: Tensor  # [D, 1, 1]: the pairs that are tied both ways
    log_constant: Tensor  # [D, 1]
    weights: Tensor | None = None  # [across, D, chains, 1, width]: of the columns

    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        sides = self._sides(terms.left, terms.right, NEVER)
        rho = self._by_dataset(terms.rho)
        value = self.log_constant + (rho.double() * self.mutual)[..., 0]
        in_rho = self.mutual.expand_as(rho).clone()
        excesses = (
            self._excess(tile, eta, rho, in_rho, value if with_value else None)
            for tile, eta in self._etas(terms, sides)
        )
        left, right, cells = map(Tensor.neg_, self._products(excesses, terms, sides))
        return Terms(left, right, cells, in_rho.flatten(0, 1)), value.flatten()

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        def scores(terms: Terms) -> Iterator[Tensor]:
            rho = self._by_dataset(terms.rho)
            for tile, eta in self._etas(terms, self._sides(terms.left, terms.right, NEVER)):
                yield self._excess(tile, eta, rho, torch.zeros_like(rho), None)

        first = scores(one)
        both = (
            map(Tensor.square_, first) if other is None else map(Tensor.mul_, first, scores(other))
        )
        return self._products(both, weights, self._sides(weights.left, weights.right, 0.0), power=2)

    def weighted(self, by_column: Tensor) -> "AllCells":
        padded = pad(by_column, (0, self.grid.across * self.grid.width - by_column.shape[1]))
        weights = padded.view(-1, self.chains, self.grid.across, 1, self.grid.width)
        return replace(self, weights=weights.movedim(2, 0))

    def column_totals(self, terms: Terms) -> Tensor:
        grid = self.grid
        batch = len(terms.left)
        totals = terms.left.new_zeros(batch, grid.across, grid.width, dtype=torch.float64)
        for tile, eta in self._etas(terms, self._sides(terms.left, terms.right, NEVER)):
            totals[:, tile.column] += (
                softplus(eta, threshold=30).view(batch, grid.height, -1).sum(1)
            )
        return totals.flatten(1)[:, : terms.right.shape[2]]

    def _by_dataset(self, x: Tensor) -> Tensor:
        return x.view(len(self.mutual), self.chains, x.shape[1])

    def _sides(self, left: Tensor, right: Tensor, effect: float) -> Sides:
        """The factors by tile, [tiles, B * halves, K, side]. A padded node has this effect."""
        grid = self.grid
        left = _padded_nodes(left, grid.down * grid.height, 0, effect)
        right = _padded_nodes(right, grid.across * grid.width, 1, effect)
        if grid.halves == 2:
            left, right = (torch.stack(x, 1).flatten(0, 1) for x in ((left, right), (right, left)))
        left = left.unflatten(2, (grid.down, -1))
        right = right.unflatten(2, (grid.across, -1))
        return left.movedim(2, 0).contiguous(), right.movedim(2, 0).contiguous()

    def _room(self, like: Tensor) -> Tensor:
        """For one tile after another: a new one each time would cost page faults."""
        grid = self.grid
        return like.new_empty(len(self.mutual), self.chains, grid.halves * grid.height * grid.width)

    def _etas(self, terms: Terms, sides: Sides) -> Iterator[tuple[Tile, Tensor]]:
        eta = self._room(terms.left)
        square = eta.view(-1, self.grid.height, self.grid.width)
        for tile in self.tiles:
            torch.bmm(sides[0][tile.row].mT, sides[1][tile.column], out=square)
            if tile.covariates is not None:
                eta.baddbmm_(self._by_dataset(terms.cells), tile.covariates)
            if self.grid.triangular and tile.row == tile.column:
                eta.add_(self.below_the_diagonal)
            for gaps in tile.gaps:
                gaps.add(eta, gaps.weight)
            yield tile, eta

    def _excess(
        self, tile: Tile, eta: Tensor, rho: Tensor, in_rho: Tensor, value: Tensor | None
    ) -> Tensor:
        """Turn eta into E[y] - E[y | what is seen], and add the tile's part to the two sums."""
        given_mirror = [torch.addcmul(x.read(eta), rho, x.mirror) for x in tile.open]
        if value is not None:
            value -= self._total(self._weigh(tile, softplus(eta, threshold=30)))
            value += _listed_terms(tile, eta, given_mirror)
        mean = eta.sigmoid_()
        if self.grid.halves == 2:
            pairs = mean.unflatten(2, (2, -1))
            gain = rho.expm1()
            both = pairs[:, :, 0] * pairs[:, :, 1]
            one = mean.new_ones(())
            if value is not None:
                value -= self._total((both * gain).log1p_())
            both.div_(torch.addcmul(one, both, gain))
            in_rho.addcmul_(both.sum(2, keepdim=True), gain + 1, value=-1)
            pairs.lerp_(one, both.mul_(gain)[:, :, None])
        else:
            self._weigh(tile, mean)
        for ties in tile.ties:
            ties.add(mean, ties.weight)
        for cells, log_odds in zip(tile.open, given_mirror, strict=True):
            probability = log_odds.sigmoid_().mul_(cells.weight)
            in_rho.baddbmm_(probability, cells.mirror.mT)
            cells.add(mean, probability.neg_())
        return mean

    def _total(self, values: Tensor) -> Tensor:
        """[D, chains]. A GPU's tile has millions of cells, too many for one sum in float32."""
        return values.unflatten(2, (-1, self.grid.width)).sum(3).sum(2, dtype=torch.float64)

    def _weigh(self, tile: Tile, values: Tensor) -> Tensor:
        if self.weights is not None:
            values.unflatten(2, (self.grid.height, -1)).mul_(self.weights[tile.column])
        return values if tile.trials is None else values.mul_(tile.trials)

    def _products(
        self, matrices: Iterable[Tensor], like: Terms, sides: Sides, power: int = 1
    ) -> list[Tensor]:
        """For a matrix G, given tile by tile: right G', left G, and G against the covariates."""
        grid = self.grid
        in_cells = torch.zeros_like(self._by_dataset(like.cells))
        by_row = torch.zeros_like(sides[0])
        by_column = torch.zeros_like(sides[1])
        lefts, rights, rows, columns = (x.unbind(0) for x in (*sides, by_row, by_column))
        for tile, matrix in zip(self.tiles, matrices, strict=True):
            if tile.covariates is not None:
                covariates = tile.covariates if power == 1 else tile.covariates**power
                in_cells.baddbmm_(matrix, covariates.mT)
            square = matrix.view(-1, grid.height, grid.width)
            rows[tile.row].baddbmm_(rights[tile.column], square.mT)
            columns[tile.column].baddbmm_(lefts[tile.row], square)
        left, right = (x.movedim(0, 2).flatten(2) for x in (by_row, by_column))
        if grid.halves == 2:
            left, right = left[::2] + right[1::2], right[::2] + left[1::2]
        m = like.left.shape[2]
        n = like.right.shape[2]
        return [left[..., :m], right[..., :n], in_cells.flatten(0, 1)]


def _padded_nodes(side: Tensor, size: int, row: int, effect: float) -> Tensor:
    padded = pad(side, (0, size - side.shape[2]))
    if effect:
        padded[:, row, side.shape[2] :] = effect
        padded[:, 1 - row, side.shape[2] :] = 1
    return padded


def _listed_terms(tile: Tile, eta: Tensor, given_mirror: list[Tensor]) -> Tensor:
    """[D, chains]: what a tile's ties and open cells add to the log likelihood."""
    total = eta.new_zeros(eta.shape[:2], dtype=torch.float64)
    for ties in tile.ties:
        total -= (ties.read(eta) * ties.weight).sum(2)
    for cells, log_odds in zip(tile.open, given_mirror, strict=True):
        total += (softplus(log_odds, threshold=30) * cells.weight).sum(2)
    return total


def sum_all_cells(problem: Problem, chains: int, covariates: Tensor, team: Team) -> AllCells:
    """This process's share of the tiles, for binomial data. The first adds the constants."""
    data = problem.data
    grid = make_grid(problem, chains)
    cells, y = data.coordinates()
    cells = cells[y > 0]
    y = y[y > 0].double()
    constant = problem.likelihood.log_constant(y, (data.size_at(cells),)) if len(y) else y
    if problem.undirected:
        constant = constant * (cells[:, 1] < cells[:, 2])
    first = team.rank == 0
    return AllCells(
        grid,
        make_tiles(problem, grid, covariates)[team.rank :: team.size],
        chains,
        grid.below_the_diagonal(covariates) if grid.triangular else covariates.new_zeros(0),
        mutual_pairs(problem)[:, None, None] * first,
        add_at(y.new_zeros(data.datasets), 0, cells[:, 0], constant)[:, None] * first,
    )


def mutual_pairs(problem: Problem) -> Tensor:
    """[D]: the pairs that are tied both ways, if the model has reciprocity."""
    data = problem.data
    counts = problem.data.held_values.new_zeros(problem.data.datasets)
    if problem.reciprocity:
        cells, y = data.coordinates()
        cells = cells[(y == 1) & (cells[:, 1] < cells[:, 2])]
        counts = cells[data.at(mirrors(cells)) == 1, 0].bincount(minlength=data.datasets)
    return counts.to(problem.dtype)
