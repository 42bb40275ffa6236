"""The factor engine's draws, as the results read them. Dense results are built only on request."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.data import limits
from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import EVERY, keys_of, look_up, mirrors
from torchbsvd.engines.factor.model import assembly
from torchbsvd.engines.factor.model.assembly import Covariates
from torchbsvd.engines.factor.model.terms import Term
from torchbsvd.engines.factor.results.correlated_law import law_of
from torchbsvd.engines.factor.results.draws import (
    NUMBERS_AT_ONCE,
    DrawsOfSome,
    FactorDraws,
    as_components,
    centred,
)
from torchbsvd.engines.factor.results.fold_in import Placing
from torchbsvd.engines.factor.results.fused_means import FusedMeans, fused_means
from torchbsvd.engines.factor.results.kept_nodes import KeptNodes
from torchbsvd.engines.factor.results.law import FactorLaw
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal import Signal, row_blocks
from torchbsvd.engines.reading.signal_draws import CellFunction, SignalDraws
from torchbsvd.engines.sampling import budgets

# New rows are placed in as many draws as hold so many numbers, within these bounds.
_NUMBERS_FOR_NEW_ROWS = 2**22
_DRAWS_FOR_NEW_ROWS = 4, 24
_SERVED_CELLS = 500
_DRAWS_FOR_SUMS = 8
_SD_OF_SLOTS = 0.5  # between seeds: warm-up rounds their number

Batch = tuple[SignalDraws, FactorLaw]


def _without_nodes(snapshot: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: x for name, x in snapshot.items() if name not in ("nodes", "feature_weights")}


class FactorSignal(Signal):
    meaning = "the rank counts the components that stand clearly above the noise"
    counts_weak_components = False

    @cached_property
    def _covariates(self) -> Covariates:
        return Covariates.of(self.problem, self.units)

    @cached_property
    def design(self) -> Design:
        return self._covariates.design

    @cached_property
    def _terms(self) -> list[Term]:
        return assembly.common_terms(self.problem, self.units, self._covariates, chains=1)

    @cached_property
    def law(self) -> FactorLaw:
        draws = min(self.most_draws, self.record.snapshot_count)
        return self._law_of(self.record.snapshots(draws, pick=_without_nodes))

    def _law_of(self, parts: dict[str, Tensor]) -> FactorLaw:
        return law_of(self.problem, self.units).given(parts["parameters"])

    def noise_scales(self) -> tuple[Tensor, Tensor]:
        rows, columns = self.problem.likelihood.noise_scales(self.law.parameters.double())
        return rows.mean(0), columns.mean(0)

    def fold_in(self, y: Tensor, scores: Tensor | None, basis: Tensor) -> tuple[Tensor, Tensor]:
        return self._placing(y, scores, basis)

    @cached_property
    def _placing(self) -> Placing:
        least, most = _DRAWS_FOR_NEW_ROWS
        numbers = self.record.snapshot_slots * self.problem.data.shape[2]
        count = max(least, min(most, self.most_draws, _NUMBERS_FOR_NEW_ROWS // numbers))
        return Placing(*self._as_kept(self.record.snapshots(count)))

    def few_draws(self, count: int) -> Batch:
        parts = self.record.snapshots(count)
        draws = self.draws_of(parts, 0)
        return draws, self._law_of(parts)

    @property
    def has_inflated_coefficients(self) -> bool:
        """The first version of this engine did not average its spare slots out."""
        family = self.problem.family
        is_old = "spare_variance" not in self.record.traces and self.problem.ranks is None
        has_slopes = len(self.problem.coefficient_names) > 1
        return is_old and has_slopes and (family.logistic or family.ordered)

    def rank_shifts(self) -> list[Tensor]:
        """If the edge were higher, and if warm-up had ended with fewer slots."""
        record = self.record
        if self.problem.ranks is not None:
            return []
        line = record.traces["noise_edge"] * (1 + record.sums["edge_error"][:, None, None])
        ranks = (record.traces["singular_values"] > line[..., None]).sum(-1)
        shifted = replace(record, traces={"rank": ranks})
        chances = record.probabilities("rank")
        return [shifted.probabilities("rank") - chances, self._with_fewer_slots(chances)]

    def _with_fewer_slots(self, chances: Tensor) -> Tensor:
        """The change in them. A slot that goes may be one that holds an unsure component."""
        sure = (chances.cumsum(1) < 0.05).sum(1, keepdim=True)
        slots = self.record.masked("slots").nanmean((1, 2))[:, None]
        unsure = (torch.arange(chances.shape[1], device=chances.device) - sure).clamp(min=0)
        leaving = chances * (unsure * _SD_OF_SLOTS / (slots - sure).clamp(min=1)).clamp(max=1)
        is_free = slots < min(self.problem.interior)
        return (leaving.roll(-1, 1) - leaving) * is_free

    def standard_slopes(self) -> Tensor:
        """Corrected for the spare slots, as the coefficients are."""
        draws = self.draws
        own = draws.parts["column_slopes"]
        slopes = (own + draws.beta[:, 1 : 1 + own.shape[1], None]).unflatten(0, draws.shape).mT
        unit = self.units.unit
        variance = self.record.masked("spare_variance").nanmean((1, 2)) / unit.square()
        flattening = draws.parts["flattening"].view(draws.shape).mean(1)
        return slopes * (unit / (1 + variance * flattening))[:, None, None, None]

    def effect_draws(self) -> list[Tensor]:
        """Effects take far less room than factors, so a large network can afford more of them."""
        found = []
        for parts in self._snapshots_by_batch(max(self.most_draws, budgets.INTERVAL_DRAWS)):
            effects = self._draws(centred(parts, self.problem, self.design)).effects
            # Copies, which let the factors go.
            found.append(
                [x.unflatten(0, (self.problem.data.datasets, -1)).clone() for x in effects]
            )
        return [torch.cat(side, 1) for side in zip(*found, strict=True)]

    def draws_of(self, parts: dict[str, Tensor], seed: int) -> FactorDraws:
        return self._draws(as_components(centred(parts, self.problem, self.design), self.problem))

    def _draws(self, parts: dict[str, Tensor]) -> FactorDraws:
        return FactorDraws(self.problem, self.units, self._covariates, self._terms, parts)

    def _as_kept(self, parts: dict[str, Tensor]) -> Batch:
        """Snapshots as they are, which is enough for eta."""
        draws = self._draws(parts)
        return draws, self._law_of(parts)

    @property
    def _batch_size(self) -> int:
        return 1 + NUMBERS_AT_ONCE // self._numbers_a_draw

    def _snapshots_by_batch(self, most: int) -> Iterator[dict[str, Tensor]]:
        """Some at a time, so that they are never all in the full precision."""
        for start in range(0, min(most, self.record.snapshot_count), self._batch_size):
            yield self.record.snapshots(most, slice(start, start + self._batch_size))

    def _batches(self) -> Iterable[Batch]:
        """All kept draws."""
        count = self.record.snapshot_count
        if count <= self._batch_size:
            return [self._only_batch]
        return map(self._as_kept, self._snapshots_by_batch(count))

    def _batches_for(self, cells: Tensor) -> Iterable[Batch]:
        """All kept draws, perhaps of these cells' nodes alone."""
        count = self.record.snapshot_count
        nodes = sum(self.problem.data.shape[1:])
        # Their nodes in all draws should take no more room than one batch does.
        if count <= self._batch_size or not 0 < 4 * len(cells) * count <= nodes * self._batch_size:
            return self._batches()
        parts, law = self._all_but_nodes
        kept = self._kept_nodes
        draws_of = kept.served if len(cells) <= _SERVED_CELLS else kept.gathered
        return [
            (DrawsOfSome(self.record, self._covariates, self._terms, parts, cells, draws_of), law)
        ]

    @cached_property
    def _kept_nodes(self) -> KeptNodes:
        return KeptNodes(self.record)

    @cached_property
    def _all_but_nodes(self) -> tuple[dict[str, Tensor], FactorLaw]:
        parts = self.record.snapshots(self.record.snapshot_count, pick=_without_nodes)
        return parts, self._law_of(parts)

    @cached_property
    def _only_batch(self) -> Batch:
        return self._as_kept(self.record.snapshots(self.record.snapshot_count))

    @cached_property
    def _typical(self) -> Batch:
        """The mean of the draws of each of two chains. At this size their slots hardly turn."""
        count = self.record.snapshot_count
        chains = self.record.failed.shape[1]
        each = count // chains
        mean: dict[str, Tensor] = {}
        for k in range(each):
            part = slice(k, min(chains, 2) * each, each)
            for name, x in self.record.snapshots(count, part).items():
                mean[name] = x.to(self.problem.dtype).div_(each).add_(mean.get(name, 0))
        return self._as_kept(mean)

    @cached_property
    def mean(self) -> Tensor:
        return self._whole(lambda rows: self.mean_of(rows, EVERY), "factors")

    def mean_of(self, rows: slice, columns: slice) -> Tensor:
        return self._averaged(
            lambda draws, _, part: draws.predictor.block(rows, part), rows, columns, self._batches()
        )

    def prediction(self) -> Tensor:
        return self._whole(self.prediction_of_rows, "predict_pairs or likely_links")

    def _whole(self, of_rows: Callable[[slice], Tensor], instead: str) -> Tensor:
        check_result_size(self.problem.data.shape, self.design.left, instead)
        whole = self.design.left.new_empty(self.problem.data.shape)
        for rows in row_blocks(self.problem.data):
            whole[:, rows] = of_rows(rows)
        return whole

    def _averaged(
        self,
        of_part: Callable[[SignalDraws, FactorLaw, slice], Tensor],
        rows: slice | Tensor,
        columns: slice,
        batches: Iterable[Batch],
    ) -> Tensor:
        """The mean over draws of [D, draws, rows, some columns], in the user's units."""
        datasets, m, n = self.problem.data.shape
        height = len(torch.arange(m, device=self.design.left.device)[rows])
        wanted = range(n)[columns]
        total = self.design.left.new_zeros(datasets, height, len(wanted))
        for draws, law in batches:
            step = max(32, budgets.RESULT_BLOCK_NUMBERS // (8 * len(draws.d) * height))
            for start in range(0, len(wanted), step):
                part = wanted[start : start + step]
                values = of_part(draws, law, slice(part.start, part.stop, part.step))
                total[..., start : start + step] += values.sum(1)
        return self._as_mean(total)

    def _as_mean(self, total: Tensor) -> Tensor:
        total *= self.units.unit[:, None, None] / self.record.snapshot_count
        return self._unless_lost(total)

    @cached_property
    def _fused(self) -> FusedMeans | None:
        return fused_means(self.problem, self.record.backend)

    @property
    def has_a_quicker_ordering(self) -> bool:
        return self.problem.data.cell_count > limits.EXACT_CELLS

    def ordering_of_rows(self, rows: slice | Tensor) -> Tensor:
        draws, law = self._typical
        if self._fused is not None:
            return self._fused(draws, law, rows, None)
        eta = draws.predictor.block(rows)
        if self.problem.reciprocity:
            mirror = draws.predictor.transposed().block(rows)
            eta -= softplus(mirror)
            eta += softplus(mirror.add_(draws.law_parameter[..., None, None]))
        return law.likelihood.mean(eta.transpose(0, 1), law.in_block(rows, EVERY)).sum(0)

    def rough_means(self, rows: Tensor) -> Tensor:
        few = self._few
        return self.means_of_rows(rows, None, [few]) * (self.kept_draws / few[0].count)

    @cached_property
    def _few(self) -> Batch:
        return self._as_kept(self.record.snapshots(_DRAWS_FOR_SUMS))

    def means_of_rows(
        self, rows: slice | Tensor, returned: Tensor | None = None, batches: Iterable[Batch] = ()
    ) -> Tensor:
        """E[y] over the kept draws; given the mirrors' values, where `returned` has them.

        Other `batches` are divided by the number of the kept draws too.
        """
        batches = batches or self._batches()
        if self._fused is not None:
            sums = (self._fused(draws, law, rows, returned) for draws, law in batches)
            return self._as_mean(functools.reduce(Tensor.add_, sums))

        def means(draws: SignalDraws, law: FactorLaw, columns: slice) -> Tensor:
            eta = draws.predictor.block(rows, columns)
            if law.uses_mirrors:
                mirror = draws.predictor.transposed().block(rows, columns)
                rho = draws.law_parameter[..., None, None] * law.off_loops(rows, columns)
                known = (
                    eta.new_full((), math.nan)
                    if returned is None
                    else returned[:, None, :, columns]
                )
                eta = law.given_mirror(eta, mirror, rho, known)
            given = law.in_block(rows, columns)
            return law.likelihood.mean(eta.transpose(0, 1), given).transpose(0, 1)

        return self._averaged(means, rows, EVERY, batches)

    def prediction_of_rows(self, rows: slice | Tensor) -> Tensor:
        data = self.problem.data
        held = self._held[1]
        numbers = torch.arange(data.shape[1], device=data.device)[rows]
        returned = None
        if self.problem.couples_mirrors:
            missing = data.of_rows(rows).isnan()
            returned = torch.full_like(missing, math.nan, dtype=held.dtype)
            gaps = missing.nonzero()
            gaps[:, 1] = numbers[gaps[:, 1]]
            returned[missing] = (data.at(mirrors(gaps)) / self.units.unit[gaps[:, 0]]).to(returned)
        mean = self.means_of_rows(rows, returned)
        dataset, i, j = data.held_cells.unbind(1)
        place = torch.searchsorted(numbers, i.contiguous()).clamp_(max=len(numbers) - 1)
        inside = numbers[place] == i
        mean[dataset[inside], place[inside], j[inside]] = held[inside]
        return mean

    def prediction_at(self, cells: Tensor) -> Tensor:
        """A held-out cell has its running mean, and any other the mean over the kept draws."""
        means = self._over_draws(cells, lambda law: law.mean, lambda x: x.sum(1, keepdim=True))
        means = means.sum(1) / self.record.snapshot_count
        means = look_up(keys_of(cells, self.problem.data.shape), *self._held, means)
        return means.masked_fill_(self.record.failed.all(1)[cells[:, 0]], math.nan)

    def draws_at(self, cells: Tensor, function: Callable[[CellLaw], CellFunction]) -> Tensor:
        return self._over_draws(cells, function, lambda x: x)

    def _over_draws(
        self,
        cells: Tensor,
        function: Callable[[CellLaw], CellFunction],
        reduce: Callable[[Tensor], Tensor],
    ) -> Tensor:
        found = [
            draws.at_cells(cells, function(law), law.uses_mirrors, reduce)
            for draws, law in self._batches_for(cells)
        ]
        return torch.cat(found, 1)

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
