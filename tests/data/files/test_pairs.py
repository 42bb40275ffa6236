"""Lists of pairs, as the field's collections and programs write them."""

import shlex

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import torchbsvd
from torchbsvd.cli import main

PAIRS = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5), (4, 6), (5, 6), (1, 6)]
DIRECTED = torchbsvd.from_edges(PAIRS)
UNDIRECTED = torchbsvd.from_edges(PAIRS, directed=False)
RNG = np.random.default_rng(0)
RATED = [
    (u, i, int(RNG.integers(2, 6)))
    for u in range(1, 30)
    for i in range(1, 15)
    if RNG.random() < 0.6
]


def lines(pattern, pairs=PAIRS):
    return "".join(
        pattern.format(*pair, k=k, t=9 * 10**8 + 77 * k) + "\n" for k, pair in enumerate(pairs)
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lines("{} {}"), DIRECTED),
        (lines("{} {} {t}", PAIRS * 3), DIRECTED),
        (lines("{t}\t{}\t{}", PAIRS * 3), DIRECTED),
        (lines("{},{}", PAIRS * 20), DIRECTED),
        (lines("{} {} 1 {t}"), DIRECTED),
        (lines("{:.18e} {:.18e}", PAIRS * 20), DIRECTED),
        ("source,target,weight\n" + lines("{}.0,{}.0,1") + "Total,,9", DIRECTED),
        (lines("{} {} 2020-01-0{k}"), DIRECTED),
        ("node1,node2\n" + lines("{},{}"), DIRECTED),
        ("Source,Target,Id\n" + lines("{},{},{k}"), DIRECTED),
        ("id,from,to,date,kind\n" + lines("{k},{},{},{t},mail"), DIRECTED),
        ("% asym positive\n% 9 6 6\n" + lines("{} {} 1 {t}"), DIRECTED),
        ("% sym unweighted\n" + lines("{} {}"), UNDIRECTED),
        ("# Undirected graph: a.txt\n# FromNodeId\tToNodeId\n" + lines("{}\t{}"), UNDIRECTED),
        ("Source,Target,Type,Weight\n" + lines("{},{},Undirected,3"), UNDIRECTED),
        (
            "%MatrixMarket matrix coordinate pattern symmetric\n6 6 9\n" + lines("{1} {0}"),
            UNDIRECTED,
        ),
        (
            "%MatrixMarket matrix coordinate pattern symmetric\n% 6 6 9\n" + lines("{1} {0}"),
            UNDIRECTED,
        ),
        (lines("{} {} {{}}"), DIRECTED),
        (lines("{} {} {{'weight': 2, 'kind': 'a b'}}"), DIRECTED),
        ("*Vertices 6\n*Arcs\n*Edges\n" + lines("{} {}"), UNDIRECTED),
        ("*Network a\n*Vertices 6\n*Arcs\n" + lines("{} {} 1 c Blue"), DIRECTED),
    ],
)
@pytest.mark.filterwarnings("ignore:the edges have weights")
def test_a_network_needs_no_flag(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        "userId,movieId,rating,timestamp\n" + lines("{},{},{},{t}", RATED),
        lines("{}::{}::{}::{t}", RATED),
        lines("{}\t{}\t{}\t{t}", RATED),
        lines("{},{},{}", RATED),
        "id,stars,item,user\n" + lines("{k},{2},{1},{0}", RATED),
        "% bip weighted\n" + lines("{} {} {} {t}", RATED),
    ],
)
def test_ratings_keep_absent_pairs_missing(read, text):
    np.testing.assert_array_equal(read(text), pd.DataFrame(RATED).pivot(index=0, columns=1))


def test_a_time_is_never_a_weight_and_numbered_columns_cost_no_line(read):
    text = lines("{} {} {t}", PAIRS * 3)
    assert read(text, family="poisson").loc[1, 2] == 3
    assert read(text, columns=["1", "2"]).sum().sum() == 9
    assert read("a,b,c\n" + lines("{},{},5"), columns=["2", "1"]).loc[2, 1] == 1


def test_what_is_declared_is_believed(read):
    assert read("% bip unweighted\n" + lines("{} {}")).shape == (5, 5)
    assert read("% asym posweighted\n" + lines("{} {} {t}"), family="gaussian").loc[1, 2] == 9e8
    mixed = read("Source,Target,Type\na,b,Directed\nb,c,Undirected")
    assert mixed.stack().loc[lambda x: x == 1].index.tolist() == [
        ("a", "b"),
        ("b", "c"),
        ("c", "b"),
    ]
    women = read('*Vertices 3 1\n1 "Ann Lee"\n2 "x"\n3 "y"\n*Edges\n1 3')
    assert women.to_dict("index") == {"Ann Lee": {"x": 0, "y": 1}}


def test_negative_weights_need_a_family(read):
    text = "source,target,weight\na,b,1\na,c,-1"
    with pytest.raises(ValueError, match="negative weights"):
        read(text)
    assert read(text, family="bernoulli").loc["a", "c"] == 0
    assert read(text, family="gaussian").loc["a", "c"] == -1


@pytest.mark.parametrize("name", ["gml", "graphml", "gexf", "pajek"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_graph_formats(tmp_path, name, kind):
    graph = kind()
    graph.add_nodes_from(["Zürich", "b c", "d", "alone"])
    graph.add_edges_from([("Zürich", "b c", {"weight": 3}), ("d", "b c", {"weight": 2})])
    getattr(nx, f"write_{name}")(graph, tmp_path / "a")
    expected = nx.to_pandas_adjacency(graph).mask(np.eye(4) > 0)
    pd.testing.assert_frame_equal(torchbsvd.read(tmp_path / "a", family="poisson"), expected)


def test_matlab_10x_and_anndata(tmp_path):
    counts = scipy.sparse.csr_array(np.arange(9.0).reshape(3, 3))
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": {"A": counts, "name": "x"}, "n": 3})
    np.testing.assert_array_equal(torchbsvd.read(tmp_path / "a.mat"), counts.toarray())
    scipy.io.mmwrite(tmp_path / "matrix.mtx", counts)
    pd.DataFrame({"id": ["g1", "NA", "g3"], "name": "x"}).to_csv(
        tmp_path / "features.tsv.gz", sep="\t", header=False, index=False
    )
    (tmp_path / "barcodes.tsv").write_text("a\nb\nc\n")
    expected = pd.DataFrame(counts.toarray(), ["g1", "NA", "g3"], list("abc"))
    for path in (tmp_path, tmp_path / "matrix.mtx"):
        pd.testing.assert_frame_equal(torchbsvd.read(path, family="poisson"), expected)
    anndata = pytest.importorskip("anndata", reason="the extra h5ad is not installed")
    anndata.AnnData(counts, expected[[]], expected.T[[]]).write_h5ad(tmp_path / "a.h5ad")
    pd.testing.assert_frame_equal(
        torchbsvd.read(tmp_path / "a.h5ad"),
        expected,
        check_index_type=False,
        check_column_type=False,
    )


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        (
            "plot,the year,rep,yield\n"
            + lines(
                "{},{},{},{k}.5", [(p, y, r) for p in "abc" for y in (1, 2, 5) for r in (1, 2)]
            ),
            [3, 3],
        ),
        ("a,b,c\n" + lines("{},{},{k}.5"), [5, 5]),
    ],
)
def test_the_advice_is_a_command_that_works(tmp_path, capsys, text, shape):
    (path := tmp_path / "my data's.csv").write_text("ignored\n" + text)
    assert main(["fit", str(path), "--skip", "1"]) == 2
    message = capsys.readouterr().err
    assert "layout=" not in message and "columns=" not in message
    _, *words = shlex.split(message.split("`")[1])
    assert main([*words, "--json", "--chains=1", "--warmup=1", "--draws=2"]) == 0
    assert f'"shape": {shape}' in capsys.readouterr().out


@pytest.mark.parametrize("width", [2, 3, 4, 6])
@pytest.mark.parametrize("rate", [0.5, 3, 40])
def test_a_narrow_table_of_counts_is_never_taken_for_pairs(read, width, rate):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(rate, (200, width))).add_prefix("q")
    try:
        frame = read(counts.to_csv(index=False))
    except ValueError as error:
        assert "--matrix" in str(error) and width <= 3
    else:
        np.testing.assert_array_equal(frame, counts)


@pytest.mark.parametrize(
    "header", ["date,cases,deaths", "year,a,b,c", "V1,V2,V3", "gene1,gene2,gene3"]
)
def test_names_alone_do_not_make_counts_a_network(read, header):
    names, counts = header.split(","), np.random.default_rng(0).poisson(1, (60, 4))
    table = pd.DataFrame(counts[:, : len(names)], columns=names)
    labels = {"date": pd.date_range("2020", periods=60), "year": range(1950, 2010)}
    if names[0] in labels:
        table = table.assign(**{names[0]: labels[names[0]]}).set_index(names[0])
    text = "# Undirected network, as a matrix\n" + table.to_csv(index=names[0] in labels)
    np.testing.assert_array_equal(read(text), table)
