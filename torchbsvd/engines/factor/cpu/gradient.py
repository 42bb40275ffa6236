"""The gradient of one chain, as `model/` defines it. The first of a crew does what is serial."""

import math
from typing import Any

from torchbsvd.engines.factor.cpu.intrinsics import Pointer, inlined, kernel
from torchbsvd.engines.factor.cpu.sums import sum_cells
from torchbsvd.engines.factor.cpu.tables import (
    ALONG,
    MOMENTS,
    PRODUCTS,
    RHO,
    SCORES,
    SCORES_AND_VALUE,
    SIDE,
    SLOPES,
    VALUE,
    Cells,
    Chains,
    Draw,
    Law,
    Model,
    Room,
    Sum,
    Work,
)
from torchbsvd.engines.factor.cpu.threads import Crew, wait
from torchbsvd.engines.factor.cpu.vectors import (
    lanes_of,
    load,
    load_some,
    splat,
    store,
    store_some,
    total,
)
from torchbsvd.engines.factor.model.terms import Enters

_DESIGN, _NODES, _WEIGHTS, _SLOPES, _RHO = map(int, Enters)


@inlined
def run_count(cells: Cells) -> int:
    """A run is some rows of the data, and the columns of the same numbers."""
    return (max(cells.m, cells.n) + SIDE - 1) // SIDE


@inlined
def runs_of(cells: Cells, crew: Crew) -> Any:
    count = run_count(cells)
    return range(count * crew.member // crew.size, count * (crew.member + 1) // crew.size)


@inlined
def nodes_of(cells: Cells, run: int, side: int) -> tuple[int, int]:
    """The first, and the end."""
    count = cells.n if side else cells.m
    return side * cells.m + min(run * SIDE, count), side * cells.m + min((run + 1) * SIDE, count)


@kernel
def copy_nodes(model: Model, padded: Pointer, packed: Pointer, span: Any, is_padding: bool) -> None:
    """Between [N, R] and [N, width], which holds zeros behind the rows."""
    for node in range(span[0], span[1]):
        for k in range(0, model.width, lanes_of(padded)):
            wide, narrow = padded + (node * model.width + k), packed + (node * model.rows + k)
            if is_padding:
                store(wide, load_some(narrow, model.rows - k))
            else:
                store_some(narrow, model.rows - k, load(wide))


@kernel
def _set_part(model: Model, work: Work, batch: int, part: int) -> None:
    """Its weights and slopes."""
    for k in range(model.width):
        work.weights[k] = model.sign[batch * model.width + k]
    for term in range(model.terms):
        line = model.term_table + 4 * (part * model.terms + term)
        values = work.coefficients + line[2]
        for k in range(line[1] * (line[0] > _NODES)):
            if line[0] == _WEIGHTS:
                work.weights[1 + k] *= values[k]
            elif line[0] == _SLOPES:
                work.slopes[k] = values[k]


@kernel
def _rho_of(model: Model, work: Work, part: int) -> float:
    for term in range(model.terms):
        line = model.term_table + 4 * (part * model.terms + term)
        if line[0] == _RHO:
            return work.coefficients[line[2]] + 0.0
    return 0.0


@kernel
def _begin_part(model: Model, work: Work, part: int, span: Any) -> None:
    """The offsets of some nodes, and no products yet."""
    first, end = span
    lanes = lanes_of(work.offsets)
    for node in range(first, end):
        work.offsets[node] = work.position[node * model.width]
    for k in range(first * model.width, end * model.width, lanes):
        store(work.products + k, splat(work.products))
    for term in range(model.terms):
        line = model.term_table + 4 * (part * model.terms + term)
        values = work.coefficients + line[2]
        for node in range(first, end if line[0] < _WEIGHTS else first, lanes):
            rest = end - node
            offsets = load_some(work.offsets + node, rest)
            if line[0] == _NODES:
                offsets += load_some(values + node, rest)
            for k in range(line[1] * (line[0] == _DESIGN)):
                design = model.design + ((line[3] + k) * model.nodes + node)
                offsets += load_some(design, rest) * values[k]
            store_some(work.offsets + node, rest, offsets)


@kernel
def _end_part(model: Model, work: Work, part: int, span: Any, along: Pointer) -> None:
    """From the products of some nodes to their force. `along` gains position times products."""
    width = model.width
    for node in range(span[0], span[1]):
        work.margins[node] = work.products[node * width]
    for k in range(0, width, lanes_of(along)):
        weights = load(work.weights + k)
        found = load(along + k)
        for place in range(span[0] * width + k, span[1] * width, width):
            products = load(work.products + place)
            if model.has_weights:
                found += products * load(work.position + place)
            force = products * weights
            store(work.force + place, force + load(work.force + place) if part else force)
        store(along + k, found)


@kernel
def _pull_back(model: Model, work: Work, batch: int, part: int, runs: int) -> None:
    for term in range(model.terms):
        line = model.term_table + 4 * (part * model.terms + term)
        gradient = work.in_coefficients + line[2]
        for k in range(line[1]):
            found = 0.0
            if line[0] == _DESIGN:
                design = model.design + (line[3] + k) * model.nodes
                products = splat(design)
                for node in range(0, model.nodes, lanes_of(design)):
                    rest = model.nodes - node
                    products += load_some(design + node, rest) * load_some(
                        work.margins + node, rest
                    )
                found = total(products)
            elif line[0] == _NODES:
                found = work.margins[k]
            elif line[0] == _WEIGHTS:
                # Both ends of each cell have added to this.
                for run in range(runs):
                    found += work.moments[run * MOMENTS * model.width + 1 + k] / 2
                found *= model.sign[batch * model.width + 1 + k]
            else:
                found = work.sums[SLOPES + k if line[0] == _SLOPES else RHO]
            gradient[k] += found


@kernel
def likelihood_gradient(
    cells: Cells, law: Law, room: Room, model: Model, work: Work, crew: Crew,
    batch: int, with_value: bool, is_new: bool,
) -> None:  # fmt: skip
    """From the position and the coefficients, to the force and the gradient in those."""
    leads = crew.member == 0
    sums = SLOPES + cells.covariates
    if leads:
        work.sums[sums] = 0
        for k in range(model.coefficients):
            work.in_coefficients[k] = 0
    for part in range(cells.parts):
        if leads:
            _set_part(model, work, batch, part)
            for k in range(sums):
                work.sums[k] = 0
        for run in runs_of(cells, crew):
            for side in range(model.sides):
                _begin_part(model, work, part, nodes_of(cells, run, side))
        wait(crew)
        draw = Draw(
            work.position, work.offsets, work.weights, work.slopes, _rho_of(model, work, part)
        )
        mode = SCORES_AND_VALUE if with_value else SCORES
        given = batch, part, model.rows, model.width, draw, draw, part < 0, work.position, mode
        task = Sum(*given, work.products, work.sums, work.sums)
        sum_cells(cells, law, room, task, crew, is_new or cells.parts > 1)
        for run in runs_of(cells, crew):
            along = work.moments + run * MOMENTS * model.width
            for k in range(model.width):
                along[k] = 0
            for side in range(model.sides):
                _end_part(model, work, part, nodes_of(cells, run, side), along)
        wait(crew)
        if leads:
            _pull_back(model, work, batch, part, run_count(cells))
            work.sums[sums] += work.sums[VALUE]
        wait(crew)


@kernel
def set_precision(model: Model, batch: int, scales: Pointer, precision: Pointer) -> None:
    """[3, width]: of each side, and across, at scales of which none that is folded is negative."""
    width = model.width
    for row in range(model.rows):
        alignment = scales[model.scales - model.rows + row]
        across = -math.sinh(alignment) * math.cosh(alignment) if alignment else 0.0
        for side in range(model.sides):
            log_variance = scales[model.variance_at[side * width + row]]
            log_variance += model.log_floor[batch * width + row]
            root = math.exp(log_variance / -2) * model.free[(2 * batch + side) * width + row]
            precision[side * width + row] = (
                root * math.cosh(alignment) if alignment else root
            ) ** 2
            across *= root
        precision[2 * width + row] = across


@kernel
def add_pull(cells: Cells, model: Model, chains: Chains, work: Work, batch: int, run: int) -> None:
    """Add the prior's gradient to the force of a run, and note the run's moments."""
    width = model.width
    moments = work.moments + run * MOMENTS * width
    means = chains.means + batch * model.nodes * model.rows
    for k in range(0, width, lanes_of(moments)):
        rest = (model.rows - k) * chains.has_means
        across = load(work.precision + (2 * width + k))
        for side in range(model.sides):
            diagonal = load(work.precision + (side * width + k))
            squares = products = along = splat(moments)
            first, end = nodes_of(cells, run, side)
            to_other = (cells.m - 2 * side * cells.m) * model.two_roles
            for node in range(first, end):
                position = residual = load(work.position + (node * width + k))
                other = load(work.position + ((node + to_other) * width + k))
                if rest > 0:
                    residual -= load_some(means + (node * model.rows + k), rest)
                    other -= load_some(means + ((node + to_other) * model.rows + k), rest)
                force = load(work.force + (node * width + k)) - residual * diagonal - other * across
                store(work.force + (node * width + k), force)
                squares += residual * residual
                products += residual * other
                along += position * force
            store(moments + (side * width + k), squares)
            store(moments + (PRODUCTS * width + k), products)
            store(moments + ((ALONG + side) * width + k), along)


@kernel
def pull_coefficients(model: Model, chains: Chains, work: Work, batch: int) -> float:
    """Add their prior's gradient, and return its log density."""
    first = batch * model.coefficients
    log_density = 0.0
    for k in range(model.coefficients):
        parent = model.parent[k]
        centre = chains.mean[first + k] if parent < 0 else work.coefficients[parent]
        innovation = work.coefficients[k] - centre + 0.0
        pull = innovation * chains.precision[first + k]
        work.in_coefficients[k] -= pull
        if parent >= 0:
            work.in_coefficients[parent] += pull
        log_density -= innovation * pull / 2
    return log_density
