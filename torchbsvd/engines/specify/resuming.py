"""The problem of a call that goes on with a saved run."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.holdout import Cells
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.specify.assemble import assemble
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded


def settled_options(problem: Problem) -> dict[str, Any]:
    """The options that have defaults, as this problem has them."""
    return {
        "layers": None if problem.layers and problem.layers.names else False,
        "family": problem.family.name,
        "method": problem.method,
        "symmetric": problem.undirected,
        "slopes": None if problem.slope_names or not len(problem.row_covariates) else "common",
        "effects": problem.effects,
        "reciprocity": problem.couples_mirrors,
        "noise": "scaled" if problem.scaled_noise else "even",
        "zeros": "sampled" if problem.factor.sampled_zeros else "all",
        "dtype": problem.dtype,
    }


@shielded
def as_resumed(problem: Problem, saved: Problem, given: tuple[Any, Options] | None) -> Problem:
    """The problem again from what was `given`. Where that says nothing, the saved run wins.

    Its defaults may have been other ones: those of another release, or of another device.
    """
    # A default may follow from another, such as the effects from the engine.
    for name, wanted in settled_options(saved).items():
        is_alike = (
            settled_options(problem)[name] == wanted and problem.data.shape == saved.data.shape
        )
        if given is None or is_alike:
            continue
        data, options = given
        if options.family_name not in (None, saved.family.name):
            break
        if (stated := getattr(options, name)) is None or (name == "method" and stated == "auto"):
            given = data, replace(options, **{name: wanted})
        problem = assemble(*given, one_mode=saved.data.could_be_one_mode)
    if given is not None and _is_another_draw(given[1].holdout, problem, saved):
        options = replace(given[1], holdout=Cells(saved.data.held_cells))
        problem = assemble(given[0], options, one_mode=saved.data.could_be_one_mode)
    if _has_another_past(problem.layers, saved.layers):
        kept = "layers", "cell_covariates", "cell_scaling"
        problem = replace(problem, **{name: getattr(saved, name) for name in kept})
    if problem.family.ordered and saved.levels is not None and problem.levels is not None:
        levels = saved.levels if problem.levels.ndim > saved.levels.ndim else problem.levels
        problem = replace(problem, levels=levels, parameters_vary=saved.parameters_vary)
    if isinstance(problem.cell_covariates, SparseCovariates) and isinstance(
        saved.cell_covariates, Tensor
    ):
        problem = _with_dense_covariates(problem, saved)
    return problem


def _is_another_draw(share: Any, problem: Problem, saved: Problem) -> bool:
    """Whether the saved run has held out the same share, but other cells."""
    ours, theirs = (x.data.held_cells.cpu() for x in (problem, saved))
    if not isinstance(share, float) or problem.data.shape != saved.data.shape:
        return False
    is_as_many = abs(len(ours) - len(theirs)) < 5 * (len(ours) + len(theirs)) ** 0.5
    return is_as_many and len(theirs) > 0 and not torch.equal(ours, theirs)


def _has_another_past(ours: Layers | None, theirs: Layers | None) -> bool:
    """Of the same steps."""
    if ours is None or theirs is None or ours.axes != theirs.axes:
        return False
    is_alike = (ours.gaps, ours.memory) == (theirs.gaps, theirs.memory)
    return ours.cell_lags == theirs.cell_lags and not is_alike


def _with_dense_covariates(problem: Problem, saved: Problem) -> Problem:
    """As they were saved, if these agree with them."""
    ours, theirs = problem.cell_covariates, saved.cell_covariates
    assert isinstance(ours, SparseCovariates) and isinstance(theirs, Tensor)
    if ours.shape[1:] != theirs.shape[1:]:
        return problem
    same = torch.isclose(ours.dense().to(theirs), theirs) | ~saved.data.seen()[:, None]
    return replace(problem, cell_covariates=theirs) if same.all() else problem
