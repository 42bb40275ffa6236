"""The problem of a run that starts from an old run's last state."""

import warnings
from dataclasses import fields, replace
from typing import Any

import torch

from torchbsvd.data.labelled import own_labels
from torchbsvd.data.layers.stacking import Stack
from torchbsvd.data.observations import Observations, keys_of, look_up, mirrors
from torchbsvd.data.sparse import StoredObservations
from torchbsvd.engines.specify.assemble import make_problem, read_observations
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.specify.ranks import rank_probabilities
from torchbsvd.engines.specify.resuming import as_resumed
from torchbsvd.engines.specify.update import Update, updated_problem
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.precision import shielded

# The options that may change at a new start, and the saved fields that follow from them.
_FREE_OPTIONS = ("device", "max_rank", "slots", "zeros")
FREE_FIELDS = ("rank_prior", "first_slots", "most_slots", "sampled_zeros")


@shielded
def restarted_problem(given: Any, options: Options, old: Problem) -> tuple[Problem, Update | None]:
    """With no option of the model, it is the old run's model. Changed data also give an update."""
    if engine_of(old).takes_changed_data(old) and not _are_the_same_data(given, old):
        return updated_problem(given, options, old)
    if _sets_the_model(options, old):
        problem = as_resumed(make_problem(given, options), old, (given, options))
    else:
        problem = _inherited(given, options, old)
    if problem.ranks is None and problem.max_rank < old.max_rank:
        raise ValueError(f"start was run with ranks up to {old.max_rank}, which cannot be lowered")
    return problem, None


def _sets_the_model(options: Options, old: Problem) -> bool:
    def is_given(name: str, default: Any) -> bool:
        value = getattr(options, name)
        if isinstance(value, str):
            return value not in (default, old.family.name if name == "family" else default)
        return value is not None and not (isinstance(value, dict) and not value)

    return any(is_given(x.name, x.default) for x in fields(options) if x.name not in _FREE_OPTIONS)


def _inherited(given: Any, options: Options, old: Problem) -> Problem:
    if not engine_of(old).takes_changed_data(old) and not _are_the_same_data(given, old):
        raise ValueError(
            "start comes from other data. Only a run of the factor engine, without layers or time, "
            "can start a fit of changed data; fit these without start. If they are the same, and "
            "were read with options such as replicates, pass those again"
        )
    if options.max_rank is None and options.slots is None and options.zeros is None:
        return old
    if options.max_rank is not None:
        old = replace(old, rank_prior=rank_probabilities(options, old.ranks, min(old.interior)))
    is_cut = old.ranks is None and old.max_rank < min(old.interior)
    zeros = options.zeros or ("sampled" if old.factor.sampled_zeros else "all")
    options = replace(options, zeros=zeros, max_rank=old.max_rank if is_cut else options.max_rank)
    options = replace(options, dtype=None if old.factor.may_narrow else old.dtype)
    return engine_of(old).completed(old, options)


def _are_the_same_data(given: Any, old: Problem) -> bool:
    data = old.data
    absent = "missing" if isinstance(data, StoredObservations) else None
    trials = 1 if old.family.logistic and not old.family.binary else None
    reading = Options(family=old.family.name, absent=absent, device=data.device, trials=trials)
    reading = replace(reading, layers=False)
    if (layers := old.layers) is not None and not isinstance(given, Stack):
        axes = zip(layers.columns, (layers.names, layers.times), strict=True)
        keys = [labels is not None if column is None else column for column, labels in axes]
        reading = replace(reading, layers=keys[0], time=keys[1], time_step=layers.time_step)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the old run has said it all
        if old.variables:
            return _is_the_same_table(given, old)
        new = read_observations(given, reading, one_mode=data.could_be_one_mode)[0]
    labels = [(own_labels(getattr(new, x)), getattr(data, x)) for x in ("rows", "columns")]
    has_its_labels = all(ours is None or ours == theirs for ours, theirs in labels)
    return new.shape == data.shape and has_its_labels and _agree(new, data, old.undirected)


def _is_the_same_table(given: Any, old: Problem) -> bool:
    families = {x.name: x.family for x in old.variables}
    try:
        new = make_problem(given, Options(family=families, device=old.data.device)).data
    except ValueError:
        return False
    is_alike = (new.shape, new.rows, new.columns) == (
        old.data.shape,
        old.data.rows,
        old.data.columns,
    )
    return is_alike and _agree(new, old.data, undirected=False)


def _agree(new: Observations, old: Observations, undirected: bool) -> bool:
    """A loop that the old run left out may hold anything, and an undirected tie either way."""
    cells = torch.cat([new.coordinates()[0], old.coordinates()[0]])
    held = keys_of(old.held_cells, old.shape), old.held_values.double()
    theirs = look_up(keys_of(cells, old.shape), *held, old.at(cells).double())
    same = theirs.isnan() & (cells[:, 1] == cells[:, 2]) & old.lacks_loops
    if old.size is not None:
        same |= theirs.isnan() & (old.size_at(cells) == 0)
    for way in (cells, mirrors(cells))[: 1 + undirected]:
        ours = new.at(way)
        # Values of another precision are the same if they round alike.
        narrow = min(ours.dtype, old.values.dtype, key=lambda x: x.itemsize)
        same |= torch.isclose(ours.to(narrow), theirs.to(narrow), 0, 0, equal_nan=True)
    return bool(same.all())
