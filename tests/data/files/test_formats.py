"""Formats that other tools write, those that are only named, and the limits of all."""

import bz2
import gc
import gzip
import json
import pickle
import warnings

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchbsvd
from torchbsvd.data import memory

NAMES = ["ann", "bob", "cy"]
TIES = pd.DataFrame([[np.nan, 1, 1], [0, np.nan, 1], [0, 0, np.nan]], NAMES, NAMES)
GRAPH = nx.DiGraph([("ann", "bob"), ("ann", "cy"), ("bob", "cy")])
COUNTS = pd.DataFrame([[4.0, 0], [0, 7], [2, 0]], ["t0", "t1", "t2"], ["s0", "s1"])
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
VERTICES = '*Vertices 3\n1 "ann"\n2 "bob"\n3 "cy"\n'
DL = "DL N=3 NM=2\nLABELS:\nann,bob,cy\nLEVEL LABELS:\nlends\nvisits\nDATA:\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (path := tmp_path / "data").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return torchbsvd.read(path, **options)

    return run


def same(found, expected):
    pd.testing.assert_frame_equal(
        found,
        expected,
        check_dtype=False,
        check_names=False,
        check_index_type=False,
        check_column_type=False,
    )


NETWORKS = {
    "node-link": json.dumps(nx.node_link_data(GRAPH, edges="edges")),
    "D3": json.dumps(
        {
            "nodes": [{"name": x} for x in NAMES],
            "links": [{"source": a, "target": b} for a, b in [(0, 1), (0, 2), (1, 2)]],
        }
    ),
    "adjacency JSON": json.dumps(nx.adjacency_data(GRAPH)),
    "triples": "ann\tlikes\tbob\nann\tknows\tcy\nbob\tlikes\tcy\n",
    "a heading": "Who,,How much\nsource,target,weight\nann,bob,1\nann,cy,1\nbob,cy,1\n",
    "a line of units": "source,target,weight\n,,kg\nann,bob,1\nann,cy,1\nbob,cy,1\n",
    "Cytoscape": json.dumps(nx.cytoscape_data(GRAPH), indent=1),
    "JSON lines": "".join(json.dumps({"source": a, "target": b}) + "\n" for a, b in GRAPH.edges),
    "GraphML without a declaration": "\n".join(nx.generate_graphml(GRAPH)),
    "nested GraphML": GRAPHML.format(
        '<graph edgedefault="directed"><node id="ann"><graph><node id="bob"/><node id="cy"/>'
        '<edge source="bob" target="cy"/></graph></node><edge source="ann" target="bob"/>'
        '<edge source="ann" target="cy"/></graph>'
    ),
    "igraph's GML": "graph [ directed 1 "
    + "".join(f'node [ id {k} name "{x}" ] ' for k, x in enumerate(NAMES))
    + "edge [ source 0 target 1 ] edge [ source 0 target 2 ] edge [ source 1 target 2 ] ]",
    "DL matrix": "dl n=3\nlabels embedded\ndata:\nann bob cy\nann 0 1 1\nbob 0 0 1\ncy 0 0 0\n",
    "DL edges": "DL n=3 format=edgelist1\nlabels:\nann bob cy\ndata:\n1 2\n1 3\n2 3\n",
    "DL nodes": "DL n=3\nformat = nodelist1\nlabels embedded:\ndata:\nann bob cy\nbob cy\n",
    "adjacency list": "\n".join(["# made by a tool", *nx.generate_adjlist(GRAPH), "dee"]),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network(read, name):
    same(read(NETWORKS[name]).loc[NAMES, NAMES], TIES)


@pytest.mark.parametrize(
    "text",
    [
        VERTICES + '*Arcs :1 "lends"\n2 1\n*Matrix :2 "visits"\n0 1 1\n0 0 1\n0 0 0\n',
        VERTICES + '*Arcs :1 "lends"\n*Arcs :2 "visits"\n*Arcs\n1: 2 1\n2: 1 2\n2: 1 3\n2: 2 3\n',
        DL + "0 0 0\n1 0 0\n0 0 0\n0 1 1\n0 0 1\n0 0 0\n",
    ],
)
def test_several_relations_need_a_choice(read, text):
    with pytest.raises(ValueError, match=r"\['lends', 'visits'\]; choose one"):
        read(text)
    same(read(text, sheet="visits"), TIES)


def test_names_with_spaces(read):
    graph = nx.relabel_nodes(GRAPH, {"ann": "Ann Lee"})
    assert "Ann Lee" in read("\n".join(nx.generate_edgelist(graph, "\t"))).index
    with pytest.raises(ValueError, match="where its first name ends"):
        read("\n".join(nx.generate_edgelist(graph)))


def test_users_with_their_items(read):
    frame = read("0 5 6 9\n1 6\n2 5 9\n3 7 6 5 9\n")
    assert list(frame.columns) == [5, 6, 7, 9] and frame.sum(axis=1).tolist() == [3, 1, 2, 4]


def test_biom(read, tmp_path):
    ids = {
        k: [{"id": x} for x in axis]
        for k, axis in zip(("rows", "columns"), COUNTS.axes, strict=True)
    }
    data = [[0, 0, 4], [1, 1, 7], [2, 0, 2]]
    same(read(json.dumps(ids | {"matrix_type": "sparse", "data": data})), COUNTS)
    matrix = scipy.sparse.csc_array(COUNTS.to_numpy())
    with h5py.File(tmp_path / "b.biom", "w") as file:
        file["observation/ids"], file["sample/ids"] = (list(axis) for axis in COUNTS.axes)
        for name in ("data", "indices", "indptr"):
            file[f"sample/matrix/{name}"] = getattr(matrix, name)
    same(torchbsvd.read(tmp_path / "b.biom"), COUNTS)


@pytest.mark.parametrize("form", ["stata 114", "stata 118", "spss", "feather"])
def test_a_statistics_package(form, tmp_path):
    table = COUNTS.reset_index(names="name")
    path = tmp_path / "data"
    if form == "spss":
        pytest.importorskip("pyreadstat").write_sav(table, str(path))
    elif form == "feather":
        table.to_feather(path)
    else:
        table.to_stata(path, version=int(form[-3:]))
    same(torchbsvd.read(path), COUNTS)


@pytest.mark.filterwarnings("ignore:X converted to numpy")
def test_the_raw_counts_of_an_h5ad(tmp_path):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(COUNTS.iloc[:, :1] / 9)
    data.raw = anndata.AnnData(COUNTS)
    data.write_h5ad(tmp_path / "a.h5ad")
    same(torchbsvd.read(tmp_path / "a.h5ad", sheet="raw"), COUNTS)


def test_a_header_of_several_lines(read):
    lines = ["id,s0,s1", "Who,How much?,How many?", '"{""a"":1}","{""b"":1}","{""c"":1}"']
    same(read("\n".join([*lines, "t0,4,0", "t1,0,7", "t2,2,0"])), COUNTS)
    grouped = COUNTS.set_axis(pd.MultiIndex.from_product([["gut"], ["am", "pm"]]), axis=1)
    same(read(grouped.to_csv()), COUNTS.set_axis(["gut am", "gut pm"], axis=1))


def test_an_undirected_adjacency_list_in_json_counts_each_edge_once(read):
    graph = nx.Graph([("ann", "bob", {"weight": 3}), ("bob", "cy", {"weight": 2})])
    found = read(json.dumps(nx.adjacency_data(graph)), family="poisson")
    np.testing.assert_array_equal(found, [[np.nan, 3, 0], [3, np.nan, 2], [0, 2, np.nan]])


def test_a_format_without_a_mark_is_named_by_its_suffix(tmp_path):
    (path := tmp_path / "graph.metis").write_text("3 3\n2 3\n1 3\n1 2\n")
    with pytest.raises(ValueError, match="a METIS graph"):
        torchbsvd.read(path)


def test_a_file_of_torch_is_named(tmp_path):
    torch.save(torch.ones(3, 2), path := tmp_path / "matrix.pt")
    with pytest.raises(ValueError, match=r"a file of torch\.save"):
        torchbsvd.read(path)


def test_nothing_is_dropped_or_changed_without_a_word(read):
    assert read("a,b,c\n1.5,2,3\n#N/A,5.5,6\n7,8,9.5\n").iloc[1].tolist()[1:] == [5.5, 6]
    market = "%%MatrixMarket matrix coordinate integer general\n2 3 3\n1 1 1e+05\n2 3 +4\n1 2 0\n"
    np.testing.assert_array_equal(
        read(market, layout="long"), [[1e5, 0, np.nan], [np.nan, np.nan, 4]]
    )
    events = read("% asym dynamic\n1 2 +1 1100000000\n2 3 +1 1100000001\n1 2 -1 1100000002\n")
    assert (events.loc[1, 2], events.loc[2, 3]) == (0, 1)
    assert np.isnan(read("% asym weighted\n1 2 7\n2 3 1\n3 1 10\n", family="gaussian").loc[2, 1])
    with pytest.raises(ValueError, match="promise 9 edges, and it has 2"):
        read("# Nodes: 3 Edges: 9\n1\t2\n2\t3\n")
    with pytest.raises(ValueError, match="promises 9 rows, and has 2"):
        read("#1.2\n9\t2\nName\tDescription\ta\tb\ng\tx\t1\t2\nh\ty\t3\t4\n")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0", mtime=0), "an R data file"),
        (pickle.dumps(COUNTS), "a Python pickle"),
        (bz2.compress(b"1,2\n"), "bzip2"),
        ("<!DOCTYPE html>\n<html>", "a web page"),
        ("digraph G {\n a -> b\n}", "Graphviz"),
        ("c a path\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS"),
        ("1 1:0.5 3:2\n0 2:1 3:1\n", "LIBSVM"),
        ("LEDA.GRAPH\nvoid\nvoid\n-2\n", "LEDA"),
        ('{"a": 1}', "it is JSON, but no graph"),
        ("source,target\na\0,b\nb,c\n", "line 2 holds a NUL"),
        ("graph [ " + "a [ " * 3000 + "] " * 3001, "nested too deeply"),
    ],
)
def test_what_is_not_read_is_named(read, content, name):
    with pytest.raises(ValueError, match=name):
        read(content)


def test_a_message_fits_a_screen(read):
    with pytest.raises(ValueError, match="could be a header") as caught:
        read(f"{'a' * 5000},{'b' * 5000}\nc,d\n", layout="edges")
    assert len(str(caught.value)) < 1500


@pytest.mark.parametrize(
    "content",
    [
        b"*Vertices 1000000000\n*Edges\n1 2\n",
        b"DL N=1000000000 FORMAT=EDGELIST1\nDATA:\n1 2\n",
        b"%%MatrixMarket matrix coordinate pattern symmetric\n10000000 10000000 1\n2 1\n",
        gzip.compress(b"%%MatrixMarket matrix coordinate real general\n3 3 1\n")
        + gzip.compress(b"1 1 1\n" * 2**19) * 50,
        gzip.compress(b"1," * 2**21) * 50,
    ],
    ids=["Pajek", "DL", "Matrix Market", "many members", "one line"],
)
def test_limits_come_before_the_memory_is_taken(read, monkeypatch, content):
    monkeypatch.setattr(memory, "available_bytes", lambda _: 5 * 10**7)
    with pytest.raises(MemoryError, match=r"too large.*0\.05 GB"):
        read(content)


def test_the_file_is_closed(read):
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read("source,target\na,b\nb,a\n")
        gc.collect()
    assert not [x for x in caught if x.category is ResourceWarning]


def test_a_last_label_with_a_space_does_not_make_that_the_separator(read):
    frame = read("a,b,plot\n1.5,2,plot 1\n3,4.5,plot 2\n5,6,plot 3\n7,8,plot 4\n")
    assert frame.loc["plot 2"].tolist() == [3, 4.5]
    assert read("user,item,rating\n1,a b,3\n2,a\xa0b,4\n2,c,5\n").shape == (2, 2)
