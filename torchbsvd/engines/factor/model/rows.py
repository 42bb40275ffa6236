"""The table of rows, and their prior.

The nodes are [B, R, N]. The first row holds the effects, and the others the factors of the slots.
Along a row come the nodes of each side: the rows of the data and then its columns, or just one
side if undirected. On each side a row is free, with a normal prior, or else stays as it is.
The first slots may be *fixed*: the rows of the data have a covariate there, so the columns have
their own slopes on it, less the mean slope. Such a slot has no floor, and is no component.

The *scales* govern those priors. They are a log variance for the effects of each side, a height
for each slot, whose variance is its floor times exp(height), and for each row the atanh of the
correlation between a node's two roles.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

FLOOR_IN_EDGES = 0.6  # of the variance of a slot


class Slots(NamedTuple):
    """What warm-up learns of the target. The chains of a data set share it."""

    sign: Tensor  # [B, S]: 0 for an unused slot, and -1 only in an undirected network
    edge: Tensor  # [B, 1]: the variance of a component that the data can just see


class ScalePrior(NamedTuple):
    """log p(x) = -rate x - scale exp(-x) - 2 shape log cosh(x), up to a constant."""

    rate: float = 0.0
    scale: float = 0.0
    shape: float = 0.0


class Priors(NamedTuple):
    effect_variance: ScalePrior = ScalePrior(rate=1.0, scale=0.5)  # its inverse is Gamma(1, 0.5)
    height: ScalePrior = ScalePrior(rate=2.0)  # P(variance > t floors) = t^-2
    correlation: ScalePrior = ScalePrior(shape=2.0)  # (1 + r) / 2 is Beta(2, 2)
    slope_variance: ScalePrior = ScalePrior(rate=1.0, scale=0.03)


class Scales(NamedTuple):
    """Their table. Each column is [scales], but for `free`, which is [B, scales]."""

    free: Tensor
    row: Tensor  # the one that it governs
    is_variance: Tensor
    folded: Tensor  # only its absolute value counts
    information: Tensor  # that the nodes have about it
    rate: Tensor
    scale: Tensor
    shape: Tensor


class Precision(NamedTuple):
    diagonal: Tensor  # [B, R, sides]
    across: Tensor  # [B, R, 1]: between the two roles of a node


class Moments(NamedTuple):
    """All that the prior needs of the nodes, around their means."""

    squares: Tensor  # [B, R, sides]
    products: Tensor  # [B, R, 1]: of a node's two roles


def line_in_edges(nodes: int) -> float:
    """The size from which a component counts, for so many rows of factors.

    Half of a component can be recovered at sqrt(2) edges. In a small network a spare slot often
    strays that far, so the line is higher there.
    """
    return max(2**0.5, 1 + 6 / nodes**0.5)


@dataclass(frozen=True)
class Rows:
    """Methods take `scales` [B, scales] in which none that is folded is negative."""

    shape: tuple[int, int]  # of the data
    has_effects: tuple[bool, ...]  # by side
    slots: Slots
    two_roles: bool = False  # each node is both a row and a column, with values of its own as each
    # Without reciprocity, correlated factors would use up every slot to imitate it.
    factors_correlate: bool = False
    priors: Priors = Priors()  # noqa: RUF009
    fixed: int = 0

    @property
    def undirected(self) -> bool:
        return len(self.has_effects) == 1

    @cached_property
    def sides(self) -> tuple[slice, ...]:
        return sides_of(self.shape, self.undirected)

    @property
    def node_count(self) -> int:
        return int(self.sides[-1].stop)

    @cached_property
    def free(self) -> Tensor:
        """[B, R, sides], of 1 and 0."""
        used = self.slots.sign.abs()
        free = torch.stack([pad(used, (1, 0), value=float(x)) for x in self.has_effects], 2)
        free[:, 1 : 1 + self.fixed, 0] = 0
        return free

    @cached_property
    def counts(self) -> Tensor:
        """[B, R, sides]: of the free values."""
        return torch.stack(
            [x * k for x, k in zip(self.free.unbind(2), self.shape, strict=False)], 2
        )

    @cached_property
    def powers(self) -> Tensor:
        """[B, R, sides]: a row's part of eta grows by c if the row grows by c to this power."""
        free = self.free[:, 1:]
        sides = 2 if self.undirected else free.sum(2, keepdim=True).clamp(min=1)
        return torch.cat([self.free[:, :1], free / sides], 1)

    @cached_property
    def variance_at(self) -> Tensor:
        """[R, sides]: the scale that, with `log_floor`, makes the log variance."""
        _, count, sides = self.free.shape
        place = torch.arange(sides + count - 1, device=self.free.device)
        return torch.cat([place[None, :sides], place[sides:, None].expand(-1, sides)])

    @cached_property
    def log_floor(self) -> Tensor:
        """[B, R]."""
        floors = (FLOOR_IN_EDGES * self.slots.edge).log().expand_as(self.slots.sign)
        return pad(floors[:, self.fixed :], (1 + self.fixed, 0))

    @cached_property
    def blocks(self) -> dict[str, int]:
        """The names and the sizes of the runs of scales."""
        _, count, sides = self.free.shape
        return {"log_effect_variance": sides, "height": count - 1, "alignment": count}

    @cached_property
    def scales(self) -> Scales:
        free = self.free
        rows = torch.arange(free.shape[1], device=free.device)

        def by_block(effects: float, heights: float, correlations: float, slopes: float) -> Tensor:
            sides, slots, count = self.blocks.values()
            runs = (sides, effects), (self.fixed, slopes), (slots - self.fixed, heights)
            return torch.cat([free.new_full((k,), x) for k, x in (*runs, (count, correlations))])

        of_effects = float(all(self.has_effects))
        correlations = pad(free[:, 1:].amin(2) * self.factors_correlate, (1, 0), value=of_effects)
        m, n = self.shape
        information = by_block(n, self.node_count / 2, 2 * m, n)
        information[:1].fill_(m)
        return Scales(
            torch.cat([free[:, 0], free[:, 1:].amax(2), correlations * self.two_roles], 1),
            torch.cat([rows[:1].expand(free.shape[2]), rows[1:], rows]),
            by_block(1, 1, 0, 1),
            by_block(0, 1, 0, 0) > 0,
            information,
            *(by_block(*values) for values in zip(*self.priors, strict=True)),
        )

    @cached_property
    def to_rows(self) -> Tensor:
        """[scales, R]: it adds each to the row that it governs."""
        rows = torch.arange(self.free.shape[1], device=self.free.device)
        return (self.scales.row[:, None] == rows).to(self.free)

    @cached_property
    def _to_variances(self) -> Tensor:
        """[R * sides, scales]: it adds each to the scale that makes its variance."""
        places = torch.arange(len(self.scales.row), device=self.free.device)
        return (self.variance_at.view(-1, 1) == places).to(self.free)

    @cached_property
    def line(self) -> Tensor:
        """[B, 1]: the singular value above which a component counts."""
        return line_in_edges(self.node_count) * self.slots.edge * math.sqrt(math.prod(self.shape))

    def unfolded(self, scales: Tensor) -> Tensor:
        return torch.where(self.scales.folded, scales.abs(), scales)

    def alignment(self, scales: Tensor) -> Tensor:
        """[B, R, 1]."""
        return scales[:, -self.free.shape[1] :, None]

    def log_variances(self, scales: Tensor) -> Tensor:
        """[B, R, sides]."""
        return scales[:, self.variance_at] + self.log_floor[..., None]

    def partner_variances(self, scales: Tensor) -> Tensor:
        """[B, R]: of what each row multiplies. Its information grows with that."""
        variances = self.log_variances(scales)[:, 1 + self.fixed :, 0].exp()
        return pad(variances, (1 + self.fixed, 0), value=1)

    def precision(self, scales: Tensor) -> Precision:
        alignment = self.alignment(scales)
        root = (self.log_variances(scales) / -2).exp() * alignment.cosh() * self.free
        return Precision(root.square(), -root[..., :1] * root[..., -1:] * alignment.tanh())

    def without_fixed(self, values: Tensor, axis: int) -> Tensor:
        """Along an axis of the length R."""
        if not self.fixed:
            return values
        effects, _, slots = values.tensor_split([1, 1 + self.fixed], axis)
        return torch.cat([effects, slots], axis)

    def by_node(self, values: Tensor) -> Tensor:
        """From [B, R, sides] to [B, R, N]."""
        sizes = zip(values.split(1, 2), self.shape, strict=False)
        return torch.cat([x.expand(-1, -1, size) for x, size in sizes], 2)

    def by_side(self, values: Tensor) -> Tensor:
        """From [B, R, N] to the sums [B, R, sides]."""
        return torch.stack([values[..., side].sum(2) for side in self.sides], 2)

    def moments(self, residuals: Tensor) -> Moments:
        sides = [residuals[..., side] for side in self.sides]
        squares = torch.stack([vecdot(side, side) for side in sides], 2)
        products = vecdot(*sides)[..., None] if self.two_roles else 0 * squares[..., :1]
        return Moments(squares, products)

    def add_pull(self, gradient: Tensor, residuals: Tensor, precision: Precision) -> None:
        """Add the prior's gradient in the nodes."""
        for k, side in enumerate(self.sides):
            here = gradient[..., side]
            here.addcmul_(residuals[..., side], precision.diagonal[..., k, None], value=-1)
            if self.two_roles:
                here.addcmul_(residuals[..., self.sides[1 - k]], precision.across, value=-1)

    def log_density(self, scales: Tensor, moments: Moments) -> Tensor:
        """[B, R], in float64 and up to a constant: of each row, and of the scales of its prior."""
        scales = scales.double()
        table = self.scales
        forms = _quadratic_forms(self.precision(scales), moments)
        of_nodes = (forms + self.log_variances(scales) * self.counts).sum(2) / -2
        of_nodes += self.shape[0] * self.alignment(scales)[..., 0].cosh().log()
        own = table.rate * scales + table.scale * (-scales).exp()
        own += 2 * table.shape * scales.cosh().log()
        return of_nodes - own @ self.to_rows.double()

    def gradient(self, scales: Tensor, precision: Precision, moments: Moments) -> Tensor:
        """Of that log density, in the scales."""
        table = self.scales
        forms = _quadratic_forms(precision, moments)
        gradient = table.scale * (-scales).exp() - table.rate - 2 * table.shape * scales.tanh()
        gradient.addmm_((forms - self.counts).flatten(1), self._to_variances, alpha=0.5)
        if self.two_roles:
            alignment = self.alignment(scales)
            inverse_sds = precision.diagonal.prod(2, keepdim=True).sqrt() / alignment.cosh() ** 2
            rest = (self.shape[0] - forms.sum(2, keepdim=True)) * alignment.tanh()
            self.alignment(gradient).add_(rest + inverse_sds * moments.products)
        return gradient


def _quadratic_forms(precision: Precision, moments: Moments) -> Tensor:
    """[B, R, sides]."""
    return precision.diagonal * moments.squares + precision.across * moments.products


def sides_of(shape: tuple[int, ...], undirected: bool) -> tuple[slice, ...]:
    """Where the rows and the columns of the data lie among the nodes."""
    m, n = shape[-2:]
    return (slice(0, m),) if undirected else (slice(0, m), slice(m, m + n))
