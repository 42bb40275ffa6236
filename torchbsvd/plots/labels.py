"""Names beside points: as plain text, in a font that has their characters, where there is room."""

from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any, NamedTuple

from matplotlib import font_manager

from torchbsvd.results.figures import NotebookFigure
from torchbsvd.results.summary import printable

_LONGEST = 24
# A label with dollar signs is text, not mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Named(NamedTuple):
    point: Any
    name: Hashable
    colour: str


@cache
def _characters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def _font_for(text: str) -> str | None:
    """The usual font if it will do, or else any that is installed."""
    usual = font_manager.findfont(font_manager.FontProperties())
    # Matplotlib's font of last resort has every character, as a box.
    others = (x.fname for x in font_manager.fontManager.ttflist if "Last Resort" not in x.name)
    return next((path for path in (usual, *others) if set(text) <= _characters(path)), None)


def legible(
    figure: NotebookFigure, name: Hashable, size: float, longest: int = _LONGEST
) -> tuple[str, Any]:
    """A text and its font. A name that no font can draw gets a number in the figure's `key`."""
    text = printable(name)
    short = text if len(text) <= longest else text[: longest - 3] + "..."
    path = _font_for(short)
    if path is None:
        known = (number for number, its_text in figure.key.items() if its_text == text)
        short = next(known, f"#{len(figure.key) + 1}")
        figure.key[short] = text
    return short, font_manager.FontProperties(fname=path, size=size)


def label_where_room(figure: NotebookFigure, axes: Any, named: Iterable[Named]) -> None:
    """The first have the right of way."""
    figure.draw_without_rendering()
    taken: list[Any] = []
    for point, name, colour in named:
        key = dict(figure.key)
        text, font = legible(figure, name, 7)
        style = AS_TEXT | {"color": colour, "fontproperties": font}
        label = axes.annotate(text, point, (0, 4), textcoords="offset points", ha="center", **style)
        label.set_in_layout(False)
        box = label.get_window_extent()
        if box.count_overlaps(taken):
            label.remove()
            figure.key = key
        else:
            taken.append(box)
