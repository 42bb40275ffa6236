"""The plain call on tables: what it chooses, and what comes back."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import assert_identical, problem_of, quick

import torchbsvd
from torchbsvd.cli import main
from torchbsvd.engines.copula.draws import chances_of_winning

LENGTH = {"warmup": 100, "draws": 100}


def traits(rows=300, count=3, each=4, seed=0):
    """Columns of variance 1, each with a loading of 0.75 on one trait."""
    rng = np.random.default_rng(seed)
    common = 0.75 * rng.normal(size=(rows, count)).repeat(each, 1)
    names = [f"{trait}{k}" for trait in "ABCDE"[:count] for k in range(each)]
    return pd.DataFrame(rng.normal(common, 0.66), columns=names)


def in_units(table, seed=1):
    rng = np.random.default_rng(seed)
    return table * 10 ** rng.uniform(-2, 3, table.shape[1]) + rng.normal(0, 100, table.shape[1])


def with_gaps(table, share=0.15):
    return table.mask(np.random.default_rng(2).random(table.shape) < share)


def people(rows=300, seed=0):
    z = traits(rows, 1, 7, seed).to_numpy().T
    grades = pd.Categorical.from_codes(np.digitize(z[6], [-0.5, 0.5]), ["c", "b", "=a"], True)
    return pd.DataFrame(
        {
            "region": np.array(["south", "west", "north"])[np.digitize(z[4], [-0.5, 0.5])],
            "income": np.exp(10 + z[0]).round(),
            "height": 170 + 9 * z[1],
            "visits": np.floor(np.exp(z[2] + 1)).astype(int),
            "smokes": np.where(z[3] > 0.4, "yes", "no"),
            "health": np.digitize(z[5], [-1, -0.3, 0.3, 1]) + 1,
            "grade": grades,
        }
    )


@pytest.fixture(scope="module")
def fitted():
    return quick(with_gaps(people()), **LENGTH)


def examples():
    rng = np.random.default_rng(3)
    signal = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
    noise = rng.normal(size=signal.shape)
    counts = rng.poisson(np.exp(signal / 2))
    answers = np.digitize(signal + noise, [-1, 0, 1]) + 1
    return {
        "a matrix": (signal + noise, "gaussian", "none", False),
        "no noise": (signal, "gaussian", "none", False),
        "yields": ((4000 + 300 * (signal + noise)).round(), "gaussian", "both", False),
        "uneven rows": (signal + noise * rng.lognormal(size=(60, 1)), "gaussian", "none", True),
        "heavy tails": (signal + rng.standard_t(2.5, signal.shape), "student_t", "none", False),
        "ties": (signal + noise > 1, "bernoulli", "both", False),
        "counts": (counts, "negative_binomial", "both", False),
        "sparse counts": (scipy.sparse.csr_array(counts), "negative_binomial", "both", False),
        "few answering": (answers, "ordinal", "columns", False),
        "a survey": (traits().apply(np.digitize, bins=[-1, 0, 1]), "mixed", "columns", False),
        "yes and no": (traits() > 0, "mixed", "columns", False),
        "units": (in_units(traits()).to_numpy(), "mixed", "columns", False),
        "units, many gaps": (with_gaps(in_units(traits()), 0.4), "mixed", "columns", False),
        "one unit": (traits(), "gaussian", "none", False),
        "test scores": (50 + 10 * traits(), "gaussian", "columns", False),
        "words": (people(), "mixed", "columns", False),
    }


@pytest.mark.parametrize("name", examples())
def test_the_data_choose_the_model(name):
    data, *expected = examples()[name]
    problem = problem_of(data, {})
    assert [problem.family.name, problem.effects, problem.scaled_noise] == expected
    assert problem.choice


@pytest.mark.parametrize("options", [{"family": "gaussian"}, {"prior": "detectable"}], ids=str)
def test_what_the_user_states_wins(options):
    problem = problem_of(in_units(traits()), options)
    assert (problem.method, problem.effects, problem.choice) == ("spectral", "none", "")


@pytest.mark.parametrize("shape", [(10, 10), (100, 10), (100, 100)])
def test_the_papers_simulation_keeps_its_model(shape):
    for y in torchbsvd.simulate(*shape, datasets=20, seed=0):
        problem = problem_of(y, {})
        assert (problem.method, problem.effects, problem.scaled_noise) == (
            "spectral",
            "none",
            False,
        )
    assert_identical(quick(y), quick(y, family="gaussian"))


def test_each_column_gets_a_family_and_the_summary_says_so(fitted):
    kinds = ["categorical", "gaussian", "gaussian", "gaussian", "bernoulli", "ordinal", "ordinal"]
    assert fitted.families.to_dict() == dict(zip(people().columns, kinds, strict=True))
    assert fitted.column_labels[:3] == ["region[north]", "region[south]", "region[west]"]
    assert "some columns hold words" in fitted.summary() and "bernoulli: smokes" in fitted.summary()
    assert (fitted.rank, fitted.major_rank) == (1, 1)
    torch.testing.assert_close(
        fitted.predict()[:, :3].sum(1), torch.ones(300).double(), atol=1e-5, rtol=0
    )


def test_a_stated_family_overrules_one_column():
    stated = {"health": "categorical", "visits": "negative_binomial"}
    posterior = quick(with_gaps(people(60)), family=stated)
    assert posterior.families[list(stated)].to_dict() == stated
    assert set(posterior.complete(1)[0]["health"]) <= {1, 2, 3, 4, 5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": {"age": "ordinal"}}, "names the column 'age'"),
        ({"family": {"height": "beta"}}, "must be one of"),
        ({"family": {"height": "categorical"}}, "300 levels, and a category may have 50"),
        ({"family": {"region": "ordinal"}}, "have no order"),
        ({"family": {"height": "poisson"}}, "whole numbers"),
        ({"family": "mixed", "effects": "both"}, "does not go with effects='both'"),
        ({"family": "gaussian", "method": "copula"}, "needs a family for each column"),
    ],
)
@pytest.mark.filterwarnings("ignore:columns set aside")
def test_a_family_that_cannot_be_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        problem_of(people().drop(columns="smokes"), options)


def test_ids_free_text_and_too_many_levels_are_set_aside():
    table = people().assign(
        town=[f"t{k % 60}" for k in range(300)], remark=list(map("a {}".format, range(300)))
    )
    table.insert(0, "id", range(500, 800))
    with pytest.warns(UserWarning) as caught:
        problem = problem_of(table, {})
    assert [x.name for x in problem.variables] == list(people().columns)
    said = " ".join(str(x.message) for x in caught)
    assert "'town' has 60 levels" in said and "'remark' (text)" in said
    assert problem.data.rows[0] == 500


def test_a_change_of_unit_changes_no_answer():
    table = with_gaps(traits(100))
    one, other = (quick(in_units(table, seed)) for seed in (1, 2))
    assert torch.equal(one.draws["singular_values"], other.draws["singular_values"])
    standardised = [(x - x.mean()) / x.std() for x in (one.complete(), other.complete())]
    np.testing.assert_allclose(*standardised, atol=1e-4)


def test_completed_tables_have_the_users_own_kinds_of_value(fitted):
    full, gappy = people(), with_gaps(people())
    copies = fitted.complete(draws=2)
    assert not copies[0].equals(copies[1])
    for copy in (fitted.complete(), *copies):
        assert copy.dtypes.equals(gappy.dtypes) and copy.notna().all().all()
        pd.testing.assert_frame_equal(copy.mask(gappy.isna()), gappy)
        assert (copy[["income", "visits", "health"]] % 1 == 0).all().all()
    assert all(set(copies[0][name]) <= set(full[name]) for name in full)
    error = (fitted.complete()["height"] - full["height"])[gappy["height"].isna()]
    assert error.std() < 0.85 * full["height"].std()


def test_loadings_scores_and_uniquenesses_fit_each_other():
    posterior = quick(in_units(traits(600)), **LENGTH)
    assert (posterior.rank, posterior.major_rank) == (3, 3)
    table = posterior.loadings(rotation="oblimin")
    loadings, correlations = table["mean"].unstack(), np.array(table.attrs["correlations"])
    assert loadings.abs().max(axis=1).to_numpy() == pytest.approx(0.75, abs=0.08)
    left_over = 1 - ((loadings @ correlations).to_numpy() * loadings).sum(axis=1)
    assert posterior.uniquenesses()["mean"].to_numpy() == pytest.approx(left_over, abs=0.02)
    scores = posterior.scores(rotation="oblimin")
    means = scores["mean"].unstack()
    assert (means.var() + (scores["sd"] ** 2).unstack().mean()).to_numpy() == pytest.approx(
        1, abs=0.15
    )
    own = loadings.loc["B0"].idxmax()
    assert means[own].corr(traits(600).filter(like="B").mean(axis=1)) > 0.97


def test_new_rows_carry_their_uncertainty(fitted):
    more = people(200, seed=5).set_axis(range(1000, 1200))
    new = fitted.new_rows(more.drop(columns="height").iloc[:, ::-1])
    filled, place = new.complete(), fitted.column_labels.index("height")
    assert filled.index.equals(more.index) and filled["height"].corr(more["height"]) > 0.55
    lower, upper = (x[:, place].numpy() for x in new.predict_interval())
    assert 0.82 < ((lower < more["height"]) & (more["height"] < upper)).mean() < 0.96
    blind = fitted.new_rows(more[["height"]] * np.nan)
    assert blind.scores()["sd"].mean() > 1.8 * new.scores()["sd"].mean()
    gain = (new.log_predictive_density(more) - blind.log_predictive_density(more))[:, place]
    assert gain.mean() > 0.15
    with pytest.raises(ValueError, match="'region' holds 'east', which is none of the levels"):
        fitted.new_rows(more.assign(region="east"))


@pytest.mark.parametrize("kind", ["matrix", "ratings", "counts"])
def test_new_rows_of_the_other_engines(kind):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 30))
    y = rng.poisson(np.exp(1 + signal / 2)) if kind == "counts" else rng.normal(signal, 0.5)
    old = np.where(rng.random((140, 30)) < 0.4 * (kind == "ratings"), np.nan, y[:140])
    posterior = quick(old, warmup=60, draws=50, max_rank=6)
    new = posterior.new_rows(np.where(np.arange(30) < 15, y[140:], np.nan))
    assert np.corrcoef(new.complete().iloc[:, 15:].stack(), y[140:, 15:].ravel())[0, 1] > 0.65
    lower, upper = (x[:, 15:].numpy() for x in new.predict_interval())
    assert 0.85 < ((lower <= y[140:, 15:]) & (y[140:, 15:] <= upper)).mean() < 0.97
    again = posterior.new_rows(old[:20]).scores(2)["mean"]
    assert again.corr(posterior.scores(2)["mean"].iloc[:40]) > 0.97
    assert new.log_predictive_density(y[140:]).isfinite().all() and len(new.complete(2)) == 2


def test_a_held_out_category_is_hidden_whole_and_scored_once():
    posterior = quick(people(), holdout=0.2, **LENGTH)
    cells = posterior.holdout_cells()
    of_regions = cells[cells["target"].str.startswith("region")]
    assert of_regions["source"].is_unique and 0.35 < of_regions["prediction"].mean() < 0.6
    assert posterior._data.dense()[0, of_regions["source"].tolist(), :3].isnan().all()
    assert posterior.holdout_scores()["rmse"] < 1


def test_a_file_gives_what_its_frame_gives_and_the_run_is_saved_whole(tmp_path):
    table = with_gaps(people(60)).drop(columns="grade").round(2)
    table.to_csv(tmp_path / "people.csv", index=False, sep=";", decimal=",")
    posterior = quick(tmp_path / "people.csv", checkpoint=tmp_path / "run.pt", draws=12)
    resumed = quick(tmp_path / "people.csv", checkpoint=tmp_path / "run.pt", resume=True)
    assert_identical(resumed, quick(table))
    for twin in (torchbsvd.load(tmp_path / "run.pt"), pickle.loads(pickle.dumps(resumed))):
        pd.testing.assert_frame_equal(twin.complete(), resumed.complete())
    assert set(resumed.complete()["smokes"]) == {"yes", "no"}
    assert quick(table, start=posterior).families.equals(posterior.families)


def test_a_run_with_the_papers_model_resumes_by_its_plain_call(tmp_path):
    table, path = in_units(traits(60)), tmp_path / "run.pt"
    quick(table, family="gaussian", draws=8, checkpoint=path)
    assert_identical(quick(table, checkpoint=path, resume=True), quick(table, family="gaussian"))


def test_the_tables_of_a_batch_may_lack_levels():
    tables = [with_gaps(people(60, seed)) for seed in (0, 1)]
    tables[0] = tables[0].replace({"region": {"north": "west"}})
    filled = quick(tables).complete()
    for k, table in enumerate(tables):
        assert (filled.loc[k]["region"] == table["region"])[table["region"].notna()].all()


def test_a_gross_outlier_is_named():
    table = people(60)
    table.loc[7, "height"] = 9999
    assert "row 7, column 'height' is 9999" in quick(table).verdict().loc["model", "reason"]


def test_the_chances_of_a_category():
    eta = torch.tensor([0.3, -1.0, 1.2, 0.0])
    wins = (eta + torch.randn(400_000, 4, generator=torch.Generator().manual_seed(0))).argmax(1)
    torch.testing.assert_close(
        chances_of_winning(eta), wins.bincount() / len(wins), atol=3e-3, rtol=0
    )


def test_the_command_completes_a_table_and_new_rows(tmp_path, capsys):
    with_gaps(people(60)).to_csv(tmp_path / "people.csv", index=False)
    people(2, seed=1).drop(columns="height").to_csv(tmp_path / "more.csv", index=False)
    out, short = tmp_path / "out", ["--warmup", "10", "--draws", "20", "--seed", "0"]
    stated = ["--family-of", "health=categorical"]
    assert main(["fit", str(tmp_path / "people.csv"), "--out", str(out), *short, *stated]) == 0
    completed = pd.read_csv(out / "completed.csv", index_col=0)
    assert list(completed) == list(people()) and completed.notna().all().all()
    assert set(completed["grade"]) == {"c", "b", "'=a"}
    assert pd.read_csv(out / "families.csv", index_col=0).loc["health", "family"] == "categorical"
    capsys.readouterr()
    assert main(["complete", str(out), str(tmp_path / "more.csv"), "--draws", "3"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 7 and "height" in lines[0] and ",," not in "".join(lines[1:])
