"""Saving, resuming, interruptions, failed chains and runs in pieces."""

import datetime
import io
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    ENVIRONMENT,
    ROOT,
    assert_identical,
    clear,
    clear_rank,
    directed,
    of_family,
    quick,
)

import torchbsvd
from torchbsvd import SamplingWarning
from torchbsvd.engines.sampling.base import Footprint
from torchbsvd.engines.table import ENGINES
from torchbsvd.runtime import schema

FIXTURES = ROOT / "tests" / "fixtures"
CASES = {
    "factor": (directed(), {"family": "bernoulli", "holdout": 0.1, "method": "factor"}),
    "complete, tall": (clear(90, 8), {"effects": "both"}),
    "gaps": (clear(), {"holdout": 0.1, "noise": "scaled"}),
    "poisson": (of_family("poisson"), {"family": "poisson", "holdout": 0.1, "leapfrog_steps": 2}),
    "network": (directed(), {"family": "bernoulli", "holdout": 0.1, "leapfrog_steps": 2}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("warmup_share", [0.3, 0.75])
@pytest.mark.parametrize("half", [20, pytest.param(100, marks=pytest.mark.slow)])
def test_half_a_run_a_save_and_the_rest_are_the_whole_run(case, warmup_share, half, tmp_path):
    data, options = CASES[case]
    warmup = round(2 * half * warmup_share)
    options = options | {"warmup": warmup, "draws": 2 * half - warmup, "factor_draws": half // 5}
    path, copy = tmp_path / "run.pt", tmp_path / "copy.pt"
    whole = quick(
        data,
        checkpoint=path,
        checkpoint_every=half,
        callback=lambda scan, _: scan == half and copy.write_bytes(path.read_bytes()),
        **options,
    )
    assert_identical(whole, torchbsvd.load(path))
    assert_identical(whole, quick(data, checkpoint=copy, resume=True, **options))


def test_extending_leaves_the_original_alone():
    options = {"family": "bernoulli", "holdout": 0.1}
    short = quick(of_family("bernoulli"), draws=5, **options)
    longer = quick(of_family("bernoulli"), draws=12, **options)
    assert_identical(short.extend(7), longer)
    assert_identical(short.extend(7), longer)
    assert_identical(short, quick(of_family("bernoulli"), draws=5, **options))


@pytest.mark.parametrize("case", CASES)
def test_own_loop_with_state_dict_equals_fit(case):
    data, options = CASES[case]
    first, second = (
        torchbsvd.Sampler(data, chains=2, warmup=10, seed=seed, **options) for seed in (0, 99)
    )
    for _ in range(15):
        first.step()
    state, file = first.state_dict(), io.BytesIO()
    first.step()
    torch.save(state, file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    draws = [second.step() for _ in range(15)]
    assert_identical(second.posterior(), quick(data, **options))
    assert torch.equal(draws[-1]["noise_sd"], second.posterior().draws["noise_sd"][:, -1])


def test_labels_of_any_usual_kind_survive(tmp_path):
    rows = [
        "é",
        3,
        2.5,
        (1, "a"),
        pd.Timestamp("2020-01-02 03:04"),
        datetime.date(2020, 1, 2),
        np.int64(7),
        None,
    ]
    quick(pd.DataFrame(clear(8, 4).numpy(), pd.Index(rows, dtype=object))).save(tmp_path / "run.pt")
    assert torchbsvd.load(tmp_path / "run.pt").row_labels == rows


@pytest.mark.parametrize(
    "name",
    [
        *("1_gaussian", "1_poisson", "1_network", "2_network"),
        *("3_gaussian", "3_network", "3_factor", "4_factor"),
    ],
)
def test_files_of_every_format_open_and_go_on(name):
    posterior = torchbsvd.load(FIXTURES / f"format_{name}.pt")
    expected = pd.read_csv(FIXTURES / f"format_{name}_prediction.csv", index_col=0)
    pd.testing.assert_frame_equal(posterior.to_frame(posterior.predict()), expected, rtol=1e-8)
    assert posterior.factors(1).u.shape == (8, 1)
    assert posterior.extend(3).draws["rank"].shape == (2, 9)


def test_a_saved_layered_run_and_a_saved_ranker_answer_as_they_did():
    expected = pd.read_csv(FIXTURES / "format_3_layered_and_ranker.csv")
    posterior = torchbsvd.load(FIXTURES / "format_3_layered.pt")
    found = posterior.predict_pairs(0, range(1, 8), layer="help", time="2021-03-09")
    np.testing.assert_allclose(found, expected["layered"], rtol=1e-5)
    assert posterior.extend(2).forecast().predict().shape == (2, 8, 8)
    ranker = torchbsvd.LinkRanker.load(FIXTURES / "ranker_1.pt")
    np.testing.assert_allclose(ranker.score(0, range(1, 8)), expected["ranker"], atol=1e-4)


def test_a_network_of_format_1_resumes_without_reciprocity(tmp_path):
    path = tmp_path / "run.pt"
    path.write_bytes((FIXTURES / "format_1_network.pt").read_bytes())
    state = torch.load(path)
    labels = state["problem"]["rows"]
    Y = pd.DataFrame(state["problem"]["values"][0].numpy(), labels, labels)
    resume = partial(quick, Y, family="bernoulli", warmup=4, checkpoint=path, resume=True)
    with pytest.raises(ValueError, match="differ in reciprocity"):
        resume(reciprocity=True)
    # The second time, the file is of the present format.
    for draws in (8, 10):
        traces = resume(draws=draws).draws
        assert traces["rank"].shape == (2, draws) and "reciprocity" not in traces

    sampler = torchbsvd.Sampler(Y, family="bernoulli", chains=2)
    assert "reciprocity" in sampler.step()
    sampler.load_state_dict(state)
    assert "reciprocity" not in sampler.step()


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_files_get_clear_errors(tmp_path):
    path = tmp_path / "run.pt"
    quick(clear()).save(path)
    good, saved = path.read_bytes(), torch.load(path)
    middle = good.index(clear().numpy().tobytes()[:64])
    for content, message in [
        (good[:-100], "truncated"),
        (b"", "truncated"),
        (good[:middle] + bytes(8) + good[middle + 8 :], "damaged"),
        (b"a,b\n1,2\n", "not a saved"),
        ({"weights": torch.ones(2)}, "not a saved"),
        (Payload(tmp_path / "ran"), "not a saved"),
        (saved | {"version": schema.VERSION + 1}, "upgrade torchbsvd"),
        (saved | {"engine": saved["engine"] | {"version": 99}}, "engine version 99.*upgrade"),
        (saved | {"engine": {"name": "quantum", "version": 1}}, "'quantum'.*upgrade"),
        (saved | {"family": "negbin"}, "'negbin'.*upgrade"),
        (saved | {"options": saved["options"] | {"colour": 1}}, "'colour'.*upgrade"),
        (saved | {"settings": {}}, "damaged"),
    ]:
        path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            torchbsvd.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_checkpoint_is_never_overwritten_by_another_run(tmp_path):
    path = tmp_path / "run.pt"
    quick(clear(), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="resume"):
        quick(clear(), checkpoint=path)
    with pytest.raises(ValueError, match="differ in values"):
        quick(clear() + 1, checkpoint=path, resume=True)
    with pytest.raises(ValueError, match="chains=2, not 3"):
        quick(clear(), checkpoint=path, resume=True, chains=3)
    assert path.read_bytes() == before


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    posterior, path = quick(clear()), tmp_path / "run.pt"
    posterior.save(path)

    def disk_full(_, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(OSError, match="no space"):
        posterior.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(torchbsvd.load(path), posterior)


def test_the_checkpoint_opens_after_a_kill(tmp_path):
    np.save(tmp_path / "y.npy", clear().numpy())
    flags = (
        "fit y.npy --chains 2 --warmup 2 --draws 100000 --seed 0 --checkpoint run.pt "
        "--checkpoint-every 1"
    )
    with subprocess.Popen(
        [sys.executable, "-m", "torchbsvd", *flags.split()], cwd=tmp_path, env=ENVIRONMENT
    ) as process:
        path, deadline = tmp_path / "run.pt", time.time() + 120
        try:
            while not (path.exists() and "draws=" in repr(torchbsvd.load(path))):
                assert process.poll() is None and time.time() < deadline
                time.sleep(0.1)
        finally:
            process.kill()
    survivor = torchbsvd.load(path).extend(3)
    assert_identical(survivor, quick(clear(), warmup=2, draws=survivor.draws["rank"].shape[1]))


def test_ctrl_c_returns_the_draws_so_far(tmp_path, interruptible):
    def press_at(when):
        return lambda scan, _: scan == when and os.kill(os.getpid(), signal.SIGINT)

    with pytest.warns(SamplingWarning, match="interrupted: returning 7 draws"):
        stopped = quick(clear(), callback=press_at(17))
    with pytest.raises(KeyboardInterrupt, match="warm-up"):
        quick(clear(), callback=press_at(4), checkpoint=tmp_path / "run.pt")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_identical(stopped.extend(), quick(clear()))
    assert_identical(torchbsvd.load(tmp_path / "run.pt").extend(), quick(clear()))


@pytest.mark.parametrize("case", [*CASES, "series"])
def test_one_bad_chain_does_not_cost_the_run(case):
    data, options = CASES.get(case, (torchbsvd.simulate(8, 4, 1, seed=0), {"rank_move": "series"}))
    sampler = torchbsvd.Sampler(data, chains=3, warmup=5, seed=0, **options)
    for _ in range(9):
        sampler.step()
    engine = sampler._run.engine
    if case == "factor":
        engine.state = engine.state._replace(
            nodes=engine.state.nodes.index_fill(0, torch.tensor(1), torch.nan)
        )
    else:
        engine.state = replace(
            engine.state, d=engine.state.d.index_fill(0, torch.tensor(1), torch.nan)
        )
    with pytest.warns(SamplingWarning, match="chain 1 went non-finite by scan 10"):
        sampler.step()
    for _ in range(20):
        sampler.step()
    posterior = sampler.posterior()
    assert posterior.failed.tolist() == [False, True, False]
    assert posterior.predict().isfinite().all() and posterior.interval()[0].isfinite().all()
    assert posterior.diagnostics()["mean"].notna().all() and "non-finite" in posterior.summary()
    healthy = (
        posterior.draws["rank"][[0, 2]].flatten().bincount(minlength=len(posterior.rank_probs))
    )
    torch.testing.assert_close(posterior.rank_probs, healthy.double() / 50)


def test_a_run_that_cannot_fit_says_so():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*Lower chains"):
        quick(np.eye(300)[:, :200], family="bernoulli", chains=10**7)


@pytest.mark.parametrize("options", [{}, {"holdout": 0.1}])
def test_a_large_batch_runs_in_pieces(monkeypatch, tmp_path, options):
    y = torch.stack([clear(rank=rank) * 10**rank for rank in (1, 2, 3, 1, 2)])
    for engine in ENGINES.values():
        monkeypatch.setattr(engine, "footprint", lambda *_: Footprint(1, 10**9, 0))
    monkeypatch.setattr("torchbsvd.runtime.pieces.available_bytes", lambda _: 2.5e9)
    posterior = quick(y, checkpoint=tmp_path / "run.pt", **options)
    assert len(posterior._job.pieces) == 3
    assert clear_rank(posterior).tolist() == [1, 2, 3, 1, 2]
    assert ((posterior.mean - y).norm(dim=(1, 2)) < 0.6 * y.norm(dim=(1, 2))).all()
    torch.testing.assert_close(posterior[3].mean, posterior.mean[3])
    assert torchbsvd.load(tmp_path / "run.pt").extend(2).interval()[0].shape == y.shape


@pytest.mark.parametrize("refusals", [1, 5])
def test_a_locked_checkpoint_does_not_end_the_run(tmp_path, monkeypatch, recwarn, refusals):
    replace, calls = Path.replace, []

    def locked(source, target):
        calls.append(target)
        if 1 < len(calls) <= 1 + refusals:
            raise PermissionError("in use by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    monkeypatch.setattr("torchbsvd.runtime.atomic._PAUSES", (0,) * 4)
    posterior = quick(clear(), checkpoint=tmp_path / "run.pt", checkpoint_every=10)
    assert_identical(torchbsvd.load(tmp_path / "run.pt"), posterior)
    assert any("was not updated" in str(x.message) for x in recwarn) == (refusals == 5)
