"""TensorBoard, Lightning and several processes, each against the real thing."""

import socket

import pytest
import pytorch_lightning as pl
import torch
from helpers import assert_identical, clear, clear_rank, of_family, python, quick
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule

RUN = {"family": "poisson", "holdout": 0.1, "chains": 2, "warmup": 10, "draws": 20, "seed": 0}


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_event_files_hold_the_run(tmp_path):
    posterior = quick(of_family("poisson"), log_dir=tmp_path, **RUN)
    log = events(tmp_path)
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    assert {
        "acceptance/theta",
        "acceptance/hamiltonian",
        "acceptance/rank",
        "fit/log_likelihood",
        "run/scans_per_second",
    } < last.keys()
    assert last["fit/noise_sd"] == pytest.approx(float(posterior.draws["noise_sd"][:, -1].mean()))
    assert last["holdout/log_density"] == pytest.approx(
        float(posterior.holdout_scores()["log_density"])
    )
    assert last["rhat/noise_sd"] == pytest.approx(posterior.diagnostics().loc["noise_sd", "rhat"])
    assert set(log.Tags()["histograms"]) == {"rank", "singular_values"}
    assert set(log.Tags()["images"]) == {"rank_posterior", "traces"}
    assert b"poisson" in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    assert_identical(posterior, quick(of_family("poisson"), **RUN))
    posterior.extend(10, log_dir=tmp_path)
    assert [event.step for event in events(tmp_path).Scalars("rank/mean")] == [20, 30, 40]


def test_a_thousand_chains_log_no_more_tags_than_two(tmp_path):
    for chains in (2, 1000):
        quick(clear(6, 4), chains=chains, warmup=0, draws=8, log_dir=tmp_path / str(chains))
    assert events(tmp_path / "2").Tags() == events(tmp_path / "1000").Tags()


def trainer(folder, **options):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "max_epochs": -1,
    }
    return pl.Trainer(default_root_dir=folder, accelerator="cpu", **quiet | options)


def test_a_stock_trainer_gives_the_posterior_of_fit(tmp_path):
    module = BayesianSVDModule(of_family("poisson"), scans_per_epoch=12, **RUN)
    driver = trainer(tmp_path, logger=TensorBoardLogger(tmp_path), log_every_n_steps=5)
    driver.fit(module)
    assert driver.global_step == 30
    assert_identical(module.posterior(), quick(of_family("poisson"), **RUN))
    assert {"rank/mean", "holdout/log_density", "ess/rank"} < set(
        events(driver.logger.log_dir).Tags()["scalars"]
    )


def test_max_steps_checkpoints_and_resuming(tmp_path):
    def module():
        return BayesianSVDModule(of_family("poisson"), scans_per_epoch=12, **RUN)

    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=7, save_top_k=-1)
    trainer(tmp_path, max_steps=16, callbacks=[saver]).fit(module())
    resumed = module()
    trainer(tmp_path, max_steps=35, enable_checkpointing=False).fit(
        resumed, ckpt_path=tmp_path / "step=14.ckpt"
    )
    assert_identical(resumed.posterior(), quick(of_family("poisson"), **RUN | {"draws": 25}))
    loaded = BayesianSVDModule.load_from_checkpoint(tmp_path / "step=14.ckpt", weights_only=True)
    assert_identical(loaded.posterior(), quick(of_family("poisson"), **RUN | {"draws": 4}))


def test_a_callback_can_stop_the_run(tmp_path):
    module = BayesianSVDModule(clear(), chains=4, warmup=0, seed=0, scans_per_epoch=20)
    driver = trainer(
        tmp_path, callbacks=[EarlyStopping("ess/noise_sd", mode="max", stopping_threshold=70)]
    )
    driver.fit(module)
    assert (
        driver.global_step < 1000
        and module.posterior().diagnostics().loc["noise_sd", "ess_bulk"] > 70
    )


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
