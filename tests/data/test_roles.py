"""A table's columns get the same roles in a file and in a frame of any library."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import problem_of

import torchbsvd
from torchbsvd.data.files.beside import read_covariates
from torchbsvd.data.files.dialect import Reading

RNG = np.random.default_rng(0)
I, J = (RNG.random((20, 9)) < 0.6).nonzero()  # noqa: E741
SOURCE, TARGET = ((RNG.random((12, 12)) < 0.4) & ~np.eye(12, dtype=bool)).nonzero()
VALUE = RNG.integers(1, 6, len(I))
YES = RNG.integers(0, 2, len(I))
COUNTS = RNG.poisson(30, (12, 4))
SERIES = {f"s{j}": COUNTS[:, j] for j in range(4)}
GENES = [f"g{i}" for i in range(12)]
MEASURES, TREES = RNG.random((30, 4)), RNG.poisson(9, (12, 3))
WORDS = np.array(["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"])
ANSWERS = RNG.integers(0, 5, (30, 4))


def cells(values, absent=np.nan):
    matrix = np.full((20, 9), absent)
    matrix[I, J] = values
    return matrix


def network():
    matrix = np.diag(np.full(12, np.nan))
    matrix[SOURCE, TARGET] = 1
    return matrix


# The columns, the matrix that they mean, its family, and words of the notes.
TABLES = {
    "ids in any column": (
        {"when": 1.6e9 + I, "rating": VALUE, "item_id": J, "user_id": I},
        cells(VALUE),
        "gaussian",
        "column 'rating'",
    ),
    "sample, feature, value": (
        {"sample": [f"s{i:02}" for i in I], "feature": [f"f{j}" for j in J], "value": VALUE / 7},
        cells(VALUE / 7),
        "gaussian",
        "column 'value'",
    ),
    "a label": ({"user_id": I, "item_id": J, "label": YES}, cells(YES), "bernoulli", "'label'"),
    "a price": (
        {"user": I, "item": J, "price": 2.5 + J},
        cells(1, 0.0),
        "bernoulli",
        "'price' (a price)",
    ),
    "typed names": ({"user_id:token": I, "item_id:token": J}, cells(1, 0.0), "bernoulli", ""),
    "two kinds of id": ({"author_id": I, "paper_id": J}, cells(1, 0.0), "bernoulli", ""),
    "a wave and a length": (
        {"source": SOURCE, "target": TARGET, "wave": SOURCE % 3, "length": TARGET / 2},
        network(),
        "bernoulli",
        "'wave' (a time), 'length' (a length)",
    ),
    "relations": (
        {"source": SOURCE, "target": TARGET, "relation": np.where(SOURCE % 2, "lends", "visits")},
        network(),
        "bernoulli",
        "(a layer)",
    ),
    "triples": (
        {"head": SOURCE, "relation": np.where(SOURCE % 2, "lends", "visits"), "tail": TARGET},
        network(),
        "bernoulli",
        "(a layer)",
    ),
    "triples under other names": (
        {
            "who": [f"e{k:02}" for k in SOURCE],
            "does": np.where(SOURCE % 2, "lends", "visits"),
            "whom": [f"e{k:02}" for k in TARGET],
        },
        network(),
        "bernoulli",
        "(a layer)",
    ),
    "right answers": (
        {"student_id": I, "question_id": J, "correct": YES},
        cells(YES),
        "bernoulli",
        "'correct'",
    ),
    "coordinates": (
        {"site": GENES} | SERIES | {"lat": 50 + COUNTS[:, 0] / 9, "lon": COUNTS[:, 1] / 9},
        COUNTS,
        "gaussian",
        "'lat' (a position), 'lon' (a position)",
    ),
    "numbered words": (
        {f"q{j}": [f"{k} - {WORDS[k]}" for k in ANSWERS[:, j]] for j in range(4)},
        ANSWERS,
        "gaussian",
        "4 - strongly agree = 4",
    ),
    "positions": (
        {
            "Geneid": GENES,
            "Chr": "x",
            "Start": 900 * np.arange(12) + 7,
            "Length": 800 + COUNTS[:, 0],
        }
        | SERIES,
        COUNTS,
        "gaussian",
        "'Start' (a position), 'Length' (a length)",
    ),
    "constants": (
        {"label": 0.03, "Group": GENES, "numOtus": 4} | SERIES,
        COUNTS,
        "gaussian",
        "'numOtus' (a constant)",
    ),
    "a total": ({"gene": GENES} | SERIES | {"Total": COUNTS.sum(1)}, COUNTS, "gaussian", "'Total'"),
    "words": (
        {"id": [f"p{i}" for i in range(30)]} | {f"q{j}": WORDS[ANSWERS[:, j]] for j in range(4)},
        ANSWERS + 1,
        "gaussian",
        "strongly agree = 5",
    ),
}


def in_form(frame, form, folder):
    if form == "csv":
        frame.to_csv(path := folder / "table.csv", index=False)
        return path
    if form == "pandas":
        return frame
    library = pytest.importorskip(form)
    return (library.DataFrame if form == "polars" else library.table)(frame.to_dict("list"))


@pytest.mark.parametrize("form", ["csv", "pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("case", TABLES)
@pytest.mark.filterwarnings("ignore:.* set aside")
def test_a_table_means_the_same_in_every_form(case, form, tmp_path):
    columns, expected, family, words = TABLES[case]
    options = {"layers": False} | ({"family": family} if "words" in case else {})
    problem = problem_of(in_form(pd.DataFrame(columns), form, tmp_path), options)
    np.testing.assert_allclose(problem.data.dense()[0], expected)
    assert problem.family.name == family and words in " ".join(problem.notes)


@pytest.mark.parametrize("form", ["csv", "pandas"])
def test_ids_that_may_be_one_set_or_two_are_refused(form, tmp_path):
    table = pd.DataFrame({"author_id": SOURCE, "paper_id": TARGET})
    with pytest.raises(ValueError, match=r"two kinds of thing, .*the same nodes"):
        problem_of(in_form(table, form, tmp_path), {})


@pytest.mark.parametrize("form", ["csv", "pandas"])
def test_pairs_of_names_with_two_measurements_are_refused(form, tmp_path):
    names = {"site": [f"s{i}" for i in I], "species": [f"sp {j}" for j in J]}
    table = pd.DataFrame(names | {"cover": VALUE / 7, "height": VALUE + J / 3})
    with pytest.raises(ValueError, match=r"list of pairs: .*site.*species"):
        problem_of(in_form(table, form, tmp_path), {})


def test_measurements_keep_names_that_bookkeeping_has_too():
    frame = pd.DataFrame(MEASURES, columns=["length", "width", "price", "time"])
    np.testing.assert_array_equal(problem_of(frame, {}).data.dense()[0], frame)
    counts = pd.DataFrame(TREES, columns=["oak", "elm", "ash"])
    with pytest.raises(ValueError, match="looks like a list of pairs"):
        problem_of(counts, {})


@pytest.mark.parametrize("form", ["pandas", "polars"])
def test_ordered_categories_are_levels(form):
    levels = ["bronze", "silver", "gold", "platinum", "diamond"]
    words = {f"q{j}": np.array(levels)[ANSWERS[:, j]].tolist() for j in range(4)}
    if form == "pandas":
        table = pd.DataFrame(words).astype(pd.CategoricalDtype(levels, ordered=True))
    else:
        polars = pytest.importorskip("polars")
        table = polars.DataFrame(words).cast(polars.Enum(levels))
    np.testing.assert_array_equal(
        problem_of(table, {"family": "ordinal"}).data.dense()[0], ANSWERS + 1
    )


@pytest.mark.parametrize("form", ["csv", "pandas", "polars"])
@pytest.mark.parametrize("ids", [GENES, list(range(101, 113))], ids=["names", "numbers"])
def test_covariates_are_matched_by_ids_in_any_column(form, ids, tmp_path):
    office = ["Montre\u0301al", "Boston", "Montr\u00e9al"] * 4
    table = pd.DataFrame({"age": COUNTS[:, 0], "id": ids, "office": office})
    given = in_form(table.sample(frac=1, random_state=0).reset_index(drop=True), form, tmp_path)
    given = read_covariates(given, ids, Reading()) if form == "csv" else given
    problem = problem_of(pd.DataFrame(SERIES, ids), {"row_covariates": given})
    assert problem.coefficient_names == ["intercept", "age", "office[Montr\u00e9al]"]
    np.testing.assert_array_equal(problem.row_covariates, [COUNTS[:, 0], [1, 0, 1] * 4])


@pytest.mark.filterwarnings("ignore:.*are two categories")
def test_categories_that_differ_in_case_are_named():
    office = pd.DataFrame({"office": ["Salem", "BOSTON", "Boston"] * 4})
    assert "'BOSTON' and 'Boston'" in problem_of(COUNTS, {"row_covariates": office}).notes[0]


@pytest.mark.filterwarnings("ignore:the edges have weights")
def test_igraph_keeps_its_names_weights_and_modes():
    igraph = pytest.importorskip("igraph")
    graph = igraph.Graph([(0, 2), (0, 3), (1, 3)], edge_attrs={"weight": [2, 3, 4]})
    graph.vs["name"] = list("abxy")
    assert problem_of(graph, {}).data.rows == list("abxy")
    graph.vs["type"] = [False, False, True, True]
    data = problem_of(graph, {"family": "poisson", "effects": "none"}).data
    assert data.columns == ["x", "y"] and data.dense()[0].tolist() == [[2, 3], [0, 4]]


def test_pyg_keeps_its_modes_and_weights():
    data = pytest.importorskip("torch_geometric.data").HeteroData()
    data["reader"].num_nodes, data["title"].num_nodes = 20, 9
    edges = data["reader", "borrows", "title"]
    edges.edge_index, edges.edge_attr = torch.tensor(np.stack([I, J])), torch.tensor(VALUE)[:, None]
    for given in (data, edges):
        found = problem_of(given, {"family": "poisson"}).data.dense()[0]
        np.testing.assert_array_equal(found, cells(VALUE, 0.0))
    data["reader", "likes", "title"].edge_index = edges.edge_index
    with pytest.raises(ValueError, match=r"borrows.*likes.*pass one"):
        problem_of(data, {})


def test_a_graph_has_no_loops_as_new_data_or_as_a_mask():
    graph = nx.DiGraph(zip(SOURCE.tolist(), TARGET.tolist(), strict=True))
    hidden = torchbsvd.from_edges(list(graph.edges)[:3], nodes=graph)
    posterior = torchbsvd.fit(graph, family="poisson", holdout=hidden, warmup=2, draws=2)
    assert len(posterior._data.held_cells) == 3
    assert posterior.log_predictive_density(graph).isnan().nonzero().tolist() == [
        [k, k] for k in range(12)
    ]


def test_an_edge_index_is_not_trusted_as_measurements():
    edge_index = torch.tensor(list(nx.gnm_random_graph(100, 400, seed=0).edges)).T
    assert "from_edges" in torchbsvd.fit(edge_index, warmup=2, draws=2).concerns()[-1]


def test_a_first_covariate_with_a_bad_cell_is_not_taken_for_the_labels(tmp_path):
    (path := tmp_path / "x.csv").write_text("age,name\n31,a\nabout 40,b\n52,c\n")
    with pytest.raises(ValueError, match="column 'age' is 'about 40'"):
        read_covariates(path, list("abc"), Reading())
