"""What the engines and the results rely on, for every family in the table."""

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import assert_every_result_is_finite, assert_identical, of_family, quick, stream

import torchbsvd
from torchbsvd.families import FAMILIES, family_of
from torchbsvd.families.likelihood import Cells, Setting
from torchbsvd.families.theta import ThetaFamily

THETA = torch.linspace(-2, 2, 5).double()


WITH_THETA = [name for name in FAMILIES if isinstance(family_of(name), ThetaFamily)]


@pytest.fixture(params=[(name, sized) for name in WITH_THETA for sized in (False, True)], ids=str)
def cells(request):
    """A family, the size of its cells, and many values at each theta."""
    name, sized = request.param
    family, w = family_of(name, sized), torch.tensor(7.0 if sized else 1.0).double()
    assert family.name == name
    return family, w, family.sample(THETA.expand(100_000, -1), w, stream())


def assert_mean(values, expected):
    error = values.std(0) / len(values) ** 0.5
    assert ((values.mean(0) - expected).abs() <= 4.5 * error + 1e-9).all()


def test_draws_obey_the_rules(cells):
    family, w, y = cells
    assert not any(bad.any() for bad, _ in family.rules(y, w))
    assert not any(bad.any() for bad, _ in family.rules(y * torch.nan, w))
    assert any(bad.any() for bad, _ in family.rules(y + 0.5, w)) == family.discrete
    assert (y.unique().tolist() == [0, 1]) == family.binary


def test_the_density_sums_to_one(cells):
    family, w, _ = cells
    step = 1.0 if family.discrete else 0.01
    y = (torch.arange(-2000, 2000).double() * step)[:, None]
    y = y[~sum((bad for bad, _ in family.rules(y, w)), y.isnan())[:, 0]]
    phi = torch.tensor(4.0).double()
    for log_density in (
        family.log_kernel(THETA, y, w) + family.log_constant(y, w),
        family.log_marginal(THETA, phi, y, w),
    ):
        assert (log_density.exp().sum(0) * step - 1).abs().max() < 1e-3


def test_score_and_information_are_those_of_the_density_and_of_the_draws(cells):
    family, w, y = cells
    theta = THETA.expand_as(y).clone().requires_grad_()
    family.log_kernel(theta, y, w).sum().backward()
    score = family.score(THETA, y, w)
    torch.testing.assert_close(score, theta.grad)
    assert_mean(score, 0)
    assert_mean(score.square(), family.information(THETA, w))


def test_the_mean_is_that_of_new_observations(cells):
    family, w, y = cells
    phi = torch.tensor(4.0).double()
    new = family.observe(THETA.expand_as(y), phi, w, stream(1))
    assert_mean(new, family.mean(family.rate(THETA, phi), w))


def test_the_mode_is_near_the_top(cells):
    family, w, y = cells
    y, phi = y[:200], torch.tensor(1.0).double()
    mode = family.mode(THETA, phi, y, w)
    slope = family.score(mode, y, w) - phi * (mode - THETA)
    assert (slope / (family.information(mode, w) + phi).sqrt()).abs().max() < 0.2


def test_a_missing_cell_says_nothing(cells):
    family, zero = cells[0], torch.zeros_like(THETA)
    assert (family.log_kernel(THETA, zero, zero) + family.log_constant(zero, zero) == 0).all()
    assert (family.score(THETA, zero, zero) == 0).all()
    assert (family.information(THETA, zero) == 0).all()
    assert family.link(zero, zero).isfinite().all()


def test_a_fit_gives_every_result_and_opens_again(cells, tmp_path):
    family, w, y = cells
    sizes = {family.size_option: 7} if w > 1 else {}
    posterior = quick(y[:12], family=family.name, holdout=0.1, warmup=3, draws=5, **sizes)
    assert_every_result_is_finite(posterior)
    posterior.save(tmp_path / "run.pt")
    assert type(torchbsvd.load(tmp_path / "run.pt")._record.problem.family) is type(family)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_likelihood_agrees_with_its_own_draws(name):
    levels, index = torch.tensor([[-1.0, 0, 2.5, 7]]).double(), torch.zeros(1, 1).long()
    likelihood = family_of(name).likelihood(Setting((1, 5), True, levels))
    parameters = (likelihood.first_parameters() + 0.3)[None, None]

    def given(y):
        return likelihood.at(parameters, Cells(index, index, torch.arange(5)[None], y, index + 1.0))

    eta, none = THETA.expand(1, 50_000, -1), torch.zeros(1, 5).double()
    y = likelihood.sample(eta, given(none), stream())[0]
    score = likelihood.score(eta, y, given(y))[0]
    assert_mean(y, likelihood.mean(eta, given(none))[0, 0])
    assert_mean(score, 0)
    assert_mean(score.square() - likelihood.information(eta, y, given(y))[0], 0)
    if family_of(name).discrete:
        value = y.mode(0).values[None]
        density = likelihood.log_kernel(THETA[None, None], value, given(value))
        assert_mean(
            (y == value).double(), (density + likelihood.log_constant(value, given(value))).exp()
        )


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_a_sparse_fit_gives_every_result_and_goes_on(name, absent, tmp_path):
    y = scipy.sparse.coo_array(of_family("bernoulli" if name == "bernoulli" else "poisson"))
    y.data[::3] = 0
    options = {"family": name, "absent": absent, "method": "factor", "holdout": 0.2, "warmup": 3}
    posterior = quick(y, draws=4, **options)
    assert_every_result_is_finite(posterior)
    assert posterior.predictive_check(2)[1].notna().all(axis=None)
    assert posterior.fold_in(y.tocsr()[:2], rank=1)[1].notna().all(axis=None)
    quick(y, draws=2, **options).save(tmp_path / "run.pt")
    assert_identical(torchbsvd.load(tmp_path / "run.pt").extend(2), posterior)


@pytest.mark.parametrize("name", [name for name in FAMILIES if family_of(name).has_unit])
@pytest.mark.parametrize("options", [{}, {"absent": "missing", "holdout": 0.2}], ids=str)
def test_a_change_of_unit_changes_nothing_else(name, options):
    y = of_family("gaussian") + 3
    # A power of two, so that not even the rounding differs.
    one, other = (
        quick(y * unit, family=name, method="factor", draws=5, **options) for unit in (1, 1024)
    )
    assert torch.equal(one.draws["rank"], other.draws["rank"])
    torch.testing.assert_close(1024 * one.draws["noise_sd"], other.draws["noise_sd"])
    torch.testing.assert_close(1024 * one.predict(), other.predict())
    torch.testing.assert_close(1024 * one.predict_interval()[0], other.predict_interval()[0])
    densities = (x.draws["log_likelihood"] for x in (one, other))
    seen = int(one._data.seen_counts)
    torch.testing.assert_close(next(densities) - seen * np.log(1024), next(densities))


def test_an_unknown_family_is_an_error(tmp_path):
    for call in (
        family_of,
        lambda name: quick([[1]], family=name),
        lambda name: torchbsvd.read(tmp_path, family=name),
    ):
        with pytest.raises(ValueError, match=r"family must be one of 'gaussian'.*not 'negbin'"):
            call("negbin")
