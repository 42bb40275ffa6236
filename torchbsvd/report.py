"""A folder of results: labelled CSVs, pictures, and one self-contained HTML page."""

import base64
import html
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from torchbsvd import plots
from torchbsvd.api.posterior import Posterior
from torchbsvd.engines import choose

_PICTURES = ("rank_posterior", "singular_values", "biplot", "traces", "predictive_check")
_OF_CELLS = ("mean", "prediction", "likely_links")
_ALWAYS = ("u", "d", "v", "rank", "diagnostics")
_TABLES = (*_ALWAYS, *_OF_CELLS, "coefficients", "row_effects", "column_effects", "noise_scales")
RESULT_FILES = [f"{name}.csv" for name in _TABLES] + [f"{name}.png" for name in _PICTURES]
RESULT_FILES += ["summary.txt", "report.html", "posterior.pt"]
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
pre { background: #f5f5f5; padding: 1em; white-space: pre-wrap }
img { max-width: 100%; display: block; margin: 1.5em 0 }
table { border-collapse: collapse }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd }
"""


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any sampling, a folder that cannot be written or holds earlier results."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, not a folder")
    earlier = [name for name in RESULT_FILES if (folder / name).exists()]
    if earlier and not overwrite:
        hint = "pass --overwrite to replace its results, or choose another folder"
        raise FileExistsError(f"{folder} already holds {earlier[0]}: {hint}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_results(
    posterior: Posterior, folder: Path, title: str, reword: Callable[[str], str] = str
) -> None:
    """Earlier results are replaced only once all the new ones have been written."""
    staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        _write_all(posterior, staging, title, posterior._summary(reword))
        for name in RESULT_FILES:
            if (staging / name).exists():
                (staging / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(staging)


def _write_all(posterior: Posterior, folder: Path, title: str, summary: str) -> None:
    posterior.save(folder / "posterior.pt")
    (folder / "summary.txt").write_text(summary + "\n", encoding="utf-8")
    tables = _tables(posterior)
    for name, table in tables.items():
        _write_csv(table, folder / f"{name}.csv")
    body = [f"<h1>{html.escape(title)}</h1>", f"<pre>{html.escape(summary)}</pre>"]
    for name in _PICTURES:
        with warnings.catch_warnings():
            # A script that the font lacks shows as boxes; the CSVs hold the true labels.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            getattr(plots, name)(posterior).savefig(folder / f"{name}.png", dpi=120)
        data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
        body.append(f'<img alt="{name.replace("_", " ")}" src="data:image/png;base64,{data}">')
    for name in ("coefficients", "diagnostics"):
        if name in tables:
            table = tables[name].rename_axis(None)
            body.append(f"<h2>{name.title()}</h2>")
            body.append(table.to_html(border=0, na_rep="", float_format="{:.4g}".format))
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
    page = ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body]
    page.append("</body></html>\n")
    (folder / "report.html").write_text("\n".join(page), encoding="utf-8")


def _tables(posterior: Posterior) -> dict[str, pd.DataFrame]:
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
    if choose.fits_a_table(problem.data):
        tables["mean"] = posterior.to_frame()
        if problem.family.discrete:
            tables["prediction"] = posterior.to_frame(posterior.predict())
    else:
        links = posterior.likely_links(per_row=True)
        tables["likely_links"] = links.set_index(["source", "target"])
    if problem.coefficient_names:
        tables["coefficients"] = posterior.coefficients()
    for side, axis in enumerate(("row", "column")):
        if problem.effects in (f"{axis}s", "both"):
            tables[f"{axis}_effects"] = posterior.effects()[side]
    if problem.scaled_noise:
        by_row, by_column = posterior.noise_scales
        rows = table(posterior.row_labels, "label", scale=by_row).assign(axis="row")
        columns = table(posterior.column_labels, "label", scale=by_column).assign(axis="column")
        tables["noise_scales"] = pd.concat([rows, columns])
    return tables


def as_text(label: Any) -> Any:
    """A label that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(label, str) or _PLAIN_NUMBER.fullmatch(label):
        return label
    formula = label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r"))
    return f"'{label}" if formula else label


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(index=as_text, columns=as_text)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    plain = all(str(label).isascii() for label in (*table.index, *table.columns))
    table.to_csv(path, encoding="utf-8" if plain else "utf-8-sig", lineterminator="\r\n")
