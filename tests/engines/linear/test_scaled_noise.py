"""Noise whose variance differs by row and by column."""

import numpy as np
import pytest
import torch
from helpers import clear, quick

import torchbsvd


def uneven(holes):
    y, signal = clear(80, 60, 3, return_signal=True)
    generator = torch.Generator().manual_seed(0)
    rows, columns = (
        100 ** torch.rand(size, generator=generator).double() / 20 for size in (80, 60)
    )
    y = signal + (y - signal) * torch.outer(rows, columns).sqrt()
    return (
        y.masked_fill(torch.rand(y.shape, generator=generator) < holes, torch.nan),
        signal,
        (rows, columns),
    )


@pytest.mark.parametrize(("holes", "effects"), [(0, "none"), (0, "both"), (0.1, "none")])
def test_scaled_noise_recovers_rank_scales_and_units(holes, effects):
    y, signal, scales = uneven(holes)
    for options in ({"noise": "scaled"}, {"noise_scales": scales}):
        posterior = quick(y, effects=effects, **options)
        assert posterior.detected_rank == 3 and posterior._record.problem.method == (
            "latent" if holes else "spectral"
        )
        assert (posterior.mean - signal).square().mean() < 0.1
        assert np.corrcoef(posterior.noise_scales[0].log(), scales[0].log())[0, 1] > 0.9
        factors = posterior.factors(3)
        if effects == "none":
            assert ((factors.u * factors.d) @ factors.v.T - signal).square().mean() < 0.2


def test_uneven_noise_is_flagged_and_even_noise_is_not():
    assert 'noise="scaled"' in quick(uneven(0)[0], family="gaussian").summary()
    for m, n in ((10, 10), (100, 10), (60, 60)):
        assert not any(
            "uneven" in text
            for text in quick(torchbsvd.simulate(m, n, datasets=10, seed=0)).concerns()
        )


def test_amino(real_data):
    path = real_data / "amino" / "scatter_free.csv"
    assert 3 <= quick(path, noise="scaled", draws=60).detected_rank <= 5
    assert any("uneven" in text for text in quick(path, family="gaussian").concerns())
