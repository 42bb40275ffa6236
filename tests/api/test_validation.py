"""Cross-validation over ranks."""

import pytest
from helpers import clear

import torchbsvd


def test_cross_validation_finds_the_rank():
    table = torchbsvd.cross_validate(clear(), range(4), folds=3, warmup=20, draws=40)
    assert table.index.tolist() == [0, 1, 2, 3]
    assert table["log_density"][2] > table["log_density"][1] + 0.3 > table["log_density"][0]
    averaged = torchbsvd.cross_validate(clear(), None, folds=3, warmup=20, draws=40)
    assert averaged["log_density"].iloc[0] == pytest.approx(table["log_density"][2], abs=0.05)
