"""The results as labelled tables, and as CSV files that a spreadsheet opens safely."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from torchbsvd.api.layered import LayeredPosterior
from torchbsvd.api.posterior import Posterior
from torchbsvd.data import limits
from torchbsvd.engines.sampling import budgets
from torchbsvd.plots.structure import leading_count
from torchbsvd.results.groups import Groups
from torchbsvd.runtime.atomic import writing

_OF_COMPONENTS: tuple[str, ...] = (
    "u",
    "d",
    "v",
    "embeddings",
    "column_embeddings",
    "variance_explained",
    "loadings",
)
_OF_COMPONENTS += "scores", "uniquenesses"
_OF_CELLS = "mean", "prediction", "likely_links", "holdout", "completed", "imputations"
_OF_NODES = "groups", "row_effects", "column_effects", "noise_scales"
_OTHERS: tuple[str, ...] = (
    "rank",
    "verdict",
    "diagnostics",
    "coefficients",
    "layer_weights",
    "families",
)
_OTHERS += "slopes", "residual_correlations", "variance_partition"
_MOST_CORRELATED = 500  # columns
TABLES = (*_OF_COMPONENTS, *_OF_CELLS, *_OF_NODES, *_OTHERS)
_IMPUTATIONS = 20
_MOST_IMPUTED = 2**21  # numbers, unless they are asked for
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Wishes(NamedTuple):
    """What the user has said of the results. None leaves a choice to the report."""

    color: Any = None
    loadings: int | None = None
    rotation: str | None = "varimax"
    groups: int | None = None
    imputations: int | None = None


class Contents(NamedTuple):
    wishes: Wishes  # with the rank of the loadings
    tables: dict[str, pd.DataFrame]
    groups: Groups


def make_contents(posterior: Posterior, wishes: Wishes) -> Contents:
    """A wish is met as far as the fit allows, since an error here would lose the run."""
    most = int((posterior._signal.draws.d != 0).sum(1).max())
    rank = leading_count(posterior) if wishes.loadings is None else min(wishes.loadings, most)
    groups = posterior.groups(wishes.groups and min(wishes.groups, posterior.shape[-2]))
    tables = _estimates(posterior) | _imputations(posterior, wishes.imputations)
    tables["verdict"] = posterior.verdict()[["reliable"]]
    tables["variance_explained"] = posterior.variance_explained()
    tables["loadings"] = posterior.loadings(rank, rotation=wishes.rotation)
    if posterior._record.problem.variables:
        tables["families"] = posterior.families.rename_axis("column").to_frame()
        tables["scores"] = posterior.scores(rank, rotation=wishes.rotation)
        tables["uniquenesses"] = posterior.uniquenesses(rank)
    tables["groups"] = groups.probabilities.add_prefix("probability_")
    tables["groups"].insert(0, "group", groups.labels.to_numpy())
    return Contents(wishes._replace(loadings=rank), tables, groups)


def _imputations(posterior: Posterior, count: int | None) -> dict[str, pd.DataFrame]:
    """By default only for a table with gaps, if it is not large. A network's diagonal is no gap."""
    data = posterior._data
    cells = math.prod(data.shape)
    gaps = cells - int(data.seen_counts.sum()) - data.lacks_loops * math.prod(data.shape[:2])
    tables = {}
    if gaps > 0 and (
        posterior._record.problem.variables or cells <= min(_MOST_IMPUTED, limits.HUGE_CELLS)
    ):
        tables["completed"] = posterior.complete()
    if count is None:
        count = _IMPUTATIONS * (gaps > 0 and _IMPUTATIONS * cells <= _MOST_IMPUTED)
    return tables | ({"imputations": numbered_copies(posterior.complete(count))} if count else {})


def numbered_copies(copies: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(dict(enumerate(copies, 1)), names=["imputation"])


def _estimates(posterior: Posterior) -> dict[str, pd.DataFrame]:
    problem, factors = posterior._record.problem, posterior.factors()
    components = [f"component_{k + 1}" for k in range(len(factors.d))]

    def table(index: list[Any], name: str, **columns: Any) -> pd.DataFrame:
        arrays = {key: x.cpu().numpy() for key, x in columns.items()}
        return pd.DataFrame(arrays, pd.Index(index, name=name))

    tables = {
        "u": table(posterior.row_labels, "row", **dict(zip(components, factors.u.T, strict=True))),
        "v": table(
            posterior.column_labels, "column", **dict(zip(components, factors.v.T, strict=True))
        ),
        "d": table(
            components, "component", mean=factors.d, lower=factors.d_lower, upper=factors.d_upper
        ),
        "rank": table(
            list(range(len(posterior.rank_probs))),
            "rank",
            probability=posterior.rank_probs,
            monte_carlo_error=posterior.rank_probs_error,
            detected_probability=posterior.detected_rank_probs,
        ),
        "diagnostics": posterior.diagnostics(),
    }
    if budgets.fits_a_table(problem.data):
        tables["mean"] = posterior.to_frame()
        if problem.family.discrete:
            tables["prediction"] = posterior.to_frame(posterior.predict())
    else:
        links = _last_matrix(posterior).likely_links(per_row=True)
        tables["likely_links"] = links.set_index(["source", "target"])
    tables["embeddings"] = posterior.embeddings()
    if not problem.undirected:
        tables["column_embeddings"] = posterior.embeddings(side="columns")
    if len(problem.data.held_cells):
        cells = posterior.holdout_cells()
        tables["holdout"] = cells.set_index(cells.columns[:-3].tolist())
    if isinstance(posterior, LayeredPosterior):
        tables["layer_weights"] = posterior.layer_weights()
    if problem.coefficient_names:
        tables["coefficients"] = posterior.coefficients()
    if problem.slope_names:
        tables |= {
            "slopes": posterior.slopes(),
            "variance_partition": posterior.variance_partition(),
        }
        if posterior.shape[-1] <= _MOST_CORRELATED:
            tables["residual_correlations"] = posterior.residual_correlations()
    for side, axis in enumerate(("row", "column")):
        if problem.effects in (f"{axis}s", "both"):
            tables[f"{axis}_effects"] = posterior.effects()[side]
    if problem.scaled_noise:
        by_row, by_column = _last_matrix(posterior).noise_scales
        rows = table(posterior.row_labels, "label", scale=by_row).assign(axis="row")
        columns = table(posterior.column_labels, "label", scale=by_column).assign(axis="column")
        tables["noise_scales"] = pd.concat([rows, columns])
    return tables


def _last_matrix(posterior: Posterior) -> Posterior:
    if not isinstance(posterior, LayeredPosterior):
        return posterior
    layers, times = (x and x[-1] for x in (posterior.layer_labels, posterior.time_labels))
    return posterior.matrix(layer=layers, time=times)


def as_text(label: Any) -> Any:
    """A label that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(label, str) or _PLAIN_NUMBER.fullmatch(label):
        return label
    formula = label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r"))
    return f"'{label}" if formula else label


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(index=as_text, columns=as_text)
    table = table.rename_axis(index=as_text, columns=[None] * table.columns.nlevels)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    words = {j: x.astype(object) for j, (_, x) in enumerate(table.items()) if x.dtype.kind == "O"}
    for j, column in words.items():
        table.isetitem(j, column.map(as_text))
    texts = [*table.index, *table.columns, *(x for each in words.values() for x in set(each))]
    plain = all(str(label).isascii() for label in texts)
    with writing(path) as file:
        table.to_csv(file, encoding="utf-8" if plain else "utf-8-sig", lineterminator="\r\n")
