"""The scripts, the experiments and the code in the docs all run, at a small size."""

import importlib.util
import re
import runpy
import shlex
import sys
from functools import partial

import pandas as pd
import pytest
from helpers import ROOT, python

import torchbsvd
from torchbsvd import cli

SHORT = ["--warmup", "3", "--draws", "5"]
KINDS = "LayeredPosterior", "Forecast", "LinkRanker", "Groups", "Sampler", "NewRows"
README = ROOT / "README.md"
PAGES = [x for x in (README, *sorted(ROOT.glob("docs/*.md"))) if "```python" in x.read_text()]
TUTORIALS = "matrix", "tables", "species", "network", "links", "layers"
BRIEF = "--warmup", "5", "--draws", "20"


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)

    def runner(script, *arguments):
        monkeypatch.syspath_prepend((ROOT / script).parent)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    return runner


@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("network_holdout", ["--checkpoint", "run.pt", "--log-dir", "logs"], "Held-out cells"),
        ("many_datasets", ["--datasets", "4"], "4 matrices of 100 x 10"),
        ("lightning_run", [], "64 chains of 5 draws"),
    ],
)
def test_script(run, script, arguments, expected):
    assert expected in run(f"scripts/{script}.py", *SHORT, *arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("paper_simulation", "| posterior mode, cusp |"),
        ("alternatives", "| 1000 x 1000 |"),
        ("calibration", "| poisson |"),
        ("edge_picture", "edge.png"),
        ("uneven_noise", "| uneven | scaled |"),
        ("networks", "| bernoulli |"),
        ("factor_networks", "without components"),
        ("network_rank", "| scree_elbow |"),
        ("speed", "times faster in one batch"),
        ("scan_cost", "share in logging"),
    ],
)
def test_experiment(run, name, expected):
    assert expected in run(f"experiments/{name}.py", "--quick")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cities", "| averaged |"),
        ("factor_networks", "| mean |"),
        ("networks", "| mite |"),
        ("against_smurff", "| SMURFF |"),
    ],
)
def test_experiment_on_real_data(run, real_data, name, expected):
    if name == "against_smurff" and importlib.util.find_spec("smurff") is None:
        pytest.skip("SMURFF is not installed; it is in no extra")
    assert expected in run(f"experiments/{name}.py", "--quick", "--data", real_data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("large_networks", "| gain |"),
        ("ratings_and_counts", "| PCA, 50 |"),
        ("kernels", "| times as fast as torch |"),
        ("small_networks", "| student_t |"),
        ("tables", "| wine |"),
        ("species", "| aravo |"),
        ("growth", "| the hub |"),
        ("in_time", "| EASE |"),
        ("trust", "| a valued network |"),
        ("layers_and_time", "| separate fits |"),
        ("structure", "| Louvain |"),
        ("link_ranker", "| resource_allocation |"),
        ("features_and_updates", "| folding in a node |"),
    ],
)
def test_experiment_on_large_real_data(real_data, name, expected):
    script = ROOT / "experiments" / f"{name}.py"
    assert expected in python(script, "--quick", "--data", real_data).stdout


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run_commands(page):
    """`scripts/run` is the command in its own environment, and `scripts/test` is running."""
    for line in "".join(blocks_of(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program in ("torchbsvd", "scripts/run", "scripts/test")
        if program != "scripts/test":
            assert cli.main([*arguments, *BRIEF * (arguments[0] in ("fit", "demo"))]) == 0


def test_commands_in_the_readme(real_data, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "penguins.csv").symlink_to(real_data / "tables" / "penguins.csv")
    edges = pd.read_csv(real_data / "facebook_pages" / "edges.csv.gz", nrows=500)
    edges.to_csv("facebook_pages.csv.gz", index=False)
    run_commands(README)
    assert capsys.readouterr().out.count("Verdict") == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore:the edges have weights")
@pytest.mark.filterwarnings("ignore:More chains")
def test_code_in_the_docs(page, monkeypatch, tmp_path, capsys):
    def shortened(function, *arguments, **options):
        return function(*arguments, **options | {"warmup": 5, "draws": 20})

    monkeypatch.chdir(tmp_path)
    for name in ("fit", "cross_validate"):
        monkeypatch.setattr(
            torchbsvd, name, partial(shortened, getattr(torchbsvd, name)), raising=False
        )
    blocks = blocks_of(page, "python")
    exec(compile("\n".join(blocks), str(page), "exec"), {})
    # Each call of print has printed, and no result is NaN.
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) >= "".join(blocks).count("print(") > 0
    assert not re.search(r"\bnan\b", printed)
    if page.stem in TUTORIALS:
        run_commands(page)


def test_the_reference_names_the_whole_public_surface():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = [
        *torchbsvd.__all__,
        *(name for kind in KINDS for name in dir(getattr(torchbsvd, kind))),
    ]
    assert [
        name for name in names if not name.startswith("_") and f"`{name}" not in reference
    ] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
