"""What `test_triton.py` runs in other processes, since Triton takes one mode a process.

python triton_jobs.py compile CAPABILITY    builds kernels for a GPU that is not here
python triton_jobs.py JOB                   with TRITON_INTERPRET=1: runs them on the CPU
"""

import sys
import warnings
from unittest import mock

import torch
import triton
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import KINDS, Case, cases
from triton.backends.compiler import GPUTarget

import torchbsvd
from torchbsvd.engines.factor.cuda import backend
from torchbsvd.engines.factor.trial import Trial, hold_trial

# Between them these take every branch of the kernels, and the formula of every family.
BRANCHES = [("reciprocity", way) for way in ("zeros", "sampled", "matrix")]
BRANCHES += [("undirected ties", "zeros"), ("counts", "sampled"), ("binomial", "matrix")]
BRANCHES += [("ordinal", "list"), ("measurements", "matrix"), ("measurements", "list")]
BRANCHES += [("correlated pairs", "list")]


def agree(everything=""):
    for number, (model, way) in enumerate(KINDS if everything else BRANCHES):
        dtype = torch.float32 if number % 3 else torch.float64

        @settings(
            max_examples=6 if everything else 2, derandomize=True, deadline=None, database=None
        )
        @given(cases(model, way, largest=9, most_slots=20, dtype=dtype), st.integers(1, 2))
        def check(case, chains):
            trial = Case(**vars(case) | {"chains": chains // case.datasets or 1}).trial("triton")
            assert trial.matches, (case, trial)

        check()


def several_blocks():
    """More nodes than a tile has, and more cells in a row than a block."""
    for case in (
        Case("undirected ties", "matrix", m=131, chains=1, covariates=0),
        Case("counts", "zeros", m=5, n=170, chains=1, period=40),
    ):
        assert case.trial("triton").matches, case


def fit():
    data, options = Case("two-mode ties", "matrix", m=9, n=7).data_and_options()
    options |= {"chains": 1, "warmup": 0, "draws": 2, "slots": 2, "seed": 0}
    ours, theirs = (torchbsvd.fit(data, backend=x, **options) for x in ("triton", "torch"))
    assert ours.backend == "triton"
    torch.testing.assert_close(ours.draws, theirs.draws)


def sabotage():
    launch = backend.launch

    def without_the_last_program(kernel, programs, *rest, **arguments):
        launch(kernel, programs - (arguments.get("END") == 1), *rest, **arguments)

    case = Case("two-mode ties", "matrix", m=9, n=7)
    data, options = case.data_and_options()
    with mock.patch.object(backend, "launch", without_the_last_program):
        assert not case.trial("triton").matches
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            posterior = torchbsvd.fit(data, backend="triton", warmup=0, draws=1, **options)
    assert posterior.backend != "triton"
    assert any("differ from plain torch" in str(x.message) for x in caught)


def compile(capability, everything=""):
    """Triton's own launcher works out each signature, for a driver that only names a target."""
    driver = mock.Mock()
    driver.get_current_device.return_value = 0
    driver.get_current_target.return_value = GPUTarget("cuda", int(capability), 32)
    triton.runtime.driver.set_active(driver)
    built = {}

    def build(kernel, programs, device, **arguments):
        code = kernel.warmup(grid=(programs,), **arguments)
        built[code.hash] = code

    chosen = [
        Case("reciprocity", "sampled", period=8, dtype=torch.float32),
    ]
    if everything:
        types = torch.float32, torch.float64
        chosen = [Case(*x, period=8, dtype=types[k % 2], slots=32) for k, x in enumerate(KINDS)]
    for case in chosen:
        with case.rules(), mock.patch.object(backend, "launch", build):
            hold_trial(case.problem(), backend.TritonBackend, 2, case.slots, timings=0)
    if not everything:
        count = len(built)
        data, options = case.data_and_options()
        with (
            case.rules(),
            mock.patch.object(backend, "launch", build),
            mock.patch.object(backend.TritonBackend, "serves", lambda _: True),
            mock.patch.object(Trial, "matches", True),
        ):
            options |= {"chains": 2, "slots": case.slots, "warmup": 2}
            sampler = torchbsvd.Sampler(data, backend="triton", **options)
            sampler.step(), sampler.step()
        assert sampler._run.engine.backend == "triton"
        assert len(built) == count, "a run needs only the kernels that its trial has built"
    assert {code.name for code in built.values()} == {"sum_tiles", "by_row", "by_column"}
    for code in built.values():
        ptx = code.asm["ptx"]
        assert f".target sm_{capability}" in ptx and code.asm["cubin"].startswith(b"\x7fELF")
        assert not any(word in ptx for word in ("\tatom.", "\tred.", ".tf32")), code.name
        assert code.metadata.shared <= 99 * 1024, "the least that a GPU from sm_80 on has"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
    print("passed")
