"""Covariates are matched to the data, and bad ones are named."""

import numpy as np
import pandas as pd
import pytest
from helpers import problem_of, quick


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"row_covariates": pd.Series([1, 2], ["a", "z"])},
            "lacks 1 of the data's labels, such as 'b'",
        ),
        (
            {"row_covariates": pd.Series([1, np.nan], ["a", "b"], name="age")},
            "'age' is missing or infinite for 'b'",
        ),
        ({"covariates": np.ones((3, 2, 1))}, r"shape \[2, 3, covariates\]"),
        ({"covariates": {"x": [[1, 2, np.nan], [1, 2, 3]]}}, "row 'a', column 2 is nan"),
    ],
)
def test_bad_covariates_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        quick(pd.DataFrame([[1, 2, 4], [2, 1, 7]], ["a", "b"]), **options)


def test_default_numbering_is_matched_only_against_numbers():
    def matched(rows, covariate):
        frame = pd.DataFrame(np.eye(3)[:, :2], rows)
        return problem_of(frame, {"row_covariates": covariate}).row_covariates[0].tolist()

    numbered = pd.Series([10, 11, 12])
    assert matched([2, 0, 1], numbered) == [12, 10, 11]
    assert matched(None, numbered.iloc[::-1]) == [10, 11, 12]
    assert matched(list("cab"), numbered) == matched([2, 0, 1], numbered.to_numpy()) == [10, 11, 12]
    assert matched(None, numbered.set_axis(list("cab"))) == [10, 11, 12]
    with pytest.raises(ValueError, match="4 entries where the data have 3"):
        matched(None, pd.Series([1, 2, 3, 4]))
