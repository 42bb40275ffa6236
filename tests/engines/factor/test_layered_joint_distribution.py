"""The moves on layers and steps pass the joint-distribution test; `joint.py` explains the method.

The prior, eta and the data are made here in NumPy. Each chain has data of its own, which the sums
take as further data sets.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from factor_joint import EDGE, Moves
from joint import compare, failures
from scipy.special import expit

from torchbsvd.data.sparse import as_dense, as_sparse
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor.cpu import packing
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.model import priors
from torchbsvd.engines.factor.rules import Source
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options

RNG = np.random.default_rng(0)
NODES, LIGHT = 6, priors.InverseGamma(8.0, 0.3)
COMMON = "node_slopes", "cell_slopes"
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
    "time, sparse lags, reciprocity": (TABLE, {"time": "time", "sparse": True}),
    "time, sparse lags, torch": (TABLE, {"time": "time", "sparse": True, "backend": "torch"}),
}


def lighter(term):
    if isinstance(term.prior, priors.Fixed):
        return priors.Fixed(torch.full_like(term.free, 4 if term.name in COMMON else 2))
    if isinstance(term.prior, priors.VarianceBySide):
        return replace(term.prior, of_variances=LIGHT)
    return replace(term.prior, of_steps=LIGHT, first_variance=term.prior.first_variance and 0.5)


class Experiment(Moves):
    """The lags are those of the data that it is given, and stay as covariates."""

    def __init__(self, data, batch, seed, sparse=False, backend="numba", **options):
        self.problem = problem = make_problem(data, Options(family="bernoulli", **options))
        self.take(FactorEngine(problem, batch, 0, seed, False, backend=backend), batch, lighter, 3)
        self.rng = np.random.default_rng(seed)
        self.grid, self.matrices = problem.layers.shape, problem.data.datasets
        self.gaps = problem.data.dense().isnan().numpy()
        self.cells = self.cells * (1 if not sparse else problem.cell_covariates[:, :1])
        self.sparse, self.sign, self.count = sparse, self.slots.sign, self.sides[-1].stop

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
        for term, size in zip(self.model.terms, self.model.sizes, strict=True):
            name = term.name
            noise = rng.normal(size=(batch, size))
            if name.endswith("_effects"):
                by_node = np.sqrt(self.variance(len(sizes))).repeat(sizes, 1)
                blocks[name] = noise * np.tile(by_node, size // self.count)
            blocks.setdefault(name, noise * (0.5 if name in COMMON else 0.5**0.5))
        nodes = np.concatenate([x * sd for x, sd in zip(white, sds, strict=True)], 2)
        return self.model.state(
            {k: torch.from_numpy(x) for k, x in (blocks | {"nodes": nodes}).items()}
        )

    def eta(self, state):
        """[D, batch, m, n]."""
        blocks = {name: x.numpy() for name, x in self.model.named(state).items()}
        design, nodes = self.design, state.nodes.numpy()
        effects = np.zeros((self.batch, *self.grid, self.count)) + nodes[:, None, None, 0]
        for name, shape in (("layer_effects", (self.grid[0], 1)), ("step_effects", self.grid)):
            if name in blocks:
                effects += blocks[name].reshape(self.batch, *shape, -1)
        effects = effects.reshape(self.batch, self.matrices, -1)
        for term in self.model.terms:
            if term.whitening is not None:
                means, matrix = (x.numpy() for x in term.whitening)
                given = self.problem.layers.node_covariates
                effects += np.einsum(
                    "bq,pq,pdi->bdi", blocks[term.name], matrix, given.numpy() - means
                )
        weights = blocks["layer_weights"].reshape(self.batch, -1, 3) * self.sign.numpy()[:, None]
        rows, columns = self.sides[0], self.sides[-1]
        eta = np.einsum("bki,bdk,bkj->bdij", nodes[:, 1:, rows], weights, nodes[:, 1:, columns])
        eta += (
            effects[..., rows, None]
            + effects[:, :, None, columns]
            + blocks["layer_intercepts"][..., None, None]
        )
        beta = np.hstack([blocks[name] for name in COMMON]) @ self.tie.numpy().T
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
            rho = self.model.named(state)["rho"].numpy().repeat(self.grid[1], 1).T[..., None, None]
            mirror = eta.swapaxes(2, 3)
            weights = np.stack([0 * eta, eta, mirror, eta + mirror + rho])
            outcome = (weights + self.rng.gumbel(size=weights.shape)).argmax(0)
            y = np.triu(outcome % 2, 1) + np.triu(outcome // 2, 1).swapaxes(2, 3)
        if self.problem.undirected:
            y = np.triu(y, 1) + np.triu(y, 1).swapaxes(2, 3)
        return np.where(self.gaps[:, None], np.nan, y)

    def target_of(self, y, state):
        values = torch.from_numpy(y).transpose(0, 1).flatten(0, 1)
        data = as_sparse(replace(as_dense(self.problem.data), values=values))
        cells = self.cells.repeat(self.batch, 1, 1, 1)
        if self.sparse:
            keys = cells.any(1).flatten().nonzero()[:, 0]
            cells = SparseCovariates(
                keys, cells.movedim(1, 3).flatten(0, 2)[keys], tuple(data.shape)
            )
        source = Source.ZEROS if self.sparse else Source.VALUES
        return self.target_on(replace(self.problem, data=data, layers=None), state, source, cells)

    def scan(self, state, y):
        target = self.target_of(y, state)
        return self.shear(self.hamiltonian(state, target), target)

    def statistics(self, state, y):
        values = {}
        free = state.nodes, self.model.coefficients.free, self.model.rows.scales.free
        scales = self.model.rows.unfolded(state.scales)
        named = self.model.named(
            state._make([state.nodes, state.coefficients * free[1], scales * free[2]])
        )
        for name, block in list(named.items())[1:]:
            if not (x := block.numpy()).size:
                continue
            values |= {f"{name} {k}": x[:, k] for k in (0, x.shape[1] // 2, -1)}
            values |= {f"{name}^2": np.log1p((x**2).sum(1)), f"{name} sum": np.arcsinh(x.sum(1))}
        for name in ("layer_intercepts", "layer_weights"):
            x = named[name].numpy().reshape(self.batch, *self.grid, -1)[..., :2]
            values[f"{name} steps"] = np.log1p((np.diff(x, axis=2)[:, :, -1:] ** 2).sum((1, 2, 3)))
            values[f"{name} spread"] = x.var((1, 2)).sum(1)
        values |= {f"nodes {k}": state.nodes[:, k].square().sum(1).log().numpy() for k in range(3)}
        eta = self.eta(state)
        residual = np.nan_to_num(y - expit(eta))
        for name, each in {"": residual, " by eta": residual * eta, "^2": residual**2}.items():
            values[f"residual{name}"] = each.sum((0, 2, 3))
        return values | {"margins": (residual.sum(3) ** 2).sum((0, 2))}


def z_scores(case, batch, scans, seed=0, repeats=1):
    data, options = CASES[case]
    experiment, ends, fresh = Experiment(data, batch, seed, **options), [], []
    for _ in range(repeats):
        state = experiment.draw_prior()
        for _ in range(scans):
            y = experiment.draw_data(state)
            state = experiment.scan(state, y)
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
        ("layers, undirected", packing, "shear_signs", lambda model: model.rows.slots.sign),
        ("layers, two-mode", priors, "shares", lambda like: like.new_tensor([0.02, 0.03])),
        (
            "both, without lags",
            priors.RandomWalk,
            "_step_precision",
            lambda _, x, *rest: x.new_full((1, 1, 1, 1), 50),
        ),
    ],
)
def test_a_wrong_prior_or_move_is_caught(monkeypatch, case, owner, name, spoilt):
    monkeypatch.setattr(owner, name, spoilt)
    assert failures(z_scores(case, 3000, 12))


@pytest.mark.parametrize("case", CASES)
def test_the_chains_move_by_the_forces_of_the_density(case):
    data, options = CASES[case]
    experiment = Experiment(data, 100, 0, **options | {"dtype": torch.float64, "backend": "numba"})
    state = experiment.draw_prior()
    target = experiment.target_of(experiment.draw_data(state), state)
    before, after = (
        experiment.model.named(x) for x in (state, experiment.hamiltonian(state, target))
    )
    assert (after["layer_weights"] != before["layer_weights"]).any(1).double().mean() > 0.4
    experiment.assert_that_the_forces_are_those_of_the_density(state, target)
    experiment.assert_that_the_kernels_move_as_torch_does(state, target)
