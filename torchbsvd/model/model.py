"""Data, priors and design in working form: all that a scan needs besides the state."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .design import Design, Predictor
from .families import Family
from .pairs import Tile
from .priors import Priors
from .state import State
from .working import Diagonal

# Passes over the cells go block by block, so that temporaries stay small and, on a CPU, in cache.
_BLOCK_CELLS = {"cpu": 2**18}
_DEFAULT_BLOCK_CELLS = 2**26
_LEAST_BLOCK_ROWS = 64


class Block(NamedTuple):
    """Some rows of the data, each [D, 1, rows, n]."""

    rows: slice
    y: Tensor
    w: Tensor


@dataclass(frozen=True)
class Cells:
    """Data that need the latent matrix theta.

    w is the trials or exposure of a cell. For Gaussian data, theta is the mean of the largest
    number of replicates, and w the share of them that was seen. y and w are zero where missing.
    """

    family: Family | None
    y: Tensor  # [D, m, n]
    w: Tensor
    count: Tensor  # [B]: observed cells
    log_constant: Tensor  # [B]: of the likelihood
    tiles: tuple[Tile, ...] = ()  # the same data in pairs, if the model has reciprocity

    def block_rows(self, batch: int) -> int:
        cells = _BLOCK_CELLS.get(self.y.device.type, _DEFAULT_BLOCK_CELLS)
        return max(_LEAST_BLOCK_ROWS, cells // (batch * self.y.shape[2]))

    def blocks(self, batch: int) -> Iterator[Block]:
        """A pass should keep no new tensor from each block, however small.

        That stops glibc from reusing the block's temporaries, which then add up to a whole matrix.
        """
        step = self.block_rows(batch)
        for start in range(0, self.y.shape[1], step):
            rows = slice(start, start + step)
            yield Block(rows, self.y[:, None, rows], self.w[:, None, rows])


@dataclass(frozen=True)
class Model:
    """Exactly one of `diagonal` (complete Gaussian data) and `cells` is set."""

    datasets: int
    chains: int
    shape: tuple[int, int]  # of U D V' in the coordinates that the effects leave; m >= n
    priors: Priors
    design: Design
    diagonal: Diagonal | None
    cells: Cells | None

    def grid(self, x: Tensor) -> Tensor:
        """View [B] as [D, chains, 1, 1], or [B, m, n] as [D, chains, m, n]."""
        return x.unflatten(0, (self.datasets, -1) if x.ndim == 3 else (self.datasets, -1, 1, 1))

    def blocks(self) -> Iterator[Block]:
        assert self.cells is not None
        return self.cells.blocks(self.datasets * self.chains)

    def predictor(self, state: State) -> Predictor:
        """eta for a model with cells."""
        u, v = self.design.embed_left(state.u), self.design.embed_right(state.v)
        return self.design.predictor(
            state.beta, state.row_effects, state.column_effects, u, state.d, v
        )


def chain_sums(block: Tensor) -> Tensor:
    """Sum [D, chains, rows, n] to [B], in float64 once rows are summed."""
    return block.sum(-1).double().sum(-1).flatten()
