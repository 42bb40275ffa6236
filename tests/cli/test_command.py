import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, directed, of_family, python, quick

import torchbsvd
from torchbsvd import plots
from torchbsvd.cli import main

SHORT = ["--chains", "2", "--warmup", "10", "--draws", "20", "--seed", "0"]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main([*line.split(), *SHORT]) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def test_json_is_one_object_and_equals_the_library(command):
    pd.DataFrame(clear().numpy()).add_prefix("c").to_csv("y.csv")
    printed = command("fit y.csv --json")
    result = json.loads(printed.out)
    assert result["shape"] == [30, 12] and result["detected_rank"] == 2
    assert result["rank_probs"] == quick(clear()).rank_probs.tolist()
    assert "30 x 12" in printed.err and "columns 'c0' to 'c11', 0.0% missing" in printed.err


def test_demo(command):
    assert "Detected rank: 5" in command("demo").out


def test_out_keeps_labels_as_text_and_never_destroys_results(command, tmp_path):
    labels = ["=1+1", "<script>alert(1)</script>", r"$\oops$", "-5", "@x", "東京"]
    pd.DataFrame(clear(6, 14).numpy(), labels).add_prefix("+c").to_csv("y.csv")
    pd.DataFrame({"<img src=x>": np.arange(6) ** 2}, labels).to_csv("rows.csv")
    command("fit y.csv --out out --row-covariates rows.csv --rank 2")
    mean, u = (pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("mean", "u"))
    assert mean.index.tolist() == u.index.tolist() == ["'=1+1", *labels[1:4], "'@x", "東京"]
    assert mean.columns[0] == "'+c0" and u.shape == (6, 2)
    np.testing.assert_allclose(mean, torchbsvd.load("out/posterior.pt").mean)
    page = (tmp_path / "out" / "report.html").read_text()
    assert (
        page.count("<img") == page.count('src="data:image/png') == 8 and "&lt;img src=x&gt;" in page
    )

    pictures = re.findall(r'src="([^"]*)"', page)
    assert len(set(pictures)) == len(pictures) and "<script>" not in page
    assert page.index("The rank was fixed at 2.") < page.index("Predictions:") < page.index("<img")
    assert pd.read_csv("out/groups.csv", index_col=0).index.tolist() == mean.index.tolist()
    assert pd.read_csv("out/loadings.csv")["column"][0] == "'+c0"

    (tmp_path / "out" / "mine.txt").write_text("keep")
    assert "--overwrite" in command("fit y.csv --out out", 2).err
    assert (tmp_path / "out" / "report.html").read_text() == page
    command("fit y.csv --out out --overwrite --rank 0")
    assert (tmp_path / "out" / "mine.txt").exists() and not (
        tmp_path / "out" / "coefficients.csv"
    ).exists()


def test_edge_list_with_covariate_files(command):
    ties = np.argwhere(of_family("bernoulli", 12, 12)) * 10
    pd.DataFrame(ties).to_csv("edges.txt", sep=" ", header=False, index=False)
    nodes = np.arange(12) * 10
    pd.DataFrame({"node": nodes[::-1], "team": ["None", "red"] * 6}).to_csv(
        "nodes.csv", index=False
    )
    pd.DataFrame(clear(12, 12).numpy(), nodes, nodes).to_csv("distance.csv")
    printed = command(
        "fit edges.txt --edges --row-covariates nodes.csv --column-covariates nodes.csv "
        "--covariate distance.csv --same team --holdout 0.1 --out out"
    )
    for expected in (
        "bernoulli; effects: both",
        "row:team[red]",
        "column:team[red]",
        "coefficient distance",
        "coefficient same team",
        "auc",
    ):
        assert expected in printed.out
    assert "loops dropped" in printed.err


def test_gaps_are_imputed_and_the_wishes_for_the_results_are_kept(command):
    y = pd.DataFrame(clear().numpy()).add_prefix("c")
    y.mask(y > 3).to_csv("y.csv")
    command("fit y.csv --out out --rank 2 --imputations 3 --groups 4 --loadings 1 --rotation none")
    copies = pd.read_csv("out/imputations.csv", index_col=[0, 1])
    assert copies.shape == (90, 12) and copies.notna().all(axis=None)
    assert len(pd.read_csv("out/loadings.csv")) == 12
    assert "probability_4" in pd.read_csv("out/groups.csv")


def test_reciprocity_can_be_switched_off(command):
    pd.DataFrame(np.argwhere(directed() == 1), columns=["source", "target"]).to_csv(
        "edges.csv", index=False
    )
    assert "effects: both; reciprocity" in command("fit edges.csv").out
    assert "reciprocity" not in command("fit edges.csv --no-reciprocity").out
    assert "needs binary data" in command("fit edges.csv --reciprocity --family poisson", 2).err


def test_errors_are_one_line(command):
    assert (
        command("fit absent.csv", 2).err
        == "torchbsvd: error: absent.csv: No such file or directory\n"
    )


def test_help_needs_no_torch():
    done = python("-X", "importtime", "-m", "torchbsvd", "fit", "--help")
    assert (
        "--family" in done.stdout
        and " torch\n" not in done.stderr
        and " numpy\n" not in done.stderr
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on address space is Linux's")
def test_refusal_under_a_cap_on_memory(tmp_path):
    (tmp_path / "edges.csv").write_text(
        "source,target\n" + "".join(f"{k},{k + 1}\n" for k in range(15_000))
    )
    script = (
        "import resource, psutil, torchbsvd.cli.commands, torchbsvd.cli as cli;"
        "cap = psutil.Process().memory_info().vms + 10**9;"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap));"
        "raise SystemExit(cli.main(['fit', 'edges.csv', '--method', 'latent', '--no-symmetric']))"
    )
    done = python("-c", script, cwd=tmp_path, check=False)
    assert (
        done.returncode == 2 and "15,001 x 15,001" in done.stderr and "Traceback" not in done.stderr
    )


def test_a_missing_extra_is_named(command, monkeypatch):
    pd.DataFrame(clear().numpy()).to_excel("y.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "torchbsvd[excel]" in command("fit y.xlsx", 2).err


def test_pictures_show_the_posterior():
    posterior = quick(clear())
    bars = plots.rank_posterior(posterior).axes[0].containers[0]
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)
    crosses = plots.singular_values(posterior).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(crosses[:3], torch.linalg.svdvals(clear())[:3])
    assert "Detected rank: 2" in posterior._repr_html_()
    with pytest.raises(ValueError, match="pick one"):
        plots.biplot(quick(clear(datasets=2)))


def test_maize(command, real_data):
    assert json.loads(command(f"fit {real_data}/cornelius_maize/yield.csv --json").out)[
        "shape"
    ] == [9, 20]


@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_the_engine_can_be_chosen(command, monkeypatch):
    edges = pd.DataFrame(np.argwhere(directed() == 1), columns=["source", "target"])
    edges.map("={}".format).to_csv("edges.csv", index=False)
    for flags, method in {
        "": "factor",
        "--method latent": "latent",
        "--undirected": "factor",
        "--symmetric": "factor",
        "--undirected --no-symmetric": "factor",
        "--undirected --method latent": "latent",
        "--method factor --slots 2": "factor",
    }.items():
        assert json.loads(command(f"fit edges.csv --json {flags}").out)["method"] == method

    # A large network gets a table of its likeliest links in place of the dense ones.
    monkeypatch.setattr("torchbsvd.data.limits.HUGE_CELLS", 100)
    assert "Method: factor" in command("fit edges.csv --undirected --out out").out
    assert pd.read_csv("out/likely_links.csv")["target"].str.startswith("'=").all()
    assert not Path("out/mean.csv").exists()


def test_the_verdict_and_a_remedy_that_works_as_printed(command):
    np.savetxt("y.csv", clear(), delimiter=",")
    first = json.loads(command("fit y.csv --json --max-rank 1 --out out").out)
    assert list(first["verdict"]) == ["predictions", "rank", "coefficients", "sizes", "model"]
    assert first["rank_range"] == [1, 1] and not first["verdict"]["rank"]["reliable"]
    remedy = "--start out/posterior.pt --max-rank 4 --overwrite"
    assert f"Make room with {remedy}." in first["verdict"]["rank"]["reason"]
    assert json.loads(command(f"fit y.csv --json --out out {remedy}").out)["rank"] == 2
