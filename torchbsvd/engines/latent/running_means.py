"""Means of every cell over chains and draws, and the density of the held-out cells."""

import math

import torch
from torch import Tensor

from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.reciprocity import chance_given_mirror
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem


class RunningMeans:
    def __init__(self, problem: Problem, units: Units, model: Model) -> None:
        self.data, self.model, self.law = problem.data, model, CellLaw(problem, units)
        blocks = [block.rows for block in model.blocks()]
        # For each block of rows: its held-out cells, unless the mean response gives their density,
        self.held = []
        if len(self.data.held_cells) and not model.family.binary:
            i, j = units.order(self.data.held_cells[:, 1], self.data.held_cells[:, 2])
            for rows in blocks:
                inside = ((rows.start <= i) & (i < rows.stop)).nonzero()[:, 0]
                self.held.append((inside, i[inside] - rows.start, j[inside]))
        # and its missing cells whose mirror is seen.
        self.mirrored = []
        if model.tiles:
            found = ~model.w.bool() & model.w.bool().mT
            self.mirrored = [found[:, rows].flatten().nonzero()[:, 0] for rows in blocks]

    def empty(self) -> Tensors:
        y = self.model.y
        sums = {"weight": y.new_zeros(len(y), dtype=torch.float64), "signal": torch.zeros_like(y)}
        if not self.model.family.conjugate:
            sums["response"] = torch.zeros_like(y)
        return sums | {"held": torch.full_like(self.data.held_values.double(), -math.inf)}

    def add(self, sums: Tensors, state: LatentState, failed: Tensor) -> None:
        """A failed chain stops counting."""
        model, healthy = self.model, ~self.model.grid(failed)
        sums["weight"] += healthy.sum((1, 2, 3))
        share = (healthy / sums["weight"].clamp(min=1)[:, None, None, None]).to(state.phi.dtype)
        keep, predictor = 1 - share.sum(1), model.predictor(state)
        for index, (rows, _, _) in enumerate(model.blocks()):
            eta = predictor.block(rows)
            if self.held:
                self._add_held(sums["held"], eta, state.phi, failed, index)
            values = {"signal": eta}
            if "response" in sums:
                values["response"] = model.family.rate(eta, model.grid(state.phi))
            if self.mirrored and len(self.mirrored[index]):
                self._use_mirrors(values["response"], eta, state, rows, self.mirrored[index])
            for name, value in values.items():
                sums[name][:, rows].mul_(keep).add_(value.nan_to_num_().mul_(share).sum(1))

    def _use_mirrors(
        self, response: Tensor, eta: Tensor, state: LatentState, rows: slice, places: Tensor
    ) -> None:
        model, (_, _, height, width) = self.model, eta.shape
        dataset, i, j = places // (height * width), places // width % height, places % width
        phi, coupling = (model.grid(x)[dataset, :, 0, 0] for x in (state.phi, state.coupling))
        theta = model.grid(state.theta)[dataset, :, j, i + rows.start]
        y = model.y[dataset, j, i + rows.start][:, None]
        place = dataset, slice(None), i, j
        response[place] = chance_given_mirror(eta[place], theta, y, phi, coupling)

    def _add_held(self, held: Tensor, eta: Tensor, phi: Tensor, failed: Tensor, block: int) -> None:
        which, i, j = self.held[block]
        cells, y = self.data.held_cells[which], self.data.held_values[which]
        phi, failed = (x.unflatten(0, (len(eta), -1))[cells[:, 0]] for x in (phi, failed))
        density = self.law.log_density(cells, y, eta[cells[:, 0], :, i, j], phi)
        total = density.masked_fill(failed, -math.inf).logsumexp(1)
        held[which] = torch.logaddexp(held[which], total)


def join_means(parts: list[Tensors]) -> Tensors:
    if len(parts) == 1:
        return parts[0]
    weight = torch.stack([part["weight"] for part in parts]).sum(0)
    joined = {"weight": weight, "held": torch.stack([part["held"] for part in parts]).logsumexp(0)}
    for name in {"signal", "response"} & parts[0].keys():
        weighted = [x[name] * (x["weight"] / weight).to(x[name])[:, None, None] for x in parts]
        joined[name] = torch.stack(weighted).sum(0)
    return joined
