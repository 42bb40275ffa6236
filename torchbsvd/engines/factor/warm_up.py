"""How warm-up shapes the target: the noise edge, and the slots. None of it is a Markov move.

The first part of warm-up is *rounds*, after each of which both change. Then they are frozen.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchbsvd.data.memory import available_bytes
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.footprint import footprint
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.factor.slots import wanted_slots, with_edge, with_slots
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import Team

_SHAPING_SHARE = 0.7
_POWER_STEPS = 2
_MEASUREMENTS_A_FRESH_ONE = 2  # those in a row share a draw
_ROUNDS_BELOW = 3
_SLOTS_FROM_BELOW = 16  # or half of the others', if that is fewer


def shared(values: Tensor, chains: int) -> Tensor:
    """The mean over the sound chains of each data set, for each of its chains."""
    return values.unflatten(0, (-1, chains)).nanmean(1).repeat_interleave(chains, 0)


@dataclass(frozen=True)
class EdgeTally:
    """Measurements of the edge over the chains of a data set. Each tensor is [B, 1]."""

    count: Tensor
    total: Tensor
    squares: Tensor

    def added(self, edges: Tensor, chains: int) -> "EdgeTally":
        total, squares = (chains * shared(edges.double() ** k, chains) for k in (1, 2))
        return EdgeTally(self.count + chains, self.total + total, self.squares + squares)

    @property
    def mean(self) -> Tensor:
        return self.total / self.count

    @property
    def relative_error(self) -> Tensor:
        """Of the mean, and 0 without measurements."""
        variance = (self.squares / self.count / self.mean.square() - 1).clamp(min=0)
        return (variance * _MEASUREMENTS_A_FRESH_ONE / self.count).sqrt().nan_to_num()


def measure_edge(now: Eta, earlier: Eta, vector: Tensor, target: Target) -> tuple[Tensor, Tensor]:
    """sigma_max(W)^(-1/2) [B, 1], and the singular vectors [B, 1, N] to go on from.

    W is the product of each cell's scores at two draws: the information that is left once the
    uncertainty of all other components is allowed for.
    """
    sides = target.model.rows.sides
    for _ in range(_POWER_STEPS):
        vector = torch.cat([normalize(vector[..., side], dim=2) for side in sides], 2)
        products = target.likelihood.score_products(
            now, earlier, pad(vector, (0, 0, 1, 0))
        ).products
        images = [products[:, :, 1:, side].sum(1) for side in sides]
        largest = torch.stack([image.norm(dim=2) for image in images]).prod(0) ** (1 / len(images))
        # Half a step, since a matrix of two blocks would make whole ones alternate.
        vector = vector + torch.cat([normalize(image, dim=2) for image in images], 2)
    return largest.clamp(min=1).rsqrt(), vector


class Shaping:
    vector: Tensor  # [B, 1, N]: where the power method for the edge goes on
    earlier: Eta | None = None  # at the last measurement of the edge, while there are rounds
    found: Tensor | None = None  # [B, signs]: the components of the last rounds, on average

    def __init__(
        self,
        problem: Problem,
        chains: int,
        warmup: int,
        derived: dict[str, Any],
        rng: Random,
        team: Team,
    ) -> None:
        """`derived` is the engine's, and is saved with it."""
        self.problem = problem
        self.chains = chains
        self.warmup = warmup
        self.derived = derived
        self.rng = rng
        self.team = team
        self.is_sampled = problem.factor.sampled_zeros
        self.scans_a_round = 12 if self.is_sampled else 6
        self.rounds = int(_SHAPING_SHARE * warmup) // self.scans_a_round
        self.scans = self.rounds * self.scans_a_round
        zeros = torch.zeros(3, problem.fits * chains, 1, dtype=torch.float64, device=rng.device)
        self.tally = EdgeTally(*zeros)

    @property
    def most_slots(self) -> int:
        most = self.derived.get("most_slots", self.problem.factor.most_slots)
        assert most is not None
        return int(most)

    def begin(self, state: State, model: Model, information: Tensor) -> tuple[State, Model]:
        """With the first slots. `information` [B, N] is that of each node."""
        self.vector = information[:, None] + 1
        undirected = self.problem.undirected
        if self.problem.ranks is None:
            total = torch.full_like(information[:, :1], rules.first_slots(self.problem)).long()
            negative_share = 0.25 if self.is_sampled else 0.5
        else:
            # At a fixed rank, warm-up still has to find the signs.
            total = self._fixed_ranks() * (2 if undirected and self.rounds else 1)
            negative_share = 0.5
        total = total.clamp(max=self.most_slots)
        negative = (total * negative_share).long()
        counts = torch.cat([total - negative, negative], 1) if undirected else total
        return with_slots(state, model, self._held_back(counts, 0), self.rng)

    def remember(self, state: State, model: Model) -> None:
        eta = model.eta(state._replace(nodes=state.nodes.clone())) if self.rounds else None
        self.earlier = eta and Eta(eta.nodes, *(x.clone() for x in eta[1:]))

    def _tallies(self, made: int) -> bool:
        """Whether the edge is by now the mean of many measurements, and not of the last few."""
        begins = self.rounds // 3 * self.scans_a_round
        return rules.has_a_noisy_edge(self.problem) and made > begins > 0

    def tally_the_edge(self, state: State, target: Target, made: int) -> None:
        if self._tallies(made):
            self.tally = self.tally.added(self._measure_edge(state, target), self.chains)

    def _measure_edge(self, state: State, target: Target) -> Tensor:
        """[B, 1]: by each chain."""
        now = target.model.eta(state)
        edges, vector = measure_edge(now, self.earlier or now, self.vector, target)
        self.vector = shared(vector, self.chains)
        self.remember(state, target.model)
        return edges

    def end_round(
        self, state: State, target: Target, values: Tensor, made: int
    ) -> tuple[State, Model]:
        """Give each data set the slots that the `values` [B, S] of its components call for."""
        edge = target.model.rows.slots.edge
        if self._tallies(made):
            edge = self.tally.mean.to(edge)
        else:
            edge = edge.lerp(shared(self._measure_edge(state, target), self.chains), 0.5)
        if made == self.scans:
            self.earlier = None
        state, model = with_edge(state, target.model, edge)
        counts = self._wanted_slots(values, model.rows.line, made)
        return (state, model) if counts is None else with_slots(state, model, counts, self.rng)

    def _wanted_slots(self, values: Tensor, line: Tensor, made: int) -> Tensor | None:
        """[B, signs]. At a fixed rank only the signs are chosen, and once."""
        number = made // self.scans_a_round
        undirected = self.problem.undirected
        signs = torch.stack([values > 0, values < 0] if undirected else [values > 0], 2)
        if self.problem.ranks is None:
            found = self._pooled((signs & (values.abs() > line)[..., None]).sum(1).double(), made)
            if 1 < number < self.rounds and (found + 2).sum(1).max() > self.most_slots:
                self._raise_the_cap()
            counts = wanted_slots(found, self.most_slots, generous=2 * number <= self.rounds)
            return self._held_back(counts, number)
        if not undirected or number != self.rounds // 2 + 1:
            return None
        fixed = self._fixed_ranks()
        leading = torch.arange(values.shape[1], device=values.device) < fixed
        found = (signs[..., 1] & leading).sum(1, keepdim=True)
        negative = shared(found.double(), self.chains).round().long()
        return torch.cat([fixed - negative, negative], 1)

    def _pooled(self, found: Tensor, made: int) -> Tensor:
        """The components [B, signs] to make room for, from those that each chain has found."""
        if self.is_sampled:
            # The chains differ for long, and each needs its spare slots.
            return found.unflatten(0, (-1, self.chains)).amax(1).repeat_interleave(self.chains, 0)
        found = shared(found, self.chains)
        if self._tallies(made) and 2 * made > self.scans:
            # One draw would leave it to chance how many slots a run keeps, and so its answers.
            self.found = found = found if self.found is None else self.found.lerp(found, 0.2)
        return found

    def _held_back(self, counts: Tensor, number: int) -> Tensor:
        """With sampled zeros every other chain has few slots at first, to near the rank from below.

        A weak component is slow to come and to go, and two starts on one side would hide that.
        """
        is_spread = self.problem.ranks is not None or self.derived.get("has_both_sides")
        if not self.is_sampled or is_spread or number >= min(_ROUNDS_BELOW, (self.rounds + 1) // 3):
            return counts
        from_below = torch.arange(len(counts), device=counts.device) % self.chains % 2 == 1
        share = (_SLOTS_FROM_BELOW / counts.sum(1, keepdim=True)).clamp(max=0.5)
        return torch.where(from_below[:, None], (counts * share).ceil().long(), counts)

    def _raise_the_cap(self) -> None:
        """By half, as far as `max_rank` allows, and unless memory is short."""
        most = min(self.most_slots * 3 // 2, self.problem.max_rank)
        wider = replace(self.problem, factor=replace(self.problem.factor, most_slots=most))
        needed = footprint(wider, self.chains).running * wider.fits
        needed += 2 * rules.snapshot_bytes(wider)
        if not self.team.any(needed > available_bytes(self.rng.device), self.rng.device):
            self.derived["most_slots"] = most

    def _fixed_ranks(self) -> Tensor:
        ranks = torch.as_tensor(self.problem.ranks, device=self.rng.device)
        return ranks.repeat_interleave(self.chains)[:, None]

    def state_dict(self) -> dict[str, Any]:
        earlier = self.earlier._asdict() if self.earlier else {}
        tally = dict(vars(self.tally))
        return {"vector": self.vector, "earlier": earlier, "found": self.found, "tally": tally}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.vector, self.found = saved["vector"], saved["found"]
        self.earlier = Eta(**saved["earlier"]) if saved["earlier"] else None
        self.tally = EdgeTally(**saved["tally"]) if saved["tally"] else self.tally
