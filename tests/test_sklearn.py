import numpy as np
import pandas as pd
from helpers import clear
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchbsvd.sklearn import BayesianImputer, BayesianSVD


@parametrize_with_checks([BayesianSVD(chains=1, warmup=1, draws=3, random_state=0)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_new_rows_are_denoised_and_filled_in_a_pipeline():
    y, signal = (x.numpy() + 10 for x in clear(120, 20, 3, return_signal=True))
    pipeline = make_pipeline(
        BayesianSVD(chains=2, warmup=10, draws=30, random_state=0), LinearRegression()
    )
    assert pipeline.fit(y[:80], signal[:80].sum(1)).score(y[80:], signal[80:].sum(1)) > 0.6
    model, gappy = pipeline[0], np.where(np.eye(40, 20), np.nan, y[80:])
    assert model.n_components_ == 3 and len(model.get_feature_names_out()) == 3
    assert ((model.inverse_transform(model.transform(gappy)) - signal[80:]) ** 2).mean() < 0.3


def test_scores_and_ratios_are_near_those_of_pca():
    y = clear(300, 12, 2).numpy()
    ours, pca = BayesianSVD(2, chains=2, warmup=10, draws=30, random_state=0).fit(y), PCA(2).fit(y)
    np.testing.assert_allclose(ours.score_samples(y), pca.score_samples(y), atol=0.5)
    np.testing.assert_allclose(
        ours.explained_variance_ratio_, pca.explained_variance_ratio_, atol=0.05
    )
    none = BayesianSVD(0, chains=1, warmup=2, draws=5, random_state=0).fit(y)
    assert none.inverse_transform(none.transform(y)).shape == y.shape
    assert none.transform(y).shape == (300, 0) and none.score(y) < ours.score(y)


@parametrize_with_checks([BayesianImputer(chains=1, warmup=2, draws=4, random_state=0)])
def test_the_imputer_passes_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_imputer_fills_words_and_numbers_in_a_pipeline():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    full = pd.DataFrame({"year": 2000 + (3 * x).round(), "b": rng.normal(9 * x), "none": np.nan})
    full["side"] = np.where(x > 0, "right", "left")
    gappy = full.assign(
        b=full["b"].mask(x.argsort() % 4 == 0), side=full["side"].mask(x.argsort() % 4 == 1)
    )
    imputer = BayesianImputer(chains=2, warmup=60, draws=40, random_state=0)
    filled = imputer.set_output(transform="pandas").fit(gappy[:200]).transform(gappy[200:])
    assert (
        filled.index.equals(full.index[200:])
        and filled["year"].tolist() == full["year"][200:].tolist()
    )
    assert (filled["b"] - full["b"][200:]).abs().max() < 8 and filled["none"].isna().all()
    assert (filled["side"] == full["side"][200:]).mean() > 0.95
