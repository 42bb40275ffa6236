"""The observed matrix: its shape, its values, its replicates and its held-out cells."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .labelled import Labelled, as_labelled, is_graph, is_sparse, own_labels, per_cell
from .networks import end_columns, network_matrix


def chosen_family(given: str | None, edges: bool) -> str:
    """`edges` is true for graphs and edge lists."""
    return given or ("bernoulli" if edges else "gaussian")


def read_matrix(data: Any, family: str | None) -> tuple[Labelled, str]:
    """The labelled values, and the family to fit them with."""
    edges = is_graph(data) or (isinstance(data, pd.DataFrame) and bool(end_columns(data.columns)))
    matrix = as_labelled(network_matrix(data, family) if edges else data, "Y")
    family = chosen_family(family, edges)
    if (
        is_sparse(data)
        and family != "gaussian"
        and matrix.values.shape[-2:] == matrix.values.shape[-1:] * 2
    ):
        matrix.values.diagonal(dim1=-2, dim2=-1).fill_(math.nan)
    return in_one_order(matrix), family


def in_one_order(matrix: Labelled) -> Labelled:
    """If rows and columns are the same nodes, order them alike: the diagonal is then the loops."""
    rows, columns = (
        [str(label) for label in labels or ()] for labels in (matrix.rows, matrix.columns)
    )
    place = {label: index for index, label in enumerate(columns)}
    if not (own_labels(matrix.rows) or own_labels(matrix.columns)):
        return matrix
    if not rows or not len(rows) == len(columns) == len(place) or set(rows) != set(place):
        return matrix
    values = (
        matrix.values if rows == columns else matrix.values[..., [place[label] for label in rows]]
    )
    return Labelled(values, list(matrix.rows or ()), list(matrix.rows or ()))


def check_shape(values: Tensor, stacked: bool) -> None:
    least = 3 if stacked else 2
    if values.ndim not in (least, least + 1):
        axes = "replicates, m, n" if stacked else "m, n"
        raise ValueError(
            f"Y must have shape [{axes}] or [datasets, {axes}], not {tuple(values.shape)}"
        )
    if values.numel() == 0:
        raise ValueError(f"Y is empty: its shape is {tuple(values.shape)}")


def check_values(data: Labelled, family: str, size: Tensor | None) -> None:
    """Name the first cell that the family cannot have produced."""
    y = data.values
    rules = [(y.isinf(), "Y must be finite, with NaN for a missing cell")]
    if family == "bernoulli" and size is None:
        rules.append(
            (
                (y != 0) & (y != 1) & ~y.isnan(),
                "binary data must be 0 or 1 (pass trials= for binomial data)",
            )
        )
    elif family != "gaussian":
        rules.append(((y < 0) | (y.frac() > 0), "counts must be whole numbers, and not negative"))
    if family == "bernoulli" and size is not None:
        rules.append((y > size, "a count cannot exceed its trials"))
    for bad, rule in rules:
        if bad.any():
            raise ValueError(f"{rule}, but {data.describe_first(bad)}")


def cell_sizes(given: Any, data: Labelled, name: str) -> Tensor:
    """Trials, replicates, or the exposure of an offset, for each cell. One for an unknown size."""
    values = per_cell(given, data, name).double()
    if name == "offset":
        bad, rule, sizes = (
            ~(values.abs() < 80),
            "be the log of an exposure, between -80 and 80",
            values.exp(),
        )
    else:
        bad, rule, sizes = (
            ~(values >= 0) | (values.frac() != 0),
            "be whole numbers, and not negative",
            values,
        )
    wrong = bad & ~data.values.isnan()
    if wrong.any():
        raise ValueError(
            f"{name} must {rule}, but {replace(data, values=values).describe_first(wrong)}"
        )
    return sizes.masked_fill(bad, 1.0)


def pool_replicates(stack: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Means, counts and within-cell sums of squares of replicates [D, R, m, n]."""
    stack = stack.double()
    mean = stack.nanmean(1)
    return mean, (~stack.isnan()).sum(1).double(), (stack - mean[:, None]).square().nansum(1)


def could_be_one_mode(data: Labelled) -> bool:
    """Whether the matrix is square, with no labels that tell its rows from its columns."""
    labelled = own_labels(data.rows) and own_labels(data.columns)
    square = data.values.shape[-2] == data.values.shape[-1]
    return square and not (labelled and data.rows != data.columns)


def is_symmetric(data: Labelled) -> Tensor:
    """[D]: whether a matrix equals its transpose wherever both cells are known."""
    y = data.values
    if not could_be_one_mode(data) or y.shape[1] < 3:
        return y.new_zeros(len(y), dtype=torch.bool)
    alike = ~(y < y.mT).flatten(1).any(1)
    if not alike.any():
        return alike
    off_diagonal = (
        (y == y.mT) & (y != 0) & ~torch.eye(y.shape[1], dtype=torch.bool, device=y.device)
    )
    return alike & off_diagonal.flatten(1).any(1)


def warn_of_symmetry() -> None:
    warnings.warn(
        "the matrix is symmetric, but the model is not: each tie is counted twice, so the "
        "posterior is too sure of itself and the rank may be too high",
        stacklevel=5,
    )


def holdout_mask(holdout: Any, data: Labelled, symmetric: Tensor) -> Tensor:
    """The observed cells to hide, from a mask or a share. A hidden cell takes its mirror along."""
    if isinstance(holdout, float):
        if not 0 < holdout < 1:
            raise ValueError(f"holdout must be a mask, or a share between 0 and 1, not {holdout}")
        # A fixed seed gives every fit of the same data the same split, so scores compare.
        mask = torch.from_numpy(np.random.default_rng(0).random(tuple(data.values.shape)) < holdout)
        mask = mask.to(data.values.device)
        mask[symmetric] = mask[symmetric].triu()
    else:
        values = per_cell(holdout, data, "holdout")
        if np.ndim(holdout) == 0 or ((values != 0) & (values != 1)).any():
            raise ValueError("holdout must be a mask of true and false, or a share between 0 and 1")
        mask = values.bool()
    if symmetric.any():
        mask = mask | (mask.mT & symmetric[:, None, None])
    mask = mask & ~data.values.isnan()
    if not mask.flatten(1).any(1).all():
        raise ValueError("holdout hides no observed cell")
    return mask
