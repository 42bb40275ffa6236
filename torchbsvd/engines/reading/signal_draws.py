"""Draws of the linear predictor in factored form, and passes over their cells."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import mirrors
from torchbsvd.engines.linear.design import Design, Predictor
from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.problem import Problem

# Maps cells [count, 3], and their working eta and law parameter [count, draws], to [count, ...].
CellFunction = Callable[..., Tensor]


class SignalDraws:
    """In working units and orientation. Tensors are [D * draws, ...].

    `parts` holds u, d, v, beta, row_effects, column_effects, the parameter that a cell's law needs
    besides eta, and whatever an engine adds.
    """

    law_parameter_name = "phi"

    def __init__(
        self, problem: Problem, units: Units, design: Design, parts: dict[str, Tensor]
    ) -> None:
        self.problem, self.units, self.parts = problem, units, parts
        self.u, self.d, self.v = parts["u"], parts["d"], parts["v"]
        self.shape = problem.data.datasets, len(self.d) // problem.data.datasets
        self.datasets, self.count = self.shape
        self.law_parameter = parts[self.law_parameter_name].unflatten(0, self.shape)
        self.beta, self.effects = parts["beta"], (parts["row_effects"], parts["column_effects"])
        self.design = design

    @cached_property
    def predictor(self) -> Predictor:
        return self.design.predictor(self.beta, *self.effects, self.u, self.d, self.v)

    def matrices(self) -> tuple[Tensor, Tensor]:
        """[draws, terms, m] and [draws, terms, n], of one matrix: their product is eta, without the
        covariates of cells, as the user has it."""
        units, predictor = self.units, self.predictor
        left, right = units.order(predictor.left, predictor.right)
        rows, columns = units.row_scales.sqrt(), units.column_scales.sqrt() * units.unit
        return left * rows.to(left), right * predictor.weight[..., None] * columns.to(right)

    def terms_of_covariates(self, x: Tensor) -> Tensor:
        """[draws, terms, count]: what standardised row covariates add to the first of those."""
        fitted = standardised(self.problem.row_covariates)[0].to(x)
        left = self.matrices()[0].to(x)
        own = left[:, 1 : 1 + len(x)]
        # With scaled noise they are there up to a factor.
        factor = (own * fitted).sum(2) / fitted.square().sum(1).clamp(min=1e-300)
        return pad(factor[..., None] * x, (0, 0, 1, left.shape[1] - 1 - len(x)))

    def centred_matrices(self) -> tuple[Tensor, Tensor]:
        """Without the mean of each column."""
        left, right = self.matrices()
        return left - left.mean(2, keepdim=True), right

    def eta_at(self, cells: Tensor) -> Tensor:
        """[cells, draws], for cells of the working matrix."""
        dataset, i, j = cells.unbind(1)
        left, right = self._by_node
        row, column = self._places(i, j)
        eta = torch.linalg.vecdot(left[dataset, row], right[dataset, column])
        weights = self.predictor.cell_weight.unflatten(0, self.shape)[dataset]
        return eta + (weights * self.predictor.cells[dataset, :, i, j][:, None]).sum(2)

    def _places(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Where the predictor has them."""
        return rows, columns

    @cached_property
    def _by_node(self) -> tuple[Tensor, Tensor]:
        """The two sides as [D, nodes, draws, terms], of which the first has the weights."""
        sides = self.predictor.left * self.predictor.weight[..., None], self.predictor.right
        left, right = (x.unflatten(0, self.shape).permute(0, 3, 1, 2).contiguous() for x in sides)
        return left, right

    def at_cells(
        self,
        cells: Tensor,
        function: CellFunction,
        with_mirrors: bool,
        reduce: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """Apply `function` to some of the user's cells, by blocks, and `reduce` each block."""
        found = []
        for part in cells.split(
            budgets.RESULT_BLOCK_NUMBERS // (4 * self.predictor.weight.numel()) + 1
        ):
            working = mirrors(part) if self.units.transposed else part
            mirror = [self.eta_at(mirrors(working))] if with_mirrors else []
            values = function(part, self.eta_at(working), self.law_parameter[part[:, 0]], *mirror)
            found.append(reduce(values).to(self.problem.dtype))
        return torch.cat(found)

    def over_cells(
        self, function: CellFunction, draws: Tensor | None = None, with_mirrors: bool = False
    ) -> Tensor:
        """Apply `function` to every cell, by blocks: [D, m, n, ...] as the user has them.

        With `with_mirrors` it also gets the eta of each cell's mirror.
        """
        predictor = self.predictor
        parameter = self.law_parameter
        units = self.units
        if draws is not None:
            chosen = (
                torch.arange(self.datasets, device="cpu")[:, None] * self.count + draws
            ).flatten()
            predictor = predictor.select(chosen)
            parameter = parameter[:, draws]
        sides = [predictor, predictor.transposed()] if with_mirrors else [predictor]
        m, n = predictor.left.shape[2], predictor.right.shape[2]
        check_result_size((2, self.datasets, m, n), parameter, "predict_pairs")
        step, blocks = max(1, budgets.RESULT_BLOCK_NUMBERS // (parameter.numel() * n)), []
        sets, rows, columns = (
            torch.arange(k, device=parameter.device) for k in (self.datasets, m, n)
        )
        for start in range(0, m, step):
            part = slice(start, start + step)
            eta, *mirror = (side.block(part).permute(0, 2, 3, 1).flatten(0, 2) for side in sides)
            dataset, i, j = torch.cartesian_prod(sets, rows[part], columns).unbind(1)
            cells = torch.stack([dataset, *units.order(i, j)], 1)
            values = function(cells, eta, parameter[dataset], *mirror)
            blocks.append(values.unflatten(0, (self.datasets, -1, n)).to(self.problem.dtype))
        result = torch.cat(blocks, 1)
        return result.transpose(1, 2) if units.transposed else result
