"""The forms in which the data are handed out."""

import numpy as np
import pytest
import torch
from helpers import problem_of
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchbsvd.data.conversion import as_observations
from torchbsvd.data.holdout import hold_out
from torchbsvd.data.labelled import Labelled
from torchbsvd.data.sparse import as_sparse

Y = np.array([[[1, np.nan, 3], [4, 5, 6]], [[7, 8, 9], [np.nan, 0, 2]]])


def test_coordinates_and_the_dense_form_agree():
    data = problem_of(Y, {"holdout": 7.5 - 2 * np.arange(2)[::-1, None, None] < Y}).data
    cells, values = data.coordinates()
    rebuilt = torch.full(data.shape, data.absent).double().index_put(cells.unbind(1), values)
    torch.testing.assert_close(rebuilt, data.dense(), equal_nan=True)
    assert values.tolist() == [1, 3, 4, 5, 7, 0, 2] and data.held_values.tolist() == [6, 8, 9]
    second = data.select(1, 2)
    assert second.shape == (1, 2, 3) and second.held_cells.tolist() == [[0, 0, 1], [0, 0, 2]]


@given(arrays(float, (2, 5, 5), elements=st.sampled_from([0, 0, 1, 2, np.nan])), st.booleans())
def test_the_sparse_form_answers_as_the_dense_one(values, mirrored):
    values = np.fmax(values, values.swapaxes(1, 2)) if mirrored else values
    values[:, 0, 0] = 0
    dense = as_observations(Labelled(torch.from_numpy(values)), False, None)
    cells = torch.ones(2, 5, 5).nonzero()

    def answers(data):
        hidden, second = data.hiding(cells[3::4]), data.select(1, 2)
        facts = torch.tensor([data.lacks_loops, data.sees_a_pair, data.complete])
        parts = data.dense(slice(1, 3)), data.at(cells), data.symmetric, second.repeated(3).dense()
        return facts, *parts, hidden.dense(), hidden.held_values, hidden.select(1, 2).held_cells

    torch.testing.assert_close(answers(as_sparse(dense)), answers(dense), equal_nan=True)


def test_a_pattern_scores_all_hidden_ties_and_a_fair_sample_of_zeros(monkeypatch):
    monkeypatch.setattr("torchbsvd.data.sparse._SCORED_ZEROS", 500)
    y = 1.0 * (np.random.default_rng(0).random((2, 150, 90)) < 0.1)
    whole = as_sparse(as_observations(Labelled(torch.from_numpy(y)), False, None))
    data = hold_out(whole, 0.25, torch.float64, period=16)
    hidden = data.dense().isnan().numpy()
    assert hidden.mean() == pytest.approx(0.25, abs=0.01) and data.at(data.held_cells).isnan().all()
    assert (
        torch.equal(whole.at(data.held_cells), data.held_values)
        and len(data.held_values) < hidden.sum() / 3
    )
    assert data.held_values.sum() == y[hidden].sum()
    assert data.held_weights.sum() == pytest.approx(hidden.sum())
