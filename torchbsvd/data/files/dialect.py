"""What a user may say about a file, and what the reader says back."""

import csv
import io
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from torchbsvd.data.networks import Meaning, meaning_for
from torchbsvd.data.roles import shortened

_NOT_FLAGS: tuple[str, ...] = ("trials", "notes", "command", "weighted", "declared", "guessed")
_NOT_FLAGS += ("events", "promised_lines", "says_yes_or_no", "scale")
_NOT_FLAGS += ("keys", "lines", "parts", "has_relations", "variables", "kinds", "one_mode", "names")
_SWITCHES = {("directed", False): "--undirected"}


@dataclass(kw_only=True)
class Reading:
    """The options of `read`, whose docstring explains them. None means: find it out."""

    layout: str | None = None
    family: str | None = None
    absent: str | None = None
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
    keep: Sequence[str] = ()
    drop: Sequence[str] = ()
    replicates: bool = False
    directed: bool = True
    two_mode: bool = False
    trials: bool = False  # whether weights count whatever the family, as successes among trials do
    variables: Sequence[str] | None = None  # as in `Meaning`
    one_mode: bool = False  # as in `read_matrix`
    # What the reader fills in.
    names: list[str] = field(default_factory=list)  # of the columns of a list of pairs
    kinds: str | None = None  # as in `Listed`
    notes: list[str] = field(default_factory=list)  # what it decided
    command: str = ""  # one that reads the file as the user asked
    weighted: bool | None = None  # whether the file declares its third column to be weights
    declared: bool = False  # whether it says if it is directed
    guessed: bool = False  # whether the layout was told from the values
    events: bool = False  # whether its third column adds and removes edges
    promised_lines: int | None = None  # of data
    says_yes_or_no: bool = False  # whether the value of a pair is a label of 0 or 1
    keys: Sequence[str] = ()  # the columns that give each line's layer or time
    lines: list[Any] = field(default_factory=list)  # what they hold
    parts: list[str] = field(default_factory=list)  # of a file with several, such as its sheets
    has_relations: bool = False  # whether those are kinds of tie
    scale: dict[str, int] | None = None  # the numbers of answers in words

    how_to_keep = "--keep and --drop choose"

    @property
    def meaning(self) -> Meaning:
        return meaning_for(self.family, self.absent, self.trials)._replace(keys=self.keys)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def as_command(self, path: object) -> str:
        given = {x.name: x.default for x in fields(self) if x.name not in _NOT_FLAGS}
        values = {
            k: x for k, default in given.items() if (x := getattr(self, k)) not in (default, [])
        }
        name = f"./{path}" if str(path).startswith("-") else str(path)
        return " ".join(["torchbsvd fit", shlex.quote(name), *map(switch, values, values.values())])

    def how_to_choose(self, columns: str) -> str:
        return f"choose with --columns {columns} (columns=)"

    def advice(self, **options: Any) -> str:
        """The command with further flags, and the same options as `read` takes them."""
        command = " ".join([self.command, *map(switch, options, options.values())])
        return f"`{command}` ({', '.join(f'{k}={x!r}' for k, x in options.items())})"


def switch(name: str, value: Any) -> str:
    """An option as a shell takes it."""
    word = name.replace("_", "-")
    if isinstance(value, bool):
        return _SWITCHES.get((name, value), f"--{word}" if value else f"--no-{word}")
    if name == "layout":
        return f"--{value}"
    if name == "missing":
        return " ".join(f"--missing={shlex.quote(mark)}" for mark in value)
    if isinstance(value, list | tuple):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    return f"--{word}{'=' if str(value).startswith('-') else ' '}{shlex.quote(str(value))}"


def flag(name: str, value: object = True) -> str:
    """An option as both the command and `read` spell it."""
    return f"{switch(name, value)} ({name}={value!r})"


def choose_one(names: list[str], kind: str, reading: Reading) -> str:
    """Of the sheets or the arrays of a file."""
    if reading.sheet in names or (reading.sheet is None and len(names) == 1):
        return reading.sheet or names[0]
    if not names:
        raise ValueError("it is empty")
    reading.parts = names
    reading.has_relations = kind == "relations"
    raise ValueError(
        f"its {kind} are {shortened(names)}; choose one, as in {reading.advice(sheet=names[0])}"
    )
