"""What the report tells a reader who does not know the model."""

import re

CAPTIONS = {
    "rank_posterior": "How many components are real. One tall bar is a sure answer.",
    "singular_values": "The size of each component. One whose interval lies above the dashed line "
    "stands out from the noise.",
    "variance_explained": "How much of the signal each component holds. Those after a clear drop "
    "are real, but small.",
    "loadings": "How much each column goes with each component, with 90% intervals. Columns that "
    "stand out in the same panel measure the same thing.",
    "coefficients": "What each covariate adds, beyond the components, with 90% intervals. Grey "
    "ones hold zero.",
    "slopes": "How each column responds to each covariate, with 90% intervals. Grey ones hold "
    "zero.",
    "fourth_corner": "How a trait changes the response to a covariate. Blue raises the slope, and "
    "a dot marks a 90% interval without zero.",
    "residual_correlations": "Columns that go together (blue) or avoid each other (red), beyond "
    "the covariates. White is unclear.",
    "layer_weights": "How large each component is in each layer or step, with 90% intervals. At 0 "
    "it plays no part there.",
    "biplot": "Rows and columns on the two largest components. A row and a column that lie far out "
    "in the same direction have a high value in common; in opposite directions, a low one.",
    "node_map": "The nodes on the two largest components. Nodes that lie close together tie to the "
    "same others.",
    "roc": "Cells that the fit did not see, ranked by their predicted chance. The nearer the curve "
    "comes to the top left corner, the better. Guessing gives the dotted line.",
    "calibration": "The same cells, grouped by their predicted chance. The chances can be taken at "
    "their word if the dots lie on the line, within the grey bars that chance allows.",
    "traces": "A few of the chains, draw by draw. They should overlap. A drift, or a chain that "
    "keeps to a level of its own, calls for a longer run.",
    "predictive_check": "The data (the line) against data drawn from the fit (the bars). A line "
    "far outside its bars is a feature that the model misses.",
}
_TERMS = {
    "component": "One pattern over the rows, times one over the columns. The signal is a sum of "
    "them, and the rank is their number.",
    "singular value": "The size of a component.",
    "noise edge": "The size below which a component leaves no trace in the data.",
    "effects": "A level of its own for each row, each column, or both. The components describe "
    "what these leave.",
    "reciprocity": "How much a tie goes with its reverse, beyond what the components explain. It "
    "lies between -1 and 1, and 0 is not at all.",
    "held-out cells": "Cells that were hidden from the fit, and then predicted. A lower rmse or "
    "log loss is better, and a higher log density or AUC.",
    "slots": "The room that the sampler has for components.",
    "chain": "One independent run of the sampler. Each of its draws is one possible signal.",
    "ESS": "The effective sample size: the number of independent draws that the run is worth.",
    "R-hat": "A ratio that nears 1 when the chains agree.",
}


def terms_in(text: str) -> dict[str, str]:
    """The terms that a text uses, with their meanings."""
    return {term: x for term, x in _TERMS.items() if re.search(rf"\b{term}", text, re.IGNORECASE)}
