"""Binary and count data, gaps, replicates, covariates, prediction and uneven noise."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_every_result_is_finite, clear, clear_rank, of_family, quick
from scipy import integrate, special, stats

import torchbsvd
from torchbsvd.fitting import problem_of
from torchbsvd.model.families import family_of

FAMILIES = ("gaussian", "bernoulli", "poisson")


def changed(y, where, value):
    y = y.copy()
    y[where] = value
    return y


@pytest.mark.parametrize("family", FAMILIES)
def test_empty_rows_and_bad_covariates_give_finite_results(family):
    y = changed(changed(of_family(family), 0, np.nan), (slice(1, None), 1), 0)
    y[2], y[:, 3] = 0, np.nan
    x = np.random.default_rng(0).normal(size=y.shape)
    covariates = {
        "separating": np.nan_to_num(y) > 0,
        "x": x,
        "twice x": 2 * x,
        "constant": np.ones(y.shape),
    }
    assert_every_result_is_finite(quick(y, family=family, covariates=covariates, effects="both"))


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("bernoulli", np.zeros((8, 6))),
        ("bernoulli", np.ones((2, 2), bool)),
        ("bernoulli", torch.tensor(of_family("bernoulli"), dtype=torch.uint8)),
        ("poisson", np.zeros((8, 6), np.uint8)),
        ("poisson", changed(np.zeros((15, 12)), (3, 4), 1e6)),
        ("poisson", changed(np.zeros((15, 12), np.float32), (3, 4), 1e6)),
    ],
)
def test_extreme_data_give_finite_results(family, y):
    assert_every_result_is_finite(quick(y, family=family))


def test_counts_above_two_to_the_24():
    y = np.random.default_rng(0).poisson(
        2.0**26 * np.exp(clear(12, 10, 1, noise_sd=0.3).numpy() / 10)
    )
    posterior = quick(y, family="poisson", warmup=60)
    assert (posterior.predict() / y).log().abs().mean() < 0.1
    assert posterior.draws["theta_acceptance"].mean() > 0.8


@pytest.mark.parametrize(
    ("family", "value", "options"),
    [
        ("bernoulli", 2, {}),
        ("poisson", -1, {}),
        ("poisson", 0.5, {}),
        ("bernoulli", 4, {"trials": 3}),
    ],
)
def test_an_impossible_value_is_named(family, value, options):
    frame = pd.DataFrame([[0, 1.0], [1, value]], index=["ann", "bo"], columns=["x", "y"])
    with pytest.raises(ValueError, match=f"row 'bo', column 'y' is {value}"):
        quick(frame, family=family, **options)


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.parametrize("family", FAMILIES)
def test_coefficients_are_recovered_in_their_own_units(family, shape):
    rng, (m, n) = np.random.default_rng(1), shape
    cell, age, kind = rng.normal(5, 10, shape), rng.normal(40, 10, m), rng.choice(["a", "b"], n)
    offset = rng.normal(size=shape) * (family == "poisson")
    eta = -2 + 0.05 * cell + 0.04 * age[:, None] + 0.8 * (kind == "b")
    theta = rng.normal(eta, 1 if family == "bernoulli" else 0.3)
    y, extra = {
        "gaussian": (theta, {}),
        "bernoulli": (rng.binomial(20, special.expit(theta)), {"trials": 20}),
        "poisson": (rng.poisson(np.exp(theta + offset)), {"offset": offset}),
    }[family]
    rows, columns = [f"r{i}" for i in range(m)], [f"c{j}" for j in range(n)]
    posterior = quick(
        pd.DataFrame(y, rows, columns),
        family=family,
        rank=0,
        warmup=50,
        draws=50,
        covariates={"distance": pd.DataFrame(cell, rows, columns).iloc[::-1, ::-1]},
        row_covariates=pd.Series(age, rows, name="age").iloc[::-1],
        column_covariates=pd.DataFrame({"kind": kind}, columns).iloc[::-1],
        **extra,
    )
    table = posterior.coefficients()
    assert table.index.tolist() == ["intercept", "age", "kind[b]", "distance"]
    assert (abs(table["mean"] - [-2, 0.04, 0.8, 0.05]) < 4 * table["sd"]).all()
    assert (table["sd"] < [0.7, 0.02, 0.3, 0.01]).all()
    assert abs(posterior.mean.numpy() - eta).mean() < 0.25
    assert posterior.predict().mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"row_covariates": pd.Series([1, 2], ["a", "z"])},
            "lacks 1 of the data's labels, such as 'b'",
        ),
        (
            {"row_covariates": pd.Series([1, np.nan], ["a", "b"], name="age")},
            "'age' is missing or infinite for 'b'",
        ),
        ({"covariates": np.ones((3, 2, 1))}, r"shape \[2, 3, covariates\]"),
        ({"covariates": {"x": [[1, 2, np.nan], [1, 2, 3]]}}, "row 'a', column 2 is nan"),
    ],
)
def test_bad_covariates_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        quick(pd.DataFrame([[1, 2, 4], [2, 1, 7]], ["a", "b"]), **options)


@pytest.mark.parametrize("holdout", [None, 0.1])
@pytest.mark.parametrize("shape", [(20, 12), (12, 20)])
def test_row_effects_belong_to_rows(shape, holdout):
    truth = np.linspace(-10, 10, shape[0])
    y = torchbsvd.simulate(*shape, 0, seed=0).numpy() + truth[:, None] + 50
    posterior = quick(y, effects="rows", holdout=holdout, rank=0)
    rows, columns = posterior.effects()
    assert abs(rows["mean"] + posterior.coefficients()["mean"].iloc[0] - truth - 50).max() < 1.2
    assert (columns == 0).all(axis=None)
    assert abs(posterior.mean.numpy() - truth[:, None] - 50).max() < 1.2


def test_default_numbering_is_matched_only_against_numbers():
    def matched(rows, covariate):
        frame = pd.DataFrame(np.eye(3)[:, :2], rows)
        return problem_of(frame, {"row_covariates": covariate}).row_covariates[0].tolist()

    numbered = pd.Series([10, 11, 12])
    assert matched([2, 0, 1], numbered) == [12, 10, 11]
    assert matched(None, numbered.iloc[::-1]) == [10, 11, 12]
    assert matched(list("cab"), numbered) == matched([2, 0, 1], numbered.to_numpy()) == [10, 11, 12]
    assert matched(None, numbered.set_axis(list("cab"))) == [10, 11, 12]
    with pytest.raises(ValueError, match="4 entries where the data have 3"):
        matched(None, pd.Series([1, 2, 3, 4]))


def test_gaps_are_filled_and_scored():
    y, signal = clear(40, 30, return_signal=True, noise_sd=0.1)
    hidden = torch.from_numpy(np.random.default_rng(0).random(y.shape) < 0.3)
    posterior = quick(y, holdout=hidden, draws=60)
    assert clear_rank(posterior) == 2
    assert (posterior.predict() - signal)[hidden].square().mean().sqrt() < 0.08
    assert torch.equal(posterior.mean, quick(y.masked_fill(hidden, torch.nan), draws=60).mean)
    lower, upper = posterior.predict_interval(0.9)
    assert 0.84 < ((lower < y) & (y < upper))[hidden].double().mean() < 0.98


@pytest.mark.parametrize("family", FAMILIES)
def test_running_and_later_log_densities_agree(family):
    y = of_family(family, 9, 14)
    hidden = np.random.default_rng(0).random(y.shape) < 0.2
    posterior = quick(y, family=family, holdout=hidden)
    later = posterior.log_predictive_density(changed(y, ~hidden, np.nan))
    assert (later.isnan().numpy() == ~hidden).all()
    assert float(later.nanmean()) == pytest.approx(float(posterior.holdout_scores()["log_density"]))


@pytest.mark.parametrize(
    ("family", "y", "w"),
    [("bernoulli", 1, 1), ("bernoulli", 30, 40), ("poisson", 0, 2), ("poisson", 700, 1)],
)
def test_quadrature_of_the_latent_noise(family, y, w):
    model = family_of(family, w > 1)
    law = (
        (lambda t: stats.poisson(w * np.exp(t)))
        if family == "poisson"
        else (lambda t: stats.binom(w, special.expit(t)))
    )
    grid = np.linspace(-10, 12, 40_001)
    prior = stats.norm.pdf(grid, 0.5)
    eta, phi, count, size = torch.tensor([0.5, 1, y, w]).double()
    assert model.log_marginal(eta, phi, count, size) == pytest.approx(
        np.log(integrate.trapezoid(law(grid).pmf(y) * prior, grid)), abs=1e-3
    )
    assert model.mean(eta, phi) * w == pytest.approx(
        integrate.trapezoid(law(grid).mean() * prior, grid), rel=1e-4
    )


@pytest.mark.parametrize("unequal", [False, True])
def test_replicates_estimate_the_noise_of_one_replicate(unequal):
    rng, signal = np.random.default_rng(0), clear(noise_sd=0).numpy()
    stack = rng.normal(signal, 2, (4, *signal.shape))
    stack[1:][rng.random(stack[1:].shape) < 0.4 * unequal] = np.nan
    pooled = quick(stack, replicates=True, draws=50)
    from_means = quick(np.nanmean(stack, 0), replicates=(~np.isnan(stack)).sum(0), draws=50)
    for posterior in (pooled, from_means):
        assert posterior.draws["noise_sd"].mean() == pytest.approx(2, rel=0.12)
        assert posterior.mean.shape == signal.shape and posterior.detected_rank == 2
    assert pooled.draws["noise_sd"].std() < from_means.draws["noise_sd"].std()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_batch_of_networks_finds_each_ones_rank(family):
    rng = np.random.default_rng(0)
    eta = np.stack(
        [clear(60, 50, rank, noise_sd=0, strength=(5, 6)).numpy() for rank in (1, 2)]
    ) / (1 + (family == "poisson"))
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else rng.logistic(size=eta.shape) < rng.normal(eta)
    )
    posterior = quick(y, family=family, warmup=80, draws=60)
    assert clear_rank(posterior).tolist() == [1, 2]
    assert np.corrcoef(posterior.mean.flatten(), eta.flatten())[0, 1] > 0.85


def test_the_papers_set_up_keeps_its_fixed_priors():
    draws = quick(of_family("poisson"), family="poisson", prior="paper").draws
    assert "hamiltonian_acceptance" not in draws
    for name, value in {"mu": 0, "psi": 0.01, "noise_sd": 1}.items():
        np.testing.assert_allclose(draws[name], value)


def test_adaptation_stops_with_warm_up():
    sampler, tunings = (
        torchbsvd.Sampler(of_family("bernoulli"), family="bernoulli", warmup=3, seed=0),
        [],
    )
    for _ in range(6):
        sampler.step()
        tunings.append(sampler._run.chains.tuning)
    assert not torch.equal(tunings[1].log_step, tunings[2].log_step) and tunings[2] is tunings[5]


def test_cross_validation_finds_the_rank():
    table = torchbsvd.cross_validate(clear(), range(4), folds=3, warmup=20, draws=40)
    assert table.index.tolist() == [0, 1, 2, 3]
    assert table["log_density"][2] > table["log_density"][1] + 0.3 > table["log_density"][0]
    averaged = torchbsvd.cross_validate(clear(), None, folds=3, warmup=20, draws=40)
    assert averaged["log_density"].iloc[0] == pytest.approx(table["log_density"][2], abs=0.05)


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
        assert posterior.detected_rank == 3 and posterior._record.problem.needs_theta == (holes > 0)
        assert (posterior.mean - signal).square().mean() < 0.1
        assert np.corrcoef(posterior.noise_scales[0].log(), scales[0].log())[0, 1] > 0.9
        factors = posterior.factors(3)
        if effects == "none":
            assert ((factors.u * factors.d) @ factors.v.T - signal).square().mean() < 0.2


def test_uneven_noise_is_flagged_and_even_noise_is_not():
    assert 'noise="scaled"' in quick(uneven(0)[0]).summary()
    for m, n in ((10, 10), (100, 10), (60, 60)):
        assert not any(
            "uneven" in text
            for text in quick(torchbsvd.simulate(m, n, datasets=10, seed=0)).concerns()
        )


def test_amino(real_data):
    path = real_data / "amino" / "scatter_free.csv"
    assert 3 <= quick(path, noise="scaled", draws=60).detected_rank <= 5
    assert any("uneven" in text for text in quick(path).concerns())


def test_the_leading_dimension_of_the_senate_is_party(real_data):
    posterior = quick(real_data / "senate109" / "votes.csv", family="bernoulli", chains=1)
    party = pd.read_csv(real_data / "senate109" / "legislators.csv")["party"].to_numpy()
    side = posterior.factors(1).u[:, 0].numpy() > 0
    assert abs((side == (party == "R")).mean() - 0.5) > 0.45


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("butland_protein/adjacency", "bernoulli"),
        ("gawc11/service_values", "poisson"),
        ("lazega/advice", "bernoulli"),
        ("lazega/cowork", "bernoulli"),
        ("spider/counts", "poisson"),
        ("mite/counts", "poisson"),
    ],
)
def test_real_data_are_predicted_better_than_at_rank_0(real_data, name, family):
    options = {"family": family, "holdout": 0.1, "chains": 1, "warmup": 30, "draws": 30}
    fitted, null = (quick(real_data / f"{name}.csv", **options, rank=rank) for rank in (None, 0))
    assert fitted.holdout_scores()["log_density"] > null.holdout_scores()["log_density"]


def test_soy_plots_give_the_noise_between_replicates(real_data):
    path = real_data / "gauch_soy" / "plots_long.csv"
    plots = torchbsvd.read(path, columns=["gen", "env", "yield"], replicates=True)
    table = pd.read_csv(path)
    cells = table.groupby(["gen", "env"])["yield"]
    squares = (table["yield"] - cells.transform("mean")) ** 2
    posterior = quick(plots, replicates=True, effects="both", warmup=50)
    expected = (squares.sum() / (len(table) - cells.ngroups)) ** 0.5
    assert posterior.draws["noise_sd"].mean() == pytest.approx(expected, rel=0.05)
