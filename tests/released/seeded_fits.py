"""Seeded fits of the latent engine, through the public surface, so that any release can run them.

`python seeded_fits.py FILE` saves every answer of each.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import torch

import torchbsvd

RNG = np.random.default_rng(0)


def signal(m, n):
    return RNG.normal(size=(m, 2)) @ RNG.normal(size=(2, n))


def noisy(m, n):
    return RNG.normal(signal(m, n))


def with_gaps(y):
    return np.where(RNG.random(y.shape) < 0.15, np.nan, y)


def ties(m, n):
    return 1.0 * (RNG.logistic(size=(m, n)) < signal(m, n) - 1)


def network(nodes):
    return ties(nodes, nodes) + np.diag(np.full(nodes, np.nan))


def covariates(m, n):
    return {
        "covariates": {"near": RNG.normal(size=(m, n))},
        "row_covariates": pd.DataFrame({"kind": RNG.choice(["a", "b"], m)}),
        "column_covariates": RNG.normal(size=n),
    }


BINARY = {"family": "bernoulli", "leapfrog_steps": 4}
COUNTS = {"family": "poisson", "leapfrog_steps": 4}
CASES = {
    "series, cusp": (with_gaps(noisy(10, 6)), {"rank_move": "series", "prior": "cusp"}),
    "batch with gaps": (noisy(24, 7).reshape(2, 12, 7), {"holdout": 0.2, "rank": [1, 3]}),
    "gaps": (with_gaps(noisy(9, 14)), {"holdout": 0.1, **covariates(9, 14)}),
    "scaled noise, gaps": (with_gaps(noisy(12, 20)), {"noise": "scaled", "effects": "rows"}),
    "replicates": (with_gaps(noisy(30, 6)).reshape(3, 10, 6), {"replicates": True, "holdout": 0.1}),
    "vMF prior": (noisy(8, 6), {"rank": 2, "u_prior": RNG.normal(size=(8, 2))}),
    "binary": (ties(12, 16), BINARY | {"holdout": 0.1, "warmup": 50}),
    "binary, the paper's": (ties(9, 7), {"family": "bernoulli", "prior": "paper"}),
    "binary, large": (ties(390, 260), BINARY | {"warmup": 2, "draws": 3}),
    "binomial": (3 * ties(10, 8), BINARY | {"trials": 5, "holdout": 0.1}),
    "reciprocity": (network(14), BINARY | {"holdout": 0.2}),
    "counts with covariates": (
        RNG.poisson(np.exp(signal(9, 13) / 2)),
        COUNTS | covariates(9, 13) | {"offset": RNG.normal(size=(9, 1)), "holdout": 0.1},
    ),
    "counts, large": (RNG.poisson(np.exp(signal(120, 110) / 2)), COUNTS | {"warmup": 2}),
}
SHORT = {"chains": 2, "warmup": 8, "draws": 21, "seed": 0, "factor_draws": 12}


def answers(name):
    """What a fit has sampled, and what is derived from that when it is asked for."""
    data, options = CASES[name]
    posterior = torchbsvd.fit(data, progress=False, **SHORT | options)
    sampled = posterior.draws | {"mean": posterior.mean, "prediction": posterior.predict()}
    tables = [posterior.coefficients(), posterior.singular_values(), *posterior.effects()]
    derived = {
        "interval": posterior.interval(),
        "new observation": posterior.predict_interval(),
        "its mean": posterior.predict_interval(observation=False),
        "new data": posterior.sample_predictive(2),
        "density": posterior.log_predictive_density(posterior.sample_predictive()[..., 0, :, :]),
        "factors": vars(posterior.factors()),
        "tables": [torch.tensor(table.to_numpy()[:, :4]) for table in tables],
        "scores": posterior.holdout_scores() if "holdout" in options else {},
    }
    if data.ndim == 2 and data.size < 1000:
        observed, replicated = posterior.predictive_check(3)
        derived["checks"] = {
            k: (x, torch.tensor(replicated[k].to_numpy())) for k, x in observed.items()
        }
    return {"sampled": sampled, "derived": derived}


def other_ways_in():
    found = {}
    for name in ("gaps", "reciprocity"):
        data, options = CASES[name]
        options = {key: value for key, value in options.items() if key != "holdout"}
        sampler = torchbsvd.Sampler(data, chains=2, warmup=1, seed=0, **options)
        table = torchbsvd.cross_validate(data, [0, 2], folds=2, warmup=3, draws=4, **options)
        found[name] = [sampler.step(), sampler.components(), torch.tensor(table.to_numpy())]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    everything = {name: answers(name) for name in CASES} | {"other ways in": other_ways_in()}
    torch.save(everything | {"source": torchbsvd.__file__}, sys.argv[1])
