import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.special
import torch
from joint import draw_network
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbsvd
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.numerics.random import Random

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


def quick(Y, **options):
    return torchbsvd.fit(
        Y, **{"chains": 2, "warmup": 10, "draws": 20, "seed": 0, "progress": False} | options
    )


def clear(m=30, n=12, rank=2, **options):
    """A matrix whose components are far above the noise."""
    return torchbsvd.simulate(m, n, rank, **{"strength": (3, 5), "seed": 1} | options)


def clear_rank(posterior):
    """Components above twice the noise edge. Noise alone can carry one past the edge itself."""
    draws = posterior.draws
    return (
        (draws["singular_values"] > 2 * draws["noise_edge"][..., None])
        .sum(-1)
        .flatten(-2)
        .mode()
        .values
    )


def of_family(family, m=16, n=12):
    rng = np.random.default_rng(0)
    eta = np.outer(rng.normal(size=m), rng.normal(size=n))
    if family == "bernoulli":
        return (rng.logistic(size=eta.shape) < eta).astype(float)
    if family == "gaussian":
        return rng.normal(eta)
    return rng.poisson(np.exp(eta)).astype(float).clip(0, 3 if family == "ordinal" else None)


def directed(nodes=12, rho=0.9, seed=0, intercept=-1.5):
    """A network of rank 0 with reciprocity."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.5, (nodes, 1)) + rng.normal(0, 0.5, nodes)
    chance = scipy.special.expit(rng.normal(intercept + effects))
    return draw_network(chance, rho, rng) + np.diag(np.full(nodes, np.nan))


def assert_identical(one, other):
    assert one.draws.keys() == other.draws.keys()
    for name in one.draws:
        torch.testing.assert_close(
            one.draws[name], other.draws[name], rtol=0, atol=0, equal_nan=True
        )
    assert torch.equal(one.mean, other.mean)
    assert torch.equal(one.predict(), other.predict())
    assert torch.equal(one.interval()[0], other.interval()[0])


def assert_every_result_is_finite(posterior):
    results = [posterior.mean, posterior.predict(), posterior.rank_probs, *posterior.interval()]
    results += [
        *posterior.predict_interval(),
        posterior.sample_predictive(2),
        *vars(posterior.factors()).values(),
    ]
    assert all(result.isfinite().all() for result in results)
    assert not posterior.failed.any()
    for table in (posterior.coefficients(), posterior.singular_values(), *posterior.effects()):
        assert np.isfinite(table.to_numpy()).all()
    assert "nan" not in posterior.summary().lower()


def python(*arguments, cwd=None, check=True, **variables):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=ENVIRONMENT | variables, timeout=900
    )
    assert done.returncode == 0 or not check, done.stderr[-3000:]
    return done


def changed(y, where, value):
    y = y.copy()
    y[where] = value
    return y


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def problem_of(data, options):
    return make_problem(data, Options(**options))


def engine_for(data, **options):
    return torchbsvd.Sampler(data, **{"seed": 0} | options)._run.engine


def stream(seed=0):
    return Random(seed, torch.device("cpu"), torch.float64)
