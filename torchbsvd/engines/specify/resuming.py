"""The problem of a call that goes on with a saved run."""

import operator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.networks import is_graph
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines import choose
from torchbsvd.engines.specify.assemble import (
    assemble,
)
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import (
    Problem,
)
from torchbsvd.numerics.precision import shielded


def to_assemble_again(data: Any, options: Options, problem: Problem) -> tuple[Any, Options] | None:
    """What `as_resumed` needs, where another release or device would make another problem."""
    two_mode_graph = is_graph(data) and problem.data.shape[1] < len(data)
    may_differ = two_mode_graph or choose.replaces_an_older_default(problem) or not options.dtype
    return (data, options) if may_differ else None


@shielded
def as_resumed(problem: Problem, saved: Problem, given: tuple[Any, Options] | None) -> Problem:
    """The problem again from what was `given`, if a saved run settles what the options left open.

    A run keeps its engine, its dtype and its sum over zeros. A bipartite graph that was fitted as
    one mode stays so, and so does a batch that shared its levels.
    """
    if (
        saved.levels is not None
        and problem.levels is not None
        and problem.levels.ndim > saved.levels.ndim
    ):
        problem = replace(problem, levels=saved.levels)
    if isinstance(problem.cell_covariates, SparseCovariates) and isinstance(
        saved.cell_covariates, Tensor
    ):
        problem = _with_dense_covariates(problem, saved)
    settled = operator.attrgetter(
        "method", "data.shape", "dtype", "factor.sampled_zeros", "correlated_pairs"
    )
    if given is None or settled(problem) == settled(saved):
        return problem
    data, options = given
    options = replace(options, dtype=options.dtype or saved.dtype)
    if problem.factor.sampled_zeros != saved.factor.sampled_zeros and options.zeros is None:
        options = replace(options, zeros="sampled" if saved.factor.sampled_zeros else "all")
    if problem.correlated_pairs and options.reciprocity is None:
        options = replace(options, reciprocity=saved.correlated_pairs)
    if options.method == "auto" and problem.family.name == saved.family.name:
        options = replace(options, method=saved.method)
    problem = assemble(
        data, options, one_mode=not is_graph(data) or saved.data.shape[1] == len(data)
    )
    return as_resumed(problem, saved, None)


def _with_dense_covariates(problem: Problem, saved: Problem) -> Problem:
    """As releases without sparse ones had them, if they agree with those that were saved."""
    ours, theirs = problem.cell_covariates, saved.cell_covariates
    assert isinstance(ours, SparseCovariates) and isinstance(theirs, Tensor)
    if ours.shape[1:] != theirs.shape[1:]:
        return problem
    same = torch.isclose(ours.dense().to(theirs), theirs) | ~saved.data.seen()[:, None]
    return replace(problem, cell_covariates=theirs) if same.all() else problem
