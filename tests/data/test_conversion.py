"""Every form of a matrix means the same in every argument, and no value changes in silence."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray
from helpers import problem_of, quick

import torchbsvd
from torchbsvd.sklearn import BayesianSVD

RNG = np.random.default_rng(0)
NODES = list("abcdef")
TIES = pd.DataFrame(1.0 * np.roll(np.eye(6), 1, 1) + np.eye(6, k=3), NODES, NODES)
SHUFFLED = TIES.iloc[[3, 1, 5, 0, 2, 4], ::-1]
LONG = SHUFFLED.rename_axis(index="row", columns="column").stack().reset_index(name="value")
EDGES = LONG[LONG.value > 0].set_axis(["source", "target", "weight"], axis=1)
FORMS = {
    "frame": SHUFFLED,
    "objects": SHUFFLED.astype(object),
    "long": LONG,
    "edges": EDGES.assign(timestamp=9 * 10**8),
    "graph": nx.from_pandas_edgelist(EDGES, create_using=nx.DiGraph),
    "sparse": scipy.sparse.csr_array(TIES),
    "torch sparse": torch.tensor(TIES.to_numpy()).to_sparse(),
    "masked": np.ma.masked_array(TIES + 9 * np.eye(6), np.eye(6)),
    "xarray": xarray.DataArray(SHUFFLED),
}
OFF_DIAGONAL = ~np.eye(6, dtype=bool)
NETWORK = pd.DataFrame(np.where(OFF_DIAGONAL, RNG.random((6, 6)) < 0.5, np.nan), NODES, NODES)


def assert_ties(values, rows=NODES, columns=NODES):
    frame = pd.DataFrame(np.asarray(values), rows or NODES, columns or NODES).loc[NODES, NODES]
    np.testing.assert_array_equal(frame.to_numpy()[OFF_DIAGONAL], TIES.to_numpy()[OFF_DIAGONAL])


@pytest.mark.parametrize("name", FORMS)
def test_one_conversion_for_every_argument(name):
    form, binary = FORMS[name], {"family": "bernoulli"}
    for given in (form, [form, form]):
        data = problem_of(given, binary).data
        assert_ties(data.dense()[-1], data.rows, data.columns)
    for covariates in (form, {"x": form}):
        assert_ties(problem_of(NETWORK, binary | {"covariates": covariates}).cell_covariates[0, 0])
    if name != "masked":
        assert_ties(problem_of(NETWORK, binary | {"holdout": form}).data.dense()[0].isnan())
    posterior = quick(NETWORK, warmup=1, draws=2, **binary)
    torch.testing.assert_close(
        *(posterior.log_predictive_density(x)[OFF_DIAGONAL] for x in (form, TIES))
    )
    model = BayesianSVD(1, chains=1, warmup=1, draws=3, random_state=0)
    assert model.fit(form).transform(form).shape == (6, 1)
    data = model.posterior_._data
    assert_ties(data.dense()[0], data.rows, data.columns)


def test_anndata_and_pyg():
    index = torch.tensor(np.argwhere(TIES.to_numpy()).T)
    for edges in (index, index.T, index.numpy(), (index[0], index[1]), list(index.T)):
        assert_ties(torchbsvd.from_edges(edges))
    assert problem_of(SimpleNamespace(edge_index=index, num_nodes=7), {}).data.shape == (1, 7, 7)
    anndata = pytest.importorskip("anndata", reason="the extra h5ad is not installed")
    cells = anndata.AnnData(scipy.sparse.csr_array(SHUFFLED[:5]), SHUFFLED[:5][[]], SHUFFLED.T[[]])
    data = problem_of(cells, {"family": "poisson"}).data
    assert (data.rows, data.columns) == (list("dbfac"), NODES[::-1])
    np.testing.assert_array_equal(data.dense()[0], SHUFFLED[:5])


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_lists_keep_masks_and_join_their_nodes():
    masked = np.ma.masked_equal([[1, -9], [2, 3]], -9)
    torch_masked = torch.masked.masked_tensor(torch.tensor(masked.data), torch.tensor(~masked.mask))
    gappy = pd.DataFrame([[1, pd.NA], [2, 3]], dtype=object)
    for form in (masked, torch_masked, gappy):
        assert problem_of([form] * 2, {}).data.dense()[:, 0, 1].isnan().all()
    data = problem_of([nx.DiGraph([(0, 1), (1, 2)]), nx.DiGraph([(2, 1), (1, 3)])], {}).data
    assert data.rows == [0, 1, 2, 3] and data.dense()[1, 2, 1] == 1
    assert data.dense()[0, 3].isnan().all() and data.dense()[1, 0].isnan().all()


def test_no_value_changes_without_a_word():
    def values(data, **options):
        return problem_of(data, options).data.dense()[0]

    wins = pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 0], "wins": [3, 7, 9]})
    graph = nx.from_pandas_edgelist(wins, edge_attr=True, create_using=nx.DiGraph)
    for form in (wins, graph):
        assert values(form, trials=10).nansum() == values(form, family="poisson").nansum() == 19
        with pytest.warns(UserWarning, match="fitted as ties of 1"):
            values(form)
    square = scipy.sparse.csr_array(np.tri(4))
    assert values(square, family="poisson").trace() == 4
    assert values(square, family="bernoulli", absent="zero").trace() == 4
    with pytest.warns(UserWarning, match="4 on the diagonal are left out"):
        values(square, family="bernoulli")
    with pytest.raises(ValueError, match=r"zeros or unknown.*absent='missing'"):
        values(square, family="gaussian")
    log = scipy.sparse.coo_array((np.ones(300, np.uint8), ([0] * 300, [1] * 300)), shape=(4, 3))
    assert values(log, family="poisson")[0, 1] == 300


def test_a_vector_finds_its_axis():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(3, (5, 3)), list("vwxyz"), list("abc"))
    by_row, by_column = np.log(counts.sum(axis=1)), np.log(counts.sum())

    def sizes(offset, data=counts):
        return problem_of(data, {"family": "poisson", "offset": offset}).data.size[0].log()

    for offset in (by_row[::-1], by_row.to_numpy(), by_row.to_frame("size")[::-1]):
        np.testing.assert_allclose(sizes(offset)[:, 1], by_row)
    for offset in (by_column[::-1], by_column.to_numpy(), by_column.to_frame().T):
        np.testing.assert_allclose(sizes(offset)[1], by_column)
    with pytest.raises(ValueError, match=r"square.*shape \[3, 1\] for rows"):
        sizes(by_column.to_numpy(), counts[:3])


def test_unseen_ids_of_a_two_mode_network():
    frame = torchbsvd.from_edges([(1, "a"), (2, "b")], two_mode=True, nodes=([3, 2, 1], None))
    assert frame.to_dict("list") == {"a": [0, 0, 1], "b": [0, 1, 0]}
