"""The forms in which the data are handed out."""

import numpy as np
import torch
from helpers import problem_of

Y = np.array([[[1, np.nan, 3], [4, 5, 6]], [[7, 8, 9], [np.nan, 0, 2]]])


def test_coordinates_and_the_dense_form_agree():
    data = problem_of(Y, {"holdout": 7.5 - 2 * np.arange(2)[::-1, None, None] < Y}).data
    cells, values = data.coordinates()
    rebuilt = torch.full(data.shape, data.absent).double().index_put(cells.unbind(1), values)
    torch.testing.assert_close(rebuilt, data.dense(), equal_nan=True)
    assert values.tolist() == [1, 3, 4, 5, 7, 0, 2] and data.held_values.tolist() == [6, 8, 9]
    second = data.select(1, 2)
    assert second.shape == (1, 2, 3) and second.held_cells.tolist() == [[0, 0, 1], [0, 0, 2]]
