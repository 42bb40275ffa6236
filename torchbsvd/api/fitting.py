"""`fit`: from a matrix or a network to its posterior."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Never

import torch

from torchbsvd.api.driver import Callback, drive
from torchbsvd.api.posterior import Posterior
from torchbsvd.api.stopping import asked_goal, default_goal, timed_goal
from torchbsvd.checks import check_device
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Prior, parse_options
from torchbsvd.engines.specify.restart import restarted_problem
from torchbsvd.engines.specify.resuming import as_resumed
from torchbsvd.engines.table import engine_of
from torchbsvd.runtime import schema, storage
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.clock import Clock
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.processes import Group, join_group, own_device
from torchbsvd.runtime.restart import started_from
from torchbsvd.runtime.settings import make_settings


def fit(
    Y: Any,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    time_limit: float | None = None,
    factor_draws: int = budgets.FACTOR_DRAWS,
    checkpoint: FilePath | None = None,
    checkpoint_every: int = budgets.CHECKPOINT_EVERY,
    resume: bool = False,
    start: Posterior | FilePath | None = None,
    log_dir: FilePath | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    distributed: bool = False,
    compile: bool = False,
    backend: str = "auto",
    family: str | Mapping[Any, str] | None = None,
    method: str = "auto",
    layers: Hashable | None = None,
    time: Hashable | None = None,
    time_step: str | float | None = None,
    lags: bool | None = None,
    symmetric: bool | None = None,
    slots: int | None = None,
    absent: str | None = None,
    zeros: str | None = None,
    rank: int | Sequence[int] | None = None,
    max_rank: int | None = None,
    rank_prior: Any = None,
    prior: str | Prior | None = None,
    noise_variance: float | None = None,
    noise: str | None = None,
    noise_scales: tuple[Any, Any] | None = None,
    u_prior: Any = None,
    v_prior: Any = None,
    effects: str | None = None,
    reciprocity: bool | None = None,
    covariates: Any = None,
    row_covariates: Any = None,
    column_covariates: Any = None,
    slopes: str | None = None,
    features: Any = None,
    row_features: Any = None,
    column_features: Any = None,
    trials: Any = None,
    offset: Any = None,
    replicates: Any = None,
    holdout: Any = None,
    rank_move: str = "jump",
    theta_proposal: str | None = None,
    leapfrog_steps: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    **unknown: Never,
) -> Posterior:
    """Sample Hoff's Bayesian SVD: Y = U D V' + noise, with the rank K unknown.

    For binary and count data that equation holds for a latent matrix, on the logit or log scale.
    Ctrl-C returns the draws so far.

    Args:
        Y: [m, n] or [datasets, m, n], with NaN for a missing cell: a tensor, an array, a
            DataFrame, a sparse or masked array, a DataArray, an AnnData, a graph, a table of
            source and target or of row, column and value, or a list of any of these. Also the path
            of a file that `read` understands without options. Other arguments that hold a value
            for each cell take the same forms.
        chains, warmup, draws: the chains of each data set, which all advance in the same tensor
            operations, and the scans, or steps of the sampler, that each discards and keeps. The
            defaults follow the method and the size of the data, and go on until the run has
            enough, within a bound on work. docs/reference.md lists them.
        seed: repeats a run. The global random state is neither used nor changed.
        target_ess: go on until every diagnosed quantity has this bulk ESS, or to `max_draws`
            (by default 50 times `draws`).
        time_limit: in seconds, from when the data are read, and apart from compiling. It replaces
            the bound on work. A short one gets fewer chains, a shorter warm-up and perhaps sampled
            zeros, unless those are given. `Posterior.settings` repeats what was done.
        factor_draws: the most draws of U, D and V kept for a data set, over all its chains;
            by default 400.
        checkpoint: a file that is rewritten every `checkpoint_every` scans (by default 100), and
            at the end.
        resume: go on from `checkpoint` if it exists. `draws` is then the total wanted.
        start: an earlier posterior, or its file. The chains start from its last state, and warm up
            anew. With no option of the model, its model is taken too; `max_rank` may rise, and
            `zeros` may change. In the factor engine the data may have new entries, rows and
            columns, which are matched by label; after a small change the default run is short.
        log_dir: a folder for TensorBoard's event files.
        callback: called after each scan with its number and its draw.
        progress: show a bar; by default only once a run has taken some seconds.
        distributed: share the data sets or chains over the processes of torch.distributed. More
            processes than either share the cells of a large network.
        compile: run the moves through `torch.compile`; in the factor engine, only their priors,
            and nothing on numba.
        backend: what does the factor engine's arithmetic: "numba" on a CPU, "triton" on CUDA, or
            "torch" anywhere. "auto" takes the fastest that works, and for a run that goes on, the
            one that it had. The other engines always use "torch".

    Keyword Args:
        family: by default the data choose, with the effects and the noise; docs/methods.md says
            how. Or "gaussian", "bernoulli", "poisson", "negative_binomial",
            "zero_inflated" for counts with extra zeros, "ordinal", or
            "student_t" for measurements with heavy tails. "mixed" gives each column of a table its
            own, and a dict states those of some columns, where "categorical" is one more.
        method: "auto" takes "copula" for such a table; "factor" for other data that are not
            Gaussian, for networks, and where over a quarter of the cells are missing, unless an
            option needs "latent"; "spectral" for complete Gaussian data; and otherwise "latent",
            the paper's model with a theta for every cell.
        layers: fit several kinds of tie with one set of positions: the column of a table that names
            the kind, or True if Y is a dict or a list of matrices, or an array [layers, m, n].
        time: the same for steps in time. With both, Y has its layers first.
        time_step: groups the times: "year", "quarter", "month", "week", "day", "hour" or a number.
        lags: with `time`, whether the past is a covariate. By default it is.
        absent: what a cell means that a sparse matrix or a table of pairs does not list: "zero",
            or "missing", as with ratings. The default is "missing" for a table of row, column and
            value, and otherwise "zero".
        zeros: "all" sums over every zero, exactly. "sampled" costs only nodes plus edges, but
            its draws and its rank are approximate. The default is "sampled" for
            sparse data of about 100 million cells or more (on a GPU, 300 million).
        symmetric: whether the network is undirected, for the factor engine. By default it is if
            the matrix is symmetric. True also takes a list or a triangle that gives each tie once.
        slots: the number of factors with which the factor engine's warm-up starts.
        rank: fix the rank; a sequence gives one for each data set.
        max_rank: cut the prior of the rank; in the factor engine, cap the slots.
        rank_prior: weights of the ranks 0, 1, 2, ..., or a function of the rank. Default: uniform.
        prior: a `Prior`, or a name. For Gaussian data: "empirical_bayes" (the paper's, and the
            default); "detectable", which admits only components above the noise edge and gives a
            sharper rank sooner; "by_rank", "diffuse" or "cusp". For binary and Poisson data:
            "paper", which selects the paper's priors and moves.
        noise_variance: a known variance of the noise.
        noise: "even", or "scaled" to estimate a row and a column factor of the noise variance.
            Ratings get "scaled" and both effects by default.
        noise_scales: those factors as a pair (rows, columns), if they are known.
        u_prior, v_prior: [m, rank] and [n, rank], parameters of a von Mises-Fisher prior.
        effects: "none" (default for family="gaussian"), "rows", "columns" (for a survey) or "both".
        reciprocity: let the ties (i, j) and (j, i) depend on each other. The default is to do so
            in a directed binary or Gaussian network: a square matrix, not symmetric, with a
            missing diagonal.
        covariates: of cells: [m, n, p], [datasets, m, n, p], or a dict of named matrices.
        row_covariates, column_covariates: a DataFrame, a Series, a dict of vectors or an array.
        slopes: "columns" gives each column its own slopes on the `row_covariates`, around what its
            `column_covariates`, or traits, predict. That is the default in the factor and copula
            engines, unless the data are a network or have layers. "common" gives all the same.
        features: of a network's nodes, which then help to place them: a table, an array or a sparse
            matrix of any width, with numbers, categories and gaps. They get no coefficients.
        row_features, column_features: the same for two-mode data and ratings.
        trials: for binomial data, each cell's number of trials.
        offset: for counts, the log of each cell's exposure.
        replicates: True if Y is [replicates, m, n], with NaN for those that are lacking; or, if
            Y holds means, each cell's number of replicates.
        holdout: cells to hide and score: a mask, or a share such as 0.1.
        rank_move: "jump" (default), or the paper's slower Gibbs step, "series".
        theta_proposal: "prior" (default for binary data) or "laplace".
        leapfrog_steps: of the Hamiltonian move for binary and count data; 0 turns it off.
        device: by default that of Y. Under torchrun, "cuda" is each process's own GPU.
        dtype: torch.float32 or torch.float64. The default is float32 for float32 input and, where
            it resolves the noise, on a GPU and for more than 100,000 cells that are binary or go
            to the factor engine; else float64.
    """
    device = own_device(device) if distributed else device
    options = parse_options(locals(), unknown)
    if resume and checkpoint is None:
        raise ValueError("resume=True needs checkpoint=, the file to resume from")
    old = None if start is None else _job_of(start, options.device)
    problem, update = (
        (make_problem(Y, options), None)
        if old is None
        else restarted_problem(Y, options, old.problem)
    )
    clock = None if time_limit is None else Clock(time_limit)
    if clock and distributed:
        raise ValueError("time_limit does not go with distributed, whose clocks would disagree")
    if update and (short := update.length(engine_of(problem).run_length(problem, chains))):
        warmup = short.warmup if warmup is None else warmup
        draws = short.draws if draws is None else draws
    group = join_group(problem.data.device) if distributed else Group()
    how = draws, seed, factor_draws, compile, backend
    settings = make_settings(problem, chains, warmup, *how)
    group = group.sharing(problem, settings.chains)
    with group.reserving(checkpoint):
        saved = group.saved_job(checkpoint, resume)
        if saved is not None and old is None:
            problem = as_resumed(problem, saved.problem, (Y, options))
            settings = make_settings(problem, chains, warmup, *how)
        elif saved is None and clock:
            if old is None:
                problem = engine_of(problem).hurried(problem, options, clock.limit)
            cut = clock.afforded(problem, make_settings(problem, chains, warmup, *how), chains or 1)
            chains, warmup = cut.chains, cut.warmup if warmup is None else warmup
            settings = make_settings(problem, chains, warmup, *how)
        enough = engine_of(problem).enough(problem, chains, settings.draws)
        is_open = draws is None and target_ess is None
        enough = enough if is_open else None
        job = group.new_job(
            problem, replace(settings, draws=enough.first_draws) if enough else settings
        )
        if saved is not None:
            job = _resumed(saved, checkpoint, job, draws, chains=chains, warmup=warmup, seed=seed)
        elif old is not None:
            job = started_from(job, old, update)
        goal = asked_goal(target_ess, max_draws, job.settings.draws) if not enough else None
        if clock and is_open:
            goal = timed_goal(enough, job.settings.draws, max_draws)
        elif enough:
            goal = default_goal(enough, max_draws)
        job = drive(
            job,
            group=group,
            goal=goal,
            clock=clock,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            log_dir=log_dir,
            callback=callback,
            progress=progress,
        )
    return Posterior(job)


def _job_of(start: Posterior | FilePath, device: torch.device | str | None) -> Job:
    if not isinstance(start, Posterior | str | os.PathLike):
        raise TypeError(f"start must be a Posterior or its file, not {type(start).__name__}")
    job = start._job if isinstance(start, Posterior) else storage.read(start)
    return job if device is None else job.to(check_device(device))


def _resumed(
    job: Job, path: FilePath | None, new: Job, draws: int | None, **given: int | None
) -> Job:
    schema.check_same_problem(job.problem, new.problem, str(path))
    for name, value in given.items():
        if value not in (None, used := getattr(job.settings, name)):
            raise ValueError(f"{path} was run with {name}={used}, not {value}")
    draws = draws or job.settings.draws
    settings = replace(
        job.settings, draws=draws, compile=new.settings.compile, backend=new.settings.backend
    )
    return replace(job.to(new.problem.data.device), settings=settings)
