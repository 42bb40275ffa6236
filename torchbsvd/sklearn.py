"""The Bayesian SVD as scikit-learn transformers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.api.fitting import fit
from torchbsvd.data.arrays import is_of, is_sparse, with_axes
from torchbsvd.data.conversion import convert, dense_matrix
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.graphs import is_any_graph
from torchbsvd.data.labelled import Labelled, labels_of, own_labels, positions
from torchbsvd.data.matching import as_new_rows
from torchbsvd.data.networks import Meaning
from torchbsvd.data.roles import named_pairs
from torchbsvd.families import MEASUREMENTS, MIXED
from torchbsvd.optional import require

require("sklearn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["BayesianImputer", "BayesianSVD"]

_WITH_GAPS = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


def _is_plain(X: Any) -> bool:
    """Whether scikit-learn would read it as `fit` does."""
    if isinstance(X, pd.DataFrame):
        return named_pairs(X.columns) is None and not any(x == np.dtype(object) for x in X.dtypes)
    foreign = is_of(X, "xarray", "DataArray") or is_of(X, "anndata", "AnnData")
    return not (foreign or is_sparse(X) or isinstance(X, Tensor) or is_any_graph(X))


class BayesianSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA whose number of components comes from the rank posterior. NaN marks a missing value.

    X takes any form that `torchbsvd.fit` takes, and is made dense.

    Args:
        n_components: "detected" for the detected rank, "mode" for the most probable rank, or a
            number that fixes it. An estimate of 0 keeps one component, so that a pipeline goes
            on; `posterior_.rank` still says 0. Asked for 0, it keeps none.
        center: fit an effect for each feature.
        noise, max_rank, chains, warmup, draws, device: as in `torchbsvd.fit`.
        random_state: as in scikit-learn.

    Attributes:
        n_components_: the number of components that are kept.
        components_: [n_components_, features], their directions, as in `PCA`.
        singular_values_: their sizes.
        explained_variance_: the variance along each denoised component.
        explained_variance_ratio_: that, as a share of the data's variance.
        mean_: each feature's denoised mean, or zero without `center`.
        noise_variance_: the variance of the noise.
        rank_probs_: P(K = k | X).
        posterior_: the whole `Posterior`.
    """

    _order: list[int] | slice = slice(None)

    def __init__(
        self,
        n_components: int | str = "detected",
        *,
        center: bool = True,
        noise: str = "even",
        max_rank: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        device: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.noise = noise
        self.max_rank = max_rank
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "BayesianSVD":
        if isinstance(self.n_components, str) and self.n_components not in ("detected", "mode"):
            raise ValueError(
                f"n_components must be 'detected', 'mode' or a number, not {self.n_components!r}"
            )
        X, labels = self._values(X, reset=True, ensure_min_samples=2)
        passed = "noise", "max_rank", "chains", "warmup", "draws", "device"
        self.posterior_ = posterior = fit(
            replace(labels, values=torch.from_numpy(X.copy())),
            rank=None if isinstance(self.n_components, str) else self.n_components,
            family=MEASUREMENTS,
            effects="columns" if self.center else "none",
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            progress=False,
            **{name: getattr(self, name) for name in passed},
        )
        # A square table of the same nodes is fitted with its columns in the order of its rows.
        self._order = positions(
            posterior._data.columns, own_labels(labels.columns), X.shape[1], X.shape[1], "X"
        )
        signal = posterior.mean.cpu().numpy()[:, self._order]
        self.mean_ = signal.mean(0) * self.center
        _, values, vectors = np.linalg.svd(signal - self.mean_, full_matrices=False)
        rank = posterior.detected_rank if self.n_components == "detected" else posterior.rank
        self.n_components_ = max(int(rank), 0 if self.n_components == 0 else 1)
        vectors = vectors[: self.n_components_]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(1)[:, None], 1)
        self.components_ = vectors * np.sign(largest)
        self.singular_values_ = values[: self.n_components_]
        self.explained_variance_ = self.singular_values_**2 / (len(X) - 1)
        total = (np.where(np.isnan(X), signal, X) - self.mean_) ** 2
        self.explained_variance_ratio_ = self.singular_values_**2 / (total.sum() or 1)
        self.noise_variance_ = float(posterior.draws["noise_sd"][~posterior.failed].square().mean())
        self.rank_probs_ = posterior.rank_probs.cpu().numpy()
        self._score_sd = self.singular_values_ / np.sqrt(len(X))
        feature_scales = posterior.noise_scales[1].cpu().numpy()[self._order]
        self._feature_precision = 1 / (self.noise_variance_ * feature_scales)
        self._n_features_out = self.n_components_
        return self

    def _values(self, X: Any, reset: bool, **rules: Any) -> tuple[Any, Labelled]:
        """The checked array, and its labels. New rows get the columns that were fitted."""
        matrix = Labelled(torch.empty(0, device="cpu"))
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(float), np.nan)
        elif not _is_plain(X):
            matrix = dense_matrix(X, "X") if reset else self._new_rows(X)
            names = own_labels(matrix.columns) or [None]
            X = matrix.values.cpu().numpy()
            if all(isinstance(name, str) for name in names):
                X = pd.DataFrame(X, columns=names)
        elif isinstance(X, pd.DataFrame):
            matrix = with_axes(matrix.values, X.index, X.columns, [])
        return validate_data(self, X, reset=reset, **_WITH_GAPS, **rules), matrix

    def _new_rows(self, X: Any) -> Labelled:
        matrix, fitted = convert(X, "X", Meaning()), self.posterior_._data.outline
        if fitted.columns and isinstance(self._order, list):
            fitted = replace(fitted, columns=[fitted.columns[k] for k in self._order])
        if isinstance(matrix, Labelled):
            if not own_labels(matrix.columns) or not own_labels(fitted.columns):
                return matrix
            return as_new_rows(matrix, fitted, Meaning(), np.nan, undirected=False)
        if not own_labels(labels_of(matrix.columns)) or matrix.columns.tolist() == fitted.columns:
            return matrix.dense()
        return as_new_rows(matrix, fitted, Meaning(), matrix.absent, undirected=False)

    def transform(self, X: Any) -> Any:
        """The expected scores of rows, given their observed features.

        As in probabilistic PCA, they are shrunk by each component's ratio of signal to noise, so
        `inverse_transform` of them is a denoised row with its gaps filled.
        """
        _, _, precision, pull = self._given(X)
        return (np.linalg.inv(precision) @ pull[..., None])[..., 0] * self._score_sd

    def _given(self, X: Any) -> tuple[Any, Any, Any, Any]:
        """Centred rows, their cells' precisions, and the precision and pull of their scores."""
        check_is_fitted(self)
        X, _ = self._values(X, reset=False)
        loadings, seen = self.components_ * self._score_sd[:, None], ~np.isnan(X)
        weights = (seen if not seen.all() else seen[:1]) * self._feature_precision
        precision = np.einsum("kp,np,lp->nkl", loadings, weights, loadings, optimize=True)
        centred = np.where(seen, X - self.mean_, 0)
        return centred, weights, precision + np.eye(len(loadings)), (centred * weights) @ loadings.T

    def score_samples(self, X: Any) -> Any:
        """The log likelihood of each row's observed features, as in probabilistic PCA."""
        centred, weights, precision, pull = self._given(X)
        explained = (pull * (np.linalg.inv(precision) @ pull[..., None])[..., 0]).sum(1)
        cells = np.log(np.where(weights > 0, weights / (2 * np.pi), 1)) - centred**2 * weights
        return (cells.sum(1) + explained - np.linalg.slogdet(precision)[1]) / 2

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def inverse_transform(self, X: Any) -> Any:
        check_is_fitted(self)
        return check_array(X, ensure_min_features=0) @ self.components_ + self.mean_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


class BayesianImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of a table, with a family for each column. NaN or None marks a gap.

    It gives an array, as `IterativeImputer` does; of objects, if some columns hold words. A column
    that the fit sets aside, such as one of ids or one without any value, passes through as it is.

    Args:
        sample_posterior: draw each value, for multiple imputation, in the place of the best guess.
        family: that of some columns, by name, or by number for an array.
        max_rank, chains, warmup, draws, device: as in `torchbsvd.fit`.
        random_state: as in scikit-learn.

    Attributes:
        families_: what each column was taken for.
        posterior_: the whole `Posterior`.
    """

    def __init__(
        self,
        *,
        sample_posterior: bool = False,
        family: dict[Any, str] | None = None,
        max_rank: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        device: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.sample_posterior = sample_posterior
        self.family = family
        self.max_rank = max_rank
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.device = device
        self.random_state = random_state

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        rules = {"ensure_min_samples": 1 + reset, "ensure_all_finite": "allow-nan"}
        if is_table(X) and any(x.kind not in "biuf" for x in as_pandas(X).dtypes):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = as_pandas(X).reset_index(drop=True)
        else:
            table = pd.DataFrame(validate_data(self, X, reset=reset, dtype=np.float64, **rules))
        return table.set_axis(getattr(self, "feature_names_in_", range(table.shape[1])), axis=1)

    def fit(self, X: Any, y: Any = None) -> "BayesianImputer":
        table = self._table(X, reset=True).dropna(axis=1, how="all")
        # Every column of numbers is to be filled, whatever its name.
        table.attrs = {"notes": []}
        self._seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        passed = "max_rank", "chains", "warmup", "draws", "device"
        self.posterior_ = fit(
            table,
            family=self.family or MIXED,
            seed=self._seed,
            progress=False,
            **{name: getattr(self, name) for name in passed},
        )
        self.families_ = self.posterior_.families
        return self

    def transform(self, X: Any) -> Any:
        """Each row is filled from its own cells, whether or not it was fitted."""
        check_is_fitted(self)
        table, fitted = self._table(X, reset=False), self.families_.index
        is_plain = all(x.kind in "biuf" for x in table.dtypes)
        values = table.to_numpy(float if is_plain else object, copy=True)
        gaps = table[fitted].isna().to_numpy()
        if len(rows := np.flatnonzero(gaps.any(1))):
            new = self.posterior_.new_rows(table.iloc[rows][fitted], seed=self._seed)
            filled = (
                new.complete(1, seed=self._seed)[0] if self.sample_posterior else new.complete()
            )
            cells = np.ix_(rows, table.columns.get_indexer(fitted))
            values[cells] = np.where(gaps[rows], filled.to_numpy(), values[cells])
        return values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
