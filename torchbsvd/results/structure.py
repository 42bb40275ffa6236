"""What the components mean: their shares, their loadings, and the groups that they make."""

import math

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_choice, check_count
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.results.alignment import aligned_draws
from torchbsvd.results.estimates import Estimates
from torchbsvd.results.factors import central_interval
from torchbsvd.results.groups import Groups, find_groups
from torchbsvd.results.rotations import ROTATIONS
from torchbsvd.results.shares import share_draws

_SIDES = "rows", "columns"


@shielded_class
class Structure(Estimates):
    """The part of `Posterior` that a reader interprets."""

    def variance_explained(
        self, level: float = 0.9, *, rank: int | None = None, rotation: str | None = None
    ) -> pd.DataFrame:
        """Each component's share of the signal, and the running total, with their intervals.

        The signal is the sum of squares of all components, without the effects, the covariates and
        the noise. For ties, counts and levels it is on the scale of `mean`. With a `rotation`
        the shares are those of the `rank` components of `loadings`, which together keep theirs.
        """
        shares = share_draws(self._record)[..., :rank]
        if rotation is not None:
            draws, turn = self._loadings(rank, rotation, 1)
            turned = draws @ turn
            # What correlated components share is split between them.
            each = ((turned.mT @ turned) * (turn.T @ turn).inverse()).sum(2)
            totals = shares[0, :, : len(turn)].sum(1).nan_to_num()
            totals = totals[
                torch.linspace(0, len(totals) - 1, len(each), device=each.device).long()
            ]
            shares = (each / each.sum(1, keepdim=True) * totals[:, None])[None]
        columns: dict[str, Tensor] = {}
        for name, draws in (("share", shares), ("cumulative", shares.cumsum(2))):
            lower, upper = central_interval(draws.mT, level).unbind(-1)
            columns |= {name: draws.nanmean(1), f"{name}_lower": lower, f"{name}_upper": upper}
        return self._table(columns, pd.RangeIndex(1, shares.shape[2] + 1, name="component"))

    def loadings(
        self,
        rank: int | None = None,
        *,
        rotation: str | None = None,
        level: float = 0.9,
        side: str = "columns",
    ) -> pd.DataFrame:
        """How much each column changes with each of the `rank` largest components.

        A loading is the change in `mean` for one sd of the rows' scores. The table has a line for
        each column and component; `.unstack()["mean"]` is the usual matrix. With a family for each
        column they are standardised: each column's latent value has a variance of 1.

        Args:
            rank: as in `factors`.
            rotation: "varimax" gives each column few large loadings. "oblimin" also lets the
                components correlate, as `.attrs["correlations"]` then says. None leaves them.
            level: of the intervals. The draws are first aligned by rotation.
            side: "rows" gives those of the rows, on the same components as those of the columns.
        """
        check_choice("side", side, _SIDES)
        axis = _SIDES.index(side)
        draws, turn = self._loadings(rank, rotation, 1)
        turned = draws @ turn
        if side == "rows":
            sizes = draws.mean(0).square().mean(0).sqrt()
            scores = self._loadings(rank, None, 0)[0] / sizes.clamp(min=1e-300)
            turned = scores @ turn.inverse().T * turned.mean(0).square().mean(0).sqrt()
        return self._by_component(turned, self._axis(axis, side.removesuffix("s")), turn, level)

    def _loadings(self, rank: int | None, rotation: str | None, axis: int) -> tuple[Tensor, Tensor]:
        """Their aligned draws [draws, labels, rank], and the turn that they are to get."""
        self._require_one_matrix("loadings")
        check_choice("rotation", rotation, tuple(ROTATIONS))
        factors = self.factors(rank)
        draws = aligned_draws(self._signal, factors, (axis,), 1).double()
        draws = draws / math.sqrt(self._data.shape[2 - axis])
        return draws, _turn(draws.mean(0), factors.d > 0, rotation)

    def _by_component(
        self, draws: Tensor, labels: pd.Index, turn: Tensor, level: float
    ) -> pd.DataFrame:
        components = pd.RangeIndex(1, len(turn) + 1, name="component")
        index = pd.MultiIndex.from_product([labels.to_flat_index(), components])
        table = self._interval_table(draws.flatten(1)[None], index, level)
        table.attrs["correlations"] = (turn.T @ turn).inverse().tolist()
        return table

    def scores(
        self, rank: int | None = None, *, rotation: str | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """Where each row lies on the components of `loadings`, in sds, and in the same form."""
        self._require_one_matrix("scores")
        return self._scores(self._signal.draws, self._axis(0, "row"), rank, rotation, level)

    def _scores(
        self,
        rows: SignalDraws,
        labels: pd.Index,
        rank: int | None,
        rotation: str | None,
        level: float,
    ) -> pd.DataFrame:
        draws, turn = self._loadings(rank, rotation, 1)
        loadings = draws.mean(0)
        weighted = loadings * self._signal.score_weights(loadings)[:, None]
        projection = weighted @ (turn.T @ loadings.T @ weighted).inverse()
        left, right = rows.centred_matrices()
        scores = left.mT @ (right.double() @ projection).to(left)
        return self._by_component(scores, labels, turn, level)

    def uniquenesses(self, rank: int | None = None, *, level: float = 0.9) -> pd.DataFrame:
        """The share of each column's variance that the `rank` largest components leave over.

        For ties, counts and levels it is on the scale of eta, and for a table on the latent one.
        """
        common = self._loadings(rank, None, 1)[0].square().sum(2)
        shares = (1 - common / self._signal.column_variances()).clamp(min=0)
        return self._interval_table(shares[None], self._axis(1, "column"), level)

    def groups(self, count: int | None = None, *, side: str = "rows", seed: int = 0) -> Groups:
        """Groups of nodes or rows, with each one's probability for each group.

        They are the parts of a normal mixture, fitted to the aligned draws of the positions. In a
        directed network a position has both of a node's roles. Without a `count`, the Bayesian
        information criterion chooses it. side="columns" groups the columns.
        """
        self._require_one_matrix("groups")
        check_choice("side", side, _SIDES)
        axis = _SIDES.index(side)
        count = None if count is None else check_count("count", count, 1)
        draws = self._positions(None, (0, 1) if self._record.problem.has_two_roles else (axis,))
        labels = self._axis(axis, side.removesuffix("s"))
        return find_groups(draws, labels, count, check_count("seed", seed, 0))

    def _positions(self, rank: int | None, sides: tuple[int, ...]) -> Tensor:
        """[draws, nodes, rank]: aligned draws of `embeddings`."""
        return aligned_draws(self._signal, self.factors(rank), sides, 0.5)


def _turn(loadings: Tensor, is_positive: Tensor, rotation: str | None) -> Tensor:
    """[rank, rank]. The largest component comes first, and the largest loading of each is positive.

    Components with negative eigenvalues turn only among themselves.
    """
    turn = ROTATIONS[None](loadings)
    if rotation is None or not len(turn):
        return turn
    for part in (is_positive.nonzero()[:, 0], (~is_positive).nonzero()[:, 0]):
        if len(part) > 1:
            turn[part[:, None], part] = ROTATIONS[rotation](loadings[:, part])
    turned = loadings @ turn
    signs = turned.gather(0, turned.abs().argmax(0, keepdim=True)).sign()
    return (turn * signs)[:, torch.argsort(-turned.square().sum(0))]
