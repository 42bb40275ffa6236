"""The factor engine's draws, as the results read them. Dense results are built only on request."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import keys_of, look_up, mirrors
from torchbsvd.engines import choose
from torchbsvd.engines.factor.law import FactorLaw, paired_log_odds
from torchbsvd.engines.factor.model import tied_design
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.signal import Signal, row_blocks
from torchbsvd.numerics.stiefel import eigenpairs, singular_triples

_DRAWS_AT_ONCE = 8


class FactorSignal(Signal):
    meaning = "the rank counts the components that stand clearly above the noise"

    @cached_property
    def design(self) -> Design:
        return tied_design(self.problem, self.units)[0]

    @cached_property
    def law(self) -> FactorLaw:
        return FactorLaw(self.problem)

    def in_full(self, parts: dict[str, Tensor], design: Design, seed: int) -> dict[str, Tensor]:
        """Centre the factors, give their means to the effects, and make them orthonormal."""
        nodes, sign = parts.pop("nodes").to(self.problem.dtype), parts["d"]
        _, m, n = self.problem.data.shape
        u, v = nodes[:, 1:, :m], nodes[:, 1:, -n:]
        row_mean = u.mean(2, keepdim=True) * design.has_column_effects
        column_mean = v.mean(2, keepdim=True) * design.has_row_effects
        u -= row_mean
        if not self.problem.undirected:
            v -= column_mean
        a = nodes[:, 0, :m] + ((column_mean.mT * sign[:, None]) @ u)[:, 0]
        b = nodes[:, 0, -n:] + ((row_mean.mT * sign[:, None]) @ v)[:, 0]
        beta = parts["beta"].clone()
        beta[:, 0] += ((row_mean * column_mean)[..., 0] * sign).sum(1)

        chunks = zip(*(x.split(_DRAWS_AT_ONCE) for x in (u, sign, v)), strict=True)
        d = torch.cat([self._orthonormalise(*chunk) for chunk in chunks])
        linear = {"beta": beta, "row_effects": a, "column_effects": b}
        return {"u": u, "d": d, "v": v, "phi": parts["rho"]} | linear

    def _orthonormalise(self, u: Tensor, sign: Tensor, v: Tensor) -> Tensor:
        """In place, since the draws of a large network fill much memory. Returns d."""
        used = torch.arange(sign.shape[1], device=sign.device) < sign.abs().sum(1, keepdim=True)
        if self.problem.undirected:
            d, left = eigenpairs(u.nan_to_num(), sign)
        else:
            left, d, right = singular_triples(u.nan_to_num(), sign, v.nan_to_num())
            v.copy_(right * used[..., None])
        u.copy_(left * used[..., None])
        return d * used

    @cached_property
    def mean(self) -> Tensor:
        predictor = self.draws.predictor
        return self._whole(
            lambda rows: self._averaged(partial(predictor.block, rows), rows), "factors"
        )

    def prediction(self) -> Tensor:
        return self._whole(self.prediction_of_rows, "predict_pairs or likely_links")

    def _whole(self, of_rows: Callable[[slice], Tensor], instead: str) -> Tensor:
        check_result_size(self.problem.data.shape, self.draws.d, instead)
        whole = self.draws.d.new_empty(self.problem.data.shape)
        for rows in row_blocks(self.problem.data):
            whole[:, rows] = of_rows(rows)
        return whole

    def _averaged(self, of_columns: Callable[[slice], Tensor], rows: slice) -> Tensor:
        """The mean over draws of [D, draws, rows, columns], which comes in parts."""
        height, n = rows.stop - rows.start, self.problem.data.shape[2]
        step = max(32, choose.RESULT_BLOCK_NUMBERS // (8 * len(self.draws.d) * height))
        parts = [of_columns(slice(start, start + step)).mean(1) for start in range(0, n, step)]
        return self._unless_lost(torch.cat(parts, 2))

    def prediction_of_rows(self, rows: slice) -> Tensor:
        data, predictor = self.problem.data, self.draws.predictor
        missing = data.dense(rows).isnan()
        gaps = missing.nonzero()
        gaps[:, 1] += rows.start
        returned = torch.full_like(missing, math.nan, dtype=self.problem.dtype)
        returned[missing] = self.law.returned(gaps)
        # A loop has no mirror to depend on.
        paired = torch.ones_like(returned)
        paired.diagonal(rows.start, 1, 2).zero_()

        def chance(columns: slice) -> Tensor:
            eta = predictor.block(rows, columns)
            if self.problem.reciprocity:
                mirror = predictor.transposed().block(rows, columns)
                rho = self.draws.phi[..., None, None] * paired[:, None, :, columns]
                eta = paired_log_odds(eta, mirror, rho, returned[:, None, :, columns])
            return eta.sigmoid_()

        mean = self._averaged(chance, rows)
        if data.size is not None:
            mean *= data.size[:, rows].masked_fill(data.size[:, rows] == 0, 1.0)
        mean[missing] = look_up(keys_of(gaps, data.shape), *self._held, mean[missing])
        return mean

    def prediction_at(self, cells: Tensor) -> Tensor:
        """A held-out cell has its running mean, and any other the mean over the kept draws."""
        data, (keys, held) = self.problem.data, self._held
        means = look_up(keys_of(cells, data.shape), keys, held, math.nan)
        others = means.isnan().nonzero()[:, 0]
        for which in others.split(
            choose.RESULT_BLOCK_NUMBERS // self.draws.predictor.weight.numel() + 1
        ):
            part, draws = cells[which], self.draws
            mirror = [draws.eta_at(mirrors(part))] if self.problem.reciprocity else []
            means[which] = self.law.mean(
                part, draws.eta_at(part), draws.phi[part[:, 0]], *mirror
            ).mean(1)
        return means.masked_fill_(self.record.failed.all(1)[cells[:, 0]], math.nan)

    @cached_property
    def _held(self) -> tuple[Tensor, Tensor]:
        data = self.problem.data
        return keys_of(data.held_cells, data.shape), self.held_prediction().to(self.problem.dtype)

    def held_prediction(self) -> Tensor:
        return self.record.sums["held"][:, 0] / self._draws_of_held_cells()

    def held_log_density(self) -> Tensor:
        return self.record.sums["held"][:, 1] - self._draws_of_held_cells().log()

    def _draws_of_held_cells(self) -> Tensor:
        return self.record.sums["weight"][self.problem.data.held_cells[:, 0]]
