"""The one approximation: its sums are unbiased, it finds what is planted, and it says so."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import assert_every_result_is_finite, assert_identical, directed, engine_for, quick
from scipy.special import expit

import torchbsvd
from torchbsvd.cli import main
from torchbsvd.engines.factor import dynamics
from torchbsvd.engines.factor import rules as factor_rules
from torchbsvd.engines.factor.moves.langevin import Dynamics
from torchbsvd.engines.specify import defaults
from torchbsvd.results.verdict.bias import totals_of

pytestmark = pytest.mark.filterwarnings("ignore:.*has no loops")
Y = directed(40, intercept=-2.5)
COUNTS = np.nan_to_num(Y[:, :25]) * (1 + np.arange(25) % 3)
CASES = {
    "reciprocity": (Y, {"family": "bernoulli"}),
    "directed": (Y, {"family": "bernoulli", "reciprocity": False}),
    "undirected": (np.fmax(Y, Y.T), {"family": "bernoulli"}),
    "counts": (COUNTS, {"family": "negative_binomial", "offset": np.linspace(-1, 1, 40)}),
    "ordinal": (COUNTS, {"family": "ordinal"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("period", [None, 8])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_sample_is_unbiased(monkeypatch, case, period, backend):
    monkeypatch.setattr(factor_rules, "sampled_tile", lambda _: (8, 2))
    monkeypatch.setattr(defaults, "holdout_period", lambda _: period)
    y, options = CASES[case]
    exact, sampled = (
        engine_for(
            y,
            method="factor",
            zeros=zeros,
            chains=1,
            slots=2,
            holdout=0.2,
            dtype=torch.float64,
            backend=on,
            **options,
        )
        for zeros, on in (("all", "torch"), ("sampled", backend))
    )
    eta = exact.model.eta(exact.state)
    eta = eta._replace(rho=eta.rho + 1.3)

    def sums(engine):
        return torch.cat([x.flatten() for x in engine.likelihood.gradient(eta, with_value=True)])

    draws = torch.stack([sums(sampled) for _ in range(500)])
    error = draws.std(0) / len(draws) ** 0.5
    assert error[-1] > 0 and ((draws.mean(0) - sums(exact)).abs() <= 5 * error + 1e-9).all()


@pytest.mark.parametrize("case", CASES)
def test_every_result_works_and_a_run_goes_on_bit_for_bit(case, tmp_path):
    y, options = CASES[case]
    options = options | {"zeros": "sampled", "holdout": 0.1, "warmup": 4, "slots": 3}
    posterior = quick(y, draws=5, **options)
    assert_every_result_is_finite(posterior)
    quick(y, draws=2, **options).save(tmp_path / "run.pt")
    assert_identical(torchbsvd.load(tmp_path / "run.pt").extend(3), posterior)


@pytest.mark.parametrize("rank", [0, 2])
def test_a_planted_rank_is_found_with_calibrated_chances(rank):
    rng = np.random.default_rng(0)
    left, right = rng.choice([-1, 1], (2, 600, rank))
    chance = expit(-3.7 + 0.8 * left @ right.T)
    ties = scipy.sparse.csr_array(rng.random(chance.shape) < chance)
    options = {"zeros": "sampled", "reciprocity": False, "chains": 1, "slots": 8}
    posterior = quick(ties, family="bernoulli", warmup=60, draws=20, **options)
    assert posterior.rank == rank
    assert float(posterior.predict().sum()) == pytest.approx(ties.nnz, rel=0.05)


def cliques(nodes=1500):
    """Small ones, as of co-authors."""
    rng = np.random.default_rng(0)
    papers = (rng.random((nodes, 3)) ** 1.5 * 12 + np.arange(nodes)[:, None]).astype(int) % nodes
    papers[::4, 0] = rng.integers(nodes // 20, size=len(papers[::4])) * 20
    ends = np.concatenate([papers[:, [0, 1]], papers[:, [0, 2]], papers[:, [1, 2]]])
    ends = ends[ends[:, 0] != ends[:, 1]]
    ties = scipy.sparse.csr_array((np.ones(len(ends)), ends.T), (nodes, nodes))
    return (ties + ties.T).sign()


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_chances_add_up_under_heavy_zeros_or_the_verdict_says_so(monkeypatch, is_spoilt):
    monkeypatch.setattr(factor_rules, "sampled_tile", lambda _: (2, 16))
    if is_spoilt:
        hasty = Dynamics(forgetting=0.02, thermostat=0.002)
        monkeypatch.setattr(dynamics, "Dynamics", lambda **_: hasty)
    ties = cliques()
    options = {"zeros": "sampled", "chains": 1, "slots": 12, "max_rank": 12}
    posterior = quick(ties, family="bernoulli", warmup=132, draws=60, **options)
    chances = posterior.predict()
    ratio = float(chances.sum() - chances.trace()) / ties.nnz
    assert totals_of(posterior._signal).excess()[0] == pytest.approx(ratio - 1, abs=0.03)
    assert (abs(ratio - 1) > 0.03) == is_spoilt
    assert ("more ties than there are" in str(posterior.concerns())) == is_spoilt


@pytest.mark.parametrize(
    ("spread", "effects", "flagged"), [(0, "both", False), (0, "none", False), (0.7, "none", True)]
)
def test_degrees_that_differ_by_chance_alone_are_no_bias(spread, effects, flagged):
    rng = np.random.default_rng(0)
    activity = rng.normal(0, spread, 600)
    ties = np.triu(rng.logistic(size=(600, 600)) < activity[:, None] + activity - 4, 1)
    options = {"zeros": "sampled", "chains": 1, "max_rank": 0, "effects": effects}
    ties = scipy.sparse.csr_array(ties | ties.T)
    posterior = quick(ties, family="bernoulli", warmup=60, draws=40, **options)
    assert ("the fit expects" in str(posterior.concerns())) == flagged


def test_the_summary_the_report_and_json_say_so(tmp_path, capsys):
    pd.DataFrame(np.argwhere(Y == 1), columns=["source", "target"]).to_csv(tmp_path / "e.csv")
    short = ["fit", str(tmp_path / "e.csv"), "--warmup=2", "--draws=4", "--chains=1", "--json"]
    main([*short, "--zeros=sampled", f"--out={tmp_path}/out"])
    result = json.loads(capsys.readouterr().out)
    assert result["sampled_zeros"] and not result["rank_is_lower_bound"]
    for text in (result["notes"][0], (tmp_path / "out" / "report.html").read_text()):
        text = " ".join(text.split())
        assert all(x in text for x in ("approximate", "--zeros all"))
    assert 'zeros="all"' in torchbsvd.load(tmp_path / "out" / "posterior.pt").summary()
    main(short)
    assert not json.loads(capsys.readouterr().out)["sampled_zeros"]


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(ValueError, match="cannot be sampled here, since there are covariates"):
        quick(Y, family="bernoulli", zeros="sampled", covariates=np.tri(40))
