"""Pictures of a posterior, as Matplotlib figures. For a batch, pass `posterior[index]`."""

from torchbsvd.plots.columns import fourth_corner, residual_correlations, slopes
from torchbsvd.plots.estimates import predictive_check, rank_posterior, singular_values, traces
from torchbsvd.plots.held_out import calibration, roc
from torchbsvd.plots.maps import biplot, node_map
from torchbsvd.plots.structure import coefficients, layer_weights, loadings, variance_explained

__all__ = [
    "biplot",
    "calibration",
    "coefficients",
    "fourth_corner",
    "layer_weights",
    "loadings",
    "node_map",
    "predictive_check",
    "rank_posterior",
    "residual_correlations",
    "roc",
    "singular_values",
    "slopes",
    "traces",
    "variance_explained",
]
