"""The pictures of a report with their captions, and the HTML page that holds them."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from torchbsvd import plots
from torchbsvd.api.posterior import Posterior
from torchbsvd.report.words import CAPTIONS, terms_in
from torchbsvd.results.convergence import LEAST_ESS, NESTED_RHAT_LIMIT, RHAT_LIMIT, plain_name

_COLUMNS = {
    "lower": "90% from",
    "upper": "to",
    "mcse": "error of mean",
    "ess_bulk": "effective draws",
    "rhat": "R-hat",
    "nested_rhat": "nested R-hat",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
pre { background: #f5f5f5; padding: 1em; font-size: 13px; white-space: pre-wrap }
summary { cursor: pointer }
dt { font-weight: bold; margin-top: .5em }
figure { margin: 2.5em 0 }
img { max-width: 100%; display: block }
figcaption { color: #444; margin-top: .5em }
div { overflow-x: auto }
table { border-collapse: collapse }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd }
thead th { white-space: nowrap }
tbody th { text-align: left; font-weight: normal }
"""


def _pictures(posterior: Posterior, color: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    problem = posterior._record.problem
    network = problem.undirected or (problem.family.discrete and problem.data.is_one_mode)
    scored = problem.family.binary and len(problem.data.held_cells) > 0
    wanted = {"node_map": network or color is not None, "roc": scored, "calibration": scored}
    for name in CAPTIONS:
        options = {"color": color} if name == "node_map" else {}
        if wanted.get(name, True):
            yield name, partial(getattr(plots, name), posterior, **options)


def _figure(name: str, figure: Any, folder: Path) -> str:
    figure.savefig(folder / f"{name}.png", dpi=120)
    data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    key = (f"{number} is {text}." for number, text in figure.key.items())
    caption = " ".join([CAPTIONS[name], *figure.remarks, *key])
    image = f'<img alt="{name.replace("_", " ")}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _glossary(summary: str) -> str:
    entries = "".join(f"<dt>{term}</dt><dd>{x}</dd>" for term, x in terms_in(summary).items())
    return f"<details><summary>What these words mean</summary><dl>{entries}</dl></details>"


def _table(title: str, advice: str, table: pd.DataFrame) -> str:
    table = table.rename(columns=_COLUMNS).rename_axis([None] * table.index.nlevels)
    html = table.to_html(border=0, na_rep="", float_format="{:.4g}".format)
    return f"<h2>{title}</h2><p>{advice}</p><div>{html}</div>"


def _diagnostics(table: pd.DataFrame) -> str:
    advice = f"Each quantity that varies should have {LEAST_ESS} effective draws, and an R-hat "
    advice += f"under {RHAT_LIMIT}, which says that the chains agree."
    if "nested_rhat" in table:
        advice += " Short chains have a high R-hat even so, and are judged by the nested one, "
        advice += f"which should be under {NESTED_RHAT_LIMIT}."
    shown = table[table["sd"] > 0].drop(columns=["ess_tail", "geweke_z"])
    return _table("Diagnostics", advice, shown.rename(index=plain_name))


def write_page(
    posterior: Posterior,
    tables: dict[str, pd.DataFrame],
    folder: Path,
    title: str,
    summary: str,
    color: Any,
) -> None:
    """Each picture is also written as a file of its own."""
    body = [f"<h1>{escape(title)}</h1>", f"<pre>{escape(summary)}</pre>", _glossary(summary)]
    body += [_figure(name, draw(), folder) for name, draw in _pictures(posterior, color)]
    if "coefficients" in tables:
        advice = "A covariate matters beyond the components if its interval leaves out zero."
        body.append(_table("Coefficients", advice, tables["coefficients"]))
    if "layer_weights" in tables:
        advice = (
            "The mean size of each component in each matrix. layer_weights.csv has the intervals."
        )
        body.append(
            _table("Layers and steps", advice, tables["layer_weights"]["mean"].unstack(sort=False))
        )
    body.append(_diagnostics(tables["diagnostics"]))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    page = ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body]
    page.append("</body></html>\n")
    (folder / "report.html").write_text("\n".join(page), encoding="utf-8")
