"""What the pictures and the report show."""

import html
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import clear, quick

from torchbsvd import cli, plots, report
from torchbsvd.plots import labels

GRAPH = nx.relabel_nodes(nx.planted_partition_graph(3, 20, 0.7, 0.05, seed=0), "n{}".format)
GROUP = pd.Series(np.repeat(["a", "$b$", "c"], 20), list(GRAPH), name="group")


@pytest.fixture(scope="module")
def network():
    covariates = pd.DataFrame({"group": GROUP, "age": np.arange(60.0) % 17})
    return quick(GRAPH, holdout=0.3, row_covariates=covariates, warmup=30)


def test_the_map_takes_its_colours_by_label(network):
    plain = plots.node_map(network, GROUP).axes[0].collections
    turned = plots.node_map(network, GROUP[::-1]).axes[0].collections
    assert [len(x.get_offsets()) for x in plain] == [20] * 3
    assert all(
        (a.get_offsets() == b.get_offsets()).all() for a, b in zip(plain, turned, strict=True)
    )


def test_the_map_takes_a_covariate_of_the_fit(network):
    legend = plots.node_map(network).legends[0]
    assert legend.get_title().get_text() == "group"
    assert [text.get_text() for text in legend.get_texts()] == sorted(GROUP.unique())
    assert plots.node_map(network, "age").axes[1].get_ylabel() == "age"
    many = pd.Series(np.arange(network.shape[0]) % 12, network.row_labels, name="group")
    assert plots.node_map(network, many).legends[0].get_texts()[0].get_text() == "other"
    with pytest.raises(ValueError, match="'group', 'age'"):
        plots.node_map(network, "height")


def test_the_roc_curve_has_the_area_of_the_score(network):
    x, y = plots.roc(network).axes[0].lines[1].get_data()
    area = np.sum(np.diff(x) * (y[1:] + y[:-1]) / 2)
    assert area == pytest.approx(float(network.holdout_scores()["auc"]))


def test_calibration_shows_a_fit_that_is_too_sure(network, monkeypatch):
    monkeypatch.setattr(
        network._signal, "held_prediction", lambda: 0 * network._data.held_values + 0.9
    )
    predicted, seen = plots.calibration(network).axes[0].lines[1].get_data()
    assert predicted == pytest.approx([0.9])
    assert seen == pytest.approx([float(network._data.held_values.mean())])
    with pytest.raises(ValueError, match="holdout"):
        plots.calibration(quick(clear()))


def test_an_undirected_network_has_one_panel_of_degrees(network):
    names = [axes.get_xlabel() for axes in plots.predictive_check(network, 5).axes]
    assert [name for name in names if name.startswith("sd of")] == ["sd of degrees"]


def test_the_report_explains_each_picture_in_plain_names(network, tmp_path):
    report.write_results(network, tmp_path, "network")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    assert page.count("<img") == page.count("<figcaption>") == 10
    assert not re.search(r"\bpsi\b|\|mu\||noise_sd", page)
    assert plots.rank_posterior(network).axes[0].get_ylim()[1] <= 1


def test_the_report_explains_only_what_it_shows(network, tmp_path):
    pages = []
    for posterior in (network, quick(clear())):
        report.write_results(posterior, tmp_path, "run")
        pages.append((tmp_path / "report.html").read_text())
    for only_of_the_network in ("<dt>held-out cells", "<dt>effects"):
        assert [only_of_the_network in page for page in pages] == [True, False]
    for only_of_the_matrix in ("The crosses are", "<dt>noise edge"):
        assert [only_of_the_matrix in page for page in pages] == [False, True]


def report_of(posterior, folder):
    report.write_results(posterior, folder, "run")
    return (folder / "report.html").read_text().partition("<body>")[2]


def test_the_report_opens_with_a_misfit_and_shows_nothing_in_green(tmp_path):
    y = clear().clone()
    y[3, 4] = 9999
    page = report_of(quick(y, family="gaussian", warmup=50, draws=100), tmp_path)
    assert re.match(r'\s*<h1>run</h1>\s*<p class="fault">Do not rely', page)
    assert re.search(r"<strong>(.*?)</strong>", page)[1] == "Model: not reliable."
    assert 'class="sound"' not in page and 'class="void"' in page


def test_the_report_gives_the_family_and_the_gaps_of_each_column(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"kind": rng.choice(["a", "b", "c"], 50), "size": rng.normal(size=50)})
    table = table.assign(mass=1000 * rng.normal(table["size"]))
    table.loc[:4, "kind"], table.loc[:9, "mass"] = None, np.nan
    words = " ".join(
        re.sub("<.*?>", " ", report_of(quick(table, family="mixed"), tmp_path)).split()
    )
    for line in ("kind categorical 5 .10%.", "size gaussian 0 .0%.", "mass gaussian 10 .20%."):
        assert re.search(line + r" [01]\.\d\d", words)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_name_without_a_font_is_numbered_and_given_in_the_caption(tmp_path, monkeypatch):
    monkeypatch.setattr(labels, "_characters", lambda _: frozenset(map(chr, range(128))))
    table = pd.DataFrame(clear().numpy(), [f"東京<{k}>" for k in range(30)])
    report.write_results(quick(table), tmp_path, "cities")
    assert f"#1 is {html.escape('東京<')}" in (tmp_path / "report.html").read_text("utf-8")


def test_the_command_refuses_wrong_colours_before_it_samples(tmp_path, capsys):
    nx.to_pandas_edgelist(GRAPH).to_csv(tmp_path / "edges.csv", index=False)
    command = f"fit {tmp_path}/edges.csv --undirected --warmup 2 --draws 4 --chains 1"
    command += f" --color {tmp_path}/nodes.csv --out {tmp_path}/out"
    GROUP[1:].to_csv(tmp_path / "nodes.csv", index_label="node")
    assert cli.main(command.split()) == 2 and "n0" in capsys.readouterr().err
    GROUP.to_csv(tmp_path / "nodes.csv", index_label="node")
    assert cli.main(command.split()) == 0 and (tmp_path / "out" / "node_map.png").exists()
