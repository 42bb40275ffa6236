"""Data whose reading is settled by their values, or is refused."""

import json
from operator import attrgetter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import problem_of
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbsvd

RNG = np.random.default_rng(0)
TIED = (RNG.random((3, 14, 14)) < 0.3) & ~np.eye(14, dtype=bool)
LINES = pd.DataFrame(np.argwhere(TIED), columns=["layer", "source", "target"])
ONCE = LINES.query("source < target")
ENDS = ["source", "target"]


def values(data, **options):
    return problem_of(data, options).data.dense().nan_to_num().numpy()


def saved(folder, text, name="data"):
    (folder / name).write_text(text)
    return folder / name


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_shuffling_the_lines_of_labelled_inputs_changes_nothing(seed, ids_in_a_column):
    names = np.array([f"n{k}" for k in range(14)])
    edges = pd.DataFrame(names[np.argwhere(TIED[0])], columns=ENDS)
    nodes = pd.DataFrame({"id": names, "age": np.arange(14.0) ** 2, "team": list("ab") * 7})
    nodes = nodes if ids_in_a_column else nodes.set_index("id")
    inputs = {"row_covariates": nodes, "features": nodes, "holdout": edges[:5]}
    inputs["covariates"] = {"near": edges[3:].assign(weight=np.arange(len(edges) - 3.0))}

    def shuffled(x):
        if isinstance(x, dict):
            return {name: shuffled(each) for name, each in x.items()}
        return x.sample(frac=1, random_state=seed)

    one, other = problem_of(edges, inputs), problem_of(shuffled(edges), shuffled(inputs))
    assert one.data.rows == other.data.rows
    for part in map(
        attrgetter, ("data.values", "data.held_cells", "row_covariates", "cell_covariates")
    ):
        torch.testing.assert_close(part(one), part(other), equal_nan=True)
    torch.testing.assert_close(one.row_features.scores, other.row_features.scores)


def test_a_list_that_returns_no_tie_is_undirected_unless_it_says_otherwise():
    edges = nx.to_pandas_edgelist(nx.karate_club_graph())[ENDS]
    with pytest.warns(UserWarning, match="no tie is returned"):
        assert values(edges).sum() == 156
    assert values(edges, symmetric=False).sum() == 78
    assert values(edges.assign(Type="Directed")).sum() == 78
    assert values(nx.DiGraph(edges.to_numpy().tolist())).sum() == 78
    with pytest.raises(ValueError, match=r"no tie is returned.*method='latent'"):
        values(edges, method="latent")


def test_ends_that_share_no_id_are_two_modes():
    edges = LINES[ENDS].assign(target=LINES["target"] % 9 + 100)
    assert values(edges).shape == (1, 14, 9)
    assert values(edges, symmetric=True).shape == (1, 23, 23)


@pytest.mark.parametrize(
    "text",
    [
        LINES.to_csv(index=False),
        LINES.to_csv(index=False, header=False, sep=" "),
        LINES[["source", "layer", "target", "layer"]].to_csv(index=False, header=False),
    ],
    ids=["named", "layer i j", "i layer j layer"],
)
def test_kinds_of_tie_open_as_layers(text, tmp_path):
    with pytest.warns(UserWarning, match="fitted as layers"):
        np.testing.assert_array_equal(values(saved(tmp_path, text)), TIED)
    np.testing.assert_array_equal(values(saved(tmp_path, text), layers=False)[0], TIED.any(0))


def test_a_time_in_the_first_column_is_no_source(tmp_path):
    path = saved(tmp_path, LINES.add([5000, 0, 0]).to_csv(index=False, header=False))
    np.testing.assert_array_equal(values(path)[0], TIED.any(0))
    np.testing.assert_array_equal(values(path, time="1"), TIED)


def test_waves_one_below_another_are_several_matrices(tmp_path):
    np.savetxt(path := tmp_path / "waves.txt", TIED.reshape(-1, 14), "%d")
    np.testing.assert_array_equal(values(path, time=True, family="bernoulli"), TIED)


def test_what_is_declared_holds_over_time(tmp_path):
    table = ONCE.rename(columns={"layer": "year"})
    both_ways = np.triu(TIED) | np.triu(TIED).swapaxes(1, 2)
    graph = nx.empty_graph(16, nx.MultiGraph)
    graph.add_edges_from((i, j, {"year": t}) for t, i, j in table.to_numpy().tolist())
    nx.write_graphml(graph, tmp_path / "graph")
    typed = table.assign(Type="Undirected")
    for data in (typed, saved(tmp_path, typed.to_csv(index=False)), graph, tmp_path / "graph"):
        found = values(data, time="year")
        np.testing.assert_array_equal(found[:, :14, :14], both_ways)
    assert found.shape == (3, 16, 16)
    visits = nx.MultiGraph((f"p{i}", f"e{j % 5}", {"year": t}) for t, i, j in LINES.to_numpy())
    nx.set_node_attributes(visits, {x: int(x[0] == "e") for x in visits}, "bipartite")
    assert values(visits, time="year").shape == (3, 14, 5)


def test_sparse_ratings_lack_their_other_cells():
    stars = RNG.choice(5, (30, 20), p=[0.1, 0.1, 0.2, 0.4, 0.2]) + 1.0
    matrix = scipy.sparse.csr_array(stars * (RNG.random(stars.shape) < 0.3))
    with pytest.warns(UserWarning, match="these are ratings"):
        assert problem_of(matrix, {}).data.seen_counts.sum() == matrix.nnz


@pytest.mark.parametrize("family", [None, "ordinal"])
@pytest.mark.parametrize("code", [-9, 99])
def test_a_code_for_no_answer_is_a_gap(code, family):
    answers = np.where(RNG.random((60, 6)) < 0.1, code, RNG.integers(1, 6, (60, 6)))
    with pytest.warns(UserWarning, match="taken for no answer"):
        seen = problem_of(answers, {"family": family}).data.seen()[0]
    np.testing.assert_array_equal(seen, answers != code)
    assert problem_of(answers, {"family": "gaussian"}).data.complete


def test_a_symmetric_matrix_of_measurements_is_not_counted_twice():
    with pytest.warns(UserWarning, match="no loops"):
        assert problem_of(np.corrcoef(RNG.normal(size=(12, 40))), {}).undirected


def test_only_a_weight_is_a_weight(tmp_path):
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, -3, "since")
    nx.set_edge_attributes(graph, {(0, 1): 7}, "since")
    assert values(graph).sum() == 8
    with pytest.raises(ValueError, match=r"among \['since'\]"):
        values(graph, family="poisson")
    gml = (
        'graph [ node [ id 0 label "1e5" ] node [ id 1 ] edge [ source 0 target 1 weight 3e-05 ] ]'
    )
    assert torchbsvd.read(saved(tmp_path, gml), family="gaussian").loc["1e5", "1"] == 3e-5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_graphs_of_pyg():
    from torch_geometric.data import Data, HeteroData

    edges = torch.tensor([[0, 1, 2, 2], [1, 0, 0, 1]])
    assert (
        values(Data(edge_index=edges, weight=torch.arange(4), num_nodes=3), family="poisson").sum()
        == 6
    )
    two_modes = Data(edge_index=edges, x_s=torch.eye(3), x_t=torch.eye(2))
    assert values(two_modes).shape == (1, 3, 2)
    with pytest.raises(ValueError, match="without x"):
        values(two_modes, row_features=two_modes)
    data = HeteroData(user={"num_nodes": 3}, item={"num_nodes": 2}, shop={"num_nodes": 2})
    for name in ("rev_share", "buys"):
        data["user", name, "item"].edge_index = edges
    assert problem_of(data, {"layers": True}).layers.names == ["rev_share", "buys"]
    data["user", "buys", "shop"].edge_index = edges
    with pytest.raises(ValueError, match="different kinds of node"):
        values(data, layers=True)


@pytest.mark.parametrize(
    "text",
    [
        "dl n=3\ncolumn labels:\na b c\ndata:\n0 1 0\n0 0 0\n0 0 0\n",
        "dl n=3\nlabels:\na,b,c\nformat=edgelist1\nlabels embedded\ndata:\na b\n",
        json.dumps(
            {
                "elements": {
                    "nodes": [{"data": {"id": x, "source": "survey"}} for x in "abc"],
                    "edges": [{"data": {"source": "a", "target": "b", "selected": False}}],
                }
            }
        ),
    ],
)
def test_a_graph_file_has_its_nodes_and_its_ties(text, tmp_path):
    frame = torchbsvd.read(saved(tmp_path, text))
    assert list(frame.index) == list(frame.columns) == ["a", "b", "c"]
    assert frame.loc["a", "b"] == frame.sum().sum() == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"nodes": [{"id": 1}, {"id": 2}], "links": [{"source": 0, "target": 1}]}', "link to 0"),
        ("source,target,weight\n1,2,0\n2,3,0\n", "are all 0"),
        ("user,item,features\n" + "1,2,3,4,5,6\n" * 3, "3 names for 6 columns"),
        ("#TYPE\nmultiplex\n#EDGES\na,b,work\n", "multinet"),
    ],
)
def test_a_file_without_one_reading_is_refused(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        torchbsvd.read(saved(tmp_path, text))


def test_ids_that_cannot_be_matched_are_not_passed_over():
    table = pd.DataFrame({"id": np.arange(14), "age": RNG.normal(size=14)})
    ties = scipy.sparse.csr_array(TIED[0] * 1.0)
    options = {"family": "bernoulli", "row_covariates": table}
    np.testing.assert_array_equal(problem_of(ties, options).row_covariates[0], table["age"])
    with pytest.raises(ValueError, match="'id' are in no order"):
        values(ties, family="bernoulli", features=table[::-1])
    with pytest.raises(ValueError, match="the label 130"):
        values(ties, family="bernoulli", features=table[["age"]].rename({13: 130})[::-1])
    with pytest.raises(ValueError, match="1 pairs of holdout have an id that the data lack"):
        values(LINES[ENDS], holdout=pd.DataFrame([(0, 1), (0, 77)], columns=ENDS))
