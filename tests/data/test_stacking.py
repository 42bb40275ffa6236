"""Layers and steps are read alike from every form."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options

RNG = np.random.default_rng(0)
KINDS = ["advice", "help", "trust"]
TIES = (RNG.random((3, 8, 8)) < 0.4) + np.diag(np.full(8, np.nan))
TABLE = pd.DataFrame(np.argwhere(TIES == 1), columns=["relation", "source", "target"])
DATES = np.array(["2021-11-30", "2021-12-02", "2022-01-15T10:00:00"])
BY_NAME = TABLE.assign(relation=np.array(KINDS)[TABLE["relation"]]).sample(frac=1, random_state=0)
SPARSE = [scipy.sparse.csr_array(np.nan_to_num(x)) for x in TIES]


def problem(given, **options):
    return make_problem(given, Options(**{"family": "bernoulli"} | options))


def assert_holds(found, values):
    np.testing.assert_array_equal(found.data.dense(), values)


@pytest.mark.parametrize(
    ("given", "layers"),
    [
        (BY_NAME, "relation"),
        (pd.concat([BY_NAME, BY_NAME[:3]]), "relation"),
        (
            nx.compose(
                nx.empty_graph(8, nx.MultiDiGraph),
                nx.from_pandas_edgelist(BY_NAME, edge_attr=True, create_using=nx.MultiDiGraph),
            ),
            "relation",
        ),
        (dict(zip(KINDS, TIES, strict=True)), True),
        (dict(zip(KINDS, SPARSE, strict=True)), True),
        ({k: x.drop(columns="relation") for k, x in BY_NAME.groupby("relation")}, True),
        (
            {
                k: nx.from_scipy_sparse_array(x, create_using=nx.DiGraph)
                for k, x in zip(KINDS, SPARSE, strict=True)
            },
            True,
        ),
    ],
)
def test_named_layers(given, layers):
    found = problem(given, layers=layers)
    assert_holds(found, TIES)
    assert found.layers.names == KINDS and found.reciprocity and found.fits == 1


@pytest.mark.parametrize("given", [TIES, torch.tensor(TIES), list(TIES), SPARSE])
def test_numbered_layers_and_a_plain_list_stays_a_batch(given):
    assert_holds(problem(given, layers=True), TIES)
    assert problem(given).layers is None and problem(given).fits == 3


def test_a_file_is_read_as_its_frame(tmp_path):
    table = BY_NAME.assign(when=DATES[RNG.integers(3, size=len(TABLE))])
    options = {"layers": "relation", "time": "when", "time_step": "year"}
    table.to_csv(tmp_path / "ties.csv", index=False)
    from_file, from_frame = problem(tmp_path / "ties.csv", **options), problem(table, **options)
    assert_holds(from_file, from_frame.data.dense())
    assert from_file.layers.axes == {"layer": KINDS, "time": list(pd.to_datetime(["2021", "2022"]))}
    assert_holds(
        problem(
            {k: x.drop(columns="relation") for k, x in table.groupby("relation")},
            **options | {"layers": True},
        ),
        from_frame.data.dense(),
    )


def test_a_file_of_several_relations_opens_as_layers(tmp_path):
    arcs = [
        f'*Arcs :{k + 1} "{name}"\n'
        + "".join(f"{i + 1} {j + 1}\n" for i, j in np.argwhere(TIES[k] == 1))
        for k, name in enumerate(KINDS)
    ]
    (tmp_path / "ties.net").write_text("*Vertices 8\n" + "".join(arcs))
    found = problem(tmp_path / "ties.net")
    assert_holds(found, TIES)
    assert found.layers.names == KINDS


@pytest.mark.parametrize(
    ("times", "step", "labels"),
    [
        (DATES, "month", pd.to_datetime(["2021-11", "2021-12", "2022-01"])),
        (
            pd.to_datetime(DATES, format="ISO8601"),
            "month",
            pd.to_datetime(["2021-11", "2021-12", "2022-01"]),
        ),
        (
            [1638230400, 1638403200, 1642240800],
            "month",
            pd.to_datetime(["2021-11", "2021-12", "2022-01"]),
        ),
        ([1999, 2003, 2011], 10, [1990, 2000, 2010]),
        (["9", "10", "11"], None, [9, 10, 11]),
        (["wave 2", "wave 10", "wave 11"], None, ["wave 2", "wave 10", "wave 11"]),
        *[
            (days, "month", pd.to_datetime(["2024-01", "2024-02", "2024-03"]))
            for days in (
                ["31/01/2024", "01/02/2024", "02/03/2024"],
                ["1/31/2024 9:30", "2/1/2024 10:00", "3/2/2024 10:00"],
                ["02.01.2024", "01.02.2024", "01.03.2024"],
                ["Jan 31, 2024", "Feb 1, 2024", "Mar 2, 2024"],
                [45322, 45323, 45353],
            )
        ],
        (
            pd.Categorical(["May", "June", "July"], ["May", "June", "July"], True),
            None,
            ["May", "June", "July"],
        ),
    ],
)
def test_times_are_put_in_order_and_grouped(times, step, labels):
    table = TABLE.assign(relation=pd.Series(times).take(TABLE["relation"]).array)[::-1]
    found = problem(table, time="relation", time_step=step)
    assert_holds(found, TIES)
    assert found.layers.times == list(labels)
    assert found.layers.find(None, pd.Series(times)).tolist() == [0, 1, 2]


def test_layers_whose_names_look_alike_are_pointed_out():
    table = TABLE.assign(relation=np.array(["advice", "Advice", "work"])[TABLE["relation"]])
    with pytest.warns(UserWarning, match="'Advice' and 'advice' are two layers"):
        assert_holds(problem(table, layers="relation"), TIES[[1, 0, 2]])


def test_a_node_that_a_graph_or_a_table_lacks_is_missing_there():
    graphs = [
        nx.relabel_nodes(nx.from_scipy_sparse_array(x, create_using=nx.DiGraph), str)
        for x in SPARSE
    ]
    graphs[1].remove_node("7")
    expected = TIES.copy()
    expected[1, 7] = expected[1, :, 7] = np.nan
    assert_holds(problem(graphs, time=True), expected)
    frames = [pd.DataFrame(x, list("abcdefgh"), list("abcdefgh")) for x in TIES]
    assert_holds(problem([frames[0], frames[1].iloc[:7, :7], frames[2]], time=True), expected)


def test_sparse_lags_are_the_dense_ones():
    dense, sparse = problem(SPARSE, time=True), problem(SPARSE, time=True, zeros="sampled")
    assert dense.cell_names == [*sparse.cell_names, "past: paths"] and sparse.factor.sampled_zeros
    torch.testing.assert_close(
        sparse.cell_covariates.dense().double(), dense.cell_covariates[:, :-1].double()
    )
    ties = np.nan_to_num(TIES)
    lags = dict(zip(dense.cell_names, dense.cell_covariates[2].numpy(), strict=True))
    np.testing.assert_array_equal(lags["past: last step, returned"], ties[1].T)
    np.testing.assert_allclose(lags["past: decayed sum"], np.log1p(0.7 * ties[0] + ties[1]), 1e-6)
    assert not dense.cell_covariates[0].any()


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (BY_NAME, {"layers": "kind"}, "layers='kind' is no column of the table"),
        (BY_NAME, {"layers": True}, "needs the name of a column"),
        (TIES, {"time": "year"}, "pass time=True"),
        (TIES[0], {"layers": True}, r"an array \[layers, m, n\]"),
        (BY_NAME, {"time": "relation"}, "have no clear order"),
        (
            TABLE.assign(relation=lambda x: [f"0{k + 1}/04/2024" for k in x["relation"]]),
            {"time": "relation"},
            "the day or the month first",
        ),
        (
            BY_NAME.assign(relation=lambda x: x["relation"].mask(x["source"] == 1)),
            {"layers": "relation"},
            "lacks its value",
        ),
        (TABLE, {"time": "relation", "time_step": "fortnight"}, "time_step must be"),
        (TIES, {"layers": True, "time_step": "year"}, "so it needs time="),
        (TIES, {"layers": True, "lags": True}, "so it needs time="),
        (
            TIES,
            {"layers": True, "holdout": np.ones((2, 8, 8), bool)},
            r"starts with the axes \(2,\)",
        ),
        (
            pd.concat([TABLE] * 20).assign(relation=lambda x: np.arange(len(x))),
            {"time": "relation"},
            "group the times",
        ),
    ],
)
def test_unclear_layers_are_refused_with_their_cause(given, options, message):
    with pytest.raises(ValueError, match=message):
        problem(given, **options)
