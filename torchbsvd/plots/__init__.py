"""Pictures of a posterior, as Matplotlib figures. For a batch, pass `posterior[index]`."""

from torchbsvd.plots.estimates import predictive_check, rank_posterior, singular_values, traces
from torchbsvd.plots.held_out import calibration, roc
from torchbsvd.plots.maps import biplot, node_map
from torchbsvd.plots.structure import coefficients, layer_weights, loadings, variance_explained

__all__ = [
    "biplot",
    "calibration",
    "coefficients",
    "layer_weights",
    "loadings",
    "node_map",
    "predictive_check",
    "rank_posterior",
    "roc",
    "singular_values",
    "traces",
    "variance_explained",
]
