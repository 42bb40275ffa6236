"""Single pairs and the likeliest absent ties, on every engine."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, directed, quick

from torchbsvd.engines.sampling import budgets

NAMES = [f"node {k}" for k in range(70)]
Y = pd.DataFrame(directed(70), NAMES, NAMES)
CASES = {
    "spectral": (pd.DataFrame(clear(70, 70).relu().numpy(), NAMES, NAMES), {}),
    "latent": (Y, {"family": "bernoulli", "holdout": 0.1, "leapfrog_steps": 0}),
    "factor": (Y, {"family": "bernoulli", "holdout": 0.1, "method": "factor"}),
    "undirected": (np.fmax(Y, Y.T), {"family": "bernoulli", "holdout": 0.1}),
}


@pytest.fixture(scope="module", params=CASES)
def posterior(request):
    return quick(CASES[request.param][0], warmup=2, draws=4, **CASES[request.param][1])


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(budgets, "block_rows", lambda *_: 16)


def test_pairs_are_cells_of_the_prediction(posterior):
    i, j = np.indices((70, 70)).reshape(2, -1)
    pairs = posterior.predict_pairs(np.array(NAMES)[i], pd.Series(NAMES).iloc[j])
    torch.testing.assert_close(pairs.view(70, 70), posterior.predict())
    torch.testing.assert_close(posterior.predict_pairs("node 3", NAMES), posterior.predict()[3])
    assert posterior.predict_pairs([], []).shape == (0,)
    with pytest.raises(ValueError, match="columns holds 3, which is not a label"):
        posterior.predict_pairs(["node 1"], [3])
    with pytest.raises(ValueError, match="rows has 2 entries, and columns has 3"):
        posterior.predict_pairs(NAMES[:2], NAMES[:3])


def test_links_are_the_best_absent_cells(posterior):
    absent = ~(posterior._data.dense()[0].abs() > 0) & ~torch.eye(70, dtype=torch.bool)
    scores = posterior.predict().masked_fill(~absent, -torch.inf)
    each = posterior.likely_links(3, per_row=True)
    assert each["source"].tolist() == np.repeat(NAMES, 3).tolist()
    np.testing.assert_allclose(each["prediction"], scores.topk(3).values.flatten())
    np.testing.assert_allclose(
        posterior.predict_pairs(each["source"], each["target"]), each["prediction"]
    )
    if posterior._record.problem.undirected:
        scores = scores.masked_fill(torch.ones_like(absent).tril(), -torch.inf)
    np.testing.assert_allclose(
        posterior.likely_links(9)["prediction"], scores.flatten().topk(9).values
    )
    assert len(posterior.likely_links(10**6)) == scores.isfinite().sum()


def test_without_labels_pairs_go_by_position_in_each_data_set():
    posterior = quick(clear(datasets=2))
    torch.testing.assert_close(
        posterior.predict_pairs(torch.tensor([29, 0]), [1, 11]), posterior.mean[:, [29, 0], [1, 11]]
    )
    with pytest.raises(ValueError, match="rows holds -1, which is not a position from 0 to 29"):
        posterior.predict_pairs([-1], [0])


def test_numbers_and_tuples_as_labels_are_no_positions():
    frame = pd.DataFrame(
        clear(3, 2, 1).numpy(), [2, 0, 1], pd.Index([(0, 1), (1, 0)], tupleize_cols=False)
    )
    posterior = quick(frame)
    torch.testing.assert_close(posterior.predict_pairs([0, "2"], (1, 0)), posterior.mean[[1, 0], 1])
