"""What a user is promised of the back ends: the choice, the threads, checkpoints and the cache."""

import copy
import json
import os
import pickle
import platform
import signal
import textwrap
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, assert_identical, directed, quick
from helpers import python as run_python
from kernel_cases import Case

import torchbsvd
from torchbsvd.cli import main
from torchbsvd.engines import examples
from torchbsvd.engines.factor import backends
from torchbsvd.engines.factor.kernels.cpu import backend as cpu_backend
from torchbsvd.engines.factor.trial import Trial
from torchbsvd.families.binomial import Logistic
from torchbsvd.monitoring import progress
from torchbsvd.numerics import threads

pytestmark = pytest.mark.filterwarnings("ignore")
TINY, LARGER = directed(30), directed(150, intercept=-4)
SHORT = {"family": "bernoulli", "method": "factor", "warmup": 0, "draws": 2, "slots": 2}


def python(code, **variables):
    prelude = f"""
        import sys, warnings, numpy as np, torch, torchbsvd
        warnings.simplefilter("ignore")
        ties = 1.0 * (np.random.default_rng(0).random((150, 150)) < 0.03)
        options = {SHORT | {"seed": 0, "progress": False, "chains": 2}}
        """
    return run_python("-c", textwrap.dedent(prelude) + textwrap.dedent(code), **variables)


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setattr(backends, "is_installed", lambda name: False)


def test_the_default_is_numba_unless_the_fit_is_tiny_or_of_another_engine():
    assert quick(LARGER, **SHORT).backend == "numba"
    assert quick(LARGER, **SHORT, backend="torch").backend == "torch"
    assert quick(TINY, **SHORT).backend == "torch"
    assert quick(TINY, **SHORT, backend="numba").backend == "numba"
    assert quick(np.eye(6), warmup=0, draws=2, backend="numba").backend == "torch"


def test_a_likelihood_without_a_kernel_runs_in_plain_torch(monkeypatch):
    monkeypatch.setattr(Logistic, "kernel", None)
    assert quick(LARGER, **SHORT, backend="numba").backend == "torch"


def test_a_back_end_that_cannot_be_had_is_refused_with_the_cause(without_numba):
    with pytest.raises(ValueError, match=r"backend.*'auto', 'numba', 'triton'.*'torch'"):
        quick(TINY, **SHORT, backend="cython")
    with pytest.raises(ImportError, match=r"needs numba.*\[fast\]"):
        quick(TINY, **SHORT, backend="numba")


def test_a_broken_compiler_costs_a_warning_and_not_the_run(monkeypatch):
    def broken(dtype):
        raise OSError("no LLVM")

    monkeypatch.setattr(cpu_backend, "load", broken)
    with pytest.warns(UserWarning, match="numba kernels are not used.*no LLVM"):
        assert quick(LARGER, **SHORT).backend == "torch"


@pytest.mark.parametrize(
    ("trial", "asked", "taken"),
    [
        (Trial(0, True, 2.0), "auto", "numba"),
        (Trial(0, True, 0.9), "auto", "torch"),
        (Trial(0, True, 0.9), "numba", "numba"),
        (Trial(1, False, 2.0), "numba", "torch"),
    ],
)
def test_kernels_that_are_not_proven_must_match_and_beat_torch(monkeypatch, trial, asked, taken):
    monkeypatch.setitem(
        backends.OFFERS, "numba", backends.OFFERS["numba"]._replace(is_proven=False)
    )
    monkeypatch.setattr(backends, "hold_trial", lambda *_, **__: trial)
    assert quick(LARGER, **SHORT, backend=asked).backend == taken


def test_without_numba_only_a_long_run_says_what_it_would_gain_and_once(
    without_numba, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_advised", type(progress._advised)())
    assert quick(LARGER, **SHORT).backend == "torch"
    assert "numba" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
    for _ in range(2):
        quick(LARGER, **SHORT)
    assert capsys.readouterr().err.count("With numba this run would be") == 1


@pytest.fixture
def restore_threads():
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("case", "chains"),
    [
        (Case("reciprocity", "zeros", m=400, period=8), 1),
        (Case("reciprocity", "sampled", m=600, tile=32), 1),
        (Case("counts", "sampled", m=600, n=300, tile=32), 2),
        (Case("measurements", "list", m=600, n=100), 4),
        (Case("ordinal", "matrix", m=300, n=140), 1),
    ],
)
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(
    case, chains, restore_threads, monkeypatch
):
    data, options = case.data_and_options()
    options |= {
        "chains": chains,
        "warmup": 18 if case.way == "sampled" else 9,
        "draws": 2,
        "slots": 3,
    }
    runs = []
    for count, pool_is_lost in ((1, False), (2, False), (3, True)):
        torch.set_num_threads(count)
        monkeypatch.setattr(threads, "_openmp_is_lost", pool_is_lost)
        with case.rules():
            runs.append(quick(data, **options))
        assert torch.get_num_threads() == count and runs[-1].backend == "numba"
    torch.set_num_threads(1)
    for run in runs[1:]:
        torch.testing.assert_close(run.draws, runs[0].draws, rtol=0, atol=0)
        assert torch.equal(run.predict(), runs[0].predict())


@pytest.mark.parametrize("zeros", ["all", "sampled"])
@pytest.mark.parametrize(("own", "other"), [("numba", "torch"), ("torch", "numba")])
def test_a_checkpoint_goes_on_under_any_back_end_and_bit_for_bit_under_its_own(
    zeros, own, other, tmp_path
):
    options = SHORT | {"zeros": zeros, "warmup": 3, "draws": 5}
    whole = quick(LARGER, **options, backend=own)
    quick(LARGER, **options | {"draws": 2}, backend=own, checkpoint=tmp_path / "run.pt")
    extended = torchbsvd.load(tmp_path / "run.pt").extend(3)
    assert extended.backend == pickle.loads(pickle.dumps(extended)).backend == own
    assert_identical(extended, whole)

    moved = quick(LARGER, **options, backend=other, checkpoint=tmp_path / "run.pt", resume=True)
    assert moved.backend == other
    same = slice(None) if zeros == "all" else slice(2)
    ours, theirs = (x.draws["log_likelihood"] for x in (moved, whole))
    torch.testing.assert_close(ours[:, same], theirs[:, same])
    assert ours.shape == theirs.shape and ours.isfinite().all()


def test_a_run_of_the_kernels_opens_and_goes_on_without_them(tmp_path, request):
    posterior = quick(LARGER, **SHORT, backend="numba")
    posterior.save(tmp_path / "run.pt")
    links = posterior.likely_links(5)
    request.getfixturevalue("without_numba")
    opened = torchbsvd.load(tmp_path / "run.pt")
    pd.testing.assert_frame_equal(opened.likely_links(5), links)
    assert (opened.backend, opened.extend(1).backend) == ("numba", "torch")


def test_a_copy_of_a_sampler_shares_no_memory_with_it():
    sampler = torchbsvd.Sampler(LARGER, family="bernoulli", method="factor", seed=0, warmup=0)
    sampler.step()
    twin = copy.deepcopy(sampler)
    torch.testing.assert_close(twin.step(), sampler.step(), rtol=0, atol=0)


def test_the_command_takes_and_names_the_back_end(tmp_path, capsys):
    np.save(tmp_path / "ties.npy", TINY)
    flags = ["--family=bernoulli", "--method=factor", "--warmup=0", "--draws=4", "--json"]
    main(["fit", str(tmp_path / "ties.npy"), *flags, "--backend=numba"])
    assert json.loads(capsys.readouterr().out)["backend"] == "numba"


def test_check_shows_the_error_and_the_speed_of_each_sum(monkeypatch, capsys):
    small = {kind: (600, options) for kind, (_, options) in examples.KERNEL_CHECKS.items()}
    monkeypatch.setattr(examples, "DEVICE_CHECKS", [])
    monkeypatch.setattr(examples, "KERNEL_CHECKS", small)
    assert main(["check"]) == 0
    rows = [x.split() for x in capsys.readouterr().out.splitlines() if x.startswith("numba")]
    assert [(float(x[-3]) < 1e-5, float(x[-2]) > 0, x[-1]) for x in rows] == [
        (True, True, "agree")
    ] * 3
    monkeypatch.setattr(backends, "hold_trial", lambda *_, **__: Trial(1, False, 2.0))
    assert main(["check"]) == 1
    assert "--backend torch" in capsys.readouterr().out


def test_a_tiny_fit_and_a_cached_one_import_no_compiler_and_a_forked_worker_runs():
    first = python("torchbsvd.fit(ties, **options)")
    code = """
        import multiprocessing
        torchbsvd.fit(ties[:30, :30], **options)
        assert "llvmlite" not in sys.modules
        torch.set_num_threads(2)

        def trace(_=None):
            posterior = torchbsvd.fit(ties, **options)
            return posterior.backend, posterior.draws["log_likelihood"].tolist()

        ours = trace()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map_async(trace, [0]).get(timeout=200) == [ours]
        print(ours[0], any(x in sys.modules for x in ("numba", "sympy", "torch._dynamo")))
        """
    again = python(code)
    assert again.stdout.split() == ["numba", "False"], first.stderr
    assert "Compiling" not in again.stderr


def test_a_cache_that_is_damaged_or_cannot_be_written_is_no_obstacle(tmp_path):
    code = """
        import os, pathlib
        from torchbsvd.engines.factor.kernels.cpu import cache, launch, tables

        def clears():
            cache._loaded.clear(), launch._entries.clear()
            values = torch.ones(99)
            tables.clear(values)
            return not values.any()

        assert clears()
        [file] = cache.folder().iterdir()
        whole = file.read_bytes()
        file.write_bytes(whole[:-200] + bytes(200))
        assert clears() and file.read_bytes()[-200:] != bytes(200)
        os.environ["TORCHBSVD_CACHE"] = str(file / "under a file")
        cache._announce.cache_clear()
        assert clears()
        """
    said = python(code, TORCHBSVD_CACHE=str(tmp_path)).stderr.splitlines()
    assert len(said) == 2 and all(x.startswith("Compiling kernels") for x in said)
    assert f"kept in {tmp_path}." in said[0] and "cannot be kept" in said[1]


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C there")
def test_ctrl_c_returns_the_draws_so_far(restore_threads, interruptible):
    def soon(scan, _):
        if scan == 2:
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

    torch.set_num_threads(2)
    stopped = quick(LARGER, **SHORT | {"draws": 10_000}, callback=soon)
    made = stopped.draws["rank"].shape[1]
    assert stopped.backend == "numba" and 2 <= made < 10_000
    longer = quick(LARGER, **SHORT | {"draws": made + 1})
    assert torch.equal(stopped.extend(1).draws["log_likelihood"], longer.draws["log_likelihood"])


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 is of that kind of processor")
def test_the_kernels_for_avx2_agree_too():
    code = """
        from kernel_cases import Case
        from torchbsvd.engines.factor.kernels.cpu.processor import host

        case = Case("reciprocity", "sampled", m=131, slots=19, period=40, dtype=torch.float32)
        print(host().vector_bytes, case.trial("numba").matches)
        """
    found = python(code, NUMBA_CPU_NAME="haswell", PYTHONPATH=str(ROOT / "tests"))
    assert found.stdout.split() == ["32", "True"]
