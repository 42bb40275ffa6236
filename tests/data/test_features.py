"""Features give the same scores in every form, and go to the right nodes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchbsvd.data import features as module
from torchbsvd.data.features import node_features
from torchbsvd.data.raw_features import read_features

RNG = np.random.default_rng(0)
WORDS = (RNG.random((40, 60)) < 0.1) * RNG.integers(1, 4, (40, 60))
LABELS = [f"n{k}" for k in range(40)]
TABLE = pd.DataFrame(
    {"age": RNG.normal(40, 9, 40), "team": RNG.choice(["a", "b", "c"], 40), "pay": RNG.random(40)},
    LABELS,
)


def fitted(given, labels=None, size=40, notes=None):
    return node_features(given, labels, size, "features", [] if notes is None else notes)


def products(features):
    return (features.scores @ features.scores.T).numpy()


def test_counts_are_weighted_by_rarity_and_brought_to_length_one():
    weighted = WORDS * (1 + np.log(41 / (1 + (WORDS > 0).sum(0))))
    weighted = weighted / np.linalg.norm(weighted, axis=1, keepdims=True)
    weighted -= weighted.mean(0)
    expected = weighted @ weighted.T / (weighted**2).sum(1).mean()
    np.testing.assert_allclose(products(fitted(WORDS)), expected, atol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype(pd.SparseDtype(int, 0)),
        lambda x: torch.tensor(x, dtype=torch.float32, requires_grad=True),
        lambda x: torch.tensor(x).to_sparse(),
        np.ndarray.tolist,
    ],
)
def test_every_form_gives_the_same_scores(form):
    ours, plain = fitted(form(WORDS)), fitted(WORDS)
    assert torch.equal(ours.scores, plain.scores) and ours.digest == plain.digest


def test_wide_features_get_the_same_leading_components(monkeypatch):
    monkeypatch.setattr(module, "COMPONENTS", 5)
    narrow = fitted(WORDS)
    monkeypatch.setattr(module, "_WIDEST_COVARIANCE", 10)
    torch.testing.assert_close(fitted(WORDS).scores, narrow.scores, atol=1e-4, rtol=0)


def test_the_unit_and_the_origin_of_a_column_do_not_matter():
    other = TABLE.assign(age=TABLE["age"] * 1e-3 + 1e5, constant=3.0)
    np.testing.assert_allclose(
        products(fitted(other, LABELS)), products(fitted(TABLE, LABELS)), atol=1e-4
    )


def test_a_table_is_matched_by_label_and_a_node_without_a_line_is_average():
    notes = []
    some = TABLE.iloc[5:].sample(frac=1, random_state=0)
    ours = fitted(some.rename_axis("id").reset_index(), LABELS, notes=notes)
    assert not ours.scores[:5].any() and "5 of 40 nodes have no features" in notes[-1]
    torch.testing.assert_close(ours.scores[5:], fitted(TABLE.iloc[5:], LABELS[5:], 35).scores)
    gaps = TABLE.copy()
    gaps.iloc[:5] = None
    assert torch.equal(fitted(gaps, LABELS).scores, ours.scores)


def test_numbered_nodes_take_their_own_lines_of_a_longer_array():
    ids = [30, 2, 7, 11]
    assert torch.equal(fitted(WORDS, ids, 4).scores, fitted(WORDS[ids], size=4).scores)
    backwards = fitted(WORDS, list(range(40))[::-1])
    assert torch.equal(backwards.scores, fitted(WORDS[::-1].copy()).scores)


def test_new_nodes_get_the_scores_of_fitted_ones_with_the_same_features():
    features = fitted(TABLE, LABELS)
    again = read_features(TABLE.iloc[:3, ::-1].assign(more=1), "features", None, [])
    torch.testing.assert_close(features.scores_of(again), features.scores[:3])
    with pytest.raises(ValueError, match="lack the column 'team'"):
        features.scores_of(read_features(TABLE.drop(columns="team"), "features", None, []))
    with pytest.raises(ValueError, match="have 59 columns, and 60 were fitted"):
        fitted(WORDS).scores_of(read_features(WORDS[:, 1:], "features", None, []))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (WORDS[1:], "have 39 lines where the data have 40 nodes"),
        (np.ones((40, 3)), "are the same for all nodes"),
        (TABLE.assign(pay=np.where(np.arange(40) == 7, np.inf, 1)), "line 'n7' is not"),
        (TABLE.set_axis([f"x{k}" for k in range(40)]), "hold nothing for any"),
        (pd.concat([TABLE, TABLE[:1]]), "repeat the label 'n0'"),
        (TABLE.assign(motto=[f"m{k}" for k in range(40)]), "'motto' differs in every entry"),
        (np.ones((40, 2, 2)), r"shape \[nodes, features\]"),
    ],
)
def test_bad_features_are_refused_with_their_cause(given, message):
    with pytest.raises(ValueError, match=message):
        fitted(given, LABELS)


def test_categories_that_look_alike_are_pointed_out():
    with pytest.warns(UserWarning, match="'a' and 'A' are two categories of 'team'"):
        read_features(pd.DataFrame({"team": ["a", "A", None, "b"]}), "features", None, [])
