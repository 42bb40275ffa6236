"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm

_QUIET_SECONDS = 3


def progress_bar(wanted: bool | None) -> Any:
    """It counts scans. By default it shows only once a run has taken some seconds."""
    delay, hidden = 0 if wanted else _QUIET_SECONDS, wanted is False
    return tqdm(total=0, desc="sampling", unit="scan", disable=hidden, delay=delay, mininterval=0.5)
