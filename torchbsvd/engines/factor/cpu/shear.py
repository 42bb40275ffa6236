"""The shear, as `moves/shear.py` defines it, and the Gram matrices that the traces share."""

import math
from typing import Any, NamedTuple

from torchbsvd.engines.factor.cpu.gradient import set_precision
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, kernel, pointers
from torchbsvd.engines.factor.cpu.product import multiply
from torchbsvd.engines.factor.cpu.tables import SIDE, Chains, Model
from torchbsvd.engines.factor.cpu.threads import Crew
from torchbsvd.engines.factor.cpu.vectors import lanes_of, load_some, store


class Algebra(NamedTuple):
    """A thread's memory. A *line* is the first one, a factor, or one of the design."""

    width: int  # of the lines
    panel: Any  # [SIDE, width]
    square: Any  # [width, width]
    zeros: Any
    first: Any  # [N]: the first line
    precision: Any  # [3, the model's width]
    scales: Any
    gram: Any  # [width, width], in float64, as are the next
    root: Any
    h: Any


class Shear(NamedTuple):
    """With the noise."""

    m: int
    lines: int  # of the design, that belong to the first term
    normal: Any  # [B, sides, lines + S], in float64, as is the next
    uniform: Any


@kernel
def _gram(model: Model, nodes: Pointer, span: Any, lines: int, room: Algebra, out: Pointer) -> None:
    """Of the first line, the factors and some lines of the design, into rows of that count."""
    rows, width = model.rows, room.width
    count = rows + lines
    for k in range(count * count):
        out[k] = 0
    for top in range(span[0], span[1], SIDE):
        height = min(SIDE, span[1] - top)
        for place in range(height):
            node = top + place
            line = room.panel + place * width
            for k in range(0, width, lanes_of(line)):
                store(line + k, load_some(nodes + (node * rows + k), rows - k))
            line[0] = room.first[node]
            for k in range(lines):
                line[rows + k] = model.design[k * model.nodes + node] if k else 1
        panel = room.panel, width
        shape = count, height, count
        multiply((room.square, width), (room.panel, 1, width), panel, shape, room.zeros, top < 0)
        for row in range(count):
            for k in range(count):
                out[row * count + k] += room.square[row * width + k]


class Grams(NamedTuple):
    m: int
    nodes: Any  # [B, N, R]
    out: Any  # [B, sides, R, R], in float64


def grams(model: Model, wanted: Grams, room: Algebra, crew: Crew) -> None:
    """Of ones and the factors."""
    model, wanted, room = pointers(model), pointers(wanted), pointers(room)
    for node in range(model.nodes):
        room.first[node] = 1
    for place in range(crew.first * model.sides, crew.last * model.sides):
        batch, side = divmod(place, model.sides)
        span = side * wanted.m, model.nodes if side else wanted.m
        nodes = wanted.nodes + batch * model.nodes * model.rows
        _gram(model, nodes, span, 0, room, wanted.out + place * model.rows**2)


@kernel
def _draw_normal(root: Pointer, h: Pointer, noise: Pointer, count: int) -> None:
    """From a precision and a gradient, in their places, by Cholesky's factor."""
    for row in range(count):
        line = root + row * count
        for column in range(row + 1):
            other = root + column * count
            found = line[column]
            for k in range(column):
                found -= line[k] * other[k]
            line[column] = math.sqrt(found) if column == row else found / other[column]
        for k in range(row):
            h[row] -= line[k] * h[k]
        h[row] /= line[row]
    for row in range(count - 1, -1, -1):
        h[row] += noise[row]
        for k in range(row + 1, count):
            h[row] -= root[k * count + row] * h[k]
        h[row] /= root[row * count + row]


@kernel
def _shear_side(
    model: Model, chains: Chains, shear: Shear, room: Algebra, batch: int, side: int
) -> None:
    rows, width, lines = model.rows, model.width, shear.lines
    opposite = model.sides - 1 - side
    here = side * shear.m, model.nodes if side else shear.m
    there = opposite * shear.m, model.nodes if opposite else shear.m
    nodes = chains.nodes + batch * model.nodes * rows
    means = chains.means + batch * model.nodes * rows
    slopes = chains.coefficients + batch * model.coefficients
    slope_precision = chains.precision + batch * model.coefficients
    signs = model.shear_signs + batch * width
    of_effects, across = room.precision[side * width], room.precision + 2 * width
    constant = 0.5 if model.sides == 1 else 1.0

    for node in range(here[0], here[1]):
        other = node + (there[0] - here[0]) * model.two_roles
        effect, other_effect = nodes[node * rows], nodes[other * rows]
        if chains.has_means:
            effect -= means[node * rows]
            other_effect -= means[other * rows]
        room.first[node] = effect * of_effects + other_effect * across[0]
    gram, size = room.gram, rows + lines
    _gram(model, nodes, here, lines, room, gram)

    # In Z the design comes before the factors, and in the Gram matrix behind them.
    count = size - 1
    h = room.h
    for k in range(count):
        h[k] = 0
    for node in range(there[0], there[1]):
        for row in range(1, rows):
            h[lines + row - 1] += nodes[node * rows + row]
    for k in range(count):
        place = rows + k if k < lines else k - lines + 1
        sign = (1.0 if k else constant) if k < lines else signs[place]
        for j in range(k + 1):
            other_place = rows + j if j < lines else j - lines + 1
            other_sign = (1.0 if j else constant) if j < lines else signs[other_place]
            room.root[k * count + j] = (
                of_effects * gram[place * size + other_place] * sign * other_sign
            )
        if k < lines:
            moved = slope_precision[k] if k else 0.0
            resisting = moved * slopes[k]
        else:
            of_there = room.precision[opposite * width + place]
            moved = (there[1] - there[0]) * of_there + (sign == 0)
            resisting = of_there * h[k] + across[place] * gram[rows * size + place]
        room.root[k * count + k] += moved
        h[k] = gram[place] * sign - resisting
    _draw_normal(room.root, h, shear.normal + (batch * model.sides + side) * count, count)

    intercept = slopes[0] + h[0]
    for k in range(1, count):
        # The other side's covariates have no part in it.
        if not (gram[(rows + k) * (size + 1)] if k < lines else signs[k - lines + 1]):
            h[k] = 0
        if k >= lines and model.sides == 1:
            intercept -= h[k] ** 2 * signs[k - lines + 1]
    log_ratio = slope_precision[0] * ((slopes[0] + 0.0) ** 2 - intercept**2) / 2
    if not math.log(shear.uniform[batch * model.sides + side]) < log_ratio:
        return
    for k in range(lines):
        slopes[k] = slopes[k] + h[k] if k else intercept
    of_factors = h + (lines - 1)
    for node in range(here[0], here[1]):
        shift = h[0] * constant
        for k in range(1, lines):
            shift += h[k] * model.design[k * model.nodes + node]
        for row in range(1, rows):
            shift += of_factors[row] * signs[row] * nodes[node * rows + row]
        nodes[node * rows] -= shift
    for node in range(there[0], there[1]):
        for row in range(1, rows):
            nodes[node * rows + row] += of_factors[row]


def shears(model: Model, chains: Chains, shear: Shear, room: Algebra, crew: Crew) -> None:
    """For each of the crew's chains."""
    model, chains, shear, room = pointers(model), pointers(chains), pointers(shear), pointers(room)
    for batch in range(crew.first, crew.last):
        for k in range(model.scales):
            scale = chains.scales[batch * model.scales + k]
            room.scales[k] = abs(scale) if model.scale_table[2 * model.scales + k] else scale
        set_precision(model, batch, room.scales, room.precision)
        for side in range(model.sides):
            if model.free[(2 * batch + side) * model.width]:
                _shear_side(model, chains, shear, room, batch, side)
