"""What a run keeps: scalar traces, running means, and a bounded number of factor draws."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.families import Bernoulli
from ..model.predictive import log_density
from ..model.reciprocity import chance_given_mirror
from .chains import Chains
from .draws import pad_last, raw_draw, user_draws
from .scan import Info

_SNAPSHOT_FIELDS = ("u", "v", "d", "phi", "beta", "row_effects", "column_effects")
_SCANS_A_CHUNK = 50


def join_traces(chunks: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    joined = {}
    for name in chunks[0] if chunks else ():
        parts = [chunk[name] for chunk in chunks]
        joined[name] = torch.cat(pad_last(parts) if parts[0].ndim > 3 else parts, axis)
    return joined


def join_snapshots(snapshots: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    return {
        name: torch.cat(pad_last([each[name] for each in snapshots], first.ndim - 3), axis)
        for name, first in (snapshots[0].items() if snapshots else ())
    }


class Recorder:
    """Keeps the draws of one batch of chains. Only the traces grow with their number."""

    def __init__(
        self, chains: Chains, most_snapshots: int, saved: dict[str, Any] | None = None
    ) -> None:
        self.chains, self.most_snapshots = chains, most_snapshots
        model, like = chains.model, chains.state.phi
        self.pending: list[dict[str, Tensor]] = []
        self.chunks: list[dict[str, Tensor]] = []
        self.snapshots: list[dict[str, Tensor]] = []
        self.count, self.stride = 0, 1
        self.held, self.mirrored = self._held_by_block(), self._mirrored_by_block()
        if saved is not None:
            self._load(saved)
            return
        self.failed = torch.zeros_like(like, dtype=torch.bool)
        self.sums = {"weight": like.new_zeros(model.datasets, dtype=torch.float64)}
        if model.cells is None:
            self.sums["diagonal"] = like.new_zeros(
                model.datasets, model.chains, model.shape[1], dtype=torch.float64
            )
        else:
            self.sums["signal"] = torch.zeros_like(model.cells.y)
            if model.cells.family is not None:
                self.sums["response"] = torch.zeros_like(model.cells.y)
        self.sums["held"] = torch.full_like(
            chains.problem.held_values, -math.inf, dtype=torch.float64
        )

    def check(self, info: Info) -> None:
        """Mark the chains that have gone non-finite; the mark is for good."""
        state = self.chains.state
        self.failed = (
            self.failed
            | ~(info["log_likelihood"] + state.mu + state.psi + state.d.sum(1)).isfinite()
        )

    def add(self, info: Info) -> None:
        state, model = self.chains.state, self.chains.model
        self.pending.append(raw_draw(self.chains, info))
        if len(self.pending) == _SCANS_A_CHUNK:
            self._flush()
        if model.cells is None:
            products = state.u[..., : model.shape[1]] * state.v
            self.sums["diagonal"] += torch.bmm(state.d[:, None], products).view_as(
                self.sums["diagonal"]
            )
        else:
            self._add_cells()
        if self.count % self.stride == 0:
            names = _SNAPSHOT_FIELDS + ("coupling",) * self.chains.problem.reciprocity
            parts = {name: getattr(state, name) for name in names}
            self.snapshots.append(
                {k: x.unflatten(0, (model.datasets, -1, 1)) for k, x in parts.items()}
            )
            if len(self.snapshots) > self.most_snapshots:
                # Halving keeps the snapshots evenly spread, however long the run becomes.
                self.snapshots, self.stride = self.snapshots[::2], 2 * self.stride
        self.count += 1

    def traces(self) -> dict[str, Tensor]:
        self._flush()
        if len(self.chunks) > 1:
            self.chunks = [join_traces(self.chunks, 2)]
        return self.chunks[0] if self.chunks else {}

    def state_dict(self) -> dict[str, Any]:
        """Tensors whose leading axes are [D, chains]. The sums are live, not copies."""
        return {
            "count": self.count,
            "stride": self.stride,
            "failed": self.failed.unflatten(0, (self.chains.model.datasets, -1)),
            "traces": self.traces(),
            "snapshots": list(self.snapshots),
            "sums": dict(self.sums),
            "units": dict(vars(self.chains.units)),
        }

    def _load(self, saved: dict[str, Any]) -> None:
        self.count, self.stride, self.failed = (
            saved["count"],
            saved["stride"],
            saved["failed"].flatten(),
        )
        self.chunks = [saved["traces"]] if saved["traces"] else []
        self.snapshots = list(saved["snapshots"])
        self.sums = {name: value.clone() for name, value in saved["sums"].items()}

    def _flush(self) -> None:
        if self.pending:
            self.chunks.append(user_draws(self.chains, self.pending))
            self.pending = []

    def _add_cells(self) -> None:
        """Update the means over chains and draws. A failed chain stops counting."""
        state, model = self.chains.state, self.chains.model
        assert model.cells is not None
        family, healthy = model.cells.family, ~model.grid(self.failed)
        self.sums["weight"] += healthy.sum((1, 2, 3))
        share = (healthy / self.sums["weight"].clamp(min=1)[:, None, None, None]).to(
            state.phi.dtype
        )
        keep = 1 - share.sum(1)
        predictor = model.predictor(state)
        for index, (rows, _, _) in enumerate(model.blocks()):
            eta = predictor.block(rows)
            if self.held:
                self._add_held(eta, *self.held[index])
            values = {"signal": eta}
            if family is not None:
                values["response"] = family.mean(eta, model.grid(state.phi))
            if self.mirrored:
                self._use_mirrors(values["response"], eta, rows, self.mirrored[index])
            for name, value in values.items():
                self.sums[name][:, rows].mul_(keep).add_(value.nan_to_num_().mul_(share).sum(1))

    def _mirrored_by_block(self) -> list[Tensor]:
        """For each block of rows: the flat places of the missing cells whose mirror is seen."""
        model = self.chains.model
        if model.cells is None or not model.cells.tiles:
            return []
        seen = model.cells.w.bool()
        found = ~seen & seen.mT
        return [found[:, rows].flatten().nonzero()[:, 0] for rows, _, _ in model.blocks()]

    def _use_mirrors(self, response: Tensor, eta: Tensor, rows: slice, places: Tensor) -> None:
        state, model = self.chains.state, self.chains.model
        assert model.cells is not None
        if not len(places):
            return
        _, _, height, width = eta.shape
        dataset, i, j = places // (height * width), places // width % height, places % width
        phi, coupling = (model.grid(x)[dataset, :, 0, 0] for x in (state.phi, state.coupling))
        response[dataset, :, i, j] = chance_given_mirror(
            eta[dataset, :, i, j],
            model.grid(state.theta)[dataset, :, j, i + rows.start],
            model.cells.y[dataset, j, i + rows.start][:, None],
            phi,
            coupling,
        )

    def _held_by_block(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each block of rows: which held-out cells it has, and their places in it."""
        problem, model = self.chains.problem, self.chains.model
        # The density of a binary cell follows from the mean response alone.
        if (
            model.cells is None
            or isinstance(model.cells.family, Bernoulli)
            or not len(problem.held_cells)
        ):
            return []
        i, j = self.chains.units.order(problem.held_cells[:, 1], problem.held_cells[:, 2])
        found = []
        for rows, _, _ in model.blocks():
            inside = ((rows.start <= i) & (i < rows.stop)).nonzero()[:, 0]
            found.append((inside, i[inside] - rows.start, j[inside]))
        return found

    def _add_held(self, eta: Tensor, which: Tensor, i: Tensor, j: Tensor) -> None:
        chains, problem = self.chains, self.chains.problem
        cells = problem.held_cells[which]
        phi, failed = (
            x.unflatten(0, (len(eta), -1))[cells[:, 0]] for x in (chains.state.phi, self.failed)
        )
        density = log_density(
            problem, chains.units, cells, problem.held_values[which], eta[cells[:, 0], :, i, j], phi
        )
        total = density.masked_fill(failed, -math.inf).logsumexp(1)
        self.sums["held"][which] = torch.logaddexp(self.sums["held"][which], total)


def held_out_log_density(problem: Problem, transposed: bool, sums: dict[str, Tensor]) -> Tensor:
    """The log predictive density of each held-out cell, from a recorder's sums."""
    dataset, i, j = problem.held_cells.unbind(1)
    if problem.family == "bernoulli" and problem.size is None:
        chance = (sums["response"].mT if transposed else sums["response"])[dataset, i, j].double()
        return torch.where(problem.held_values == 1, chance, 1 - chance).clamp(min=1e-30).log()
    return sums["held"] - sums["weight"][dataset].log()
