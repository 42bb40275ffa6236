"""The memory that each crew keeps from scan to scan. New pages would cost more than their use."""

import math
from functools import cached_property
from typing import Any

import numba
import numpy as np

from torchbsvd.engines.factor.cpu import hamiltonian, tables
from torchbsvd.engines.factor.cpu.packing import whole_vectors, zeros
from torchbsvd.engines.factor.cpu.scratch import scratch_size
from torchbsvd.engines.factor.cpu.shear import Algebra
from torchbsvd.engines.factor.cpu.sums import compiled_sum
from torchbsvd.engines.factor.cpu.tables import BLOCK, HALF, MOMENTS, SIDE, SLOPES
from torchbsvd.engines.factor.cpu.threads import Crew


def make_room(
    cells: tables.Cells, law: tables.Law, width: int, crew: Crew, real: Any
) -> tables.Room:
    members = crew.size
    size = scratch_size(width, cells.words)
    scratch = zeros(members * size, real)
    scratch.reshape(members, -1)[:, 4 * HALF + BLOCK : 4 * HALF + 2 * BLOCK] = 1
    is_random = cells.source == tables.RANDOM_ZEROS
    copies = cells.row_copies + cells.column_copies
    sums = whole_vectors(SLOPES + cells.covariates, np.float64)
    room = tables.Room(
        0,
        zeros(2 * cells.entry_rows * cells.n, real),
        zeros((cells.m + cells.n + 2) * is_random, np.int32),
        zeros(copies, np.int32),
        zeros(copies, real),
        zeros(4 * max(cells.m, cells.n) * is_random, np.int32),
        scratch,
        size,
        zeros(members * sums, np.float64),
        sums,
    )
    # Only their types matter.
    draw = tables.Draw(scratch, scratch, scratch, scratch, 0.0)
    task = tables.Sum(
        0, 0, 0, 0, draw, draw, False, scratch, 0, scratch, room.task_sums, room.task_sums
    )
    kinds = map(numba.typeof, (cells, law, room, task, crew, False))
    return room._replace(function=compiled_sum(*kinds).address)


class Memory:
    """For the moves of one model. Each table is made when it is first needed."""

    def __init__(self, cells: tables.Cells, model: tables.Model, lines: int, real: Any) -> None:
        self.cells = cells
        self.model = model
        self.lines = lines
        self.real = real
        self.runs = math.ceil(max(cells.m, cells.n) / SIDE)

    def _reals(self, *counts: int) -> list[Any]:
        return [zeros(count, self.real) for count in counts]

    @cached_property
    def work(self) -> tables.Work:
        cells, model = self.cells, self.model
        size = model.nodes * model.width
        position, force = self._reals(size, size)
        return tables.Work(  # type: ignore[call-arg]
            position,
            force,
            zeros(size, self.real) if cells.parts > 1 else force,
            *self._reals(model.nodes, model.nodes, model.width, cells.covariates),
            zeros(SLOPES + cells.covariates + 1, np.float64),
            *self._reals(self.runs * MOMENTS * model.width, 3 * model.width),
            *self._reals(model.coefficients, model.coefficients),
        )

    @cached_property
    def phase(self) -> hamiltonian.Phase:
        model = self.model
        width = model.width
        size = model.nodes * width
        return hamiltonian.Phase(
            *self._reals(size, size, self.cells.m * width * model.two_roles),
            *self._reals(2 * width, 4 * width, width, model.coefficients, model.coefficients),
            *self._reals(*[model.scales] * 7),
            *(
                zeros(count, np.float64)
                for count in (self.runs, MOMENTS * width, hamiltonian.NUMBERS)
            ),
        )

    @cached_property
    def algebra(self) -> Algebra:
        model = self.model
        width = whole_vectors(model.rows + self.lines, self.real)
        return Algebra(
            width,
            *self._reals(SIDE * width, width**2, width, model.nodes, 3 * model.width, model.scales),
            *(zeros(count, np.float64) for count in (width**2, width**2, width)),
        )
