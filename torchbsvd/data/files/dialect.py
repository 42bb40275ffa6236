"""What a user may say about a file, and what the reader says back."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(kw_only=True)
class Reading:
    """The options of `read`, whose docstring explains them. None means: find it out."""

    layout: str | None = None
    family: str | None = None
    header: bool | None = None
    row_names: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()
    skip: int = 0
    comments: bool = False
    sheet: str | None = None
    columns: Sequence[str] | None = None
    replicates: bool = False
    directed: bool = True
    two_mode: bool = False
    notes: list[str] = field(default_factory=list)  # what the reader decided


def flag(name: str, value: object = True) -> str:
    """An option as both the command and `read` spell it."""
    word = name.replace("_", "-")
    switch = f"--{word}" if value else f"--no-{word}"
    command = switch if isinstance(value, bool) else f"--{word} {value}"
    return f"{command} ({name}={value!r})"
