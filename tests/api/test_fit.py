import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_every_result_is_finite, assert_identical, clear, clear_rank, quick

import torchbsvd
from torchbsvd import Prior, SamplingWarning
from torchbsvd.engines.components.priors import empirical_bayes
from torchbsvd.numerics.trees import map_tensors

NOISE = torchbsvd.simulate(20, 10, 0, seed=0).numpy()


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (150, 6)])
@pytest.mark.parametrize("datasets", [None, 1, 3])
def test_shapes_and_recovery(shape, datasets):
    y, signal = clear(*shape, datasets=datasets, return_signal=True)
    posterior, batch = quick(y), y.shape[:-2]
    assert posterior.rank_probs.shape == (*batch, min(shape) + 1)
    assert posterior.rank.shape == batch and (posterior.detected_rank == 2).all()
    assert all(
        posterior.draws[name].shape == (*batch, 2, 20) for name in ("rank", "noise_sd", "mu", "psi")
    )
    assert (posterior.mean - signal).square().mean() < 0.6 * (y - signal).square().mean()
    assert posterior.factors(2).u.shape == (*batch, shape[0], 2)


def test_each_data_set_has_its_own_prior():
    posterior = quick(torch.stack([clear(), clear(rank=1) * 1e6]))
    assert clear_rank(posterior).tolist() == [2, 1]
    assert posterior[1].draws["noise_sd"].mean() == pytest.approx(1e6, rel=0.2)
    assert torch.allclose(posterior[1].mean, posterior.mean[1])
    assert posterior[-1].factors(1).u.shape == (30, 1)


def test_labels_are_kept():
    frame = pd.DataFrame(clear(4, 9, 1).numpy(), index=list("abcd"), columns=range(2001, 2010))
    result = quick(frame).to_frame()
    assert result.index.equals(frame.index) and result.columns.tolist() == frame.columns.tolist()


def test_a_seed_repeats_a_run_and_leaves_global_state_alone():
    y, before, numpy_before = clear(), torch.get_rng_state(), np.random.get_state()[1].copy()
    first = quick(y, seed=None)
    assert_identical(first, quick(y, seed=first.seed))
    assert torch.equal(y, clear()) and torch.equal(before, torch.get_rng_state())
    assert (numpy_before == np.random.get_state()[1]).all()
    assert not torch.equal(*first.draws["noise_sd"])


def test_empirical_bayes_is_the_papers():
    s = np.linalg.svd(NOISE, compute_uv=False)
    means = np.array([s[:k].mean() if k else 0 for k in range(11)])
    expected = {
        "noise_variance": np.mean([(s[k:] ** 2).sum() / 200 for k in range(11)]),
        "mu_mean": means.mean(),
        "mu_variance": means.var(ddof=1),
        "spread_variance": np.mean([s[:k].var() if k else 0 for k in range(11)]),
    }
    assert {
        k: float(x) for k, x in empirical_bayes(torch.from_numpy(s)[None], 20).items()
    } == pytest.approx(expected)


def test_rank_options():
    assert (quick(clear(), rank=3).draws["rank"] == 3).all()
    assert quick(clear(datasets=2), rank=[0, 4]).rank.tolist() == [0, 4]
    assert set(quick(NOISE, rank_prior=[0, 0, 1, 1, 0]).draws["rank"].unique().tolist()) <= {2, 3}
    assert quick(NOISE, rank_prior=lambda k: 1e-9**k).rank_probs[0] == 1
    with pytest.warns(SamplingWarning, match="reaches max_rank=1"):
        assert quick(clear(), max_rank=1).rank_probs.tolist() == [0, 1]


def test_explicit_hyperparameters_are_in_the_datas_units():
    prior = Prior(mu_mean=3000, mu_variance=0, spread_df=np.inf, spread_variance=400)
    draws = quick(clear() * 100, prior=prior, noise_variance=1e4).draws
    for name, value in {
        "mu": 3000,
        "psi": 1 / 400,
        "noise_sd": 100,
        "noise_precision": 1e-4,
    }.items():
        np.testing.assert_allclose(draws[name], value)


def test_a_strong_vmf_prior_sets_the_vectors():
    u, v = np.eye(10)[:, [3, 1]], -np.eye(20)[:, :2]
    sampler = torchbsvd.Sampler(NOISE.T, rank=2, u_prior=1e4 * u, v_prior=1e4 * v, seed=0, chains=2)
    for _ in range(40):
        sampler.step()
    left, _, right = sampler.components()
    assert abs(left.numpy() - u).max() < 0.1 and abs(right.numpy() - v).max() < 0.1


AWKWARD = {
    "1 x 1": NOISE[:1, :1],
    "1 x n": NOISE[:1],
    "m x 1": NOISE[:, :1],
    "2 x 500": torchbsvd.simulate(2, 500, 1, seed=0),
    "integers in lists": (NOISE * 10).astype(int).tolist(),
    "constant": np.full((6, 5), 7),
    "constant and repeated columns": np.c_[NOISE[:, :3], NOISE[:, :3], np.ones(20), np.zeros(20)],
    "identity": np.eye(6)[::-1] * [1, -1, 1, 1, 1, 1],
    "tiny": NOISE * 1e-8,
    "huge float32": (NOISE * 1e12).astype(np.float32),
    "large mean": NOISE + 1e6,
    "reversed strides": NOISE[::-1, ::-2],
    "half precision with gradients": torch.tensor(NOISE, dtype=torch.half, requires_grad=True),
    "masked": np.ma.masked_greater(NOISE, 1.5),
    "nullable": pd.DataFrame(NOISE).astype("Float64").mask(NOISE > 1.5),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input_just_works(name):
    assert_every_result_is_finite(quick(AWKWARD[name]))


def test_rank_zero_works_in_every_summary():
    posterior = quick(torchbsvd.simulate(60, 40, 0, seed=0), rank=0)
    assert posterior.factors().u.shape == (60, 0) and (posterior.mean == 0).all()
    assert_every_result_is_finite(posterior)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noiseless_rank_two(dtype):
    y = clear(noise_sd=0, dtype=dtype)
    posterior = quick(y)
    assert posterior.rank == posterior.detected_rank == 2 and posterior.mean.dtype == dtype
    assert (posterior.mean - y).norm() < 0.01 * y.norm()
    assert "uneven" not in posterior.summary()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.zeros((4, 3)), {}, "all zero"),
        (np.ones((4, 3)), {"effects": "both"}, "once effects"),
        (np.ones(5), {}, r"shape \[m, n\]"),
        (np.ones((0, 3)), {}, "empty"),
        ([[1, 2], [3]], {}, "rectangular"),
        ({"a": 1}, {}, "not a dict"),
        (NOISE * 1j, {}, "complex"),
        (pd.DataFrame({"w": [3, "x", 1], "v": [1, 7, 2]}), {}, "column 'w' is 'x'"),
        ([[1, 2], [3, np.inf]], {}, "row 1, column 1 is inf"),
        (np.full((3, 3), np.nan), {}, "no observed cell"),
        (NOISE, {"rank": 11}, "above 10"),
        (NOISE, {"rank": 2.5}, "whole number"),
        (NOISE, {"rank": 3, "max_rank": 2}, "above max_rank"),
        (NOISE, {"rank": 1, "rank_prior": [1, 1]}, "rank_prior cannot"),
        (NOISE, {"rank_prior": [1, -1]}, "non-negative"),
        (NOISE, {"rank_prior": [1, 0, 1]}, "zero between"),
        (NOISE, {"u_prior": np.ones((20, 1))}, "fixed rank"),
        (NOISE, {"prior": "flat"}, "prior must be one of"),
        (NOISE, {"prior": "paper"}, "does not apply"),
        (NOISE, {"trials": 3}, "applies to family bernoulli"),
        (NOISE, {"noise_variance": 0}, "positive"),
        (NOISE, {"chains": 0}, "chains must be at least 1"),
        (NOISE, {"dtype": torch.half}, "dtype"),
        (NOISE, {"device": "cuda:99"}, "not available"),
        (NOISE, {"maxrank": 2}, "did you mean 'max_rank'"),
        (NOISE, {"resume": True}, "needs checkpoint"),
        (NOISE[:1], {"effects": "both"}, "leaves nothing"),
    ],
)
def test_bad_input_is_named_before_sampling(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(data, callback=lambda *_: pytest.fail("sampling started"), **options)


@pytest.mark.parametrize(
    ("shape", "effects"), [((40, 25), "none"), ((8, 150), "both"), ((150, 8), "rows")]
)
def test_intervals_cover_and_factors_align(shape, effects):
    y, signal = clear(*shape, datasets=6, return_signal=True)
    posterior = quick(y, rank=2, draws=100, effects=effects)
    lower, upper = posterior.interval(0.9)
    assert 0.84 < ((lower < signal) & (signal < upper)).double().mean() < 0.96
    factors = posterior.factors()
    for mean, draws in ((factors.u, factors.u_draws), (factors.v, factors.v_draws)):
        torch.testing.assert_close(
            draws.mT @ draws, torch.eye(2).double().expand(*draws.shape[:2], 2, 2)
        )
        assert (draws * mean[:, None]).sum(2).min() > 0.5
    assert (factors.d_lower < factors.d).all() and (factors.d < factors.d_upper).all()
    rebuilt = ((factors.u_draws * factors.d_draws[:, :, None]) @ factors.v_draws.mT).mean(1)
    if effects == "none":
        assert (rebuilt - posterior.mean).square().mean() < 0.01


def test_kept_factor_draws_are_bounded():
    posterior = quick(clear(), rank=2, draws=200, factor_draws=16)
    assert 8 <= len(posterior.factors().d_draws) <= 16
    with pytest.raises(ValueError, match="no kept draw has 3"):
        posterior.factors(3)


def test_only_the_traces_grow_with_the_draws():
    def kept_bytes(draws):
        piece, sizes = quick(clear(), rank=2, draws=draws, factor_draws=16)._job.pieces[0], []
        record = piece["record"] | {"traces": {}}
        map_tensors(
            [piece["sampler"], record], lambda x: sizes.append(x.untyped_storage().nbytes())
        )
        return sum(sizes)

    assert kept_bytes(32) == kept_bytes(256)


def test_progress_bar_goes_to_standard_error(capsys):
    quick(clear(), progress=True)
    printed = capsys.readouterr()
    assert "30/30" in printed.err and printed.out == ""


def test_simulate_follows_the_paper():
    y, signal = torchbsvd.simulate(100, 10, datasets=200, seed=0, return_signal=True)
    values = torch.linalg.svdvals(signal) / (10 + 10**0.5)
    assert (
        values[:, 5].max() < 1e-12 and 0.5 < values[:, 4].min() < 0.51 and 1.49 < values.max() < 1.5
    )
    assert (y - signal).std() == pytest.approx(1, abs=0.01)
