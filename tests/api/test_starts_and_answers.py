"""Starts, answers from a saved run, and the files that were there before."""

import errno
from concurrent.futures import ThreadPoolExecutor

import filelock
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, quick

import torchbsvd
from torchbsvd.cli import main
from torchbsvd.numerics import eigen
from torchbsvd.ranking import surroundings
from torchbsvd.ranking.graph import Graph

FRAME = pd.DataFrame(clear().numpy()).rename(index="r{}".format)
GRAPH = nx.planted_partition_graph(3, 20, 0.5, 0.03, seed=0)


@pytest.fixture(scope="module")
def users():
    return quick(nx.relabel_nodes(GRAPH, "user{}".format))


@pytest.mark.parametrize("method", ["latent", "factor"])
@pytest.mark.parametrize("change", ["labels", "values", "gaps"])
def test_a_start_never_returns_the_old_data(method, change):
    new = FRAME + 1e6
    old = {
        "labels": new.set_axis(new.index[::-1]),
        "values": new - 4 * (np.arange(30) < 9)[:, None],
        "gaps": new.mask(np.eye(30, 12, 1, bool)),
    }[change]
    start = quick(old, family="gaussian", method=method, effects="both")
    if method == "latent":
        with pytest.raises(ValueError, match="other data"):
            quick(new, start=start)
    else:
        pd.testing.assert_frame_equal(quick(new, start=start).complete(), new)


def test_a_start_that_saw_held_out_cells_is_refused():
    start = quick(FRAME[:-1], family="gaussian", method="factor")
    with pytest.raises(ValueError, match=r"start has seen .* held-out cells"):
        quick(FRAME, start=start, holdout=0.1)


def test_one_wild_cell_leaves_heavy_tails_their_rank():
    y = clear(60, 30).numpy().copy()
    y[3, 4] = 99_999
    post = quick(y, family="student_t", warmup=40)
    assert post.rank == 2 and post.draws["noise_sd"].median() < 1.2


def test_predict_answers_a_first_line_of_labels(users, tmp_path, capsys):
    users.save(tmp_path / "run.pt")
    (tmp_path / "pairs").write_text("user1,user2\nuser3,user4\n")
    assert main(["predict", str(tmp_path / "run.pt"), str(tmp_path / "pairs")]) == 0
    assert "\nuser1,user2," in capsys.readouterr().out


def test_another_run_is_replaced_only_if_asked(users, tmp_path):
    users.save(own := tmp_path / "own.pt")
    quick(FRAME, checkpoint=(other := tmp_path / "other.pt"))
    before = other.read_bytes()
    with pytest.raises(FileExistsError, match=r"other\.pt"):
        users.extend(2, checkpoint=other)
    command = ["recommend", str(own), "--rows", "user0", "--save-ranker", str(other)]
    assert main(command) == 2 and other.read_bytes() == before
    assert main([*command, "--overwrite"]) == 0 and torchbsvd.LinkRanker.load(other)
    users.extend(2, checkpoint=own)
    assert torchbsvd.load(own).draws["rank"].shape[-1] == 22


def test_a_failed_write_leaves_the_older_table(users, tmp_path, monkeypatch):
    def full_disk(table, file, **_):
        file.write(b"source")
        raise OSError(errno.ENOSPC, "No space left")

    users.save(tmp_path / "run.pt")
    (out := tmp_path / "out.csv").write_text("older")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    assert main(["recommend", str(tmp_path / "run.pt"), "--out", str(out), "--overwrite"]) == 2
    assert out.read_text() == "older" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("error", [NotImplementedError(), OSError(errno.ENOLCK, "No locks")])
def test_a_file_system_without_locks_stops_no_run(error, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    quick(FRAME, checkpoint=tmp_path / "run.pt")
    assert torchbsvd.load(tmp_path / "run.pt").rank == 2


def test_too_many_imputations_are_refused_before_sampling(tmp_path, capsys):
    FRAME.to_csv(path := tmp_path / "y.csv")
    flags = ["--out", str(tmp_path / "out"), "--checkpoint", str(tmp_path / "run.pt")]
    assert main(["fit", str(path), *flags, "--imputations", str(10**12)]) == 2
    assert "--imputations" in capsys.readouterr().err and not (tmp_path / "run.pt").exists()


def test_threads_get_their_own_answers():
    graphs = {p: nx.gnp_random_graph(15, p, seed=0) for p in (0.1, 0.8)}
    post = quick({k: nx.relabel_nodes(x, str) for k, x in graphs.items()}, layers=True)

    def ask(layer):
        return post.predict_pairs(["0", "1"], ["2", "3"], layer=layer)

    with ThreadPoolExecutor(4) as pool:
        answers = torch.stack(list(pool.map(ask, [0.1, 0.8] * 300))).view(300, 2, 2)
    torch.testing.assert_close(answers, torch.stack([ask(0.1), ask(0.8)]).expand(300, 2, 2))


def test_evaluate_leaves_out_pairs_of_value_0(users):
    pairs = [(f"user{i}", f"user{j}") for i, j in nx.non_edges(GRAPH)][::40]
    table = pd.DataFrame(pairs, columns=["source", "target"])
    ranker = users.link_ranker()
    expected = ranker.evaluate(table[::2])
    assert ranker.evaluate(table.assign(value=1 - table.index % 2)).equals(expected)


def test_a_hub_gets_the_same_description_by_the_short_way(monkeypatch):
    ties = np.array(nx.barabasi_albert_graph(200, 3, seed=0).edges)
    pairs = np.random.default_rng(0).integers(200, size=(600, 2)) % [200, 8]
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    monkeypatch.setattr(surroundings, "_HUB", 20)
    around = surroundings.Surroundings(Graph(ties, (200, 200), True, False), 3)
    assert len(around._by_hub(pairs)) > 3
    found = around.describe(pairs)
    monkeypatch.setattr(around, "_by_hub", lambda ends: [(np.arange(len(ends)), None)])
    np.testing.assert_allclose(found, around.describe(pairs), 1e-5)


def test_a_category_that_arrives_as_a_number_is_known():
    units = pd.DataFrame({"unit": np.repeat(["010", "20", "30b"], 20)})
    post = quick(GRAPH, features=units)
    one, other = (post.fold_in(features=pd.DataFrame({"unit": [x]}))[1] for x in (10, "010"))
    pd.testing.assert_frame_equal(one, other)


def test_many_matrices_are_cut_into_batches(monkeypatch):
    matrices = torch.randn(3, 5, 4, 4, generator=torch.Generator().manual_seed(0))
    matrices = matrices @ matrices.mT
    monkeypatch.setattr(eigen, "_MOST_MATRICES", 4)
    values, vectors = eigen.eigh(matrices)
    torch.testing.assert_close(vectors * values[..., None, :] @ vectors.mT, matrices)
    torch.testing.assert_close(eigen.eigvalsh(matrices), values)


def test_redundant_covariates_are_named():
    depth, light = np.random.default_rng(0).normal(size=(2, 30))
    sites = pd.DataFrame({"metres": depth, "light": light, "feet": 3.28 * depth}, FRAME.index)
    assert "'metres', 'feet' are redundant" in str(quick(FRAME, row_covariates=sites).concerns())
    assert "redundant" not in str(quick(FRAME, row_covariates=sites.iloc[:, :2]).concerns())


@pytest.mark.parametrize("rotation", ["varimax", "oblimin"])
def test_rows_and_shares_follow_the_rotation_of_the_columns(rotation):
    post = quick(FRAME, rank=2)
    columns, rows = (
        post.loadings(rotation=rotation, side=x)["mean"].unstack(sort=False).to_numpy()
        for x in ("columns", "rows")
    )
    signal = rows / np.sqrt(np.square(rows).mean(0)) @ columns.T
    assert np.linalg.norm(signal - post.mean.numpy()) < 0.05 * np.linalg.norm(signal)
    shares = post.variance_explained(rotation=rotation)["share"]
    assert shares.sum() == pytest.approx(1)
    if rotation == "varimax":
        squares = np.square(columns).sum(0)
        np.testing.assert_allclose(shares, squares / squares.sum(), atol=0.02)


def test_the_prior_of_the_noise_leaves_two_close_columns_theirs():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 100, (100, 1)) + rng.normal(0, 0.5, (100, 2))
    assert quick(y).draws["noise_sd"].mean() == pytest.approx(0.5, abs=0.1)
