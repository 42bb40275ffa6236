"""A slope for each column, traits, new rows, and the comparison of fits."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_every_result_is_finite, assert_identical, directed, of_family, quick

import torchbsvd
from torchbsvd.cli import main

RNG = np.random.default_rng(0)
SITES = pd.DataFrame(
    {"moss": RNG.normal(50, 10, 80), "soil": RNG.choice(["clay", "peat", "sand"], 80)}
).rename(index="site{}".format)
TRAITS = pd.DataFrame({"length": RNG.normal(5, 2, 24)}).rename(index="species{}".format)
SLOPES = 0.03 + 0.02 * (TRAITS["length"] - TRAITS["length"].mean()) + RNG.normal(0, 0.02, 24)
LOADINGS = np.tile([0.8, -0.8], 12)
ETA = 1 + np.outer(SITES["moss"] - 50, SLOPES) + np.outer(RNG.normal(size=80), LOADINGS)
COUNTS = pd.DataFrame(RNG.poisson(np.exp(ETA)), SITES.index, TRAITS.index)
GIVEN = {"row_covariates": SITES, "column_covariates": TRAITS, "family": "negative_binomial"}
LONG = {"warmup": 100, "draws": 150}


@pytest.fixture(scope="module")
def post():
    return quick(COUNTS[:70], **GIVEN, **LONG)


def test_slopes_and_the_fourth_corner_are_in_the_users_units(post):
    moss = post.slopes().xs("moss", level="covariate")
    assert list(moss.index) == list(TRAITS.index) and list(moss) == ["mean", "sd", "lower", "upper"]
    assert SLOPES.between(moss["lower"], moss["upper"]).mean() > 0.7
    assert moss["mean"].corr(SLOPES) > 0.95
    table = post.coefficients()
    assert table.loc["moss", "mean"] == pytest.approx(SLOPES.mean(), abs=0.01)
    assert table.loc["moss:length", "mean"] == pytest.approx(0.02, abs=0.006)
    assert "soil[peat]:length" in table.index and post.rank == 1


def test_what_the_covariates_leave(post):
    correlations = post.residual_correlations()["mean"].unstack(sort=False)
    assert (correlations * np.sign(np.outer(LOADINGS, LOADINGS)) > 0.6).all(axis=None)
    shares = post.variance_partition()
    assert list(shares) == ["moss", "soil", "factors"] and np.allclose(shares.sum(axis=1), 1)
    true = (10 * SLOPES) ** 2 / ((10 * SLOPES) ** 2 + 0.64)
    assert (shares["moss"] - true).abs().mean() < 0.1


def test_new_rows_gain_from_their_covariates_and_then_from_their_cells(post):
    new, unknown = COUNTS[70:], COUNTS[70:].iloc[:, 12:]

    def score(cells, **given):
        return post.new_rows(cells, **given).log_predictive_density(unknown).nanmean()

    blind = score(new.iloc[:, :0].assign(species0=np.nan))
    by_covariates = score(new.iloc[:, :0].assign(species0=np.nan), row_covariates=SITES[::-1])
    assert blind < by_covariates < score(new.iloc[:, :12], row_covariates=SITES)
    wet, dry = post.new_rows(row_covariates=SITES[:2].assign(moss=[60, 50], soil="sand")).predict()
    assert np.corrcoef((wet / dry).log(), SLOPES)[0, 1] > 0.85
    with pytest.raises(ValueError, match=r"lack 'soil\[peat\]'"):
        post.new_rows(row_covariates=SITES[["moss"]])


def test_predictions_have_the_slopes(post):
    fitted = post.predict()
    assert np.corrcoef(fitted.log().flatten(), ETA[:70].flatten())[0, 1] > 0.95
    torch.testing.assert_close(post.predict_pairs("site3", ["species5"])[0], fitted[3, 5])
    wetter = post.predict(row_covariates=SITES[:70][["moss"]] + 1)
    slopes = post.slopes()["mean"].xs("moss", level="covariate")
    np.testing.assert_allclose((wetter / fitted).log().mean(0), slopes, atol=0.002)


def test_the_latent_engine_places_new_rows_by_their_covariates():
    y = np.outer(SITES["moss"], np.ones(12)) + RNG.normal(size=(80, 12))
    post = quick(y, family="gaussian", row_covariates=SITES[["moss"]].to_numpy())
    found = post.new_rows(row_covariates=np.array([[20.0], [90]])).predict().mean(1)
    np.testing.assert_allclose(found, [20, 90], atol=1)


@pytest.mark.parametrize("family", ["zero_inflated", "ordinal", "bernoulli", "gaussian"])
def test_every_result_works_and_a_run_goes_on_bit_for_bit(family, tmp_path):
    y = COUNTS.clip(upper={"bernoulli": 1, "ordinal": 4}.get(family))
    options = GIVEN | {"family": family, "slopes": "columns", "holdout": 0.1, "row_features": SITES}
    whole = quick(y, draws=6, **options)
    assert_every_result_is_finite(whole)
    assert whole.fold_in(y[:2])[1].notna().all(axis=None) and whole.slopes().notna().all(axis=None)
    quick(y, draws=2, **options).save(tmp_path / "run.pt")
    assert_identical(torchbsvd.load(tmp_path / "run.pt").extend(4), whole)


def test_common_slopes_stay_common_and_a_start_takes_new_rows(post):
    common = quick(COUNTS[:70], slopes="common", **GIVEN)
    with pytest.raises(ValueError, match="no slopes of their own"):
        quick(COUNTS, start=common, **GIVEN).slopes()
    more = quick(COUNTS, start=post, **GIVEN).slopes()["mean"].xs("moss", level="covariate")
    assert more.corr(SLOPES) > 0.95
    with pytest.raises(ValueError, match="no network"):
        quick(directed(), row_covariates=np.arange(12), slopes="columns")


def test_a_mixed_table_has_slopes_in_the_units_of_its_numbers():
    rng = np.random.default_rng(0)
    age, factor = rng.normal(40, 10, 500), rng.normal(size=500)
    noisy = factor[:, None] + rng.normal(size=(500, 4))
    table = pd.DataFrame(
        {"pay": 30 * age + 200 * noisy[:, 0], "pulse": 5 * noisy[:, 1] - 0.2 * age}
    )
    table = table.assign(calm=np.where(noisy[:, 2] > 0, "yes", "no"), weight=noisy[:, 3])
    post = quick(table, row_covariates={"age": age}, **LONG)
    slopes = post.slopes().xs("age", level="covariate")
    np.testing.assert_allclose(slopes["mean"][:2], [30, -0.2], 0.25)
    assert slopes.loc["weight", "lower"] < 0.01 and slopes.loc["weight", "upper"] > -0.01
    young, old = post.new_rows(row_covariates={"age": [30, 50]}).predict()[:, 0]
    assert post.method == "copula" and post.rank == 1 and old - young == pytest.approx(600, rel=0.2)


def test_extra_zeros_are_named_and_then_fitted():
    rng = np.random.default_rng(0)
    counts = rng.poisson(12, (60, 20)) * (rng.random((60, 20)) < 0.75)
    reason = quick(counts, family="negative_binomial", warmup=60).verdict().loc["model", "reason"]
    assert "of the cells are 0" in reason and 'family="zero_inflated"' in reason
    post = quick(counts, family="zero_inflated", **LONG)
    assert post.draws["extra_zeros"].mean() == pytest.approx(0.25, abs=0.04)
    assert post.verdict().loc["model", "reliable"] and post.rank == 0
    assert post.predict().mean() == pytest.approx(counts.mean(), rel=0.05)


def test_compare_needs_the_same_cells():
    options = {"holdout": 0.2, "rank": 1, "warmup": 50}
    runs = {x: quick(COUNTS, slopes=x, **GIVEN, **options) for x in ("common", "columns")}
    table = torchbsvd.compare(runs)
    assert list(table.index) == ["columns", "common"]
    assert table.loc["columns", "log_density"] == pytest.approx(
        float(runs["columns"].holdout_scores()["log_density"])
    )
    assert table.loc["common", "difference"] < -2 * table.loc["common", "difference_error"] < 0
    with pytest.raises(ValueError, match="held out different cells"):
        torchbsvd.compare(runs | {"other": quick(COUNTS, holdout=0.1, **GIVEN)})


def test_cross_validation_leaves_out_whole_groups_of_rows(monkeypatch):
    from torchbsvd.api import validation

    held, drive = [], validation.drive
    monkeypatch.setattr(
        validation, "drive", lambda job, **k: held.append(job.problem.data) or drive(job, **k)
    )
    options = {"warmup": 30, "draws": 30} | GIVEN
    by_group = torchbsvd.cross_validate(COUNTS, [1], groups=SITES["soil"][::-1], **options)
    for gaps in held[0].dense().isnan().numpy():
        assert (gaps.all(1) == gaps.any(1)).all() and SITES["soil"][gaps.all(1)].nunique() == 1
    by_cell = torchbsvd.cross_validate(COUNTS, [1], folds=3, **options)
    assert held[0].datasets == 3 and by_group["log_density"][1] < by_cell["log_density"][1]


def test_the_command_writes_their_tables_and_pictures(tmp_path):
    for name, table in {"y": COUNTS[:30], "sites": SITES, "traits": TRAITS}.items():
        table.to_csv(tmp_path / name)
    flags = f"--row-covariates {tmp_path}/sites --column-covariates {tmp_path}/traits --draws 20"
    assert main(f"fit {tmp_path}/y {flags} --warmup 10 --out {tmp_path}/out".split()) == 0
    assert len(pd.read_csv(tmp_path / "out" / "slopes.csv")) == 24 * 3
    for name in ("fourth_corner.png", "residual_correlations.png", "variance_partition.csv"):
        assert (tmp_path / "out" / name).exists()


@pytest.mark.parametrize("family", ["negative_binomial", "bernoulli"])
def test_a_species_that_a_new_table_lacks_is_unknown_and_no_zero(family):
    counts = pd.DataFrame(of_family("poisson")).add_prefix("species ")
    table = counts.clip(upper=1) if family == "bernoulli" else counts
    posterior = quick(table, family=family, method="factor")
    some = table.iloc[:4, ::2]
    with_gaps = posterior.new_rows(some.reindex(columns=table.columns)).predict()
    assert torch.equal(posterior.new_rows(some).predict(), with_gaps)
