"""The tiles, against the dense formulas."""

import numpy as np
import pytest
from helpers import directed, engine_for
from scipy import stats
from scipy.special import expit

from torchbsvd.engines.factor import rules as factor_rules
from torchbsvd.engines.factor.cells.blocks import both_sides
from torchbsvd.engines.factor.rules import Source
from torchbsvd.engines.specify import defaults

RNG = np.random.default_rng(0)
Y = directed(37)
CASES = {
    "reciprocity": (Y, {}),
    "directed": (Y, {"reciprocity": False}),
    "undirected": (np.fmax(Y, Y.T), {}),
    "two-mode": (3 * Y[:, :20], {"trials": RNG.integers(3, 9, (37, 20))}),
}


def dense_log_likelihood(y, eta, rho, problem):
    if not problem.reciprocity:
        trials = 1 if problem.data.size is None else problem.data.size[0].numpy()
        cells = np.nan_to_num(stats.binom.logpmf(y, trials, expit(eta)))
        return np.triu(cells, 1).sum() if problem.undirected else cells.sum()
    outcomes = [(a, b, np.exp(a * eta + b * eta.T + a * b * rho)) for a in (0, 1) for b in (0, 1)]
    possible = sum(weight * (y != 1 - a) * (1 - b != y.T) for a, b, weight in outcomes)
    return np.triu(np.log(possible / sum(weight for *_, weight in outcomes)), 1).sum()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("source", [Source.ZEROS, Source.VALUES])
@pytest.mark.parametrize("side", [8, 100])
@pytest.mark.parametrize("period", [None, 8])
def test_the_log_likelihood_is_that_of_the_seen_cells(monkeypatch, case, side, period, source):
    monkeypatch.setattr(factor_rules, "tile_side", lambda *_: side)
    monkeypatch.setattr(defaults, "holdout_period", lambda _: period)
    y, options = CASES[case]
    monkeypatch.setattr(factor_rules, "source_of", lambda _: source)
    options = options | {"family": "bernoulli", "chains": 2, "holdout": 0.3, "backend": "torch"}
    if source is Source.ZEROS and "trials" in options:
        options["trials"] = 3
    engine = engine_for(y, **options)
    draw = engine.model.eta(engine.state)
    seen = engine.problem.data.dense()[0]
    assert 0.2 < seen.isnan().double().mean() < 0.45
    found = engine.likelihood.gradient(draw._replace(rho=draw.rho + 1.3), with_value=True).value
    left, right = (x[:, 0] for x in both_sides(draw, engine.problem.data.shape))
    for chain, eta in enumerate((left @ right.mT).numpy()):
        expected = dense_log_likelihood(seen.numpy(), eta, 1.3, engine.problem)
        assert float(found[chain]) == pytest.approx(expected, rel=1e-10)


def test_the_edge_of_an_even_network_is_that_of_the_theory():
    rng = np.random.default_rng(0)
    y = 1.0 * (rng.random((300, 200)) < 0.2)
    engine = engine_for(y, family="bernoulli", method="factor", chains=1, warmup=45)
    for _ in range(30):
        engine.step()
    assert float(engine.model.rows.slots.edge) == pytest.approx(
        (0.16 * 60_000**0.5) ** -0.5, rel=0.08
    )
