"""Heavy tails are learned, and do not pass for components."""

import numpy as np
import pytest
import torch
from helpers import quick
from scipy import stats

from torchbsvd.families import family_of
from torchbsvd.families.likelihood import Cells, Setting


def test_the_density_is_that_of_scipy():
    likelihood = family_of("student_t").likelihood(Setting((1, 1), False))
    y, index = torch.linspace(-30, 30, 7).double(), torch.zeros(7).long()
    parameters = torch.tensor([[[4.0, 2.5]]]).double().log()
    given = likelihood.at(parameters, Cells(index, index, index, y, y * 0 + 1))
    found = likelihood.log_kernel(y * 0 + 1, y, given) + likelihood.log_constant(y, given)
    np.testing.assert_allclose(found[0], stats.t.logpdf(y, 3.5, loc=1, scale=0.5))


def test_the_rank_the_scale_and_the_tails_are_found():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 30)) + rng.standard_t(3, (100, 30))
    posterior = quick(y, family="student_t", warmup=100, draws=40)
    assert posterior.rank == 3
    assert float(posterior.draws["degrees_of_freedom"].mean()) == pytest.approx(3, abs=0.7)
    assert float(posterior.draws["noise_sd"].mean()) == pytest.approx(1, abs=0.12)
    assert "degrees of freedom" in posterior.summary()
    assert "degrees_of_freedom" in posterior.diagnostics().index
