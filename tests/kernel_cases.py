"""Random problems for every sum and family of the factor engine, on which back ends are tried."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from hypothesis import strategies as st

from torchbsvd.engines.factor import backends, rules
from torchbsvd.engines.factor.rules import Source
from torchbsvd.engines.factor.trial import hold_trial
from torchbsvd.engines.specify import defaults
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options

# Of each: the family, how rows and columns are related, and the ways in which it can be summed.
TIES, VALUES = ("zeros", "sampled", "matrix", "list"), ("matrix", "list")
MODELS = {
    "reciprocity": ("bernoulli", "pairs", TIES),
    "undirected ties": ("bernoulli", "undirected", TIES),
    "two-mode ties": ("bernoulli", "two-mode", TIES),
    "binomial": ("bernoulli", "two-mode", TIES),
    "counts": ("negative_binomial", "two-mode", TIES),
    "undirected counts": ("poisson", "undirected", TIES),
    "ordinal": ("ordinal", "two-mode", TIES),
    "measurements": ("gaussian", "two-mode", VALUES),
    "heavy tails": ("student_t", "two-mode", VALUES),
    "correlated pairs": ("gaussian", "pairs", VALUES),
    "undirected measurements": ("gaussian", "undirected", VALUES),
}
SOURCES = {"zeros": Source.ZEROS, "sampled": Source.SAMPLED_ZEROS}
SOURCES |= {"matrix": Source.VALUES, "list": Source.LIST}
KINDS = [(model, way) for model, (*_, ways) in MODELS.items() for way in ways]


@dataclass(frozen=True)
class Case:
    model: str
    way: str
    m: int = 21
    n: int = 13
    slots: int = 3
    chains: int = 2
    datasets: int = 1
    covariates: int = 1
    period: int | None = None
    loops: bool = True
    dtype: torch.dtype = torch.float64
    tile: int = 8
    seed: int = 0

    def data_and_options(self):
        (family, relation, _), rng = MODELS[self.model], np.random.default_rng(self.seed)
        m, n = self.m, self.n if relation == "two-mode" else self.m
        shape = self.datasets, m, n
        y = 1.0 * (rng.random(shape) < 0.2)
        y[:, 0, 1:3] = y[:, 1:3, 0] = 1
        if self.model not in ("reciprocity", "undirected ties", "two-mode ties"):
            y *= rng.integers(1, 4, shape)
            y[:, 1, 2] = 0
        if family in ("gaussian", "student_t"):
            y += rng.normal(size=shape)
        gaps = rng.random(shape) < (0.6 if self.way == "list" else 0.1)
        gaps[:, :3, :3] = False
        y[gaps] = np.nan
        if relation == "undirected":
            y = np.triu(y) + np.triu(y, 1).swapaxes(1, 2)
        if relation != "two-mode" and not self.loops:
            y[:, np.arange(m), np.arange(m)] = np.nan

        options = {"family": family, "method": "factor", "dtype": self.dtype}
        options["symmetric"] = relation == "undirected"
        if family == "bernoulli" or relation == "pairs":
            options["reciprocity"] = relation == "pairs"
        if self.model == "binomial":
            options["trials"] = rng.integers(3, 9, (m, n)) if self.way in VALUES else 3
        if self.model == "counts":
            options["offset"] = rng.normal(size=(m, n if self.way in VALUES else 1)) / 3
        if self.model in ("measurements", "heavy tails"):
            options["noise"] = "scaled"
        if self.model == "ordinal" and self.way in ("zeros", "sampled"):
            options["absent"] = "zero"
        if self.way == "sampled":
            options["zeros"] = "sampled"
        if self.covariates:
            x = rng.normal(size=(m, n, self.covariates))
            if is_sparse := self.way in ("zeros", "sampled"):
                x *= rng.random(x.shape) < 0.1
            x = x + x.swapaxes(0, 1) if relation == "undirected" else x
            sparse = {f"x{k}": scipy.sparse.csr_array(x[..., k]) for k in range(self.covariates)}
            options["covariates"] = sparse if is_sparse else x
        if self.way == "list":
            options["absent"] = "missing"
        if self.period and self.way in ("zeros", "sampled"):
            options["holdout"] = 0.2
        if self.way in ("zeros", "sampled"):
            y = [scipy.sparse.csr_array(x) for x in y]
        return y if self.datasets > 1 else y[0], options

    @contextmanager
    def rules(self):
        """The choice of a sum follows `way`, whatever the size."""
        source = SOURCES[self.way]
        of_sums = mock.patch.multiple(
            rules, sampled_tile=lambda _: (self.tile, 2), source_of=lambda _: source
        )
        of_data = mock.patch.multiple(
            defaults, holdout_period=lambda _: self.period, keeps_covariates_sparse=lambda *_: True
        )
        with of_sums, of_data:
            yield

    def problem(self):
        data, options = self.data_and_options()
        with self.rules(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return make_problem(data, Options(**options))

    def trial(self, backend):
        problem = self.problem()
        with self.rules():
            return hold_trial(
                problem, backends.load(backend, problem), self.chains, self.slots, timings=0
            )


def cases(model, way, largest, most_slots, dtype=torch.float64):
    return st.builds(
        Case,
        model=st.just(model),
        way=st.just(way),
        m=st.integers(5, largest),
        n=st.integers(5, largest),
        slots=st.integers(1, most_slots),
        chains=st.integers(1, 3),
        datasets=st.integers(1, 2),
        covariates=st.integers(0, 2),
        period=st.sampled_from([None, 8, 40]),
        loops=st.booleans(),
        dtype=st.just(dtype),
        tile=st.sampled_from([5, 32, 128]),
        seed=st.integers(0, 99),
    )
