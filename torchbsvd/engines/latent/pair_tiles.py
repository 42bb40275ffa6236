"""A directed network's cells in pairs, so that a pass meets each cell beside its mirror."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbsvd.engines.latent.reciprocity import Halves
from torchbsvd.engines.linear.design import Predictor


@dataclass(frozen=True)
class Tile:
    """The pairs (i, j) with i in `rows` and j >= i. Its tensors are [D, chains, rows, columns].

    The columns start at the first row, so a corner of the tile lies under the diagonal. Those
    places, and the mirror of a loop, count as missing.
    """

    rows: slice
    packed: Halves  # the cells' signs, as int8 to spare memory

    @property
    def columns(self) -> slice:
        return slice(self.rows.start, None)

    def signs(self, dtype: torch.dtype) -> Halves:
        return self.packed[0].to(dtype), self.packed[1].to(dtype)

    def absent(self, like: Tensor) -> Halves:
        """1 - y, with a copy for each chain."""
        upper, lower = (torch.empty_like(like).copy_(1 - sign.relu()) for sign in self.packed)
        return upper, lower

    def eta(self, predictor: Predictor) -> Halves:
        place = self.rows, self.columns
        return predictor.block(*place), predictor.transposed().block(*place)

    def views(self, whole: Tensor) -> Halves:
        """Of a matrix [..., n, n]."""
        return whole[..., self.rows, self.columns], whole.mT[..., self.rows, self.columns]

    def read(self, whole: Tensor) -> Halves:
        upper, lower = (x.clone(memory_format=torch.contiguous_format) for x in self.views(whole))
        return upper, lower

    def write(self, whole: Tensor, upper: Tensor, lower: Tensor) -> None:
        size = upper.shape[-2]
        whole[..., self.rows, self.columns] = upper
        whole[..., self.columns, self.rows] = lower.mT
        whole[..., self.rows, self.rows] = upper[..., :size].triu() + lower[..., :size].triu(1).mT


def read_all(tiles: tuple[Tile, ...], whole: Tensor) -> list[tuple[Tile, Halves]]:
    """Copies in one allocation, since glibc would not give many small ones back."""
    views = [half for tile in tiles for half in tile.views(whole)]
    sizes = [view.numel() for view in views]
    places = whole.new_empty(sum(sizes)).split(sizes)
    copies = [x.view(view.shape).copy_(view) for x, view in zip(places, views, strict=True)]
    return [(tile, (copies[2 * k], copies[2 * k + 1])) for k, tile in enumerate(tiles)]


def make_tiles(y: Tensor, w: Tensor, step: int) -> tuple[Tile, ...]:
    """From `Model.y` and `Model.w`, with `step` rows each."""
    signs = y.to(torch.int8).mul_(2).sub_(w.to(torch.int8))[:, None]
    tiles = []
    for start in range(0, y.shape[1], step):
        rows = slice(start, start + step)
        upper, lower = (x[..., rows, start:].contiguous() for x in (signs, signs.mT))
        tiles.append(Tile(rows, (upper.triu(), lower.triu(1))))
    return tuple(tiles)
