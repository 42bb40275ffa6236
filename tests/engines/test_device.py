"""What can be known of the GPU path without a GPU, and the tests that need one."""

from dataclasses import fields, is_dataclass, replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    assert_every_result_is_finite,
    assert_identical,
    clear,
    directed,
    engine_for,
    of_family,
    quick,
)
from torch.utils._python_dispatch import TorchDispatchMode

import torchbsvd
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.cells.likelihood import CellLikelihood
from torchbsvd.engines.latent.scan import dense_scan
from torchbsvd.engines.spectral.engine import SpectralEngine
from torchbsvd.engines.spectral.scan import diagonal_scan
from torchbsvd.numerics.random import Random

DENIED = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "_local_scalar_dense", "nonzero")
CASES = {
    "gaussian": (clear(), {}),
    "tall, cusp prior": (clear(200, 6), {"prior": "cusp"}),
    "gaussian with gaps": (clear(), {"holdout": 0.1, "effects": "both"}),
    "bernoulli": (of_family("bernoulli"), {"family": "bernoulli", "leapfrog_steps": 2}),
    "network": (directed(), {"family": "bernoulli", "holdout": 0.1, "leapfrog_steps": 2}),
    "poisson": (
        of_family("poisson"),
        {"family": "poisson", "leapfrog_steps": 2, "covariates": clear(16, 12)},
    ),
}


class DenyWaiting(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func.overloadpacket.__name__ not in DENIED, f"{func} waits for the device"
        return func(*args, **kwargs or {})


def on_meta(value):
    if is_dataclass(value):
        return replace(
            value, **{field.name: on_meta(getattr(value, field.name)) for field in fields(value)}
        )
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(on_meta, value))
    return value.to("meta") if isinstance(value, torch.Tensor) else value


def meta_scan(case, eigenbasis):
    data, options = CASES[case]
    engine = engine_for(data, chains=2, **options)
    plan = replace(engine.plan(), columns=2, rank_steps=1)
    state, rng = on_meta(engine.state), Random(0, torch.device("meta"), torch.float64)
    with DenyWaiting():
        if isinstance(engine, SpectralEngine):
            return state, diagonal_scan(state, *on_meta((engine.work, engine.priors)), plan, rng)[0]
        plan = replace(plan, eigenbasis=eigenbasis)
        return state, dense_scan(state, on_meta(engine.model), plan, on_meta(engine.tuning), rng)[0]


@pytest.mark.parametrize("case", CASES)
def test_a_scan_never_waits_for_the_device(case):
    before, after = meta_scan(case, eigenbasis=False)
    assert after.u.is_meta
    assert after.slots == before.slots + 1


FACTOR_CASES = {
    "factor, reciprocity": (directed(), {"covariates": clear(12, 12)}),
    "factor, undirected": (np.fmax(directed(), directed().T), {"trials": 2}),
}
FACTOR = {"family": "bernoulli", "method": "factor", "holdout": 0.1}
ALL_CASES = CASES | {"factor": (directed(), FACTOR | {"backend": "torch"})}


@pytest.mark.parametrize("case", FACTOR_CASES)
def test_a_factor_scan_never_waits_and_keeps_its_shapes(case):
    engine = engine_for(
        FACTOR_CASES[case][0],
        chains=2,
        warmup=0,
        backend="torch",
        **FACTOR,
        **FACTOR_CASES[case][1],
    )
    expected = [shapes_of(x) for x in (engine.draw(engine.step()), engine.snapshot())]
    engine.rng = engine.move.rng = Random(0, torch.device("meta"), torch.float64)
    table = on_meta(engine.kernels.table)
    engine.kernels = engine.move.backend = Backend(table)
    engine.likelihood = CellLikelihood(table, engine.family, engine.kernels.add_up, engine.rng)
    for owner, names in (
        (engine, ("state", "model", "prior", "mass", "covariates", "parameters")),
        (engine.move, ("own",)),
    ):
        vars(owner).update({name: on_meta(vars(owner)[name]) for name in names})
    engine.likelihood = engine.likelihood.given(engine.parameters)
    with DenyWaiting():
        info = engine.step()
        assert engine.finite(info).is_meta
        assert [shapes_of(x) for x in (engine.draw(info), engine.snapshot())] == expected


def shapes_of(tensors):
    return {name: tensor.shape for name, tensor in tensors.items()}


def test_the_deny_list_catches_a_refresh_of_the_spectrum():
    with pytest.raises(AssertionError, match="eigh"):
        meta_scan("bernoulli", eigenbasis=True)


@pytest.mark.parametrize("case", ["gaussian", "bernoulli"])
@pytest.mark.parametrize("scans", [150, pytest.param(5000, marks=pytest.mark.slow)])
def test_float32_stays_orthonormal_under_global_speed_switches(case, scans):
    data, options = CASES[case]
    sampler = torchbsvd.Sampler(data, chains=2, seed=0, dtype=torch.float32, **options)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            for _ in range(scans):
                sampler.step()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    state = sampler._run.engine.state
    for frame in (state.u, state.v):
        assert frame.dtype == torch.float32
        assert (frame @ frame.mT - torch.diag_embed(state.active.float())).abs().max() < 1e-5


@pytest.fixture
def compile_with(monkeypatch):
    torch.compiler.reset()
    yield lambda backend: monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=backend)
    )
    torch.compiler.reset()


@pytest.mark.filterwarnings("error:torch.compile failed")
@pytest.mark.parametrize(
    "case", ["tall, cusp prior", "gaussian with gaps", "poisson", "network", "factor"]
)
def test_moves_trace_without_a_graph_break_and_draw_from_our_stream(compile_with, case):
    data, options = ALL_CASES[case]
    graphs, before = [], torch.get_rng_state()
    compile_with(lambda graph, _: graphs.append(graph) or graph.forward)
    run = partial(quick, data, warmup=1, draws=2, compile=True, **options)
    first = run()
    assert len(graphs) >= 2 and torch.equal(before, torch.get_rng_state())
    assert_identical(first, run())


def test_compile_falls_back_with_a_warning(compile_with):
    def no_compiler(*_):
        raise RuntimeError("no working C++ compiler")

    compile_with(no_compiler)
    with pytest.warns(UserWarning, match="goes on without it"):
        assert quick(clear(), compile=True).detected_rank == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error:torch.compile failed")
def test_compiled_and_eager_chains_agree():
    y = torchbsvd.simulate(8, 4, 2, seed=3)
    ranks = [
        quick(y, chains=400, warmup=100, draws=300, compile=c).draws["rank"].double().mean(1)
        for c in (True, False)
    ]
    assert (
        abs(ranks[0].mean() - ranks[1].mean())
        < 4 * ((ranks[0].var() + ranks[1].var()) / 400).sqrt()
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("case", ALL_CASES)
def test_cuda(case, tmp_path):
    data, options = ALL_CASES[case]
    posterior = quick(data, device="cuda", draws=300, **options)
    assert posterior.mean.is_cuda
    assert_every_result_is_finite(posterior)
    assert (posterior.mean.cpu() - quick(data, draws=300, **options).mean).abs().mean() < 0.2
    posterior.save(tmp_path / "run.pt")
    assert torchbsvd.load(tmp_path / "run.pt").extend(2).mean.device.type == "cpu"
