import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, of_family, quick
from scipy import signal

import torchbsvd
from torchbsvd import SamplingWarning, diagnostics
from torchbsvd.results import convergence


def autoregression(shape, correlation):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("shape", [(3, 4, 500), (2, 2, 31), (2, 5, 12)])
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.9, 0.999])
@pytest.mark.parametrize("discrete", [False, True])
def test_agreement_with_arviz(shape, correlation, discrete):
    x = autoregression(shape, correlation)
    x = x.round() if discrete else x
    theirs = {
        diagnostics.rhat: arviz.rhat,
        diagnostics.ess_bulk: lambda each: arviz.ess(each, method="bulk"),
        diagnostics.ess_tail: lambda each: arviz.ess(each, method="tail", prob=(0.05, 0.95)),
        diagnostics.ess_mean: lambda each: arviz.ess(each, method="mean"),
        diagnostics.mcse_mean: lambda each: arviz.mcse(each, method="mean"),
    }
    for ours, reference in theirs.items():
        np.testing.assert_allclose(
            ours(x), np.ravel([reference(each) for each in x]), rtol=1e-8, err_msg=ours.__name__
        )


def test_geweke_z_is_standard_normal_unless_the_chain_drifts():
    x = autoregression((1000, 2200), 0.7)[:, 200:]
    assert diagnostics.geweke_z(x).std() == pytest.approx(1, abs=0.1)
    assert (diagnostics.geweke_z(x + 3 * np.exp(-np.arange(2000) / 200)) > 2).double().mean() > 0.95


def test_a_constant_rank_is_settled():
    posterior = quick(clear(60, 40), chains=4, draws=150, rank_prior=lambda k: 1e-6**k)
    assert (posterior.draws["rank"] == 2).all() and posterior.concerns() == []
    assert "can be trusted" in posterior.summary() and "settled" in posterior.summary()
    assert (posterior.rank_probs_error == 0).all()


@pytest.mark.parametrize(
    ("weakest", "visitor", "expected"), [(1.2, 0.02, True), (1.2, 0.5, False), (3.0, 0.02, False)]
)
def test_a_weak_component_that_could_never_leave_is_reported(weakest, visitor, expected):
    record = quick(of_family("bernoulli"), family="bernoulli", leapfrog_steps=0)._record
    edge = record.traces["noise_edge"][..., None]
    record.traces["singular_values"] = edge * torch.tensor([4.0, weakest, 0.0])
    record.traces["singular_values"][:, :, 7, 2] = visitor * edge[:, :, 7, 0]
    found = convergence.concerns(record)
    assert any("may be too high" in text for text in found) is expected


def test_chains_stuck_apart_are_loud():
    posterior = quick(clear())
    posterior.draws["rank"][0], posterior.draws["rank"][1] = 2, 3
    assert "STUCK AT DIFFERENT RANKS" in convergence.alarms(posterior._record)[0]
    assert "Do not rely" in posterior.summary()
    assert posterior.diagnostics().loc["rank", "rhat"] == np.inf


def test_target_ess():
    y = torchbsvd.simulate(12, 6, 2, seed=0)
    posterior = quick(y, chains=16, target_ess=100)
    assert (
        posterior.diagnostics()["ess_bulk"].min() >= 100 and posterior.draws["rank"].shape[1] > 20
    )
    with pytest.warns(SamplingWarning, match="stopped at max_draws=30"):
        assert quick(y, target_ess=1e6, max_draws=30).draws["rank"].shape[1] == 30


def test_to_arviz():
    frame = pd.DataFrame(of_family("poisson"), columns=list("abcdefghijkl"))
    posterior = quick(frame, family="poisson", row_covariates={"dose": np.arange(16)})
    data = posterior.to_arviz()
    assert data.posterior["coefficient"].values.tolist() == ["intercept", "dose"]
    assert data.observed_data["column"].values.tolist() == list(frame.columns)
    assert data.sample_stats["theta_acceptance"].dims == ("chain", "draw")
    assert float(arviz.rhat(data, var_names=["noise_sd"])["noise_sd"]) == pytest.approx(
        posterior.diagnostics().loc["noise_sd", "rhat"]
    )
    batch = quick(clear(datasets=3))
    ranks = batch.to_arviz().posterior["rank"].transpose("dataset", "chain", "draw")
    assert torch.equal(torch.tensor(ranks.values), batch.draws["rank"])
