"""The means of whole rows of cells, summed over draws by a back end's kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbsvd.engines.factor.backend import MeanBlock
from torchbsvd.engines.factor.backends import Unfit, load
from torchbsvd.engines.factor.results.law import FactorLaw
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.reciprocity import pair_mean
from torchbsvd.numerics.elementwise import Formula
from torchbsvd.numerics.trees import compact


@dataclass(frozen=True)
class FusedMeans:
    problem: Problem
    sum_of_means: Callable[[MeanBlock], Tensor]

    def __call__(
        self, draws: SignalDraws, law: FactorLaw, rows: slice | Tensor, returned: Tensor | None
    ) -> Tensor:
        """[D, rows, n], in working units; given the mirrors' values, where `returned` has them."""
        _, m, n = self.problem.data.shape
        rows = torch.arange(m, device=draws.d.device)[rows]
        size = self.problem.data.size
        if size is None or compact(size).shape[1] == 1:
            return self._of_block(draws, law, rows, rows[:1], slice(0, n), returned)
        # What the likelihood is given then differs by cell and by draw.
        step = max(32, budgets.RESULT_BLOCK_NUMBERS // (len(draws.d) * len(rows)))
        blocks = (slice(start, start + step) for start in range(0, n, step))
        return torch.cat([self._of_block(draws, law, rows, rows, x, None) for x in blocks], 2)

    def _of_block(
        self,
        draws: SignalDraws,
        law: FactorLaw,
        rows: Tensor,
        typical_rows: Tensor,
        columns: slice,
        returned: Tensor | None,
    ) -> Tensor:
        halves = [draws.predictor, draws.predictor.transposed()][: 1 + self.problem.reciprocity]
        if self.problem.reciprocity:
            known = draws.d.new_full((1, 1, 1), math.nan) if returned is None else returned
            # A loop has no mirror to depend on, which is as if that were 0.
            known = torch.where(law.off_loops(rows, columns), known, 0)
            formula: Formula = pair_mean
            given = draws.law_parameter[..., None, None, None], known[:, None, None]
        else:
            formula = law.likelihood.mean_formula
            terms = law.likelihood.mean_terms(law.in_block(typical_rows, columns))
            weights, shifts = (x[(None,) * (5 - x.ndim)].permute(1, 0, 4, 2, 3) for x in terms)
            given = weights, shifts
        block = MeanBlock(
            formula,
            tuple(x.left[..., rows] * x.weight[..., None] for x in halves),
            tuple(x.right for x in halves),
            columns.start,
            torch.stack([x.cells[:, :, rows, columns] for x in halves]),
            draws.predictor.cell_weight,
            given,
        )
        return self.sum_of_means(block)


def fused_means(problem: Problem, backend: str) -> FusedMeans | None:
    """On the back end of the run, if that is here and has such a kernel."""
    try:
        kernels = load(backend, problem)
    except Unfit:
        return None
    if kernels is None or kernels.sum_of_means is None or problem.correlated_pairs:
        return None
    return FusedMeans(problem, kernels.sum_of_means)
