"""The event files, read back by TensorBoard itself."""

import pytest
from helpers import assert_identical, clear, events, of_family, quick

from torchbsvd import diagnostics
from torchbsvd.monitoring import metrics

RUN = {"family": "poisson", "method": "latent", "holdout": 0.1}
RUN |= {"chains": 2, "warmup": 10, "draws": 20, "seed": 0}


def test_event_files_hold_the_run(tmp_path):
    posterior = quick(of_family("poisson"), log_dir=tmp_path, **RUN)
    log = events(tmp_path)
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    assert {
        "acceptance/theta",
        "acceptance/hamiltonian",
        "acceptance/rank",
        "fit/log_likelihood",
        "run/scans_per_second",
    } < last.keys()
    assert last["fit/noise_sd"] == pytest.approx(float(posterior.draws["noise_sd"][:, -1].mean()))
    assert last["holdout/log_density"] == pytest.approx(
        float(posterior.holdout_scores()["log_density"])
    )
    assert last["rhat/noise_sd"] == pytest.approx(posterior.diagnostics().loc["noise_sd", "rhat"])
    for question, reliable in posterior.verdict()["reliable"].items():
        assert last[f"verdict/{question}"] == reliable
    assert set(log.Tags()["histograms"]) == {"rank", "singular_values"}
    assert set(log.Tags()["images"]) == {"rank_posterior", "traces"}
    assert b"poisson" in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    assert_identical(posterior, quick(of_family("poisson"), **RUN))
    posterior.extend(10, log_dir=tmp_path)
    assert [event.step for event in events(tmp_path).Scalars("rank/mean")] == [20, 30, 40]


@pytest.mark.parametrize("method", ["latent", "factor"])
def test_ranking_scores_are_logged_from_warm_up_on(tmp_path, method):
    run = RUN | {"family": "bernoulli", "method": method, "warmup": 25, "draws": 5}
    posterior = quick(of_family("bernoulli"), log_dir=tmp_path, **run)
    log = events(tmp_path)
    for name in ("auc", "average_precision", "hits@10", "mrr"):
        [first, last] = log.Scalars(f"holdout/{name}")
        assert first.step == 20 and 0 <= first.value <= 1
        assert last.value == pytest.approx(float(posterior.holdout_scores()[name]))
    assert_identical(posterior, quick(of_family("bernoulli"), **run))


def test_a_thousand_chains_log_no_more_tags_than_two(tmp_path):
    for chains in (2, 1000):
        quick(clear(6, 4), chains=chains, warmup=0, draws=8, log_dir=tmp_path / str(chains))
    assert events(tmp_path / "2").Tags() == events(tmp_path / "1000").Tags()


def test_some_of_many_chains_give_the_ess_of_all(tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "_MOST_DIAGNOSED", 1000)
    posterior = quick(clear(), chains=256, warmup=20, draws=60, log_dir=tmp_path)
    logged = events(tmp_path).Scalars("ess/noise_sd")[-1].value
    draws = posterior.draws["noise_sd"]
    assert logged == pytest.approx(4 * float(diagnostics.ess_bulk(draws[::4])))
    assert logged == pytest.approx(float(diagnostics.ess_bulk(draws)), rel=0.3)
