"""Runs that meet each other, a full disk, or what a kill has left."""

import os
import resource
import signal
import threading
import zipfile
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import assert_identical, clear, events, quick

import torchbsvd
from torchbsvd import report
from torchbsvd.cli import main
from torchbsvd.numerics.team import Team
from torchbsvd.runtime import pieces, processes

GROUPS = nx.planted_partition_graph(3, 20, 0.5, 0.05, seed=0)


@contextmanager
def full_disk(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_continued_factor_run_is_equal_bit_for_bit():
    options = {"warmup": 30, "row_covariates": np.arange(60) % 7}
    assert_identical(quick(GROUPS, **options), quick(GROUPS, draws=7, **options).extend(13))


def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    posterior = quick(clear())
    posterior.save(path := tmp_path / "run.pt")
    for size in np.linspace(2000, path.stat().st_size - 100, 12).astype(int).tolist():
        with pytest.raises(OSError, match=r"run\.pt"), full_disk(size):
            posterior.save(path)
    assert_identical(torchbsvd.load(path), posterior)


def test_a_disk_that_fills_up_does_not_cost_the_run(tmp_path):
    with pytest.warns(UserWarning, match="was not updated"), full_disk(20_000):
        posterior = quick(clear(), checkpoint=tmp_path / "run.pt")
    assert_identical(posterior, quick(clear()))


def test_a_second_run_cannot_take_a_checkpoint(tmp_path):
    path, refused = tmp_path / "run.pt", []

    def another_run(scan, _):
        if scan == 3:
            with pytest.raises(FileExistsError, match="another run is writing") as caught:
                quick(clear(), checkpoint=path, resume=True)
            refused.append(caught)

    quick(clear(), checkpoint=path, callback=another_run)
    assert refused and os.listdir(tmp_path) == ["run.pt"]


def test_resuming_clears_what_a_kill_left_and_respects_another_jobs_files(tmp_path):
    path = tmp_path / "run.pt"
    quick(clear(), checkpoint=path)
    for name in (".run.pt.4194303.partial", ".run.pt.lock"):
        (tmp_path / name).touch()
    quick(clear(), checkpoint=path, resume=True)
    assert os.listdir(tmp_path) == ["run.pt"]
    path.rename(f"{path}.process0")
    with pytest.raises(FileExistsError, match="process0 exists"):
        quick(clear(), checkpoint=path, resume=True)


def test_a_flipped_bit_in_the_directory_is_damage(tmp_path):
    quick(clear()).save(path := tmp_path / "run.pt")
    with zipfile.ZipFile(path) as archive:
        start = archive.start_dir
    whole = path.read_bytes()
    for offset, bit in ((8, 1), (10, 8), (10, 4), (16, 1), (46, 128)):
        path.write_bytes(
            whole[: start + offset]
            + bytes([whole[start + offset] ^ bit])
            + whole[start + offset + 1 :]
        )
        with pytest.raises(ValueError, match=r"run\.pt .*damaged"):
            torchbsvd.load(path)


def test_a_folder_is_one_runs_and_what_appears_in_it_stays(tmp_path, monkeypatch):
    np.savetxt(y := tmp_path / "y.csv", clear(), delimiter=",")
    out = tmp_path / "out"
    command = ["fit", str(y), "--out", str(out), "--warmup", "2", "--draws", "2"]
    with report.reserved(out):
        assert main(command) == 2
    monkeypatch.setattr(report, "check_folder", lambda *_: (out / "summary.txt").write_text("its"))
    monkeypatch.setattr(report, "write_page", lambda *_: None)
    assert main(command) == 0 and (out / "summary.txt").read_text() == "its"
    assert len(list(out.glob("run-*/posterior.pt"))) == 1


def test_a_team_notices_one_bit(monkeypatch):
    """Two threads stand for two processes."""
    parts, barrier, outcomes = {}, threading.Barrier(2), []

    def all_reduce(x):
        parts[threading.current_thread().name] = x.clone()
        barrier.wait(30)
        total = sum(parts.values())
        barrier.wait(30)
        x.copy_(total)

    def work(rank):
        values = torch.linspace(-1, 1, 1000)
        Team(rank, 2).check_agreement(values, "these")
        values[7] = values[7].nextafter(values[7] + rank)
        with pytest.raises(FloatingPointError, match="differ in these"):
            Team(rank, 2).check_agreement(values, "these")
        outcomes.append(rank)

    monkeypatch.setattr("torch.distributed.all_reduce", all_reduce)
    threads = [threading.Thread(target=work, args=(rank,)) for rank in (0, 1)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert sorted(outcomes) == [0, 1]


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_chains_keep_their_groups_over_any_number_of_processes(monkeypatch, count):
    monkeypatch.setattr(processes, "plan_pieces", lambda x, y, _: pieces.plan_pieces(x, y, count))
    posterior = quick(clear(), chains=64, warmup=0, draws=4)
    sizes = posterior._record.sums["start"].unique(return_counts=True)[1].tolist()
    assert (
        sizes == ([16] * 4 if count <= 4 else [8] * 8) and "nested_rhat" in posterior.diagnostics()
    )


def test_tensorboard_and_the_summary_give_one_held_out_score(tmp_path):
    graph = nx.barabasi_albert_graph(2100, 4, seed=0)
    options = {"chains": 1, "warmup": 1, "draws": 2, "zeros": "sampled", "rank": 2}
    score = quick(graph, holdout=0.1, log_dir=tmp_path, **options).holdout_scores()["log_density"]
    assert events(tmp_path).Scalars("holdout/log_density")[-1].value == pytest.approx(float(score))


def test_a_batch_with_its_own_covariates():
    x = np.random.default_rng(0).normal(size=(3, 12, 8, 1))
    y = x[..., 0] * np.array([1, 2, 3])[:, None, None] + np.random.default_rng(1).normal(
        0, 0.1, (3, 12, 8)
    )
    slopes = quick(y, covariates=x).coefficients().xs("x0", level=1)["mean"]
    np.testing.assert_allclose(slopes, [1, 2, 3], atol=0.05)
