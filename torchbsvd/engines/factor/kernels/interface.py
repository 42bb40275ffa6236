"""What the kernels take and give. `reference.py` says what each function of the nodes computes.

A sum over cells finds a number G for each cell, as a `Request` asks, and adds it up by node.
With reciprocity it takes each pair once, and has two halves: the cell, and its mirror.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbsvd.numerics.elementwise import Formula
from torchbsvd.numerics.random import Random

TILE_SIDE = 128  # at most
NO_SHARE = 1e-30  # of the friction: it keeps a node whose terms are all fixed finite


class Table(NamedTuple):
    """The rows or the columns, with the factors of a node side by side in memory."""

    factors: Tensor  # [B, nodes, width]: the slots, and zeros up to a back end's own multiple
    effects: Tensor  # [B, nodes]


class Draw(NamedTuple):
    """eta = both effects + the product of the factors + the coefficients times the covariates."""

    sides: tuple[Table, Table]
    coefficients: Tensor  # [B, covariates]
    rho: Tensor  # [B, 1]


class Request(NamedTuple):
    """G is the score at one draw, the product of the scores at two, or the log density at one."""

    draws: tuple[Draw, ...]
    slots: int
    partners: tuple[Tensor, Tensor]  # like `Table.factors`: what G is multiplied by
    densities: bool = False
    with_value: bool = False


class Totals(NamedTuple):
    """What a sum adds to, for the rows of its cells or for their columns.

    Behind the nodes there is room that a back end has asked for.
    """

    products: Tensor  # [halves, B, nodes + spare, width]: G times the partners at the other end
    margins: Tensor  # [halves, B, nodes + spare], in float64: G alone


# A sum also returns [B, parts, 2 + covariates] in float64: the log likelihood if it was asked for,
# its gradient in rho, and G times each covariate; for two draws, times its square.
VALUE, RHO, COVARIATES = 0, 1, 2


class Part(NamedTuple):
    """One half of some totals, as `unpack` adds it to a gradient [B, 1 + S, nodes]."""

    products: Tensor
    margins: Tensor
    weights: Tensor  # [B, S]: of the products


class Deck(NamedTuple):
    """What random tiles are dealt from; `dealing.py` has the method."""

    copies: tuple[Tensor, Tensor]  # of each row, and of each column
    tiles: int
    sizes: tuple[int, int]  # of a tile
    paired: bool  # a cell stands for half of its pair


class Hand(NamedTuple):
    """The nodes of one side, cut into parts. A tile is a part of the rows by one of the columns."""

    nodes: Tensor  # [parts, size]
    share: Tensor  # [parts, size]: one over the node's copies, and 0 for padding, which comes last
    start: Tensor  # [nodes]: the part that holds a node's first copy
    routes: Any = None  # a back end's own notes on where the sums of each copy go


class Zeros(NamedTuple):
    """Every cell of a tile is a zero: log p = -weight softplus(eta)."""

    weights: Tensor | None  # [B, n], unless all are 1
    # A hold-out pattern [D, period, words]. For each column it has a bit for each row that is
    # seen, in words of 32, and then as many for the mirrors.
    seen: Tensor | None


class Dense(NamedTuple):
    """Every cell of a tile has a value of its own."""

    kernel: Formula
    y: Tensor  # [halves, D, m, n], NaN where it says nothing
    given: tuple[Tensor, Tensor]  # of the kernel: [chains, D, m, n], perhaps expanded
    row_factors: Tensor | None  # [B, m]: of the first of those


class Listed(NamedTuple):
    """Cells, in rising order. Each has an entry in the `records`.

    A record is what the kernel is given: one number or two. If the tiles have counted the cells
    as zeros, it has four, which end with the zero's weight and shift. That of a pair holds the
    mirror's y, 0 for a loop or else 1, and for each half 1 if it was counted as a zero.
    """

    kernel: Formula
    rows: Tensor  # [cells]
    columns: Tensor
    y: Tensor  # NaN where a cell says nothing
    entries: Tensor
    records: Tensor  # [chains, entries, 1, 2 or 4]
    row_factors: Tensor | None  # [B, m]: of a record's first number
    times: Tensor  # [cells]: how often the tiles have counted each
    covariates: Tensor  # [halves, covariates, cells]


class Block(NamedTuple):
    """Some cells at many draws: eta = left' right + the coefficients times the covariates."""

    lefts: tuple[Tensor, ...]  # for each half [D * draws, terms, rows]
    rights: tuple[Tensor, ...]  # likewise [D * draws, terms, columns]
    covariates: Tensor  # [halves, D, covariates, rows, columns]
    coefficients: Tensor  # [D * draws, covariates]


class MeanTerms(NamedTuple):
    """A cell's mean is the sum of the kernel over its terms."""

    kernel: Formula
    weights: Tensor  # broadcasts to [D, draws, rows, columns, terms]
    shifts: Tensor


class PairMeans(NamedTuple):
    rho: Tensor  # [D, draws]
    returned: Tensor  # broadcasts to [D, rows, columns]: the mirrors' values, or NaN


class Precision(NamedTuple):
    """The precision of the nodes [B, 1 + S, N], whose sides end at `ends`."""

    ends: tuple[int, ...]
    own: Tensor  # [B, 1 + S, sides]
    across: Tensor | None  # [B, 1 + S, 1]: between the two roles of a node, if it has two


class Moments(NamedTuple):
    """All that the priors need of the nodes."""

    squares: Tensor  # [B, 1 + S, sides]
    products: Tensor | None  # [B, 1 + S, 1]: of a node's two roles, if it has two


class Flight(NamedTuple):
    """The nodes [B, 1 + S, N] along a trajectory. The momentum has unit mass."""

    position: Tensor
    momentum: Tensor
    scale: Tensor  # the step over the root of the mass
    link: Tensor | None  # [B, 1 + S, N / 2]: how a node's second role follows its first


class Motion(NamedTuple):
    """Rows of parameters under Langevin steps, in units of their mass. They change in place."""

    velocity: Tensor  # [B, rows, terms]
    squared_force: Tensor  # [B, rows, 1]
    friction: Tensor  # [B, rows, 1]


class Dynamics(NamedTuple):
    """The constants of a Langevin step."""

    step: float
    least_friction: float
    thermostat: float
    forgetting: float


# From a function to its result, and the steps that fill that in, again and again.
Recorder = Callable[[Callable[[], Any]], tuple[Any, Sequence[Callable[[], Any]]]]


class NodeKernels(NamedTuple):
    """Passes over the nodes."""

    arranged: Callable[[Tensor], Tensor]
    gram: Callable[[Tensor, Tensor], Tensor]
    scales: Callable[..., Tensor]
    moments: Callable[..., Moments]
    kick_and_drift: Callable[..., tuple[Moments, Tensor]]
    langevin_step: Callable[..., None]
    record: Recorder | None = None


class CellKernels(NamedTuple):
    """Fused sums over cells. A plan is a back end's own order of work, which is made once."""

    empty: Callable[..., Tensor]  # from a shape, a tensor like it, and perhaps another dtype
    width: Callable[[int, Tensor], int]  # of a table, from its slots and a tensor like it
    pack: Callable[[Tensor, Tensor, Tensor], None]  # [B, S, nodes] times [B, S], into a table
    unpack: Callable[[Sequence[Part], Tensor], None]  # the sum of one part or two
    clear: Callable[[Tensor], None]
    deal: Callable[[Deck, Random], tuple[Hand, ...]]
    spare: Callable[[Deck, int], int]  # of the totals of one side
    times_counted: Callable[[Deck, Sequence[Hand], Tensor, Tensor], Tensor]
    plan_tiles: Callable[[Tensor, Tensor, int | None], Any]
    sum_tiles: Callable[..., Tensor]  # adds to the totals
    plan_cells: Callable[[Tensor, Sequence[int]], Any]
    sum_cells: Callable[..., Tensor]  # overwrites them


class Backend(NamedTuple):
    name: str
    nodes: NodeKernels
    cells: CellKernels | None = None  # without them, the sums are chains of torch operations
    # [D, rows, columns]: the sum over the draws of each cell's mean.
    sum_of_means: Callable[[Block, MeanTerms | PairMeans], Tensor] | None = None
