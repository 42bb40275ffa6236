"""A folder of results: labelled CSVs, pictures, and one self-contained HTML page."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchbsvd.api.posterior import Posterior
from torchbsvd.report.page import write_page
from torchbsvd.report.tables import TABLES, Wishes, make_contents, write_csv
from torchbsvd.report.words import CAPTIONS
from torchbsvd.runtime import atomic
from torchbsvd.runtime.locks import holding

__all__ = ["Wishes", "check_folder", "free_folder", "reserved", "write_results"]

RESULT_FILES = [f"{name}.csv" for name in TABLES] + [f"{name}.png" for name in CAPTIONS]
RESULT_FILES += ["summary.txt", "report.html", "posterior.pt"]
_STAGING = ".partial-"


@contextmanager
def reserved(folder: Path | None) -> Iterator[None]:
    """Keep other runs out of the folder, and clear what a killed one has left in it."""
    if folder is None:
        yield
        return
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, not a folder")
    is_new = not folder.exists()
    try:
        with holding(folder / ".lock", folder):
            for staging in folder.glob(f"{_STAGING}*"):
                shutil.rmtree(staging, ignore_errors=True)
            yield
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _earlier_results(folder: Path) -> list[str]:
    return [name for name in RESULT_FILES if (folder / name).exists()]


def free_folder(folder: Path) -> Path:
    """The folder; or, if results have come into it meanwhile, a new one inside it."""
    return Path(tempfile.mkdtemp(prefix="run-", dir=folder)) if _earlier_results(folder) else folder


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any sampling, a folder that cannot be written or holds earlier results."""
    if (earlier := _earlier_results(folder)) and not overwrite:
        hint = "pass --overwrite to replace its results, or choose another folder"
        raise FileExistsError(f"{folder} already holds {earlier[0]}: {hint}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_results(
    posterior: Posterior,
    folder: Path,
    title: str,
    reword: Callable[[str], str] = str,
    wishes: Wishes = Wishes(),  # noqa: B008
) -> None:
    """Earlier results are replaced only once all the new ones have been written."""
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
    try:
        _write_all(posterior, staging, title, reword, wishes)
        for name in RESULT_FILES:
            if (staging / name).exists():
                atomic.replace(staging / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(folder)) from None
    finally:
        shutil.rmtree(staging)


def _write_all(
    posterior: Posterior, folder: Path, title: str, reword: Callable[[str], str], wishes: Wishes
) -> None:
    posterior.save(folder / "posterior.pt")
    (folder / "summary.txt").write_text(posterior._summary(reword) + "\n", encoding="utf-8")
    contents = make_contents(posterior, wishes)
    for name, table in contents.tables.items():
        write_csv(table, folder / f"{name}.csv")
    write_page(posterior, contents, folder, title, reword)
