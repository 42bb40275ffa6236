"""What a user is promised of the back ends: the choice, the threads, checkpoints and the cache."""

import copy
import json
import os
import pickle
import platform
import shutil
import signal
import textwrap
import threading
from contextlib import nullcontext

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
from torchbsvd.engines.factor.cpu import threads
from torchbsvd.engines.factor.cpu.backend import NumbaBackend
from torchbsvd.engines.factor.trial import Trial
from torchbsvd.monitoring import progress

pytestmark = pytest.mark.filterwarnings("ignore:.*has no loops")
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


def test_the_default_is_numba_unless_the_fit_is_of_another_engine():
    assert quick(LARGER, **SHORT).backend == "numba"
    assert quick(LARGER, **SHORT, backend="torch").backend == "torch"
    assert quick(TINY, **SHORT).backend == "numba"
    assert quick(np.eye(6), warmup=0, draws=2, backend="numba").backend == "torch"


def test_a_back_end_that_cannot_be_had_is_refused_with_the_cause(without_numba):
    with pytest.raises(ValueError, match=r"backend.*'auto', 'numba', 'triton'.*'torch'"):
        quick(TINY, **SHORT, backend="cython")
    with pytest.raises(ImportError, match=r"needs numba.*\[fast\]"):
        quick(TINY, **SHORT, backend="numba")


def test_a_broken_compiler_costs_a_warning_and_not_the_run(monkeypatch):
    def broken(device):
        raise OSError("no LLVM")

    monkeypatch.setattr(NumbaBackend, "serves", broken)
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
    with nullcontext() if trial.matches else pytest.warns(UserWarning, match="sums differ"):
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
    monkeypatch.setattr(threads, "_LEAST_WORK_A_THREAD", 1)
    monkeypatch.setattr(threads, "_LEAST_WORK_A_MEMBER", 1)
    for count in (1, 2, 3, 5):
        torch.set_num_threads(count)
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
    options = SHORT | {"zeros": zeros, "dtype": torch.float64, "warmup": 3, "draws": 5}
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


def test_a_second_process_compiles_nothing_and_a_forked_worker_runs():
    quick(LARGER, **SHORT)
    code = """
        import multiprocessing
        torchbsvd.fit(np.eye(6), warmup=0, draws=2)
        assert "numba" not in sys.modules
        torch.set_num_threads(2)

        def trace(backend):
            posterior = torchbsvd.fit(ties, backend=backend, **options)
            return posterior.backend, posterior.draws["log_likelihood"].tolist()

        ours = trace("auto"), trace("torch")
        with multiprocessing.get_context("fork").Pool(1) as pool:
            theirs = pool.map_async(trace, ["auto", "torch"]).get(timeout=200)
        assert theirs[0] == ours[0] and np.allclose(theirs[1][1], ours[1][1])
        print(ours[0][0], any(x in sys.modules for x in ("sympy", "torch._dynamo")))
        """
    again = python(code)
    assert again.stdout.split() == ["numba", "False"]
    assert "Compiling" not in again.stderr


@pytest.mark.parametrize("writable", ["the user's cache", "nothing"])
def test_a_read_only_install_is_no_obstacle(tmp_path, writable):
    """A file stands where each folder would be, since permissions do not stop an administrator."""
    shutil.copytree(
        ROOT / "torchbsvd", tmp_path / "torchbsvd", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "torchbsvd/engines/factor/cpu/__pycache__").touch()
    if writable == "nothing":
        (tmp_path / "home").touch()
    code = """
        import numpy as np
        from torchbsvd.engines.factor.cpu.laws import compiled_law
        from torchbsvd.families.binomial import Logistic
        print(bool(compiled_law(Logistic.formulas, 1, np.dtype("float32")).address))
        """
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    given = "-c", textwrap.dedent(code)
    runs = [run_python(*given, cwd=tmp_path, NUMBA_CACHE_DIR="", **homes) for _ in range(2)]
    assert [x.stdout.strip() for x in runs] == ["True", "True"]
    assert [x.stderr.count("Compiling kernels") for x in runs] == [1, writable == "nothing"]


def test_a_crew_that_loses_a_member_does_not_wait_for_ever(restore_threads, monkeypatch):
    torch.set_num_threads(2)
    monkeypatch.setattr(threads, "_LEAST_WORK_A_MEMBER", 1)
    sampler = torchbsvd.Sampler(LARGER, family="bernoulli", seed=0, warmup=0, chains=1)
    run = threads.run

    def interrupted(seats, work):
        def unless_it_leads(seat):
            if not seat.member:
                raise KeyboardInterrupt
            work(seat)

        assert len(seats) == 2
        run(seats, unless_it_leads)

    monkeypatch.setattr(threads, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sampler.step()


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
        from torchbsvd.engines.factor.cpu import product

        case = Case("reciprocity", "sampled", m=131, slots=19, period=40, dtype=torch.float32)
        print(product._ROWS, case.trial("numba").matches)
        """
    found = python(code, NUMBA_CPU_NAME="haswell", PYTHONPATH=str(ROOT / "tests"))
    assert found.stdout.split() == ["4", "True"]
