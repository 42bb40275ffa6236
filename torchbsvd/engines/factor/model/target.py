"""The posterior, as the moves know it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchbsvd.engines.factor.cells.likelihood import CellLikelihood
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.priors import Conditional
from torchbsvd.engines.factor.model.terms import Linear


class Mass(NamedTuple):
    """The data's part of it, before the variances of the slots are allowed for."""

    nodes: Tensor  # [B, 2, N]: of an effect, and of a factor
    coefficients: Tensor  # [B, count]


class Information(NamedTuple):
    """What warm-up has measured of the data, in each part."""

    offsets: Tensor  # [B, parts, N]
    factors: Tensor  # [B, N]: over all parts, about a factor whose partners have the variance 1
    weights: Tensor  # [B, parts, 1]: the most about the weight of a slot of variance 1
    slopes: Tensor  # [B, covariates]

    def mass(self, model: Model, likelihood: CellLikelihood) -> Mass:
        weights = self.weights.expand(-1, -1, model.rows.slots.sign.shape[1])
        rho = likelihood.mutual_pairs(len(weights)).to(weights) + 1 / model.grid[1]
        of_coefficients = model.heaviness(Linear(self.offsets, weights, self.slopes, rho))
        return Mass(torch.stack([self.offsets.sum(1), self.factors], 1), of_coefficients)


class Gradient(NamedTuple):
    state: State
    log_density: Tensor  # [B], in float64 and up to a constant; 0 unless it was asked for
    log_likelihood: Tensor


@dataclass(frozen=True)
class Target:
    """Given the parameters of the family, and the draws that begin a scan."""

    model: Model
    likelihood: CellLikelihood
    prior: Conditional  # of the coefficients
    means: Tensor | None  # [B, R, N]: of the nodes' prior

    def residuals(self, nodes: Tensor) -> Tensor:
        """What the scales govern."""
        return nodes if self.means is None else nodes - self.means

    def likelihood_gradient(self, state: State, with_value: bool) -> tuple[Tensor, Tensor, Tensor]:
        """In the nodes, and in the coefficients; and if asked for, the log likelihood [B]."""
        model = self.model
        eta = model.eta(state)
        totals = self.likelihood.gradient(eta, with_value)
        products = totals.products
        in_weights = eta.weights
        if model.has_weights:
            # Both ends of each cell have added to this.
            along = vecdot(products[:, :, 1:], state.nodes[:, None, 1:]) / 2
            in_weights = along * model.rows.slots.sign[:, None]
        linear = Linear(products[:, :, 0], in_weights, totals.slopes, totals.rho)
        in_coefficients = model.pull_back(linear)
        products.mul_(pad(eta.weights, (1, 0), value=1)[..., None])
        in_nodes = products.sum(1) if model.parts > 1 else products[:, 0]
        return in_nodes, in_coefficients, totals.value.sum(1)

    def with_the_prior(
        self, state: State, of_cells: tuple[Tensor, Tensor, Tensor], with_value: bool
    ) -> Gradient:
        """From the `likelihood_gradient`, at a state of which no folded scale is negative."""
        model = self.model
        rows = model.rows
        in_nodes, in_coefficients, log_likelihood = of_cells
        residuals = self.residuals(state.nodes)
        precision = rows.precision(state.scales)
        moments = rows.moments(residuals)
        rows.add_pull(in_nodes, residuals, precision)
        in_coefficients += model.pull(state.coefficients, self.prior)
        gradient = State(in_nodes, in_coefficients, rows.gradient(state.scales, precision, moments))
        if not with_value:
            return Gradient(gradient, log_likelihood, log_likelihood)
        squares = model.innovations(state.coefficients, self.prior).square() * self.prior.precision
        log_prior = rows.log_density(state.scales, moments).sum(1) - squares.double().sum(1) / 2
        return Gradient(gradient, log_prior + log_likelihood, log_likelihood)

    def information(self, state: State) -> Information:
        """From the squared scores of one draw."""
        rows = self.model.rows
        eta = self.model.eta(state)
        variances = rows.partner_variances(rows.unfolded(state.scales))
        squares = state.nodes.square() / variances[..., None]
        totals = self.likelihood.score_products(eta, eta, squares)
        offsets, by_slot = totals.products.tensor_split([1], 2)
        # The rows of the data have no factors in the fixed slots.
        by_slot[:, :, : rows.fixed, rows.sides[0]] = 0
        used = rows.by_node(rows.free[:, 1:].sum(1, keepdim=True))[:, 0].clamp(min=1)
        factors = torch.einsum("bpk,bpkn->bn", eta.weights.square(), by_slot) / used
        weights = pad(vecdot(by_slot, squares[:, None, 1:]) / 2, (1, 0)).amax(2, keepdim=True)
        # A node with few ties has little information now, but may have more elsewhere.
        more = 1 / self.model.parts
        return Information(offsets[:, :, 0] + more, factors + 1, weights + more, totals.slopes + 1)

    def inverse_root_mass(
        self, mass: Mass, scales: Tensor, of_prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of the nodes, whose prior adds [B, R, sides]; and of the coefficients. 0 if not free."""
        rows = self.model.rows
        partners = rows.partner_variances(scales)
        of_nodes = mass.nodes[:, 1:] * partners[..., None]
        of_nodes[:, 0] = mass.nodes[:, 0]
        of_nodes = (of_nodes + rows.by_node(of_prior)).rsqrt() * rows.by_node(rows.free)
        return of_nodes, self.inverse_root_mass_of_coefficients(mass, partners)

    def inverse_root_mass_of_coefficients(self, mass: Mass, partners: Tensor) -> Tensor:
        table = self.model.coefficients
        whole = mass.coefficients * partners[:, table.row].square() + self.prior.mass
        return whole.rsqrt() * table.free
