"""Every move changes the state. One that did nothing would pass the joint-distribution test."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
import torch
from factor_joint import Moves
from helpers import ROOT, clear, directed, of_family, quick
from joint import EXPLICIT, draw_data, draw_prior, model_of, prior_engine

from torchbsvd import Prior
from torchbsvd.engines.components.moves.columns import sweep_columns
from torchbsvd.engines.components.moves.hyperparameters import draw_mu_and_psi, draw_phi
from torchbsvd.engines.components.moves.jump import jump
from torchbsvd.engines.components.moves.relabel import relabel
from torchbsvd.engines.components.moves.rotations import rotate_pairs
from torchbsvd.engines.components.moves.series_step import series_step
from torchbsvd.engines.components.moves.shuffle import shuffle
from torchbsvd.engines.components.moves.sizes import draw_sizes, flip_signs
from torchbsvd.engines.components.working import with_flat_spectrum
from torchbsvd.engines.latent.engine import LatentEngine
from torchbsvd.engines.latent.moves.coefficients import draw_coefficients
from torchbsvd.engines.latent.moves.hamiltonian import hamiltonian
from torchbsvd.engines.latent.moves.imputation import impute
from torchbsvd.engines.latent.moves.overdispersion import draw_overdispersion
from torchbsvd.engines.latent.moves.reciprocal_pairs import draw_coupling, draw_paired_theta
from torchbsvd.engines.latent.moves.theta import draw_theta
from torchbsvd.numerics.trees import map_tensors

BATCH = 400
RNG = np.random.default_rng(0)
LINK_SCALE = Prior(spread_df=20, spread_variance=4.0, effect_df=20, coefficient_variance=0.5)
GAPS = np.where(np.eye(6, 5), np.nan, np.tri(6, 5))
PROBLEMS = {
    "gaussian": (clear(6, 5), {"prior": EXPLICIT}),
    "rank 2": (clear(6, 5), {"prior": EXPLICIT, "rank": 2}),
    "vMF": (clear(6, 5), {"prior": EXPLICIT, "rank": 2, "u_prior": RNG.normal(size=(6, 2)) / 3}),
    "gaps": (GAPS, {"prior": EXPLICIT}),
    "binary": (GAPS, {"family": "bernoulli", "prior": LINK_SCALE, "rank": 2}),
    "binomial": (GAPS, {"family": "bernoulli", "prior": LINK_SCALE, "rank": 2, "trials": 9}),
    "counts": (GAPS, {"family": "poisson", "prior": replace(LINK_SCALE, noise_df=12), "rank": 2}),
    "network": (directed(6), {"family": "bernoulli", "prior": LINK_SCALE, "rank": 2}),
}
LINEAR = "beta row_effects column_effects"
# The move, its problem, the fields that it must change, and in what share of the chains.
MOVES = [
    (shuffle, "rank 2", "u v d", (0.4, 0.6)),
    (sweep_columns, "rank 2", "u v", (0.95, 1)),
    (rotate_pairs, "rank 2", "u v", (0.95, 1)),
    (draw_sizes, "rank 2", "d", (1, 1)),
    (flip_signs, "rank 2", "u d", (0.05, 0.6)),
    (relabel, "vMF", "u v", (0.6, 1)),
    (draw_mu_and_psi, "gaussian", "mu psi", (1, 1)),
    (draw_phi, "gaussian", "phi", (0.9, 1)),
    (jump, "gaussian", "active u v d", (0.15, 0.9)),
    (series_step, "gaussian", "active u v d", (0.1, 0.9)),
    (impute, "gaps", "theta phi", (1, 1)),
    (draw_coefficients, "binary", f"{LINEAR} effect_precision", (1, 1)),
    (draw_overdispersion, "counts", "phi", (1, 1)),
    (draw_theta, "binary", "theta", (1, 1)),
    (draw_theta, "counts", "theta", (1, 1)),
    (draw_paired_theta, "network", "theta", (1, 1)),
    (draw_coupling, "network", "coupling", (0.5, 0.9)),
    (hamiltonian, "binary", f"u v d theta {LINEAR}", (0.5, 0.99)),
    (hamiltonian, "binomial", f"u v d theta {LINEAR}", (0.5, 0.99)),
    (hamiltonian, "network", f"u v d theta {LINEAR}", (0.5, 0.99)),
    (hamiltonian, "counts", f"u v d theta phi {LINEAR}", (0.5, 0.99)),
]


def shares_moved(move, problem, names):
    """From an exact draw of the posterior: parameters from the prior, and data given them."""
    data, options = PROBLEMS[problem]
    engine, rng = prior_engine(data, BATCH, 0, **options), np.random.default_rng(0)
    before = draw_prior(engine, rng)
    y, z = draw_data(before, engine, rng)
    latent = isinstance(engine, LatentEngine)
    arguments = {
        "state": map_tensors(before, torch.clone),
        "rng": engine.rng,
        "count": 2 if move is sweep_columns else z[0].numel(),
        "squares": (z - (before.u * before.d[..., None]).mT @ before.v).square().sum((1, 2))
        if not latent
        else None,
        "work": with_flat_spectrum(z),
        "dying": engine.rng.uniform(BATCH, 1) < 0.5,
        "left_noise": engine.rng.normal(BATCH, 1, z.shape[1]),
        "laplace": engine.problem.paper.theta_proposal == "laplace",
        "steps": 4,
    }
    if latent:
        arguments |= {"model": model_of(y, engine), "tuning": engine.tuning}
    arguments["priors"] = engine.model.priors if latent else engine.priors
    after = move(**{k: arguments[k] for k in inspect.signature(move).parameters if k in arguments})
    after = after[0] if isinstance(after, tuple) else after
    if move is hamiltonian:
        # It also puts the slots in order, which is no movement.
        before, after = (x.reorder(x.d.abs().argsort(1)) for x in (before, after))
    gaps = {k: getattr(after, k).double() - getattr(before, k).double() for k in names.split()}
    return {
        k: float((x.view(BATCH, -1).abs().amax(1) > 1e-6).double().mean()) for k, x in gaps.items()
    }


@pytest.mark.parametrize(("move", "problem", "names", "bounds"), MOVES)
def test_a_move_changes_its_fields_in_a_sane_share_of_chains(move, problem, names, bounds):
    shares = shares_moved(move, problem, names)
    assert all(bounds[0] <= share <= bounds[1] for share in shares.values()), shares


def test_a_trajectory_that_stands_still_is_caught(monkeypatch):
    monkeypatch.setattr(
        f"{hamiltonian.__module__}.integrate", lambda start, push, *_: (start, push)
    )
    assert max(shares_moved(hamiltonian, "counts", f"u v d theta phi {LINEAR}").values()) == 0


def test_no_move_is_left_out():
    tested = {move.__module__.split(".")[-1] for move, *_ in MOVES}
    parts_of_moves = {
        "__init__",
        "slot",
        "jump_proposal",
        "hamiltonian_target",
        "theta_in_tow",
    }
    # The factor engine's are run by its joint-distribution tests, as methods of an experiment.
    tested |= {
        x.stem
        for x in ROOT.glob("torchbsvd/engines/factor/moves/*.py")
        if x.stem != "__init__" and hasattr(Moves, x.stem)
    }
    tested.add("slopes")  # test_slopes_joint_distribution.py sees that it moves every slope
    assert {x.stem for x in ROOT.glob("torchbsvd/engines/*/moves/*.py")} - parts_of_moves == tested


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (of_family("bernoulli", 30, 20), {"family": "bernoulli", "method": "latent"}),
        (of_family("poisson", 30, 20), {"family": "poisson", "method": "latent"}),
        (directed(25), {"family": "bernoulli", "method": "latent"}),
    ],
)
def test_a_whole_run_has_sane_acceptance_rates(data, options):
    draws = quick(data, chains=4, warmup=60, draws=40, **options).draws
    assert 0.55 < draws["hamiltonian_acceptance"].mean() < 0.95
    assert 0.6 < draws["theta_acceptance"].mean() < 0.99
    assert 0.03 < draws["rank_acceptance"].mean() < 0.9
