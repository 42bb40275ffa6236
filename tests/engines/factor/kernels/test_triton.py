"""The CUDA kernels without a GPU: right in Triton's interpreter, and built for two generations."""

import importlib.util
from pathlib import Path

import pytest
from helpers import ROOT, python

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("triton"), reason="Triton is not installed"
)
EXTENTS = pytest.mark.parametrize("everything", ["", pytest.param("all", marks=pytest.mark.slow)])


def run(*arguments, interpret):
    variables = {"TRITON_INTERPRET": str(int(interpret)), "PYTHONPATH": str(ROOT / "tests")}
    done = python(Path(__file__).with_name("triton_jobs.py"), *arguments, **variables)
    return done.stdout.strip()


@EXTENTS
def test_every_sum_agrees_with_plain_torch_on_random_shapes(everything):
    assert run("agree", everything, interpret=True) == "passed"


@pytest.mark.parametrize(
    "job",
    ["fit", *(pytest.param(x, marks=pytest.mark.slow) for x in ("several_blocks", "sabotage"))],
)
def test_in_the_interpreter(job):
    assert run(job, interpret=True) == "passed"


@pytest.mark.parametrize("capability", [80, 90])
@EXTENTS
def test_the_kernels_compile_without_atomics_or_tf32(capability, everything):
    assert run("compile", capability, everything, interpret=False) == "passed"
