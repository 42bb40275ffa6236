"""Two real processes, under torchrun and under Lightning."""

import socket

import pytest
import torch
from helpers import assert_identical, clear_rank, python, quick

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule
from torchbsvd.runtime.processes import own_device

TWO_PROCESSES = """
import os
import pytorch_lightning as pl
import torch
import torchbsvd
from torchbsvd.lightning import BayesianSVDModule

y = torch.stack([torchbsvd.simulate(30, 12, k, strength=(3, 5), seed=k) for k in (1, 2, 3)])
run = {"chains": 3, "warmup": 10, "draws": 20, "seed": 0}
module = BayesianSVDModule(y[1], holdout=0.1, scans_per_epoch=10, **run)
pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=-1, logger=False).fit(module)
me = os.environ["RANK"]
module.posterior().save(f"lightning{me}.pt")
torchbsvd.fit(y, distributed=True, **run).save(f"datasets{me}.pt")
run |= {"holdout": 0.1, "distributed": True, "checkpoint": "run.pt", "resume": True}
torchbsvd.fit(y[1], **run | {"draws": 8})
torchbsvd.fit(y[1], **run).save(f"chains{me}.pt")
run |= {"checkpoint": None, "resume": False, "family": "bernoulli", "method": "factor"}
torchbsvd.fit(y[1] > 0, **run).save(f"factor{me}.pt")
torchbsvd.engines.factor.rules.tile_side = lambda *_: 8
for zeros in ("all", "sampled"):
    run |= {"chains": 1, "warmup": 2, "zeros": zeros, "checkpoint": zeros, "resume": True}
    run |= {"backend": "torch", "dtype": torch.float64}
    torchbsvd.fit(y[1] > 0, **run | {"draws": 2})
    torchbsvd.fit(y[1] > 0, **run | {"draws": 4}).save(f"{zeros}{me}.pt")
    fused = run | {"draws": 4, "checkpoint": None, "resume": False, "backend": "numba"}
    ties = torchbsvd.simulate(300, 140, 2, seed=2) > 3
    torchbsvd.fit(ties, **fused).save(f"fused {zeros}{me}.pt")
"""


def test_two_processes_share_chains_or_data_sets(tmp_path):
    (tmp_path / "job.py").write_text(TWO_PROCESSES)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "job.py",
        cwd=tmp_path,
    )
    results = {path.stem: torchbsvd.load(path) for path in tmp_path.glob("*.pt")}
    assert clear_rank(results["datasets0"]).tolist() == [1, 2, 3]
    assert_identical(results["datasets0"], results["datasets1"])
    assert_identical(results["factor0"], results["factor1"])
    assert results["factor0"].holdout_scores()["auc"] > 0.6
    for zeros in ("all", "sampled"):
        assert_identical(results[f"{zeros}0"], results[f"{zeros}1"])
        options = {"family": "bernoulli", "method": "factor", "zeros": zeros, "holdout": 0.1}
        ties = torchbsvd.simulate(30, 12, 2, strength=(3, 5), seed=2) > 0
        options |= {"dtype": torch.float64}
        one = quick(ties, chains=1, warmup=2, draws=4, backend="torch", **options)
        torch.testing.assert_close(results[f"{zeros}0"].mean, one.mean, atol=1e-6, rtol=0)
        ties = torchbsvd.simulate(300, 140, 2, seed=2) > 3
        one = quick(ties, chains=1, warmup=2, draws=4, backend="torch", **options)
        assert_identical(results[f"fused {zeros}0"], results[f"fused {zeros}1"])
        torch.testing.assert_close(results[f"fused {zeros}0"].mean, one.mean, atol=1e-6, rtol=0)
    shared = results["chains0"]
    for other in ("chains1", "lightning0", "lightning1", "run"):
        assert_identical(shared, results[other])
    assert (
        shared.draws["noise_sd"].shape == (3, 20)
        and len(shared.draws["noise_sd"][:, 0].unique()) == 3
    )
    alone = quick(torchbsvd.simulate(30, 12, 2, strength=(3, 5), seed=2), holdout=0.1, draws=100)
    torch.testing.assert_close(shared.mean, alone.mean, atol=0.5, rtol=0)
    assert shared.holdout_scores()["log_density"] == pytest.approx(
        float(alone.holdout_scores()["log_density"]), abs=0.1
    )
    [last] = (tmp_path / "checkpoints").glob("*.ckpt")
    assert_identical(BayesianSVDModule.load_from_checkpoint(last).posterior(), shared)


def test_each_process_of_torchrun_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    assert own_device("cuda") == own_device(torch.device("cuda")) == torch.device("cuda", 3)
    assert own_device("cuda:1") == "cuda:1" and own_device(None) is None
