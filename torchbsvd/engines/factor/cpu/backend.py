"""The numba back end: one compiled call for each move, and for each sum that warm-up asks for."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbsvd.engines.factor.backend import Backend, MeanBlock
from torchbsvd.engines.factor.cells.likelihood import Law, Request, Totals
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.cpu import hamiltonian, langevin, means, shear, sums, tables, threads
from torchbsvd.engines.factor.cpu.cache import compiled_for
from torchbsvd.engines.factor.cpu.memory import Memory, make_room
from torchbsvd.engines.factor.cpu.packing import (
    by_side,
    flat,
    pack_cells,
    pack_law,
    pack_model,
    whole_vectors,
    widened,
    with_a_one,
    zeros,
)
from torchbsvd.engines.factor.cpu.tables import RHO, SIDE, SLOPES, VALUE
from torchbsvd.engines.factor.cpu.threads import Crew, form_crews
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.target import Mass, Target
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.factor.moves.hamiltonian import Noise, Outcome, Tuning
from torchbsvd.engines.factor.moves.langevin import Dynamics, Motion, frozen
from torchbsvd.engines.sampling.compiler import Move, eager
from torchbsvd.numerics.integrator import TWO_STAGE, schedule
from torchbsvd.numerics.random import Random

_REALS: dict[torch.dtype, Any] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}
_compiled: dict[tuple[Any, Any], Any] = {}


def _call(
    function: Any, real: Any, seats: list[Crew], *shared: Any, own: Callable[[Crew], Any]
) -> None:
    """Each thread gets the shared arguments, the memory of its `own` crew, and its seat."""
    arguments = {id(seat): (*shared, *own(seat), seat) for seat in seats}
    if (function, real) not in _compiled:
        _compiled[function, real] = compiled_for(function, arguments[id(seats[0])])
    compiled = _compiled[function, real]
    threads.run(seats, lambda seat: compiled(*arguments[id(seat)]))


@functools.cache
def _schedule(gradients: int) -> Any:
    return np.array(schedule(gradients, TWO_STAGE)).ravel()


class _Last:
    """What was last made of an object. Most are the same for many calls."""

    def __init__(self) -> None:
        self.source: Any = None
        self.made: Any = None

    def __call__(self, source: Any, make: Callable[[], Any]) -> Any:
        if source is not self.source:
            self.made = None  # its memory is free before the next is taken
            self.made, self.source = make(), source
        return self.made


class NumbaBackend(Backend):
    name = "numba"
    holds_threads = True
    can_narrow = True

    @staticmethod
    def serves(device: torch.device) -> bool:
        return device.type == "cpu"

    def __init__(self, table: CellTable) -> None:
        self.table = table
        self.real = _REALS[table.dtype]
        self.cells = pack_cells(table, self.real)
        self._law, self._model, self._evidence = _Last(), _Last(), _Last()
        self._rooms: dict[int, tuple[Any, tables.Room]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Tables of a copy would no longer share their memory.
        return {"table": self.table}

    def __setstate__(self, state: dict[str, Any]) -> None:
        NumbaBackend.__init__(self, state["table"])

    def _packed_law(self, law: Law, batch: int) -> Any:
        chains = batch * self.table.parts // self.table.shape[0]
        return self._law(law, lambda: pack_law(law, self.table.halves, chains, self.real))

    def _packed(self, model: Model) -> tuple[tables.Model, Callable[[int], Memory]]:
        """With the memory of each crew."""

        def make() -> Any:
            packed = pack_model(model, self.real)
            given = self.cells, packed, model.sizes[0], self.real
            return packed, functools.cache(lambda _: Memory(*given))

        found: tuple[tables.Model, Callable[[int], Memory]] = self._model(model, make)
        return found

    def _room(self, seat: Crew, width: int) -> tables.Room:
        kind = width, seat.size
        if self._rooms.get(seat.number, [None])[0] != kind:
            self._rooms[seat.number] = (
                kind,
                make_room(self.cells, self._law.made, width, seat, self.real),
            )
        return self._rooms[seat.number][1]

    def _chains(self, state: State, target: Target, keeps_nodes: bool) -> tables.Chains:
        """Copies, but for nodes that need not be kept."""
        nodes = state.nodes.numpy().mT
        means = target.means
        mean, precision, mass = (flat(x, self.real) for x in target.prior)
        return tables.Chains(
            np.array(nodes, self.real, order="C", copy=keeps_nodes or None).ravel(),
            state.coefficients.numpy().astype(self.real, order="C").ravel(),
            state.scales.numpy().astype(self.real, order="C").ravel(),
            mean,
            precision,
            mass,
            means is not None,
            flat(None if means is None else means.mT, self.real),
        )

    def _state(self, chains: tables.Chains, like: State) -> State:
        dtype = _REALS[like.nodes.dtype]
        shapes = like.nodes.shape[::2] + like.nodes.shape[1:2], like[1].shape, like[2].shape
        arrays = chains.nodes, chains.coefficients, chains.scales
        nodes, *rest = (
            x.reshape(shape).astype(dtype, copy=False)
            for x, shape in zip(arrays, shapes, strict=True)
        )
        return State(torch.from_numpy(nodes.mT), *map(torch.from_numpy, rest))

    def _draws(self, eta: Eta, width: int) -> sums.Draws:
        return sums.Draws(
            widened(eta.nodes.mT, width, self.real),
            flat(eta.offsets, self.real),
            with_a_one(eta.weights, width, self.real),
            flat(eta.slopes, self.real),
            flat(eta.rho, self.real),
        )

    def add_up(self, law: Law, request: Request) -> Totals:
        one, other = request.draws[0], request.draws[-1]
        batch, parts, nodes = one.offsets.shape
        rows = max(one.nodes.shape[1], other.nodes.shape[1])
        width = whole_vectors(rows, self.real)
        if request.partners is None:
            # The steps of a family's parameters ask again and again.
            first = self._evidence(request, lambda: self._draws(one, width))
        else:
            first = self._draws(one, width)
        mode = tables.SCORES_AND_VALUE if request.with_value else tables.SCORES
        partners = first.nodes
        if request.partners is None:
            mode = tables.DENSITIES
        elif request.partners is not one.nodes:
            partners = widened(request.partners.mT, width, self.real)
        order = None
        if request.sample is not None:
            order = torch.cat(
                [*(x.order for x in request.sample), *(x.offset[None] for x in request.sample)]
            )
        densities = mode == tables.DENSITIES
        wanted = sums.Sums(
            rows,
            width,
            len(request.draws) == 2,
            partners,
            mode,
            flat(order, np.int32),
            zeros(batch * parts * nodes * width * (not densities), self.real),
            np.zeros(batch * parts * sum(self.table.shape[1:]) * densities),
            np.zeros(batch * parts * (SLOPES + self.cells.covariates)),
        )
        second = first if other is one else self._draws(other, width)
        given = self.cells, self._packed_law(law, batch), first, second, wanted
        seats = form_crews(batch, self.table.cost * parts, passes=2)
        _call(sums.add_up, self.real, seats, *given, own=lambda seat: [self._room(seat, width)])
        dtype = _REALS[one.nodes.dtype]
        products = wanted.margins.reshape(batch, parts, -1)
        if request.partners is not None:
            products = wanted.products.reshape(batch, parts, nodes, width)
            products = products[..., : request.partners.shape[1]].astype(dtype, copy=False).mT
        found = wanted.sums.reshape(batch, parts, -1)
        rest = found[..., SLOPES:].sum(1).astype(dtype), found[..., RHO, None].astype(dtype)
        return Totals(*map(torch.from_numpy, (products, *rest, found[..., VALUE])))

    def hamiltonian(
        self,
        state: State,
        target: Target,
        tuning: Tuning,
        noise: Noise,
        run: Callable[[Move], Move] = eager,
    ) -> Outcome:
        if self.table.team.size > 1:
            # Processes add up their sums after every gradient.
            return super().hamiltonian(state, target, tuning, noise, run)
        batch = len(state.nodes)
        model, memory = self._packed(target.model)
        chains = self._chains(state, target, keeps_nodes=True)
        reals = tuning.step_size, *tuning.mass, tuning.stretch_mass, noise.normal
        packed = hamiltonian.Tuning(  # type: ignore[call-arg]
            tuning.gradients,
            _schedule(tuning.gradients),
            float(tuning.temperature),
            tuning.constants,
            *(flat(x, self.real) for x in reals),
            flat(noise.uniform, np.float64),
            np.empty(3 * batch),
        )
        _call(
            hamiltonian.trajectories,
            self.real,
            form_crews(batch, self.table.cost * self.table.parts, tuning.gradients),
            *(self.cells, self._packed_law(target.likelihood.law, batch), model, chains, packed),
            own=lambda x: (
                self._room(x, model.width),
                memory(x.number).work,
                memory(x.number).phase,
            ),
        )
        outcome = packed.outcome.reshape(batch, 3)
        outcome[:, 1] += target.likelihood.log_constant.numpy().sum(1)
        outcome = outcome.astype(_REALS[state.nodes.dtype])
        found = outcome[:, 0], outcome[:, 1], outcome[:, 2:]
        return Outcome(self._state(chains, state), *map(torch.from_numpy, found))

    def langevin(
        self,
        state: State,
        target: Target,
        mass: Mass,
        motions: tuple[Motion, Motion],
        dynamics: Dynamics,
        rng: Random,
    ) -> tuple[State, Tensor]:
        if self.table.team.size > 1:
            return super().langevin(state, target, mass, motions, dynamics, rng)
        batch = len(state.nodes)
        model, memory = self._packed(target.model)
        chains = self._chains(state, target, keeps_nodes=False)
        precision, prior_mass, partners = frozen(state, target)
        both = torch.cat(
            [precision.diagonal[..., :1], precision.diagonal[..., -1:], precision.across], 2
        )
        setting = langevin.Setting(
            Dynamics(dynamics.steps, *map(float, dynamics[1:])),
            widened(both.mT, model.width, self.real),
            by_side(prior_mass, model.width, self.real),
            widened(partners, model.width, self.real, value=1),
            flat(mass.nodes, self.real),
            flat(target.inverse_root_mass_of_coefficients(mass, partners), self.real),
            flat(rng.keys(batch, dynamics.steps, 2), np.int64),
            np.empty(batch),
        )
        moving: list[Any] = [Motion(*(flat(x, self.real) for x in motion)) for motion in motions]
        _call(
            langevin.langevin_steps,
            self.real,
            form_crews(batch, self.table.cost * self.table.parts, dynamics.steps),
            *(self.cells, self._packed_law(target.likelihood.law, batch), model, chains, setting),
            *moving,
            own=lambda seat: (self._room(seat, model.width), memory(seat.number).work),
        )
        for tensor, array in zip(sum(motions, ()), sum(moving, ()), strict=True):
            if tensor.data_ptr() != array.ctypes.data:
                tensor.copy_(torch.from_numpy(array).view(tensor.shape))
        log_likelihood = torch.from_numpy(setting.log_kernel) + target.likelihood.log_constant.sum(
            1
        )
        return self._state(chains, state), log_likelihood.to(state.scales)

    def shear(self, state: State, target: Target, noise: Noise) -> State:
        model, memory = self._packed(target.model)
        chains = self._chains(state, target, keeps_nodes=False)
        given = shear.Shear(
            self.cells.m, target.model.sizes[0], *(flat(x, np.float64) for x in noise)
        )
        seats = form_crews(len(state.nodes), 2 * state.nodes[0].numel(), may_share=False)
        own = lambda seat: [memory(seat.number).algebra]  # noqa: E731
        _call(shear.shears, self.real, seats, model, chains, given, own=own)
        return self._state(chains, state)

    def grams(self, state: State, model: Model) -> Tensor:
        packed, memory = self._packed(model)
        batch = len(state.nodes)
        out = np.empty((batch, packed.sides, packed.rows, packed.rows))
        given = packed, shear.Grams(self.cells.m, flat(state.nodes.mT, self.real), out.ravel())
        seats = form_crews(batch, state.nodes[0].numel(), may_share=False)
        _call(shear.grams, self.real, seats, *given, own=lambda x: [memory(x.number).algebra])
        return torch.from_numpy(out)

    @staticmethod
    def sum_of_means(block: MeanBlock) -> Tensor:
        halves, datasets, covariate_count, rows, columns = block.covariates.shape
        batch, count, _ = block.lefts[0].shape
        real = _REALS[block.lefts[0].dtype]
        padded_rows = 8 * math.ceil(rows / 8)
        given = []
        terms = max(x.shape[2] for x in block.given)
        for tensor in block.given:
            dense = tensor.contiguous()
            strides = dense.expand(datasets, batch // datasets, terms, rows, columns).stride()
            given += [flat(dense, real), strides]
        out = np.empty((datasets, rows, columns), real)
        packed = means.Block(  # type: ignore[call-arg]
            means.compiled_mean(block.formula, halves, real).address,
            *(halves, datasets, batch // datasets, rows, padded_rows, columns, count),
            widened(torch.stack(block.lefts), padded_rows, real),
            *(flat(block.rights[k], real)[block.first_column :] for k in (0, -1)),
            block.rights[0].shape[2],
            covariate_count,
            flat(block.covariates, real),
            flat(block.slopes, real),
            terms,
            *given,
            out.ravel(),
        )
        tiles = datasets * math.ceil(rows / SIDE) * math.ceil(columns / SIDE)
        seats = form_crews(tiles, out.size * batch / datasets / tiles, may_share=False)
        size = means.scratch_size(count)
        _call(
            means.sum_of_means,
            real,
            seats,
            packed,
            own=lambda _: [means.Scratch(zeros(size, real))],
        )
        return torch.from_numpy(out)
