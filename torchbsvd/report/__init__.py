"""A folder of results: labelled CSVs, pictures, and one self-contained HTML page."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchbsvd.api.posterior import Posterior
from torchbsvd.report.page import write_page
from torchbsvd.report.tables import TABLES, make_tables, write_csv
from torchbsvd.report.words import CAPTIONS

RESULT_FILES = [f"{name}.csv" for name in TABLES] + [f"{name}.png" for name in CAPTIONS]
RESULT_FILES += ["summary.txt", "report.html", "posterior.pt"]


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
    posterior: Posterior,
    folder: Path,
    title: str,
    reword: Callable[[str], str] = str,
    color: Any = None,
) -> None:
    """Earlier results are replaced only once all the new ones have been written."""
    staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        _write_all(posterior, staging, title, posterior._summary(reword), color)
        for name in RESULT_FILES:
            if (staging / name).exists():
                (staging / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(staging)


def _write_all(posterior: Posterior, folder: Path, title: str, summary: str, color: Any) -> None:
    posterior.save(folder / "posterior.pt")
    (folder / "summary.txt").write_text(summary + "\n", encoding="utf-8")
    tables = make_tables(posterior)
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    write_page(posterior, tables, folder, title, summary, color)
