"""The problem of a call that goes on with a saved run."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.networks import is_graph
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.specify.assemble import assemble
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded


def settled_options(problem: Problem) -> dict[str, Any]:
    """The options that have defaults, as this problem has them."""
    return {
        "family": problem.family.name,
        "method": problem.method,
        "symmetric": problem.undirected,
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
        # A bipartite graph may have been fitted as one mode.
        problem = assemble(*given, one_mode=not is_graph(data) or saved.data.shape[1] == len(data))
    if problem.family.ordered and saved.levels is not None and problem.levels is not None:
        levels = saved.levels if problem.levels.ndim > saved.levels.ndim else problem.levels
        problem = replace(problem, levels=levels, parameters_vary=saved.parameters_vary)
    if isinstance(problem.cell_covariates, SparseCovariates) and isinstance(
        saved.cell_covariates, Tensor
    ):
        problem = _with_dense_covariates(problem, saved)
    return problem


def _with_dense_covariates(problem: Problem, saved: Problem) -> Problem:
    """As they were saved, if these agree with them."""
    ours, theirs = problem.cell_covariates, saved.cell_covariates
    assert isinstance(ours, SparseCovariates) and isinstance(theirs, Tensor)
    if ours.shape[1:] != theirs.shape[1:]:
        return problem
    same = torch.isclose(ours.dense().to(theirs), theirs) | ~saved.data.seen()[:, None]
    return replace(problem, cell_covariates=theirs) if same.all() else problem
