"""The Bayesian SVD as a scikit-learn transformer."""

from typing import Any

import numpy as np

from torchbsvd.api.fitting import fit
from torchbsvd.optional import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["BayesianSVD"]

_WITH_GAPS = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class BayesianSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA whose number of components comes from the rank posterior. NaN marks a missing value.

    Args:
        n_components: "detected" for the detected rank, "mode" for the most probable rank, or a
            number that fixes it. An estimate of 0 keeps one component, so that a pipeline goes
            on; `posterior_.rank` still says 0.
        center: fit an effect for each feature.
        noise, max_rank, chains, warmup, draws, device: as in `torchbsvd.fit`.
        random_state: as in scikit-learn.

    Attributes:
        n_components_, components_, singular_values_, mean_, noise_variance_: as in `PCA`.
        rank_probs_: P(K = k | X).
        posterior_: the whole `Posterior`.
    """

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
        X = validate_data(self, X, ensure_min_samples=2, **_WITH_GAPS)
        passed = "noise", "max_rank", "chains", "warmup", "draws", "device"
        self.posterior_ = posterior = fit(
            X,
            rank=None if isinstance(self.n_components, str) else self.n_components,
            effects="columns" if self.center else "none",
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            progress=False,
            **{name: getattr(self, name) for name in passed},
        )
        signal = posterior.mean.cpu().numpy()
        self.mean_ = signal.mean(0) * self.center
        _, values, vectors = np.linalg.svd(signal - self.mean_, full_matrices=False)
        rank = posterior.detected_rank if self.n_components == "detected" else posterior.rank
        self.n_components_ = max(1, int(rank))
        vectors = vectors[: self.n_components_]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(1)[:, None], 1)
        self.components_ = vectors * np.sign(largest)
        self.singular_values_ = values[: self.n_components_]
        self.noise_variance_ = float(posterior.draws["noise_sd"][~posterior.failed].square().mean())
        self.rank_probs_ = posterior.rank_probs.cpu().numpy()
        self._score_sd = self.singular_values_ / np.sqrt(len(X))
        feature_scales = posterior.noise_scales[1].cpu().numpy()
        self._feature_precision = 1 / (self.noise_variance_ * feature_scales)
        self._n_features_out = self.n_components_
        return self

    def transform(self, X: Any) -> Any:
        """The expected scores of rows, given their observed features.

        As in probabilistic PCA, they are shrunk by each component's ratio of signal to noise, so
        `inverse_transform` of them is a denoised row with its gaps filled.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_WITH_GAPS)
        loadings, seen = self.components_ * self._score_sd[:, None], ~np.isnan(X)
        weights = (seen if not seen.all() else seen[:1]) * self._feature_precision
        precision = np.einsum("kp,np,lp->nkl", loadings, weights, loadings, optimize=True)
        precision += np.eye(len(loadings))
        pull = (np.where(seen, X - self.mean_, 0) * weights) @ loadings.T
        return (np.linalg.inv(precision) @ pull[..., None])[..., 0] * self._score_sd

    def inverse_transform(self, X: Any) -> Any:
        check_is_fitted(self)
        return check_array(X) @ self.components_ + self.mean_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
