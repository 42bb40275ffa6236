"""The moves on layers and steps pass the joint-distribution test; `joint.py` explains the method.

The prior, eta and the data are made here in NumPy. Each chain has data of its own, which the sums
take as further data sets.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import stream
from joint import compare, failures
from scipy.special import expit

from torchbsvd.data.sparse import as_dense, as_sparse
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor.layers import priors, terms
from torchbsvd.engines.factor.layers.engine import LayeredEngine
from torchbsvd.engines.factor.layers.target import LayeredTarget
from torchbsvd.engines.factor.model.nodes import Slots
from torchbsvd.engines.factor.model.priors.scalars import Exponential, LogOfInverseGamma
from torchbsvd.engines.factor.model.units import for_each_matrix
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import Course, trajectory
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.numerics.team import ALONE

pytestmark = pytest.mark.filterwarnings("ignore")
RNG = np.random.default_rng(0)
NODES, EDGE, LIGHT = 6, 0.8, priors.InverseGamma(8.0, 0.3)
NO_LOOPS = np.diag(np.full(NODES, np.nan))


def ties(*shape, undirected=False):
    y = np.where(
        RNG.random((*shape, NODES, NODES)) < 0.15, np.nan, RNG.random((*shape, NODES, NODES)) < 0.4
    )
    return (np.triu(y) + np.triu(y, 1).swapaxes(-1, -2) if undirected else y) + NO_LOOPS


TABLE = pd.DataFrame(np.argwhere(ties(3) == 1), columns=["time", "source", "target"])
AGES = pd.DataFrame({"time": np.repeat(range(3), NODES), "age": RNG.normal(size=3 * NODES)})
CASES = {
    "layers, undirected": (
        ties(3, undirected=True),
        {"layers": True, "row_covariates": RNG.normal(size=NODES)},
    ),
    "layers, two-mode": (
        ties(2)[..., :4],
        {"layers": True, "covariates": RNG.normal(size=(2, NODES, 4))},
    ),
    "time, reciprocity": (TABLE, {"time": "time", "row_covariates": AGES}),
    "both, without lags": (ties(2, 2), {"layers": True, "time": True, "lags": False}),
    "time, sparse lags": (ties(3, undirected=True), {"time": True, "sparse": True}),
    "time, sparse lags, numba": (TABLE, {"time": "time", "sparse": True, "backend": "numba"}),
}


class Experiment:
    """The lags are those of the data that it is given, and stay as covariates."""

    def __init__(self, data, batch, seed, sparse=False, backend="torch", **options):
        self.problem = problem = make_problem(data, Options(family="bernoulli", **options))
        self.engine = engine = LayeredEngine(problem, batch, 0, seed, False, backend=backend)
        self.rng, self.batch = np.random.default_rng(seed), batch
        self.grid, self.matrices = problem.layers.shape, problem.data.datasets
        self.gaps = problem.data.dense().isnan().numpy()
        self.cells = engine.design.cells * (1 if not sparse else problem.cell_covariates[:, :1])
        self.sparse = sparse
        ones = torch.ones(batch, 1).double()
        self.sign = ones * torch.tensor([1, -1 if problem.undirected else 1, 0])
        target = engine.target
        lighter = {"of_steps": LIGHT, "of_variances": LIGHT, "variance": 0.5}
        own = [
            replace(x, **{k: v for k, v in lighter.items() if hasattr(x, k)})
            for x in target.layer_terms
        ]
        covariates = replace(
            target.terms[0], precision=torch.full_like(target.terms[0].precision, 4.0)
        )
        prior = replace(
            target.node_prior,
            of_effect_variances=LogOfInverseGamma(10.0, 0.4),
            of_heights=Exponential(3.0),
        )
        target = replace(target, terms=(covariates,), node_prior=prior, layer_terms=tuple(own))
        self.target = target.with_slots(Slots(self.sign, ones * EDGE))
        self.sides = target.nodes.sides
        self.count = count = self.sides[-1].stop
        information = 3 * ones[..., None].expand(-1, 2, count)
        of_matrices = ones[..., None].expand(-1, self.matrices, count + 1)
        of_cells = 10 * ones.expand(-1, self.cells.shape[1])
        self.steps = Steps(ones * np.log(0.25), information, of_cells, 10 * ones, of_matrices)

    def variance(self, *shape):
        return (
            LIGHT.df * LIGHT.variance / 2 / self.rng.gamma(LIGHT.df / 2, size=(self.batch, *shape))
        )

    def walk(self, width, centre, first_variance):
        noise = self.rng.normal(size=(self.batch, *self.grid, width))
        step_sd = np.sqrt(self.variance(1, 1))
        x = centre + np.sqrt(first_variance) * noise
        for t in range(1 + self.problem.layers.has_lags, self.grid[1]):
            x[:, :, t] = x[:, :, t - 1] + step_sd * noise[:, :, t]
        return x.reshape(self.batch, -1)

    def draw_prior(self):
        rng, batch, problem = self.rng, self.batch, self.problem
        sizes = [side.stop - side.start for side in self.sides]
        height = rng.exponential(1 / 3, (batch, 3))
        effects = 2 / rng.gamma(5, size=(batch, len(sizes)))
        r = (2 * rng.beta(2, 2, (batch, 4)) - 1) * [1, problem.reciprocity, problem.reciprocity, 0]
        r *= problem.has_two_roles
        white = [rng.normal(size=(batch, 4, size)) for size in sizes]
        if problem.has_two_roles:
            white[1] = r[..., None] * white[0] + np.sqrt(1 - r**2)[..., None] * white[1]
        of_slots = 0.6 * EDGE * np.exp(height) * [1, 1, 0]
        sds = [np.sqrt(np.c_[effects[:, k], of_slots])[..., None] for k in range(len(sizes))]
        v = rng.choice(0.01 ** np.linspace(1, 0, 24) ** 2, (batch, 1, 1, 1))
        blocks = {
            "height": height,
            "log_effect_variance": np.log(effects),
            "alignment": np.arctanh(r),
        }
        blocks["layer_intercepts"] = self.walk(1, 0, 0.5)
        blocks["layer_weights"] = self.walk(3, np.sqrt(1 - v), v)
        for name, size in zip(self.target.layout.names, self.target.layout.sizes, strict=True):
            noise = rng.normal(size=(batch, size))
            if name.endswith("_effects"):
                by_node = np.sqrt(self.variance(len(sizes))).repeat(sizes, 1)
                blocks[name] = noise * np.tile(by_node, size // self.count)
            blocks.setdefault(name, noise * (0.5 if name == "beta" else 0.5**0.5))
        nodes = np.concatenate([x * sd for x, sd in zip(white, sds, strict=True)], 2)
        return self.target.layout.state(
            torch.from_numpy(nodes), {k: torch.from_numpy(x) for k, x in blocks.items()}
        )

    def eta(self, state):
        """[D, batch, m, n]."""
        blocks = {name: x.numpy() for name, x in state.named.items()}
        design, nodes = self.engine.design, state.nodes.numpy()
        effects = np.zeros((self.batch, *self.grid, self.count)) + nodes[:, None, None, 0]
        for name, shape in (("layer_effects", (self.grid[0], 1)), ("step_effects", self.grid)):
            if name in blocks:
                effects += blocks[name].reshape(self.batch, *shape, -1)
        effects = effects.reshape(self.batch, self.matrices, -1)
        for term in self.target.layer_terms:
            if isinstance(term, terms.ChangingCovariates):
                means, matrix = (x.numpy() for x in term.scaling)
                effects += np.einsum(
                    "bq,pq,pdi->bdi", blocks[term.name], matrix, term.given.numpy() - means
                )
        weights = blocks["layer_weights"].reshape(self.batch, -1, 3) * self.sign.numpy()[:, None]
        rows, columns = self.sides[0], self.sides[-1]
        eta = np.einsum("bki,bdk,bkj->bdij", nodes[:, 1:, rows], weights, nodes[:, 1:, columns])
        eta += (
            effects[..., rows, None]
            + effects[:, :, None, columns]
            + blocks["layer_intercepts"][..., None, None]
        )
        beta = blocks["beta"] @ self.target.terms[0].tie.numpy().T
        eta += np.einsum("ki,bk,kj->bij", design.left[0], beta[:, : design.outer], design.right[0])[
            :, None
        ]
        return (eta + np.einsum("bk,dkij->bdij", beta[:, design.outer :], self.cells)).swapaxes(
            0, 1
        )

    def draw_data(self, state):
        eta = self.eta(state)
        y = 1.0 * (self.rng.logistic(size=eta.shape) < eta)
        if self.problem.reciprocity:
            rho = state["layer_rho"].numpy().repeat(self.grid[1], 1).T[..., None, None]
            mirror = eta.swapaxes(2, 3)
            weights = np.stack([0 * eta, eta, mirror, eta + mirror + rho])
            outcome = (weights + self.rng.gumbel(size=weights.shape)).argmax(0)
            y = np.triu(outcome % 2, 1) + np.triu(outcome // 2, 1).swapaxes(2, 3)
        if self.problem.undirected:
            y = np.triu(y, 1) + np.triu(y, 1).swapaxes(2, 3)
        return np.where(self.gaps[:, None], np.nan, y)

    def target_of(self, y):
        data = as_sparse(
            replace(as_dense(self.problem.data), values=torch.from_numpy(y).flatten(0, 1))
        )
        problem = replace(self.problem, data=data, layers=None)
        cells = self.cells.repeat_interleave(self.batch, 0)
        if self.sparse:
            keys = cells.any(1).flatten().nonzero()[:, 0]
            cells = SparseCovariates(
                keys, cells.movedim(1, 3).flatten(0, 2)[keys], tuple(data.shape)
            )
        units = for_each_matrix(self.engine.units, problem)
        sums = make_cell_sums(
            problem, units, 1, cells, self.engine.rng, ALONE, self.engine.kernels.cells
        )
        return replace(self.target, sums=sums.given(self.engine.own))

    def scan(self, state, target):
        rng = self.engine.rng
        target.draw_priors(state, rng)
        return shear(trajectory(state, target, self.steps, 6, rng).state, target, rng)

    def statistics(self, state, y):
        values = {}
        for name, block in state.unfolded().named.items():
            x = (
                block * self.target.layout.blocks[self.target.layout.names.index(name)].free
            ).numpy()
            values |= {f"{name} {k}": x[:, k] for k in (0, x.shape[1] // 2, -1)}
            values |= {f"{name}^2": np.log1p((x**2).sum(1)), f"{name} sum": np.arcsinh(x.sum(1))}
        for name in ("layer_intercepts", "layer_weights"):
            x = state[name].numpy().reshape(self.batch, *self.grid, -1)[..., :2]
            values[f"{name} steps"] = np.log1p((np.diff(x, axis=2)[:, :, -1:] ** 2).sum((1, 2, 3)))
            values[f"{name} spread"] = x.var((1, 2)).sum(1)
        values |= {f"nodes {k}": state.nodes[:, k].square().sum(1).log().numpy() for k in range(3)}
        eta = self.eta(state)
        residual = np.nan_to_num(y - expit(eta))
        for name, each in {"": residual, " by eta": residual * eta, "^2": residual**2}.items():
            values[f"residual{name}"] = each.sum((0, 2, 3))
        return values | {"margins": (residual.sum(3) ** 2).sum((0, 2))}


@pytest.fixture(autouse=True)
def zeros_apart(monkeypatch):
    """Such small data would go as a matrix, for which sparse covariates are made dense."""
    monkeypatch.setattr(
        "torchbsvd.engines.factor.rules.fuses_a_matrix", lambda x: x.data.absent != 0
    )


def z_scores(case, batch, scans, seed=0, repeats=1):
    data, options = CASES[case]
    experiment, ends, fresh = Experiment(data, batch, seed, **options), [], []
    for _ in range(repeats):
        state = experiment.draw_prior()
        for _ in range(scans):
            y = experiment.draw_data(state)
            state = experiment.scan(state, experiment.target_of(y))
        ends.append(experiment.statistics(state, y))
        for _ in range(3):
            state = experiment.draw_prior()
            fresh.append(experiment.statistics(state, experiment.draw_data(state)))
    return compare(ends, fresh)


@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution(case):
    assert failures(z_scores(case, 1500, 8)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution_at_length(case):
    assert failures(z_scores(case, 4000, 20, seed=1, repeats=3)) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "owner", "name", "spoilt"),
    [
        (
            "layers, undirected",
            LayeredTarget,
            "shear_signs",
            property(lambda x: x.nodes.slots.sign),
        ),
        ("layers, two-mode", priors, "shares", lambda like: like.new_tensor([0.02, 0.03])),
        ("both, without lags", priors.Walk, "draw_step_precision", lambda *_: None),
    ],
)
def test_a_wrong_prior_or_move_is_caught(monkeypatch, case, owner, name, spoilt):
    monkeypatch.setattr(owner, name, spoilt)
    assert failures(z_scores(case, 3000, 12))


@pytest.mark.parametrize("case", CASES)
def test_the_chains_move_by_the_forces_of_the_density(case):
    data, options = CASES[case]
    experiment = Experiment(data, 100, 0, **options)
    state = experiment.draw_prior()
    target = experiment.target_of(experiment.draw_data(state))
    moved = experiment.scan(state.with_nodes(state.nodes.clone()), target)
    assert (moved["layer_weights"] != state["layer_weights"]).any(1).double().mean() > 0.4

    def course():
        return Course(state, target, experiment.steps, stream())

    def log_density_after(drift):
        moving = course()
        moving.advance(0, drift, with_value=False)
        return moving.advance(0, 0, with_value=True).log_density

    before, after = course(), course()
    after.advance(1, 0, with_value=False)
    slope = (before.momentum * (after.momentum - before.momentum)).sum(1)
    slope += (before.flight.momentum * (after.flight.momentum - before.flight.momentum)).sum((1, 2))
    difference = (log_density_after(1e-5) - log_density_after(-1e-5)) / 2e-5
    torch.testing.assert_close(slope, difference, rtol=1e-5, atol=1e-5)
