"""The copula engine: a Gibbs sampler for tables, with a law for each column."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.copula import rules
from torchbsvd.engines.copula.bounds import Layout, make_bounds
from torchbsvd.engines.copula.draws import TableDraws, TableLaw
from torchbsvd.engines.copula.gibbs import (
    Columns,
    Mixture,
    Placing,
    Priors,
    Rows,
    Sums,
    draw_columns,
    draw_latent,
    draw_mixture,
    shift_slopes,
)
from torchbsvd.engines.copula.identified import Counting
from torchbsvd.engines.copula.margins import Margins, make_margins
from torchbsvd.engines.copula.signal import TableSignal
from torchbsvd.engines.copula.start import starting_point, with_covariates
from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.linear.units import users_units
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Engine, Tensors
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import join, map_tensors


class CopulaEngine(Engine):
    version = 1
    signal = TableSignal
    units_for = staticmethod(users_units)
    run_length = staticmethod(rules.run_length)
    enough = staticmethod(rules.enough)
    completed = staticmethod(rules.completed)
    footprint = staticmethod(rules.footprint)
    priors = Priors()

    def prepare(self, problem: Problem, chains: int) -> None:
        y, device = problem.data.dense(), problem.data.device
        self.rng.dtype = rules.working_dtype(problem)
        self.layout = Layout.of(problem.variables, device)
        margins = self.derive("margins", lambda: make_margins(y, problem.variables)._asdict())
        self.margins = Margins(**margins)
        self.bounds = make_bounds(y, self.margins, self.layout, self.rng.dtype)
        self.covariates = standardised(problem.row_covariates)[0].T.to(device, self.rng.dtype)
        self.has_noise = self.margins.level_count[:, None] > 2
        self.counting = Counting(self.margins, self.layout, y.shape[1], problem.ranks)
        self.law = TableLaw(problem, self.units, self.margins, self.layout)

    def init(self) -> None:
        slots = self.problem.factor.most_slots or 1
        given = self.bounds, self.has_noise, self.chains, slots, rules.GROUPS, self.rng
        self._take(*with_covariates(*starting_point(*given), self.covariates))

    def _take(self, rows: Rows, columns: Columns, mixture: Mixture) -> None:
        self.rows, self.columns, self.mixture = rows, columns, mixture
        self.sums = Sums.of(rows, mixture.weights.shape[-1])
        slots = torch.arange(rows.factors.shape[-1], device=self.rng.device)
        ranks = self.problem.ranks
        most = self.problem.max_rank if ranks is None else ranks.to(slots.device)[:, None, None]
        self.slots = mixture.means.shape[-1]
        self.in_use = (slots[None, None] < most) | (slots >= self.slots)

    def scan(self) -> Tensors:
        rng, layout, whole = self.rng, self.layout, self.rows
        if self.covariates.shape[1]:
            self.columns = shift_slopes(whole, self.columns, self.mixture, self.covariates, rng)
        placing = Placing.of(self.columns, self.mixture, rng.dtype)
        blocks = []
        m = whole.latent.shape[2]
        for part in rules.row_blocks(m, whole.latent.numel() // m, rng.device):
            rows = Rows(*(x[:, :, part] for x in whole))
            z = draw_latent(rows, self.columns, self.bounds.of_rows(part), layout, rng)
            for old, new in zip(rows, placing.draw(z, self.covariates[part], rng), strict=True):
                old.copy_(new)
            blocks.append(Sums.of(rows, self.mixture.weights.shape[-1]))
        self.sums = Sums(*(torch.stack(x).sum(0) for x in zip(*blocks, strict=True)))
        given = self.sums, self.has_noise, self.in_use, layout, self.priors, rng
        self.columns, stretch = draw_columns(self.columns, *given)
        whole.latent.mul_(stretch[..., None, :].to(rng.dtype))
        self.mixture = draw_mixture(self.mixture, self.sums, self.priors, rng)
        return {}

    def finite(self, info: Tensors) -> Tensor:
        return (self.columns.loadings.sum((2, 3)) + self.columns.noise.sum(2)).isfinite().flatten()

    def draw(self, info: Tensors) -> Tensors:
        parts = {"loadings": self.columns.loadings[..., : self.slots], "noise": self.columns.noise}
        return _by_chain(parts | {"covariance": self._moments()[1]})

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Of the factors that are no covariates."""
        centre, covariance = self.sums.moments()
        return centre[..., : self.slots], covariance[..., : self.slots, : self.slots]

    def traces(self, draws: list[Tensors]) -> Tensors:
        datasets, m, width = self.problem.data.shape
        step = 1 + budgets.RESULT_BLOCK_NUMBERS // (datasets * self.chains * width**2)
        if len(draws) > step:
            return join([self.traces(draws[k : k + step]) for k in range(0, len(draws), step)], 2)
        raw = {k: torch.stack([x[k] for x in draws], 1) for k in draws[0]}
        raw = map_tensors(raw, lambda x: x.reshape(datasets, -1, *x.shape[2:]))
        rank, loadings, log_gain = self.counting(**raw)
        variances = loadings.square().sum(-2)
        uniqueness = 1 - variances.sum(-1) / width
        slots = self.in_use[..., : self.slots].sum(-1).expand_as(rank)
        reals = {
            "singular_values": (m * variances).sqrt(),
            "noise_edge": torch.full_like(uniqueness, self.counting.edge),
            "noise_sd": uniqueness.sqrt(),
            "noise_precision": 1 / uniqueness,
            "log_likelihood": m * log_gain,
        }
        found = map_tensors(reals, lambda x: x.to(self.problem.dtype))
        found |= {"rank": rank, "detected_rank": rank, "major_rank": (variances > 1).sum(-1)}
        if self.problem.ranks is None:
            found |= {"slots": slots.clone(), "spare_slots": slots - rank}
        traces: Tensors = map_tensors(found, lambda x: x.unflatten(1, (self.chains, -1)))
        return traces

    def snapshot(self) -> Tensors:
        centre, covariance = self._moments()
        parts = {"factors": self.rows.factors.clone(), "centre": centre, "covariance": covariance}
        parts |= self.columns._asdict() | self.mixture._asdict()
        return _by_chain(parts | {"d": self.in_use[..., : self.slots].expand_as(centre).to(centre)})

    def new_sums(self) -> Tensors:
        """With the margins, by which a saved run is read."""
        data = self.problem.data
        held = data.held_values.new_zeros(len(data.held_values), 2, dtype=torch.float64)
        held[:, 1] = -torch.inf
        # With an axis more, those of several pieces are padded when they are joined.
        margins = {name: x[:, None] for name, x in self.margins._asdict().items()}
        return {"held": held, "weight": held.new_zeros(data.datasets)} | margins

    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        data = self.problem.data
        sound = ~failed.view(-1, self.chains)
        sums["weight"] += sound.sum(1)
        if not len(cells := data.held_cells):
            return
        draws = TableDraws(self.law, self.counting, self.snapshot())
        eta, parameter = draws.at(cells)
        lost, held = ~sound[cells[:, 0]], sums["held"]
        held[:, 0] += self.law.mean(cells, eta, parameter).masked_fill(lost, 0).sum(1)
        density = self.law.log_density(cells, data.held_values, eta, parameter)
        held[:, 1] = held[:, 1].logaddexp(density.masked_fill(lost, -torch.inf).logsumexp(1))

    @staticmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        held = torch.stack([x["held"] for x in parts])
        held = torch.stack([held[..., 0].sum(0), held[..., 1].logsumexp(0)], 1)
        return parts[0] | {"held": held, "weight": torch.stack([x["weight"] for x in parts]).sum(0)}

    def state_dict(self) -> dict[str, Any]:
        parts: dict[str, Any] = {
            "rows": self.rows,
            "columns": self.columns,
            "mixture": self.mixture,
        }
        state = {name: _by_chain(x._asdict()) for name, x in parts.items()}
        return super().state_dict() | dict(map_tensors(state, Tensor.clone))

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        rows, columns, mixture = (
            {k: x.unflatten(0, (-1, self.chains)) for k, x in self._copied(saved[name]).items()}
            for name in ("rows", "columns", "mixture")
        )
        self._take(Rows(**rows), Columns(**columns), Mixture(**mixture))
        super().load_state_dict(saved)


def _by_chain(parts: Tensors) -> Tensors:
    return {name: x.flatten(0, 1) for name, x in parts.items()}
