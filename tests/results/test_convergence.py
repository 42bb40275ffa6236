"""The verdict on a run."""

import numpy as np
import pytest
import torch
from helpers import clear, of_family, quick

import torchbsvd
from torchbsvd import SamplingWarning
from torchbsvd.results import figures
from torchbsvd.results.verdict import rank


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
    found = rank.doubts(record)
    assert any("may be too high" in text for text in found) is expected


def test_chains_stuck_apart_are_loud():
    posterior = quick(clear())
    posterior._record.traces["rank"][0] = torch.tensor([[2], [3]])
    assert "STUCK AT DIFFERENT RANKS" in rank.alarms(posterior._record)[0]
    assert "rank: NOT RELIABLE" in posterior.summary() and "Rank: 2 to 3" in posterior.summary()
    assert posterior.diagnostics().loc["rank", "rhat"] == np.inf
    assert figures.rank_posterior(posterior._record).axes[0].get_ylabel() == "share of the draws"


def test_target_ess():
    y = torchbsvd.simulate(12, 6, 2, seed=0)
    posterior = quick(y, chains=16, target_ess=100)
    assert (
        posterior.diagnostics()["ess_bulk"].min() >= 100 and posterior.draws["rank"].shape[1] > 20
    )
    with pytest.warns(SamplingWarning, match="stopped at max_draws=30"):
        assert quick(y, target_ess=1e6, max_draws=30).draws["rank"].shape[1] == 30


def test_a_constant_needs_no_effective_draws():
    few = quick(clear(), rank=2, draws=30).concerns()
    assert few and not any("of rank" in text for text in few)


def test_the_error_of_the_mean_rank_counts_the_chance_in_the_edge():
    posterior = quick(clear(60, 40), method="factor", chains=2, warmup=40, draws=40)
    record = posterior._record
    before = posterior.diagnostics().loc["rank", "mcse"]
    # An edge this unsure could leave no component above the line.
    record.sums["edge_error"] += 1000
    after = posterior.diagnostics().loc["rank"]
    assert before < 0.5 < after["mean"] <= after["mcse"]
