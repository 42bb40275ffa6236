"""Patterns of ties that a model of binary data leaves out: degrees, returned ties and triangles.

Cells are picked by other cells, such as the mirrors of the ties. If the model holds, those have as
many ties as it expects of them.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbsvd.data.observations import cells_of, keys_of, mirrors
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.verdict.bias import disagreement, totals_of

_MOST_CELLS = 5000
_LEAST_RATIO = 1.25
_STANDARD_ERRORS = 4


def misfits_of_ties(signal: Signal, is_one_fit: bool) -> Iterator[str]:
    problem = signal.problem
    data = problem.data
    if problem.effects != "both" and is_one_fit and (found := disagreement(totals_of(signal))):
        yield f'{found}. Fit with effects="both" (--effects both).'
    if not data.is_one_mode:
        return
    cells, y = data.coordinates()
    ties = cells[y > 0]
    is_directed = not (problem.undirected or problem.reciprocity or data.symmetric.any())
    if is_directed and (shares := _unexpected(signal, mirrors(ties))):
        yield (
            "Ties are returned in {:.0%} of cases, and the fit expects {:.0%}. Fit with "
            "reciprocity=True.".format(*shares)
        )
    if shares := _unexpected(signal, _ends_of_paths(ties, data.shape)):
        yield (
            "Pairs with a shared partner are tied in {:.1%} of cases, and the fit expects {:.1%}. "
            "The factors miss these triangles; to rank links, use link_ranker().".format(*shares)
        )


def _ends_of_paths(ties: Tensor, shape: torch.Size) -> Tensor:
    """Of some paths of two ties, which are in rising order."""
    generator = torch.Generator().manual_seed(0)
    first = ties[:: 1 + len(ties) // _MOST_CELLS]
    senders = (ties[:, 0] * shape[1] + ties[:, 1]).contiguous()
    middle = first[:, 0] * shape[1] + first[:, 2]
    start, stop = (torch.searchsorted(senders, middle, right=x) for x in (False, True))
    chance = torch.rand(len(first), generator=generator, device="cpu").to(ties.device)
    second = (start + chance.double() * (stop - start)).long()[stop > start]
    return torch.cat([first[stop > start, :2], ties[second, 2:]], 1)


def _unexpected(signal: Signal, cells: Tensor) -> tuple[float, float] | None:
    """The real and the expected share of ties among the cells, if they differ clearly."""
    data = signal.problem.data
    cells = cells[:: 1 + len(cells) // _MOST_CELLS]
    if signal.problem.undirected:
        cells = torch.cat([cells[:, :1], cells[:, 1:].sort(1).values], 1)
    cells = cells_of(keys_of(cells, data.shape).unique(), data.shape)
    cells = cells[~data.at(cells).isnan() & (cells[:, 1] != cells[:, 2])]
    if not len(cells):
        return None
    chances = signal.prediction_at(cells).double()
    real, expected = float(data.at(cells).sum()), float(chances.sum())
    is_clear = (
        abs(real - expected) > _STANDARD_ERRORS * float((chances * (1 - chances)).sum() + 1) ** 0.5
    )
    if is_clear and max(real, expected) > _LEAST_RATIO * min(real, expected):
        return real / len(cells), expected / len(cells)
    return None
