"""The export to ArviZ."""

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, of_family, quick


def test_to_arviz():
    frame = pd.DataFrame(of_family("poisson"), columns=list("abcdefghijkl"))
    dose = {"dose": np.arange(16)}
    posterior = quick(frame, family="poisson", method="latent", row_covariates=dose)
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
