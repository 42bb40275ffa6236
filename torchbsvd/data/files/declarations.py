"""What the comments at the top of a table declare: KONECT's, SNAP's and GCT's."""

import re

from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.table import Table

_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)(?:[ \t]+(\w+))?[ \t]*\n")
_SNAP = re.compile(
    r"^[#%]\s*(?:(?:un)?weighted,? )?((?:un)?directed|bipartite),? "
    r"(?:\w+ )?(?:multi)?(?:graph|network)\b",
    re.I | re.M,
)
_SNAP_SIZE = re.compile(r"^#\s*Nodes: \d+,? Edges: (\d+)", re.MULTILINE)
_GCT = re.compile(r"#1\.[23]\s*\n(\d+)\s+(\d+)(?:[ \t]+(\d+)[ \t]+(\d+))?\s*\n")
_MODES = {"sym": "undirected", "asym": "directed", "bip": "bipartite"}


def believe(table: Table, reading: Reading) -> None:
    """Fill in what the user has left open."""
    if found := _GCT.match(table.opening):
        reading.promised_lines = int(found[1])
        _as_gct(table, reading, int(found[3] or 1), int(found[4] or 0))
        return
    widest = max((len(row.cells) for row in table.top[-3:] if not row.marked), default=0)
    if reading.layout == "matrix" or (reading.layout is None and widest > 4):
        return
    comments = "".join(re.findall(r"^\s*[#%].*\n", table.opening, re.MULTILINE))
    if size := _SNAP_SIZE.search(comments):
        # Some undirected lists count both directions, and give one.
        reading.promised_lines = int(size[1]) // (1 + ("undirected" in comments.lower()))
    if found := _KONECT.match(table.opening):
        mode, weights = _MODES[found[1]], found[2] or ""
        reading.comments, reading.header = True, bool(reading.header)
        reading.weighted = weights != "unweighted" if weights else None
        reading.events = weights == "dynamic"
        # KONECT calls ratings weighted, and other weights positive or signed.
        if weights in ("weighted", "multiweighted") and mode == "bipartite":
            reading.layout = reading.layout or "long"
        elif weights == "weighted" and reading.meaning.valued and reading.absent is None:
            reading.absent = "missing"
            reading.note("ratings, as its comments declare, so an absent pair is missing")
    elif (found := _SNAP.search(comments)) and "matrix" not in comments.lower():
        mode = found[1].lower()
    elif size:
        mode = ""
    else:
        return
    reading.layout = reading.layout or "edges"
    if mode and reading.layout == "edges" and reading.directed and not reading.two_mode:
        reading.directed, reading.two_mode = mode != "undirected", mode == "bipartite"
        reading.declared = True
        reading.note(f"{mode}, as its comments declare")


def lines_above_the_data(opening: str) -> int:
    found = _GCT.match(opening)
    return 0 if found is None else 3 + int(found[4] or 0)


def _as_gct(table: Table, reading: Reading, described: int, describing: int) -> None:
    """So many columns describe the rows, and so many lines describe the columns."""
    header, *body = table.top[2:]
    table.top = [header, *body[describing:]]
    reading.layout, reading.header, reading.row_names = reading.layout or "matrix", True, True
    reading.drop = [*reading.drop, *header.cells[1 : 1 + described]]
