"""The joint-distribution test for families with parameters of their own, and for each sum."""

import numpy as np
import torch
from factor_joint import Experiment
from scipy import stats
from scipy.special import expit

from torchbsvd.data.sparse import SparseObservations, StoredObservations
from torchbsvd.engines.factor.rules import Source
from torchbsvd.families.scaled_noise import SHAPES

NOISE_DF, NOISE_VARIANCE, TAILS = 8.0, 1.5, (2.0, 1.7)
MEASUREMENTS = "gaussian", "student_t"
# The mean and sd of the centre, and the spread around it.
OWN_PRIORS = {"negative_binomial": (2.0, 2.0, 1.0), "poisson": (2.0, 2.0, 1.0)}
OWN_PRIORS["zero_inflated"] = OWN_PRIORS["poisson"]
OWN_PRIORS["ordinal"] = 0.0, 1.5, 0.5


class FamilyExperiment(Experiment):
    """`way` is "list" or "matrix" for stored cells, or "zeros" for tiles and the cells beside."""

    smooth_share = 0.97  # a difference loses its digits where a count is huge

    def __init__(self, data, batch, seed, way, **options):
        source = {"list": Source.LIST, "matrix": Source.VALUES, "zeros": Source.ZEROS}[way]
        super().__init__(data, batch, seed, source=source, **options)
        self.name = self.problem.family.name
        self.form = SparseObservations if way == "zeros" else StoredObservations
        self.likelihood, (_, self.m, self.n) = self.engine.family, self.problem.data.shape
        self.likelihood.df, self.likelihood.variance = NOISE_DF, NOISE_VARIANCE

    def draw_prior(self):
        rng, batch = self.rng, self.batch
        if self.name in MEASUREMENTS:
            parts = [rng.gamma(4, 1 / (4 * NOISE_VARIANCE), (batch, 1))]
            for size in (self.m, self.n) if self.problem.parameters_vary else ():
                nu = rng.choice(SHAPES, (batch, 1))
                parts.append(rng.gamma(nu, 1 / nu, (batch, size)))
            if self.name == "student_t":
                parts.append(rng.lognormal(*TAILS, (batch, 1)))
            if self.problem.correlated_pairs:
                parts.append(np.exp(np.arctanh(2 * rng.beta(2, 2, (batch, 1)) - 1)))
            self.parameters = torch.from_numpy(np.log(np.hstack(parts)))[:, None]
        elif self.name in OWN_PRIORS:
            (mean, sd, spread), kinds = OWN_PRIORS[self.name], self.likelihood.kinds
            centre = rng.normal(mean, sd, (batch, kinds, 1))
            own = rng.normal(centre, spread, (batch, kinds, self.likelihood.groups))
            self.parameters = torch.from_numpy(own.reshape(batch, 1, -1))
        return super().draw_prior()

    def sd(self):
        own = self.values.numpy()
        log = own[:, :1, None]
        if self.problem.parameters_vary:
            log = (
                log + own[:, 1 : 1 + self.m, None] + own[:, None, 1 + self.m : 1 + self.m + self.n]
            )
        return np.exp(-log / 2)

    def df(self):
        return 1 + np.exp(self.values.numpy()[:, -1:, None])

    def cuts(self):
        """[levels - 1, batch, 1, columns or 1]."""
        gaps = np.exp(self.values.numpy().reshape(self.batch, self.likelihood.kinds, -1))
        cuts = np.cumsum(np.concatenate([0 * gaps[:, :1], gaps], 1), 1).swapaxes(0, 1)
        return (cuts - cuts[self.likelihood.kinds // 2])[:, :, None]

    def dispersions(self):
        return np.exp(self.values.numpy())[:, None, : self.n]

    def rate(self, eta):
        return np.exp(eta) * (1 if self.size is None else self.size.numpy())

    def draw_data(self, point):
        eta = self.eta(point)
        if self.name == "bernoulli":
            return super().draw_data(point)
        if self.name in MEASUREMENTS:
            y = self.rng.normal(eta, self.sd())
            if self.problem.correlated_pairs:
                error, r = y - eta, np.tanh(self.values.numpy()[:, -1:, None])
                lower = r * error.swapaxes(1, 2) + np.sqrt(1 - r**2) * error
                y = eta + np.triu(error) + np.tril(lower, -1)
            if self.name == "student_t":
                y = eta + self.sd() * self.rng.standard_t(self.df(), eta.shape)
        elif self.name == "ordinal":
            y = (eta + self.rng.logistic(size=eta.shape) > self.cuts()).sum(0)
        else:
            r = self.dispersions()
            y = self.rng.poisson(np.minimum(self.rng.gamma(r, self.rate(eta) / r), 1e15))
            if self.name == "zero_inflated":
                y *= self.rng.logistic(size=y.shape) > self.values.numpy()[:, None, self.n :] - 4.5
        if self.problem.undirected:
            y = np.triu(y, 1) + np.triu(y, 1).swapaxes(1, 2)
        return np.where(self.gaps, np.nan, y)

    @property
    def values(self):
        """Of the family's parameters, [batch, count]."""
        return self.parameters[:, 0]

    def family(self, state, target):
        """It comes last, since the target holds the old values."""
        evidence = target.likelihood.evidence(self.model.eta(state))
        steps = torch.full_like(self.values, 0.7)
        moved = self.likelihood.update(self.values, evidence, steps, self.engine.rng)[0]
        self.parameters = moved[:, None]
        return state

    def residual(self, y, eta):
        if self.name == "bernoulli":
            return super().residual(y, eta)
        if self.name == "student_t":
            return stats.norm.ppf(stats.t.cdf((y - eta) / self.sd(), self.df()))
        if self.name == "gaussian":
            return (y - eta) / self.sd()
        if self.name == "ordinal":
            return y - expit(eta - self.cuts()).sum(0)
        rate = self.rate(eta)
        return np.tanh((y - rate) / np.sqrt(rate + rate**2 / self.dispersions()))

    def statistics(self, point, y):
        values, own = super().statistics(point, y), self.values.numpy()
        if not own.size:
            return values
        squares = (np.nan_to_num(self.residual(y, self.eta(point))) ** 2).sum(1)
        for k in {0, own.shape[1] // 2, own.shape[1] - 1}:
            values |= {f"own {k}": own[:, k], f"own {k}^2": own[:, k] ** 2}
        if self.problem.correlated_pairs:
            error = np.nan_to_num(self.residual(y, self.eta(point)))
            products = np.triu(error * error.swapaxes(1, 2), 1).sum((1, 2))
            values["pairs by correlation"] = products * np.tanh(own[:, -1])
        return values | {
            "spread of own": own[:, 1:].std(1) if own.shape[1] > 2 else 0 * own[:, 0],
            "mean of own": own.mean(1),
            "own by residuals": own[:, -1] * squares[:, -1],
        }
