"""`predict` and `recommend` answer from a saved run as the library does."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import torchbsvd
from torchbsvd.cli import main

GRAPH = nx.planted_partition_graph(3, 15, 0.5, 0.05, seed=0)
NAMES = ["=1+1", *(f"n{k}" for k in range(1, 45))]
SHORT = ["--chains", "1", "--warmup", "9", "--draws", "6", "--seed", "0"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    edges = nx.to_pandas_edgelist(nx.relabel_nodes(GRAPH, dict(enumerate(NAMES))))
    edges.to_csv(folder / "edges.csv", index=False)
    nodes = pd.DataFrame({"id": NAMES, "group": np.repeat(list("abc"), 15), "x": np.arange(45) % 7})
    nodes.iloc[:-1].to_csv(folder / "nodes.csv", index=False)
    given = [f"{folder}/edges.csv", "--undirected", "--features", f"{folder}/nodes.csv"]
    assert main(["fit", *given, *SHORT, "--checkpoint", f"{folder}/run.pt"]) == 0
    return folder


@pytest.fixture
def command(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        assert main(line.split()) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)) if printed.out else printed.err

    return run


def test_predict_keeps_the_order_and_the_repeats_of_the_pairs(command, folder):
    (folder / "pairs.csv").write_text("target,note,source\nn2,x,n9\nn30,y,n1\nn2,z,n9\n")
    table = command("predict run.pt pairs.csv --level 0.9")
    expected = torchbsvd.load("run.pt").predict_pairs(["n9", "n1", "n9"], ["n2", "n30", "n2"])
    np.testing.assert_allclose(table["prediction"], expected)
    assert (
        table["source"].tolist() == ["n9", "n1", "n9"] and (table["lower"] < table["upper"]).all()
    )
    (folder / "pairs.csv").write_text("source,target\nn1,nobody\n")
    assert "'nobody', which is not a label" in command("predict run.pt pairs.csv", 2)


def test_recommend_lists_the_likely_links_and_keeps_labels_as_text(command):
    table = command("recommend run.pt --rows n5,=1+1 --count 3")
    expected = torchbsvd.load("run.pt").likely_links(3, rows=["n5", "=1+1"])
    np.testing.assert_allclose(table["prediction"], expected["prediction"])
    assert table["source"].tolist() == ["n5"] * 3 + ["'=1+1"] * 3
    command("recommend run.pt --count 2 --out links.csv")
    assert len(pd.read_csv("links.csv")) == 90
    assert "--overwrite" in command("recommend run.pt --out links.csv", 2)


def test_a_saved_ranker_answers_as_the_one_that_was_built(command):
    built = command("recommend run.pt --rows n5 --save-ranker ranker.pt")
    assert "score" in built and built.equals(command("recommend ranker.pt --rows n5"))


def test_new_nodes_get_links_from_their_features(command, folder):
    (folder / "new.csv").write_text("id,x,group\n900,1,a\n901,,c\n")
    table = command("recommend run.pt --features new.csv --count 2")
    assert table["source"].tolist() == [900, 900, 901, 901]


def test_features_come_as_a_sparse_matrix_too(command):
    nx.to_pandas_edgelist(GRAPH).to_csv("numbered.csv", index=False)
    words = scipy.sparse.random_array((45, 30), density=0.2, rng=0)
    scipy.sparse.save_npz("words.npz", words.tocsr())
    assert (
        main(
            [
                "fit",
                "numbered.csv",
                "--undirected",
                "--features",
                "words.npz",
                *SHORT,
                "--checkpoint",
                "words.pt",
            ]
        )
        == 0
    )
    assert len(torchbsvd.load("words.pt").fold_in(features=words.tocsr()[:2])[1]) == 2


@pytest.mark.filterwarnings("ignore:the held-out cells differ")
def test_layers_and_time_are_fitted_reported_and_forecast(command, folder):
    rng = np.random.default_rng(0)
    lines = pd.DataFrame(
        np.argwhere(rng.random((2, 3, 12, 12)) < 0.3), columns=["kind", "year", "source", "target"]
    )
    lines = lines.assign(kind=np.array(["<b>", "=sum"])[lines["kind"]], year=lines["year"] + 2020)
    lines.to_csv("years.csv", index=False)
    near = lines[["year", "source", "target"]].drop_duplicates().sample(frac=0.3, random_state=0)
    near.assign(value=rng.random(len(near))).to_csv("near.csv", index=False)
    ages = pd.DataFrame({"id": np.tile(range(12), 3), "year": np.repeat([2020, 2021, 2022], 12)})
    ages.assign(age=rng.random(36)).to_csv("ages.csv", index=False)
    flags = "--layers kind --time year --covariate near.csv --row-covariates ages.csv --holdout 0.1"
    assert main(["fit", "years.csv", *flags.split(), "--rank", "1", "--out", "years", *SHORT]) == 0
    page = (folder / "years" / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "row:age" in page
    assert pd.read_csv("years/layer_weights.csv")["layer"].tolist() == ["<b>"] * 3 + ["'=sum"] * 3
    posterior = torchbsvd.load("years/posterior.pt")
    table = command("recommend years --forecast 1 --layer =sum --rows 3")
    expected = posterior.forecast().likely_links(rows=[3], layer="=sum")
    np.testing.assert_allclose(table["prediction"], expected["prediction"])
    (folder / "pair.csv").write_text("source,target\n1,2\n")
    table = command("predict years pair.csv --layer =sum --time 2021")
    np.testing.assert_allclose(table["prediction"], posterior.predict()[1, 1, 1, 2])
    assert "say which layer is meant: --layer takes" in command(
        "predict years pair.csv --time 2021", 2
    )
