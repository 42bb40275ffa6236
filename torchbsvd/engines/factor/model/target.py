"""The posterior, as the moves know it: one eta, one gradient and one prior."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import Moments, NodeKernels, Precision
from torchbsvd.engines.factor.model.eta import make_eta
from torchbsvd.engines.factor.model.nodes import Nodes, Slots
from torchbsvd.engines.factor.model.priors.features import Regression
from torchbsvd.engines.factor.model.priors.normal_nodes import NormalNodes
from torchbsvd.engines.factor.model.state import Layout, State
from torchbsvd.engines.factor.model.terms.interface import Information, Term
from torchbsvd.engines.factor.sums.interface import CellSums, NodeTerms, Terms, by_node
from torchbsvd.numerics.random import Random

__all__ = ["Information", "Target", "make_target"]


@dataclass(frozen=True)
class Target:
    """Whatever concerns the prior takes a state that is `unfolded`."""

    terms: tuple[Term, ...]
    node_prior: NormalNodes
    sums: CellSums
    kernels: NodeKernels
    layout: Layout
    regressions: tuple[Regression, ...] = ()  # of the nodes on their features
    means: Tensor | None = None  # [B, 1 + S, N]: of the nodes' prior, as last drawn from those

    @property
    def nodes(self) -> Nodes:
        return self.node_prior.nodes

    def with_slots(self, slots: Slots) -> "Target":
        prior = replace(self.node_prior, nodes=replace(self.nodes, slots=slots))
        return make_target(self.terms, prior, self.sums, self.kernels, self.regressions)

    @property
    def shear_signs(self) -> Tensor:
        """[B, S]: the weights of the slots, and 0 for one whose mean cannot trade with effects."""
        return self.nodes.slots.sign

    def started(self, state: State, levels: Tensor, rng: Random) -> State:
        """With first values for any blocks of layers, whose rough intercepts are `levels`."""
        return state

    def rearranged(self, state: State, sources: Tensor, rng: Random) -> dict[str, Tensor]:
        """Any such blocks for other slots, which come from among the old ones or behind them."""
        return {}

    def layer_weights(self, state: State) -> Tensor | None:
        """[B, D, S], if there are layers or steps."""
        return None

    def given(self, own: Tensor) -> "Target":
        """At these values of the likelihood's own parameters."""
        return replace(self, sums=self.sums.given(own))

    def eta(self, state: State, gains: Tensor | None = None) -> NodeTerms:
        """`gains` [B, 1 + S] multiply what each row of the nodes adds."""
        effects = state.nodes[:, 0]
        weights = self.nodes.slots.sign
        if gains is not None:
            effects = effects * gains[:, :1]
            weights = weights * gains[:, 1:]
        factors = state.nodes[:, 1:]
        return make_eta(effects, factors, weights, self.nodes.sides, self.terms, state.named)

    def likelihood_gradient(
        self, eta: NodeTerms, with_value: bool, gains: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """In the nodes, and in the linear blocks; and if asked for, the log likelihood [B]."""
        gradient, value = self.sums.node_gradient(eta, with_value)
        linear = torch.cat([piece for term in self.terms for piece in term.pull_back(gradient)], 1)
        if gains is not None:
            gradient.nodes[:, 0].mul_(gains[:, :1])
        return gradient.nodes, linear, value

    def log_variances(self, state: State) -> Tensor:
        """[B, 1 + S, sides]: of the nodes."""
        return self.node_prior.log_variances(state)

    def precision(self, state: State, log_variances: Tensor | None = None) -> Precision:
        """Of the nodes, perhaps at other log variances, which it overwrites."""
        log_variances = self.log_variances(state) if log_variances is None else log_variances
        return self.node_prior.precision(state, log_variances)

    def moments(self, nodes: Tensor) -> Moments:
        return self.kernels.moments(nodes, self.nodes.ends, self.node_prior.has_two_roles)

    def residuals(self, nodes: Tensor) -> Tensor:
        """What the prior's variances govern."""
        return nodes if self.means is None else nodes - self.means

    def add_pull(self, gradient: Tensor, means: Tensor, precision: Precision) -> None:
        """The kernels pull the nodes to zero. With this in their gradient, it is to the means."""
        sides = self.nodes.sides
        for k, side in enumerate(sides):
            gradient[..., side].addcmul_(means[..., side], precision.own[..., k, None])
            if precision.across is not None:
                gradient[..., side].addcmul_(means[..., sides[1 - k]], precision.across)

    def prior_gradient(
        self, state: State, precision: Precision | None = None, moments: Moments | None = None
    ) -> Tensor:
        """[B, count]: in the blocks. Without the nodes' moments, only in the linear ones."""
        layout = self.layout
        if precision is None or moments is None:
            return torch.cat([x.prior.gradient(state[x.name]) for x in layout.linear], 1)
        gradient = torch.cat([x.prior.gradient(state[x.name]) for x in layout.blocks], 1)
        from_nodes = self.node_prior.twice_the_gradient(state, precision, moments)
        gradient[:, layout.linear_count :].add_(from_nodes, alpha=0.5)
        return gradient

    def log_prior_by_row(self, state: State, precision: Precision, moments: Moments) -> Tensor:
        """[B, 1 + S], in float64 like the state: of each row of nodes, and of what governs it."""
        total = self.node_prior.log_density(state, precision, moments)
        own = [block.prior.log_density(state[block.name]) for block in self.layout.variances]
        return total.addmm_(torch.cat(own, 1), self.layout.to_rows)

    def log_prior(self, state: State, precision: Precision, moments: Moments) -> Tensor:
        """[B], in float64, up to a constant."""
        state = state.with_values(state.values.double())
        moments = moments._replace(squares=moments.squares.double())
        parts = [block.prior.log_density(state[block.name]) for block in self.layout.blocks]
        return torch.cat([self.node_prior.log_density(state, precision, moments), *parts], 1).sum(1)

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        """As those of the sums."""
        return self.sums.score_products(one, other, weights)

    def information(self, state: State) -> Information:
        """From the squared scores of one draw."""
        terms = self.eta(state).as_terms()
        used = self.nodes.slots.sign.abs()
        variances = self.log_variances(state.unfolded())[:, 1:, 0].exp()
        weight = used / variances / used.sum(1, keepdim=True).clamp(min=1)
        # An effect's partners are ones. A factor's are the other side's, of variance 1 on average.
        left, right = (
            pad(weight[:, None] @ x[:, 2:].square(), (0, 0, 2, 0), value=1) for x in terms[:2]
        )
        left, right, cells = self.score_products(
            terms, None, terms._replace(left=left, right=right)
        )
        # A node with few ties has little information now, but may have more elsewhere.
        return Information(by_node(left, right, self.nodes.undirected) + 1, cells + 1)

    def masses(self, state: State, information: Information) -> list[Tensor]:
        """Of the linear blocks. They may depend on the variances of the state alone."""
        return [term.mass(information) for term in self.terms]

    def linear_scales(self, state: State, information: Information) -> Tensor:
        """[B, linear count]: one over the root of the mass, and 0 for what is not free."""
        masses = torch.cat(self.masses(state, information), 1)
        return masses.rsqrt_().mul_(self.layout.free[:, : self.layout.linear_count])

    def partner_variances(self, state: State) -> Tensor:
        """[B, 1 + S]: of what each row of the nodes multiplies. Its information grows with that."""
        return pad(self.log_variances(state)[:, 1:, 0].exp(), (1, 0), value=1)

    def node_scales(
        self, state: State, information: Information, prior_mass: Tensor | None = None
    ) -> Tensor:
        """[B, 1 + S, N]: likewise. By default the prior's part is one for a diagonal mass."""
        if prior_mass is None:
            prior_mass = self.node_prior.typical_precision(state, self.precision(state))
        partners = self.partner_variances(state)
        nodes = self.nodes
        return self.kernels.scales(information.nodes, partners, prior_mass, nodes.free, nodes.ends)

    def kept(self, state: State) -> dict[str, Tensor]:
        """What a draw holds of the terms."""
        return {name: x for term in self.terms for name, x in term.kept(state).items()}

    def feature_weights(self, state: State) -> dict[str, Tensor]:
        """[B, 1 + S, roles, scores], if the rows have features: what those say of a new one."""
        if not self.regressions or 0 not in self.regressions[0].sides:
            return {}
        prior = self.precision(state.unfolded())
        return {"feature_weights": self.regressions[0].expected(state.nodes, prior, self.nodes)}


def make_target(
    terms: tuple[Term, ...],
    node_prior: NormalNodes,
    sums: CellSums,
    kernels: NodeKernels,
    regressions: tuple[Regression, ...],
) -> Target:
    blocks = [*(term.block() for term in terms), *node_prior.blocks()]
    layout = Layout(blocks, node_prior.nodes.free.shape[1])
    return Target(terms, node_prior, sums, kernels, layout, regressions)
