"""What the compiled functions take. Every array is flat, with the axes that its comment gives.

Within a kernel the nodes are [N, width]: the rows of a node lie side by side, and zeros follow them
up to whole vectors.
"""

from typing import Any, NamedTuple

Array = Any  # or within a kernel, its pointer

SIDE = 128  # of a tile, at most; and the nodes of a run, in a pass over the nodes
STRIP = 32  # the rows of a tile whose etas stay in the first cache
STRIDE = SIDE + 16  # of a strip. With a power of two, a column would fall on few lines of the cache
HALF = STRIP * STRIDE  # from a cell of a strip to its mirror
BLOCK = 512  # the listed cells of one task
AHEAD = 24  # what a listed cell needs is asked for so many cells before

NO_TILES, VALUES, ZEROS, RANDOM_ZEROS = range(4)
SCORES, SCORES_AND_VALUE, DENSITIES = range(3)  # what a law makes of eta
VALUE, RHO, SLOPES = range(3)  # the places of the sums that belong to no node
SQUARES, PRODUCTS, ALONG, MOMENTS = 0, 2, 3, 5  # of a run: two, one and two lines of a row's sums


class Cells(NamedTuple):
    """Of `cells/table.py`."""

    m: int
    n: int
    first_column: int  # among the nodes
    halves: int
    triangular: bool
    datasets: int
    parts: int
    covariates: int
    source: int  # of the tiles
    tile_count: int  # of this process
    tiles: Array  # [tiles, 2]: the first row and column, or the number of a random one
    y: Array  # [halves, D, m, n]
    tile_covariates: Array  # [halves, D, covariates, m, n]
    entry: Array  # [D, entry_rows, n]
    entry_rows: int
    period: int  # of the pattern, or 0
    words: int  # for the rows of a period
    seen: Array  # [D, period, halves, words]: for a column, a bit for each row
    copies: Array  # [m + n]
    random_tiles: int
    row_copies: int
    column_copies: int
    starts: Array  # [D + 1], and the rest of the list
    listed: int
    row: Array
    column: Array
    listed_y: Array
    listed_covariates: Array
    listed_entry: Array
    counted: Array


class Law(NamedTuple):
    """Of `cells/likelihood.py`. An array that it lacks is empty."""

    function: int  # the address of `laws.of_values` for its formulas
    chains: int
    records: Array  # [chains or 1, entries, 2]: the first and the second
    records_a_chain: int
    has_row_factors: bool
    row_factors: Array
    zeros_differ: bool
    zero_weights: Array
    zero_shifts: Array


class Draw(NamedTuple):
    """The eta of one part of one chain."""

    nodes: Array
    offsets: Array  # [N]
    weights: Array  # [width]; the first is 1
    slopes: Array
    rho: float


class Sum(NamedTuple):
    """A sum over one part of one chain."""

    batch: int  # its place among all chains
    part: int
    rows: int
    width: int
    draw: Draw
    other: Draw
    is_product: bool  # of the scores at the two draws
    partners: Array
    mode: int
    products: Array  # [N, width], which it adds to
    margins: Array  # [m + n], in float64, which log densities add to
    sums: Array  # [SLOPES + covariates], in float64


class Room(NamedTuple):
    """The memory of a crew for its sums."""

    function: int  # the address of `sums.compiled_sum`
    given: Array  # [2, entry_rows, n]: the records of the cells of a matrix
    order: Array  # [m + n]: of the shuffled nodes, and then each side's offset
    dealt: Array  # [copies]: the nodes
    shares: Array
    arcs: Array  # [nodes, 4]: the start and the length of a node's arc, as a row and as a column
    scratch: Array  # [members, scratch_size]
    scratch_size: int
    task_sums: Array  # [members, task_sum_size], in float64
    task_sum_size: int


class Model(NamedTuple):
    """Of `model/`. Tables by row have the `width`, and those by side have two."""

    rows: int
    fixed: int
    width: int
    nodes: int
    sides: int
    two_roles: bool
    free: Array  # [B, sides, width]
    powers: Array  # likewise
    sign: Array  # [B, width]; the first is 1
    log_floor: Array
    variance_at: Array  # [sides, width]
    scales: int
    scale_table: Array  # [7, scales]: the columns of `Scales` after `free`
    free_scales: Array
    terms: int
    term_table: Array  # [parts, terms, 4]: how it enters, its width, first coefficient and line
    design: Array  # [lines, N]
    has_weights: bool
    coefficients: int
    free_coefficients: Array
    stretches: Array
    parent: Array
    weighed_row: Array
    shear_signs: Array  # [B, width]


class Chains(NamedTuple):
    """Their state, which a move changes in place, and the prior of this scan."""

    nodes: Array  # [B, N, R]
    coefficients: Array
    scales: Array
    mean: Array  # [B, coefficients]
    precision: Array
    mass: Array
    has_means: bool
    means: Array  # like the nodes


class Work(NamedTuple):
    """The memory of a crew for one chain's gradient."""

    position: Array  # [N, width]
    force: Array  # likewise
    products: Array  # likewise: of one part. With only one, it is the force
    offsets: Array  # [N]
    margins: Array  # [N]
    weights: Array  # [width]
    slopes: Array
    sums: Array  # [SLOPES + covariates + 1], in float64; the last is the log likelihood
    moments: Array  # [runs, MOMENTS, width]
    precision: Array  # [3, width]: of each side, and across
    coefficients: Array
    in_coefficients: Array
