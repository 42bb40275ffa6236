import mpmath
import numpy as np
import pytest
import torch
from helpers import stream
from scipy import integrate, special, stats

import torchbsvd
from torchbsvd.numerics import integrator, series, sphere, stiefel
from torchbsvd.numerics.precision import full_precision
from torchbsvd.numerics.special import log_hyp0f1


def full(count, value):
    return torch.full((count,), value, dtype=torch.float64)


def reference_log_hyp0f1(b, x):
    with mpmath.workdps(40):
        b, x = mpmath.mpf(b), mpmath.mpf(x)
        if b < 100 or x < 3000:
            return float(mpmath.log(mpmath.hyp0f1(b, x * x / 4, maxterms=10**6)))
        # E exp(x t) for the cosine t = 1 - s, integrated around its peak.
        power = b - mpmath.mpf(3) / 2
        peak = 1 - x / (power + mpmath.hypot(power, x))
        width = peak * (2 - peak) / mpmath.sqrt(2 * power * (1 + (1 - peak) ** 2))

        def log_integrand(s):
            return x * (1 - s) + power * mpmath.log(s * (2 - s))

        points = [peak + k * width for k in (-20, -5, 0, 5, 20)]
        area = mpmath.quad(lambda s: mpmath.exp(log_integrand(s) - log_integrand(peak)), points)
        return float(log_integrand(peak) + mpmath.log(area / mpmath.beta(0.5, b - 0.5)))


@pytest.mark.parametrize("b", [0.5, 1, 1.5, 5, 24.5, 25.5, 60, 1e3, 1e6])
def test_log_hyp0f1_agrees_with_mpmath(b):
    arguments = [0, 1e-8, 0.1, 3, 15, 23.9, 24.1, 40, 160, 2000, 5e3, 1e6, 1e9, 1e12]
    ours = log_hyp0f1(torch.tensor(b), torch.tensor(arguments, dtype=torch.float64))
    np.testing.assert_allclose(
        ours, [reference_log_hyp0f1(b, x) for x in arguments], rtol=1e-9, atol=1e-30
    )


@pytest.mark.parametrize(
    ("dimension", "kappa"), [(1, 0.7), (2, 0.5), (3, 0.0), (3, 4.0), (50, 30.0), (1000, 1e8)]
)
def test_cosine_has_the_von_mises_fisher_mean(dimension, kappa):
    tries = sphere.cosine_tries(full(40_000, dimension), stream())
    versine, accepted = sphere.draw_versine(full(40_000, kappa)[:, None], tries)
    ratio = (
        special.ive(dimension / 2, kappa) / special.ive(dimension / 2 - 1, kappa) if kappa else 0.0
    )
    assert accepted.double().mean() > 0.97
    assert abs(versine[accepted].mean() - (1 - ratio)) < 4 * versine.std() / 190


@pytest.mark.parametrize(("m", "n"), [(1, 1), (4, 1), (3, 2), (2, 5)])
def test_series_agrees_with_quadrature(m, n):
    E, phi, mu, psi = np.random.default_rng(0).normal(size=(m, n)) * 1.5, 1.3, 2.0, 0.6
    values = np.append(np.linalg.svd(E, compute_uv=False), 0)
    angles = np.linspace(0, np.pi, 400, endpoint=False) if min(m, n) == 2 else np.zeros(1)
    reach = (values[0] * np.cos(angles)) ** 2 + (values[1] * np.sin(angles)) ** 2

    def integrand(d):
        likelihood = special.hyp0f1(max(m, n) / 2, (phi * d) ** 2 * reach / 4).mean() * np.exp(
            -phi * d * d / 2
        )
        return likelihood * stats.norm.pdf(d, mu, psi**-0.5)

    ours = torchbsvd.log_bayes_factor(E, noise_precision=phi, mu=mu, psi=psi)
    assert float(ours) == pytest.approx(
        np.log(integrate.quad(integrand, -20, 20, points=[0])[0]), abs=1e-7
    )


def test_series_agrees_with_monte_carlo_in_a_batch():
    rng = np.random.default_rng(0)
    E, d = rng.normal(size=(3, 6, 4)), rng.normal(1.0, 1.0, 400_000)
    u, v = (stats.uniform_direction(size).rvs(len(d), random_state=rng) for size in (6, 4))
    ratios = np.exp(d * np.einsum("si,bij,sj->bs", u, E, v) - d * d / 2)
    ours = torchbsvd.log_bayes_factor(E, noise_precision=1, mu=1, psi=1).exp().numpy()
    assert (abs(ours - ratios.mean(1)) < 4 * ratios.std(1) / len(d) ** 0.5).all()


def test_series_out_of_reach_is_an_error():
    with pytest.raises(ValueError, match="so strong"):
        torchbsvd.log_bayes_factor(np.eye(3) * 1e4, noise_precision=1, mu=0, psi=1)


@pytest.mark.parametrize(("power", "mean"), [(0, 1.0), (1, 0.2), (3, -0.3), (200, 0.02)])
def test_size_draws_follow_their_density(power, mean):
    draws = series.draw_size(full(20_000, power), full(20_000, mean), full(20_000, 0.7), stream())
    grid = np.linspace(-20, 20, 40_000)
    density = special.softmax(
        special.xlogy(2 * power, abs(grid)) + stats.norm.logpdf(grid, mean, 0.7)
    )
    assert stats.kstest(draws, lambda x: np.interp(x, grid, density.cumsum())).pvalue > 1e-3


def test_direction_draws_follow_their_density():
    squares = torch.tensor([0.0, 1.0, 9.0]).double().expand(5000, 3)
    v = series.draw_direction(squares, squares > 0, full(5000, 5), full(5000, 3), stream())
    grid = np.linspace(0, np.pi / 2, 5000)
    density = special.hyp0f1(2.5, 9 * (np.cos(grid) ** 2 + 9 * np.sin(grid) ** 2) / 4)
    assert (v[:, 0] == 0).all()
    assert (
        stats.kstest(
            v[:, 2].abs().asin(), lambda x: np.interp(x, grid, density.cumsum() / density.sum())
        ).pvalue
        > 1e-3
    )


def test_gram_schmidt_gradient_agrees_with_autograd():
    x, pull, active = (
        stream().normal(2, 3, 6).requires_grad_(),
        stream().uniform(2, 3, 6),
        torch.ones(2, 3, dtype=torch.bool),
    )
    frame, inverse = stiefel.cholesky_qr(x, active)
    (frame * pull).sum().backward()
    torch.testing.assert_close(stiefel.cholesky_qr_gradient(pull, frame, inverse), x.grad)


def test_embedding_is_an_isometry_onto_the_complement():
    x, direction = (
        stream().normal(2, 3, 5),
        torch.nn.functional.normalize(stream().uniform(2, 1, 6), dim=-1),
    )
    embedded = stiefel.embed(x, direction)
    torch.testing.assert_close(embedded @ embedded.mT, x @ x.mT)
    torch.testing.assert_close(stiefel.restrict(embedded, direction), x)
    assert (embedded @ direction.mT).abs().max() < 1e-14


def test_integrators_retrace_their_path_and_four_stages_keep_the_energy_better():
    start, momentum, errors = [stream().normal(500)], [stream().normal(1000)[500:]], []

    def energy(position, momentum):
        return position[0].cosh() + momentum[0].square() / 2

    for scheme in (integrator.LEAPFROG, integrator.FOUR_STAGE):
        path = (lambda x: [-x[0].sinh()], [full(500, 0.15)], 12, scheme)
        end, last = integrator.integrate(start, momentum, *path)
        back, _ = integrator.integrate(end, [-last[0]], *path)
        torch.testing.assert_close(back, start)
        errors.append((energy(end, last) - energy(start, momentum)).abs().median())
    assert errors[1] < errors[0] / 2 < 0.01


def test_the_older_tf32_switch_stays_readable_inside_a_scan():
    torch.set_float32_matmul_precision("high")
    try:
        with full_precision():
            assert not torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
