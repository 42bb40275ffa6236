"""The module under a stock Trainer."""

import pretend_cuda
import pytest
import pytorch_lightning as pl
from helpers import assert_identical, clear, events, of_family, quick
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule
from torchbsvd.monitoring import metrics

RUN = {"family": "poisson", "holdout": 0.1, "chains": 2, "warmup": 10, "draws": 20, "seed": 0}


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


def test_the_trainer_of_the_other_package_takes_it_too(tmp_path):
    lightning = pytest.importorskip("lightning")
    module = BayesianSVDModule(of_family("poisson"), scans_per_epoch=12, **RUN)
    lightning.Trainer(default_root_dir=tmp_path, accelerator="cpu", max_epochs=-1).fit(module)
    assert_identical(module.posterior(), quick(of_family("poisson"), **RUN))


def test_spawned_processes_hand_their_draws_to_the_parent(tmp_path):
    module = BayesianSVDModule(clear(), chains=4, warmup=2, draws=5, seed=0)
    trainer(tmp_path, strategy="ddp_spawn", devices=2).fit(module)
    assert module.posterior().draws["rank"].shape == (4, 5)


def test_what_a_step_logs_makes_the_device_wait_for_nothing():
    y = clear()
    with pretend_cuda.cuda() as gpu:
        run = torchbsvd.Sampler(y, chains=4, seed=0, device="cuda")._run
        run.step()
        with gpu.counting() as tally:
            run.step()
            assert metrics.scalars(run)["rank/mean"].is_cuda
    assert not tally.waits


def test_pieces_that_were_cut_to_fit_are_open_one_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("torchbsvd.runtime.pieces._datasets_that_fit", lambda *_: 2)
    y, options, open_runs = clear(datasets=5), {"chains": 2, "warmup": 2, "draws": 3, "seed": 0}, []
    module = BayesianSVDModule(y, **options)
    module.on_train_batch_end = lambda *_: open_runs.append(len(module._runs))
    trainer(tmp_path).fit(module)
    assert open_runs == [1] * 5
    assert_identical(module.posterior(), quick(y, **options))
