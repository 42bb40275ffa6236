"""Every engine on a pretend CUDA device: its rules, its launches and waits, and its memory."""

import numpy as np
import pretend_cuda
import pytest
import torch
from helpers import (
    assert_every_result_is_finite,
    clear,
    directed,
    engine_for,
    of_family,
    quick,
)
from scipy import sparse

import torchbsvd
from torchbsvd import cli, plots, report
from torchbsvd.engines import examples
from torchbsvd.engines.factor import rules as factor_rules
from torchbsvd.engines.factor.cells.blocks import CellList
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.table import engine_of

pytestmark = pytest.mark.filterwarnings("ignore:the triton kernels are not used")

BINARY = {"family": "bernoulli", "leapfrog_steps": 2}
FACTOR = {"family": "bernoulli", "method": "factor"}
RATINGS = sparse.random_array((40, 30), density=0.1, rng=0)
CASES = {
    "spectral": (clear(), {"effects": "both", "prior": "detectable", "chains": 32}),
    "series": (clear(8, 4), {"rank_move": "series", "prior": "by_rank"}),
    "gaps": (clear(), {"holdout": 0.1, "noise": "scaled"}),
    "reciprocity": (directed(), BINARY | {"holdout": 0.1, "covariates": clear(12, 12)}),
    "poisson": (
        of_family("poisson"),
        {"family": "poisson", "method": "latent", "offset": clear(16, 12) / 20},
    ),
    "factor": (directed(), FACTOR | {"holdout": 0.1, "row_covariates": np.arange(12.0)}),
    "undirected": (np.fmax(directed(), directed().T), FACTOR | {"rank": 2}),
    "sampled zeros": (directed(30), FACTOR | {"zeros": "sampled"}),
    "ratings": (RATINGS, {"absent": "missing", "holdout": 0.1}),
    "negative binomial": (of_family("poisson"), {"family": "negative_binomial"}),
    "ordinal": (of_family("poisson").clip(0, 3), {"family": "ordinal"}),
    "features": (directed(), FACTOR | {"features": clear(12, 5)}),
    "correlated pairs": (clear(12, 12).fill_diagonal_(torch.nan), {"holdout": 0.1}),
    "table": (of_family("ordinal", 30, 4), {"family": {0: "categorical"}, "holdout": 0.1}),
}


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.filterwarnings("ignore:More chains")
@pytest.mark.parametrize("case", CASES)
def test_from_fit_to_each_result_with_cuda_as_the_default_device(case, deterministic, tmp_path):
    data, options = CASES[case]
    with pretend_cuda.cuda(default=True):
        run = {"warmup": 2, "draws": 4, "target_ess": 1e6, "max_draws": 5}
        posterior = quick(data, device="cuda", **run, **options)
        assert posterior.mean.is_cuda
        assert_every_result_is_finite(posterior)
        assert posterior.predict_pairs([0, 1], [1, 2]).is_cuda
        imputed = posterior.impute()
        assert imputed.is_cuda and imputed.shape == posterior.shape and imputed.isfinite().all()
        assert "log_likelihood" in posterior.diagnostics().index
        assert posterior.rank_probs_error.is_cuda
        observed, replicated = posterior.predictive_check(2)
        assert replicated.shape == (2, len(observed))
        exported = posterior.to_arviz(log_likelihood=True)
        assert np.array_equal(
            exported.posterior["rank"].shape, exported.log_likelihood["y_seen"].shape[:2]
        )
        if "holdout" in options:
            assert all(x.is_cuda for x in posterior.holdout_scores().values())
        if options.get("family") == "bernoulli":
            assert len(posterior.likely_links(2, per_row=True))
        posterior.save(tmp_path / "run.pt")
    assert torchbsvd.load(tmp_path / "run.pt").extend(2).mean.device.type == "cpu"


@pytest.mark.parametrize("zeros", ["all", "sampled"])
def test_layers_and_time_with_cuda_as_the_default_device(zeros, deterministic, tmp_path):
    y = np.stack([directed(seed=seed) for seed in range(6)]).reshape(2, 3, 12, 12)
    options = FACTOR | {"layers": True, "time": True, "zeros": zeros, "holdout": 0.1, "rank": 2}
    with pretend_cuda.cuda(default=True):
        posterior = quick(y, device="cuda", warmup=18, draws=4, **options)
        assert posterior.predict_pairs([0, 1], [1, 2], layer=[1, 0], time=2).is_cuda
        future = posterior.forecast(2)
        assert future.predict_interval()[1].is_cuda and len(future.likely_links(2, layer=0)) == 2
        report.write_results(posterior, tmp_path, "title")
    assert torchbsvd.load(tmp_path / "posterior.pt").extend(2).forecast().predict().isfinite().all()


def test_an_update_and_serving_with_cuda_as_the_default_device(deterministic):
    y, features = directed(30), clear(30, 5)
    short = {"device": "cuda", "warmup": 2, "draws": 4}
    with pretend_cuda.cuda(default=True):
        old = quick(y[:28, :28], **FACTOR, **short, features=features[:28])
        posterior = quick(y, start=old, **short)
        assert posterior.fold_in(y[:2], 1, features=features[:2])[1].shape == (2, 30)
        assert len(posterior.likely_links(2, rows=[5, 1])) == 4
        assert len(posterior.link_ranker().top(2, rows=[5])) == 2
        assert posterior.impute(2).is_cuda


def test_logs_reports_and_folds_with_cuda_as_the_default_device(deterministic, tmp_path):
    y, short = directed(), BINARY | {"device": "cuda", "warmup": 1, "draws": 20}
    with pretend_cuda.cuda(default=True):
        posterior = quick(y, log_dir=tmp_path / "log", holdout=0.2, **short)
        report.write_results(posterior, tmp_path, "title")
        assert plots.biplot(posterior)._repr_png_().startswith(b"\x89PNG")
        assert len(torchbsvd.cross_validate(y, [0, 1], folds=2, **short | {"draws": 2})) == 2


@pytest.mark.parametrize("prior", [None, "detectable"])
@pytest.mark.parametrize("shape", [(100, 100), (100, 10), (1000, 40)])
def test_a_chunk_of_gaussian_scans_is_lean_and_reads_the_host_only_at_its_ends(shape, prior):
    y = torchbsvd.simulate(*shape, seed=0)
    with pretend_cuda.cuda() as gpu:
        sampler = torchbsvd.Sampler(y, chains=4, warmup=0, seed=0, prior=prior, device="cuda")
        sampler.step()
        inside, shapes = budgets.scans_a_chunk(pretend_cuda.CUDA) - 2, set()
        with gpu.counting() as tally:
            for _ in range(inside):
                sampler.step()
                shapes.add(sampler._run.engine.state.u.shape)
    assert not tally.waits and len(shapes) == 1
    assert tally.launches.total() <= 1200 * inside


def test_a_chunk_never_runs_out_of_room():
    """Under this prior nearly every birth is accepted."""
    y, steep = clear(60, 50, 0), 1e4 ** np.arange(51.0)
    with pretend_cuda.cuda():
        engine = torchbsvd.Sampler(y, chains=8, seed=0, rank_prior=steep, device="cuda")._run.engine
        for _ in range(25):
            plan = engine.plan()
            assert engine.state.slots >= min(50, int(engine.state.rank.max()) + plan.rank_steps)
            engine.step()
        assert engine.state.rank.max() > 25


@pytest.mark.parametrize("noise", ["scaled", "even"])
def test_a_run_goes_on_with_what_it_derived_from_its_data(noise, tmp_path, monkeypatch):
    y = clear(40, 20) * torch.logspace(-1, 1, 20)
    options = {"noise": noise, "holdout": 0.3, "checkpoint": tmp_path / "run.pt"}
    with pretend_cuda.cuda():
        there = quick(y, device="cuda", **options).noise_scales[1].cpu()
    monkeypatch.setattr("torchbsvd.engines.linear.rough_fits.Random", None)
    here = quick(y, draws=22, resume=True, **options)
    assert torch.equal(here.noise_scales[1], there)


def test_a_checkpoint_keeps_its_dtype_and_forgives_an_ulp_in_the_exposure(tmp_path):
    offset = clear(16, 12) / 20
    options = {"family": "poisson", "checkpoint": tmp_path / "run.pt", "warmup": 1}
    with pretend_cuda.cuda():
        quick(of_family("poisson"), device="cuda", offset=offset, draws=2, **options)
    options |= {"resume": True, "draws": 3}
    assert quick(of_family("poisson"), offset=offset + 4e-16, **options).mean.dtype == torch.float32
    with pytest.raises(ValueError, match="differ in size"):
        quick(of_family("poisson"), offset=offset + 1e-4, **options)


@pytest.mark.parametrize(
    ("noise_sd", "dtype"), [(1.0, torch.float32), (1e-5, torch.float64)], ids=["noisy", "exact"]
)
def test_a_gpu_takes_float32_where_it_resolves_the_noise(noise_sd, dtype):
    y = clear(noise_sd=noise_sd)
    with pretend_cuda.cuda():
        assert quick(y, device="cuda", warmup=0, draws=1).mean.dtype == dtype


def test_mps_falls_back_to_the_cpu_with_a_word():
    with pytest.warns(UserWarning, match="MPS has no float64"):
        assert quick(clear(), device="mps").mean.device.type == "cpu"


LARGE = np.where(np.eye(300), np.nan, np.random.default_rng(0).random((300, 300)) < 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 4},
        {"rank": 4, "method": "latent"},
        BINARY | {"rank": 4},
        BINARY | {"rank": 4, "reciprocity": False},
        {"rank": 4, "family": "poisson", "leapfrog_steps": 2},
        FACTOR,
        FACTOR | {"reciprocity": False},
        FACTOR | {"zeros": "sampled"},
        {"family": "negative_binomial"},
    ],
    ids=str,
)
def test_the_memory_estimate_covers_the_peak(options):
    with pretend_cuda.cuda() as gpu:
        sampler = torchbsvd.Sampler(LARGE, chains=8, warmup=1, seed=0, device="cuda", **options)
        gpu.peak = gpu.allocated
        sampler.step(), sampler.step()
        problem = sampler._job.problem
        _, running, kept = engine_of(problem).footprint(problem, 8)
    assert gpu.peak <= running + kept <= 8 * gpu.peak


@pytest.fixture
def short_checks(monkeypatch):
    monkeypatch.setattr(
        examples,
        "DEVICE_CHECKS",
        [(k, x | {"warmup": 30, "draws": 20, "chains": 32}) for k, x in examples.DEVICE_CHECKS[:1]],
    )


def test_the_check_passes_a_sound_device(short_checks, capsys):
    with pretend_cuda.cuda():
        assert cli.main(["check", "--device", "cuda"]) == 0
    assert "agree" in capsys.readouterr().out


def test_the_check_fails_a_device_that_draws_wrongly(short_checks, capsys, monkeypatch):
    normal = torchbsvd.numerics.random.Random.normal

    def too_wide(rng, *shape):
        return normal(rng, *shape) * (3 if rng.device.type == "cuda" else 1)

    monkeypatch.setattr(torchbsvd.numerics.random.Random, "normal", too_wide)
    with pretend_cuda.cuda():
        assert cli.main(["check", "--device", "cuda"]) == 1
    assert "DIFFER" in capsys.readouterr().out


def test_gathered_factors_give_the_sparse_products(monkeypatch):
    monkeypatch.setattr(factor_rules, "cells_at_once", lambda _: 500)
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(2, 3, k, 5, generator=generator) for k in (40, 30))
    cells = (torch.rand(3, 40, 30, generator=generator) < 0.1).nonzero()
    wanted = (left @ right.mT)[:, *cells.unbind(1)]
    torch.testing.assert_close(CellList((3, 40, 30), cells).product(left, right), wanted)
    with pretend_cuda.cuda():
        found = CellList((3, 40, 30), cells.cuda()).product(left.cuda(), right.cuda()).cpu()
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("case", ["factor", "sampled zeros", "ratings", "negative binomial"])
def test_a_seed_repeats_whatever_the_order_of_atomic_adds(case):
    data, options = CASES[case]
    with pretend_cuda.cuda():
        one, other = (quick(data, device="cuda", warmup=2, draws=2, **options).mean for _ in "ab")
        assert torch.equal(one, other)


def test_the_pretend_device_does_add_in_any_order():
    with pretend_cuda.cuda():
        values = torch.linspace(0, 1, 999).cuda().exp()
        index = torch.zeros(999).long().cuda()
        sums = {float(values.new_zeros(1).index_add_(0, index, values)) for _ in range(9)}
    assert len(sums) > 1


@pytest.mark.parametrize(
    "options",
    [
        {"absent": "missing"},
        {"family": "negative_binomial"},
        {"family": "ordinal", "absent": "zero"},
    ],
    ids=str,
)
@pytest.mark.parametrize("rows", [1000, 4000], ids=["a matrix", "a list"])
def test_the_estimate_covers_the_cells_of_every_chain(options, rows, monkeypatch):
    """The GPU's blocks are cut 256-fold, so these 150,000 cells stand for 38 million."""
    for name, value in {"cells_at_once": 2**17, "gradients": 2}.items():
        monkeypatch.setattr(factor_rules, name, lambda *_, value=value: value)
    y = (5 * sparse.random_array((rows, 1000), density=150 / rows, rng=0)).ceil()
    with pretend_cuda.cuda() as gpu:
        sampler = torchbsvd.Sampler(y, chains=4, warmup=0, max_rank=4, device="cuda", **options)
        sampler.step()
        _, running, kept = engine_of(sampler._job.problem).footprint(sampler._job.problem, 4)
    assert gpu.peak <= running + kept < 3 * gpu.peak


def test_a_tile_of_a_gpus_size_sums_its_energy_finely(monkeypatch):
    side = factor_rules.tile_side(4, pretend_cuda.CUDA)
    monkeypatch.setattr(factor_rules, "tile_side", lambda *_: side)
    y = sparse.csr_array(([1.0], ([0], [1])), shape=(side, side - 8))
    likelihood = engine_for(y, family="bernoulli", chains=1, backend="torch").likelihood
    generator = torch.Generator().manual_seed(0)
    for _ in range(3):
        nodes = 0.7 * torch.randn(1, 3, sum(y.shape), generator=generator)
        left, right = nodes[0].double().split(y.shape, 1)
        eta = left[0, :, None] + right[0] + left[1:].T @ right[1:]
        exact = eta[0, 1] - torch.nn.functional.softplus(eta, threshold=30).sum()
        draw = Eta(
            nodes, nodes[:, :1], torch.ones(1, 1, 2), torch.zeros(1, 0), torch.zeros(1, 1, 1)
        )
        assert abs(float(likelihood.gradient(draw, True).value - exact)) < 0.1


@pytest.mark.parametrize(("nodes", "is_sampled"), [(15_000, False), (20_000, True)])
def test_a_gpu_samples_zeros_where_the_exact_sum_would_take_over_ten_minutes(nodes, is_sampled):
    y = sparse.csr_array(([1.0, 1.0], ([0, 1], [1, 2])), shape=(nodes, nodes + 1))
    with pretend_cuda.cuda():
        problem = make_problem(y, Options(family="bernoulli", device="cuda"))
    assert problem.factor.sampled_zeros == is_sampled


def test_a_gpu_leaves_the_spectrum_of_a_wide_matrix_out_of_most_scans():
    y = clear(50, 40).fill_diagonal_(torch.nan)
    with pretend_cuda.cuda() as gpu:
        run = torchbsvd.Sampler(y, method="latent", warmup=0, device="cuda")._run
        with gpu.counting() as tally:
            for _ in range(6):
                run.step()
    assert sum(count for name, count in tally.waits.items() if "eigh" in name) == 1
