"""Results belong to the caller, keep the data's labels, and ignore torch's global state."""

import contextlib

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, directed, of_family, quick

import torchbsvd
from torchbsvd.cli.wording import in_flags

Y = (100 + clear(12, 7).numpy()).astype(np.float32)
Y[0, 0] = np.nan
FITS = {
    "spectral": (Y[1:], {}),
    "latent": (Y, {"effects": "both", "holdout": 0.1}),
    "factor": (directed().astype(np.float32), {"family": "bernoulli", "method": "factor"}),
}


def results(posterior):
    found = [posterior.mean, posterior.predict(), posterior.impute(), posterior.rank_probs]
    found += [*posterior.interval(), *posterior.noise_scales, *posterior.draws.values()]
    return [*found, *vars(posterior.factors(1)).values(), posterior.predict_pairs(0, [1, 2])]


@contextlib.contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", FITS)
def test_global_state_and_edits_change_nothing(name):
    def fit():
        return quick(FITS[name][0], warmup=2, draws=4, rank=2, **FITS[name][1])

    expected = results(fit())
    for state in (default_float64, torch.inference_mode, lambda: torch.autocast("cpu")):
        with state():
            found = results(posterior := fit())
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
        for each in found:
            each.zero_()
        torch.testing.assert_close(results(posterior), expected, rtol=0, atol=0)


def test_impute_and_labels(tmp_path):
    index = pd.MultiIndex.from_product([list("pqrs"), [1, 2, 3]], names=["site", "visit"])
    columns = pd.period_range("2020", periods=7, freq="M", name="month")
    posterior = quick(pd.DataFrame(Y, index, columns), effects="both")
    filled = posterior.to_frame(posterior.impute().numpy())
    assert filled.index.equals(index) and filled.columns.name == "month"
    assert filled.iloc[0, 0] == posterior.predict()[0, 0] and (filled[1:] == Y[1:]).all(axis=None)
    assert posterior.to_frame(posterior.factors(1).v).index.name == "month"
    posterior.to_arviz().to_netcdf(tmp_path / "run.nc")
    posterior.save(tmp_path / "run.pt")
    assert torchbsvd.load(tmp_path / "run.pt").effects()[0].index.names == ["site", "visit"]


@pytest.mark.parametrize("name", [*FITS, "reciprocity"])
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_the_pointwise_likelihood_is_that_of_the_same_draws(name):
    y, options = FITS.get(name, (directed(), {"family": "bernoulli"}))
    data = quick(y, draws=40, factor_draws=30, **{"family": "gaussian"} | options).to_arviz(
        log_likelihood=True
    )
    pointwise = data.log_likelihood["y_seen"]
    assert pointwise.shape[:2] == data.posterior["rank"].shape == (2, 10)
    assert np.isfinite(arviz.loo(data).elpd_loo)
    if name == "spectral":
        total = data.sample_stats["total_log_likelihood"]
        np.testing.assert_allclose(pointwise.sum("seen"), total, rtol=0.01)


def test_a_misleading_model_is_in_the_verdict():
    def verdict(y, **options):
        return " ".join(quick(y, family="gaussian", **options).concerns())

    assert "--family bernoulli" in verdict(of_family("bernoulli"))
    assert "--effects both" in verdict(Y)
    assert "--" not in verdict(Y, effects="both") + verdict(clear())


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ('Fit with noise="scaled" (--noise scaled).', "Fit with --noise scaled."),
        ("pass --no-header (header=False)", "pass --no-header"),
        ("symmetric=True needs method='factor'", "--symmetric needs --method factor"),
        (
            "reaches max_rank=5. Raise max_rank, unless",
            "reaches --max-rank 5. Raise --max-rank, unless",
        ),
        (
            "Raise warmup and draws; few draws of 'log_dir'",
            "Raise --warmup and --draws; few draws of 'log_dir'",
        ),
    ],
)
def test_the_command_names_flags(library, command):
    assert in_flags(library) == command
