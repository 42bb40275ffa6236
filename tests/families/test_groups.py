"""The steps along the common level of a family's parameters."""

import pytest
import torch
from scipy import stats

from torchbsvd.families.groups import overrelax, random_walk
from torchbsvd.numerics.random import Random


@pytest.mark.parametrize(
    ("move", "shape", "correlation"),
    [(overrelax, 50, 0.5), (overrelax, 50_000, -0.3), (random_walk, 50, 0.7)],
)
def test_a_step_keeps_a_skewed_density_and_goes_far(move, shape, correlation):
    law, rng = stats.loggamma(shape), Random(0, torch.device("cpu"), torch.float64)
    start = torch.from_numpy(law.rvs(200_000, random_state=0))

    def log_density(shift):
        return shape * (start + shift) - (start + shift).exp()

    end = start + move(log_density, log_density(0), torch.full_like(start, 2.4 * law.std()), rng)
    assert stats.kstest(end, law.cdf).pvalue > 1e-3
    assert torch.stack([start, end]).corrcoef()[0, 1] < correlation
