"""The parts of the page as HTML. Whatever is passed in is text, unless it says otherwise."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from torchbsvd.report.words import CAPTIONS, terms_in

_MOST_LINES = 40
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 50em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: .2em }
h2 { font-size: 1.2em; margin-top: 2.2em; padding-bottom: .2em; border-bottom: 1px solid #ccc }
.answer { font-size: 1.2em; margin: .8em 0 }
.aside, figcaption { color: #555; font-size: .9em }
.verdict { padding: 0; list-style: none }
.sound, .fault, .void, .partial { margin: .4em 0; padding: .3em .8em; border-left: 4px solid }
p.sound, p.fault, p.partial { font-size: 1.2em; font-weight: bold; padding: .5em .7em }
.sound { border-color: #2e7d32; background: #f2f8f2 }
.partial { border-color: #b26a00; background: #fff7e8 }
.fault { border-color: #c62828; background: #fdf2f2 }
.void { border-color: #999; background: #f5f5f5; color: #555 }
pre { background: #f5f5f5; padding: 1em; font-size: 13px; overflow-x: auto }
details { margin: .6em 0 }
summary { cursor: pointer }
dt { font-weight: bold; margin-top: .5em }
figure { margin: 1.6em 0 }
img { max-width: 100%; display: block }
figcaption { margin-top: .4em }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #e2e2e2 }
td { white-space: nowrap }
tbody th { text-align: left; font-weight: normal; min-width: 7em }
@media (max-width: 36em) { table { font-size: .8em } td, th { padding: .2em .35em } }
.words td:last-child, .words thead th:last-child { text-align: left; white-space: normal }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def verdict(answers: Iterable[tuple[str, str, str]]) -> str:
    """Each has its kind, its finding, and the reason."""
    items = (
        f'<li class="{kind}"><strong>{escape(finding)}</strong> {escape(reason)}</li>'
        for kind, finding, reason in answers
    )
    return f'<ul class="verdict">{"".join(items)}</ul>'


def table(values: pd.DataFrame, kind: str = "") -> str:
    """Of a long one, the first lines."""
    shown = values.iloc[:_MOST_LINES].rename_axis(index=[None] * values.index.nlevels, columns=None)
    with pd.option_context("display.max_colwidth", None):
        html = shown.to_html(border=0, na_rep="", float_format=_number)
    more = f"And {len(values) - len(shown):,} more lines, in the CSV file."
    return f'<div class="table {kind}">{html}</div>' + paragraph(more, "aside") * (
        len(shown) < len(values)
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def folded(title: str, html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{html}</details>"


def as_printed(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def picture(name: str, figure: Any, folder: Path) -> str:
    """It is also written as a file of its own."""
    figure.savefig(folder / f"{name}.png", dpi=120)
    data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    key = (f"{number} is {text}." for number, text in figure.key.items())
    caption = " ".join([CAPTIONS[name], *figure.remarks, *key])
    image = f'<img alt="{name.replace("_", " ")}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def glossary(text: str) -> str:
    entries = "".join(f"<dt>{term}</dt><dd>{x}</dd>" for term, x in terms_in(text).items())
    return folded("What these words mean", f"<dl>{entries}</dl>")


def page(title: str, body: Iterable[str]) -> str:
    """`body` is HTML."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    top = [
        "<!doctype html>",
        f'<html lang="en"><head>{head}</head><body>',
        f"<h1>{escape(title)}</h1>",
    ]
    return "\n".join([*top, *body, "</body></html>\n"])
