"""Launch the sum over draws of the means of a block of cells."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.cpu.header import Constant
from torchbsvd.engines.factor.kernels.cpu.launch import Strided, Tasks, by_rows, launch, strided
from torchbsvd.engines.factor.kernels.cpu.sizes import SIDE, STRIDE, STRIP
from torchbsvd.engines.factor.kernels.interface import Block, MeanTerms, PairMeans


def sum_of_means(block: Block, law: MeanTerms | PairMeans) -> Tensor:
    halves, datasets, covariate_count, rows, columns = block.covariates.shape
    batch, terms, _ = block.lefts[0].shape
    draws = batch // datasets
    out = block.lefts[0].new_empty(datasets, rows, columns)

    def along_columns(tensor: Tensor) -> Strided:
        """[D, draws, rows, columns, terms], with the columns contiguous or expanded."""
        tensor = tensor.to(out.dtype).mT.contiguous().mT
        return strided(tensor.expand(datasets, draws, rows, columns, -1))

    given: dict[str, Any]
    if isinstance(law, PairMeans):
        given = {"rho": along_columns(law.rho.view(datasets, draws, 1, 1, 1))}
        given["returned"] = along_columns(law.returned[:, None, ..., None])
    else:
        given = {"weights": along_columns(law.weights), "shifts": along_columns(law.shifts)}
        given |= {"kernel": Constant(law.kernel), "mean_terms": law.weights.shape[4]}
    padded_rows = 8 * math.ceil(rows / 8)
    down = math.ceil(rows / SIDE)
    each = down * math.ceil(columns / SIDE)
    launch(
        f"means.{('alone', 'paired')[halves - 1]}",
        # Even one data set is shared out.
        Tasks(1, datasets * each, out.numel() * draws * terms),
        out.dtype,
        (SIDE + 2 * STRIP + 2 * terms) * STRIDE,
        **given,
        lefts=tuple(pad(left, (0, padded_rows - rows)).contiguous() for left in block.lefts),
        rights=tuple(map(by_rows, block.rights)),
        covariates=block.covariates,
        coefficients=block.coefficients,
        covariate_count=covariate_count,
        out=out,
        datasets=datasets,
        draws=draws,
        terms=terms,
        rows=rows,
        padded_rows=padded_rows,
        columns=columns,
        down=down,
        each=each,
    )
    return out
