"""Geweke's joint-distribution test.

Each of thousands of chains starts from an exact draw of the prior, and then alternates "draw data
given the parameters" with one scan. If the scan is exact, the chains end as independent draws of
the prior. Every statistic is compared with fresh prior draws, made here in NumPy.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import stats

from torchbsvd.engines.components.state import State, where_chains
from torchbsvd.engines.components.working import diagonal
from torchbsvd.engines.latent.engine import LatentEngine
from torchbsvd.engines.latent.pair_tiles import make_tiles
from torchbsvd.engines.latent.scan import LatentPlan, dense_scan
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options, Prior
from torchbsvd.engines.spectral.scan import diagonal_scan
from torchbsvd.engines.table import engine_of

# A run tests about 1,000 statistics, so an exact sampler fails somewhere once in 150 seeds.
Z_LIMIT = 4.5
EXPLICIT = Prior(
    mu_mean=2.0, mu_variance=1.0, spread_df=6, spread_variance=1.5, noise_df=8, noise_variance=0.7
)


def t(array):
    return torch.from_numpy(np.ascontiguousarray(array))


def draw_precision(prior, rng):
    variance = prior.variance.numpy()
    df = np.asarray(prior.df) + np.zeros_like(variance)
    return 1 / variance if prior.fixed else rng.gamma(df / 2, 2 / (df * variance))


def draw_frames(rng, batch, slots, size, concentration=None):
    """Uniform frames, or vMF ones by rejection."""
    q, r = np.linalg.qr(rng.normal(size=(batch, size, slots)))
    frames = (q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]).transpose(0, 2, 1)
    if concentration is not None:
        f = concentration[0].numpy()
        rejected = np.log(rng.random(batch)) > (frames * f).sum((1, 2)) - np.linalg.norm(f, "nuc")
        if rejected.any():
            frames[rejected] = draw_frames(rng, rejected.sum(), slots, size, concentration)
    return frames


def has_theta(engine):
    return isinstance(engine, LatentEngine)


def draw_prior(engine, rng, rho=None):
    """A restricted prior is drawn by rejection, from the definition of the noise edge."""
    state = draw_free_prior(engine, rng, rho)
    if engine.problem.prior != "detectable":
        return state
    seen = engine.model.w.mean((1, 2)) if has_theta(engine) else 1.0

    def refused(each):
        edge = np.prod(engine.problem.interior) ** 0.25 / (each.phi * seen).sqrt()
        return ((each.d.abs() <= edge[:, None]) & each.active).any(1)

    while (again := refused(state)).any():
        fresh = vars(draw_free_prior(engine, rng, rho))
        parts = {k: where_chains(again, fresh[k], x) for k, x in vars(state).items()}
        state = replace(state, **parts)
    return state


def draw_free_prior(engine, rng, rho):
    problem, design, (n, m) = engine.problem, engine.design, sorted(engine.problem.interior)
    priors = engine.model.priors if has_theta(engine) else engine.priors
    batch, slots = problem.data.datasets, max(1, problem.max_rank)
    if problem.ranks is None:
        rank = rng.choice(problem.max_rank + 1, batch, p=problem.rank_prior.numpy())
    else:
        rank = np.full(batch, int(problem.ranks[0]))
    active = np.arange(slots) < rank[:, None]
    priors = priors.at(t(active))
    phi, psi = draw_precision(priors.noise, rng), draw_precision(priors.spread, rng)
    mu_variance = 1 / psi if priors.mu_variance is None else priors.mu_variance.numpy()
    mu = rng.normal(priors.mu_mean.numpy() + priors.cusp / np.sqrt(phi), np.sqrt(mu_variance))
    d = rng.normal(mu[:, None], psi[:, None] ** -0.5, active.shape) * active
    u = draw_frames(rng, batch, slots, m, priors.u_concentration) * active[..., None]
    v = draw_frames(rng, batch, slots, n, priors.v_concentration) * active[..., None]
    state = replace(
        engine.state, active=t(active), u=t(u), v=t(v), d=t(d), phi=t(phi), mu=t(mu), psi=t(psi)
    )
    if not has_theta(engine):
        return state
    precision = np.stack([draw_precision(priors.effects, rng) for _ in range(2)], 1)
    a = (
        rng.normal(size=state.row_effects.shape)
        / np.sqrt(precision[:, :1])
        * design.has_row_effects
    )
    b = (
        rng.normal(size=state.column_effects.shape)
        / np.sqrt(precision[:, 1:])
        * design.has_column_effects
    )
    beta = rng.normal(size=state.beta.shape) / design.prior_precision.sqrt().numpy()
    state = replace(
        state, beta=t(beta), row_effects=t(a), column_effects=t(b), effect_precision=t(precision)
    )
    if problem.reciprocity:
        rho = rng.uniform(-1, 1, batch) if rho is None else np.full(batch, rho)
        state = replace(state, coupling=t(np.arctanh(rho)))
    eta = signal(state, engine)
    return replace(state, theta=eta + t(rng.normal(size=eta.shape) / np.sqrt(phi)[:, None, None]))


def signal(state, engine):
    if not has_theta(engine):
        return (state.u * state.d[..., None]).mT @ state.v
    return engine.model.predictor(state).block().flatten(0, 1)


def draw_network(p, rho, rng):
    """Each pair from its four outcomes, laid on one uniform number."""
    q, uniform = p.swapaxes(-1, -2), rng.random(p.shape)
    both = p * q / (1 - np.asarray(rho)[..., None, None] * (1 - p) * (1 - q))
    mirror = (p - both <= uniform) & (uniform < p + q - both)
    return np.triu(uniform < p) + np.triu(mirror, 1).swapaxes(-1, -2) * 1.0


def draw_data(state, engine, rng):
    """y given everything else, and the matrix that the Gaussian moves would see."""
    sd = state.phi.rsqrt()[:, None, None]
    if not has_theta(engine):
        mean = signal(state, engine)
        y = mean + sd * t(rng.normal(size=mean.shape))
        return y, y
    theta, w = state.theta.numpy(), engine.model.w.numpy()
    if engine.problem.reciprocity:
        y = draw_network(stats.logistic.cdf(theta), state.coupling.tanh().numpy(), rng) * w
    elif engine.problem.family.name == "bernoulli":
        y = rng.binomial(w.astype(int), stats.logistic.cdf(theta))
    elif engine.problem.family.name == "poisson":
        y = rng.poisson(w * np.exp(theta))
    else:
        # The mean of the seen replicates, given the mean of all of them.
        spread = np.sqrt(1 / np.where(w > 0, w, 1) - 1)
        y = (theta + sd.numpy() * spread * rng.normal(size=theta.shape)) * (w > 0)
    return t(y).double(), state.theta


def scan_diagonal(state, y, engine, plan, rng):
    """Scan in the singular vectors' basis of y, and come back."""
    (m, n), batch = y.shape[1:], len(y)
    left, values, right = torch.linalg.svd(y)
    work = diagonal(values, m)
    state = replace(state, u=work.compact(state.u @ left, state.active), v=state.v @ right.mT)
    state, _ = diagonal_scan(state, work, engine.priors, plan, engine.rng)
    u = state.u
    if u.shape[2] < m:
        u = torch.cat(
            [u[..., :n], u[..., n:] @ t(draw_frames(rng, batch, u.shape[2] - n, m - n))], 2
        )
    return replace(state, u=u @ left.mT, v=state.v @ right)


def statistics(state: State, y, z, engine, rng):
    """Functions of parameters and data that do not depend on the order of the components."""
    design, rank = engine.design, state.rank.double()
    mean, scale = signal(state, engine), state.phi.sqrt()
    white = (z - mean) * scale[:, None, None]
    standard = (state.d - state.mu[:, None]) * state.psi.sqrt()[:, None] * state.active
    u, v = state.u, state.v
    if has_theta(engine):
        u, v = design.embed_left(u), design.embed_right(v)
    along = (u @ white * v).sum(-1)
    values = {
        "rank": rank,
        **{f"rank {k}": (rank == k).double() for k in range(state.slots + 1)},
        "phi": state.phi.log(),
        "psi": state.psi.log(),
        "mu": state.mu.asinh(),
        "|mu|": state.mu.abs().asinh(),
        "mu sqrt(phi)": (state.mu * scale).asinh(),
        "d": standard.sum(1),
        "d^2": standard.square().sum(1),
        "weak d": ((state.d * scale[:, None]).abs().neg().exp() * state.active).sum(1),
        "u": state.u[:, :, 0].sum(1),
        "u^2": state.u[:, :, -1].square().sum(1),
        "u^4": state.u.pow(4).sum((1, 2)),
        "v": state.v[:, :, 0].sum(1),
        "v^4": state.v.pow(4).sum((1, 2)),
        "residual": white.square().sum((1, 2)),
        "residual along": (along * state.d.sign()).sum(1),
        "residual along^2": along.square().sum(1),
        "residual v": (white @ v.mT).square().sum((1, 2)),
        "residual u": (u @ white).square().sum((1, 2)),
        "residual in planes": (u @ white @ v.mT).square().sum((1, 2)),
    }
    if has_theta(engine):
        coefficients = state.beta * design.prior_precision.sqrt()
        values |= {f"beta {k}": each for k, each in enumerate(coefficients.unbind(1))}
        values |= {f"beta {k}^2": each.square() for k, each in enumerate(coefficients.unbind(1))}
        for k, effects in enumerate((state.row_effects, state.column_effects)):
            values[f"effect precision {k}"] = state.effect_precision[:, k].log()
            values[f"effects {k}^2"] = effects.square().sum(1) * state.effect_precision[:, k]
            values[f"effect sum {k}^2"] = effects.sum(1).square() * state.effect_precision[:, k]
        values["residual rows"] = white.sum(2).square().sum(1)
        values["residual columns"] = white.sum(1).square().sum(1)
        values["residual sum"] = white.sum((1, 2))
        if engine.problem.family.discrete:
            values["likelihood"] = engine.problem.family.log_kernel(z, y, engine.model.w).sum(
                (1, 2)
            )
    if engine.problem.reciprocity:
        rho, score = state.coupling.tanh(), y - engine.model.w * z.sigmoid()
        returned = (score * score.mT).triu(1).sum((1, 2))
        values |= {"rho": rho, "rho^2": rho.square(), "returned": returned}
        values["rho returned"] = rho * returned
        neither = (-z).sigmoid() * (-z.mT).sigmoid()
        excess = rho[:, None, None] * score * score.mT / (1 - rho[:, None, None] * neither)
        values["dependence"] = excess.log1p().triu(1).sum((1, 2))
    return {name: value.numpy() for name, value in values.items()}


def prior_engine(data, batch, seed, **options):
    """One chain on each of many copies of the data, with a fixed step."""
    problem = make_problem(torch.as_tensor(data).double().expand(batch, -1, -1), Options(**options))
    engine = engine_of(problem)(problem, 1, 0, seed, False)
    engine.init()
    if has_theta(engine):
        engine.tuning = replace(engine.tuning, log_step=torch.full((batch,), -1.2).double())
    return engine


def model_of(y, engine):
    tiles = make_tiles(y, engine.model.w, step=2) if engine.problem.reciprocity else ()
    return replace(engine.model, y=y, tiles=tiles)


def z_scores(data, batch=2000, scans=12, seed=0, repeats=1, alone=None, **options):
    """The z score of each statistic. `data` fixes only the shape, the gaps and the default prior.

    `alone(state, model, tuning, rng)` stands in for the scan, so that no move mends another.
    With it, `rho` fixes the reciprocity.
    """
    plan_changes, rho = options.pop("plan", {}), options.pop("rho", None)
    engine, rng = prior_engine(data, batch, seed, **options), np.random.default_rng(seed)
    problem = engine.problem
    plan = LatentPlan(
        columns=problem.max_rank or 1,
        rank_steps=2 * (problem.ranks is None),
        series=problem.paper.rank_move == "series",
        redraws_between=has_theta(engine),
        leapfrog_steps=3 * bool(problem.paper.leapfrog_steps),
        laplace=problem.paper.theta_proposal == "laplace",
    )
    plan, ends, fresh = replace(plan, **plan_changes), [], []
    for _ in range(repeats):
        state = draw_prior(engine, rng, rho)
        for _ in range(scans):
            y, z = draw_data(state, engine, rng)
            if not has_theta(engine):
                state = scan_diagonal(state, y, engine, plan, rng)
                continue
            if alone:
                state = alone(state, model_of(y, engine), engine.tuning, engine.rng)
            else:
                state, _, _ = dense_scan(
                    state, model_of(y, engine), plan, engine.tuning, engine.rng
                )
            z = state.theta
        ends.append(statistics(state, y, z, engine, rng))
        for _ in range(3):
            state = draw_prior(engine, rng, rho)
            fresh.append(statistics(state, *draw_data(state, engine, rng), engine, rng))
    return compare(ends, fresh)


def compare(ends, fresh):
    """The z score of each statistic, between two lists of batches."""
    scores = {}
    for name in ends[0]:
        ours, theirs = (np.concatenate([each[name] for each in part]) for part in (ends, fresh))
        if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
            raise FloatingPointError(f"{name} is not finite, so the comparison says nothing")
        error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        scores[name] = (ours.mean() - theirs.mean()) / (error + 1e-9)
    return scores


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < Z_LIMIT}
