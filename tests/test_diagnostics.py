import arviz
import numpy as np
import pytest
from scipy import signal

from torchbsvd import diagnostics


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
