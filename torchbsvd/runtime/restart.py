"""A new job, whose chains start where those of an old one ended."""

from dataclasses import replace
from typing import Any

import torch

from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.restart import FREE_FIELDS
from torchbsvd.engines.specify.update import Update
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.trees import map_tensors
from torchbsvd.runtime import schema
from torchbsvd.runtime.clock import Clock
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import plan_pieces
from torchbsvd.runtime.settings import make_settings


def started_from(job: Job, old: Job, update: Update | None) -> Job:
    if update is None:
        schema.check_same_problem(old.problem, job.problem, "start", FREE_FIELDS)
        return with_origins(job, old)
    job = with_origins(job, old)
    carried_over = engine_of(job.problem).carried_over
    assert carried_over is not None
    for piece in job.pieces:
        problems = (x.problem.select(piece["start"], piece["stop"]) for x in (old, job))
        piece["origin"] = carried_over(piece["origin"], *problems, update[:2])
    return job


def better_warmed(job: Job, clock: Clock) -> Job:
    """A new job from the end of one that was cut short, if the time affords clearly more."""
    problem, old = job.problem, job.settings
    kept = max(budgets.FACTOR_DRAWS, old.snapshots * old.chains)
    usual = make_settings(problem, None, None, None, old.seed + 1, kept, old.compile, old.backend)
    if old.warmup >= usual.warmup and old.chains >= min(2, usual.chains):
        return job
    cut = clock.afforded(problem, replace(usual, chains=max(usual.chains, old.chains)), old.chains)
    if cut.warmup * cut.chains < 2 * max(1, old.warmup) * old.chains:
        return job
    settings = make_settings(
        problem, cut.chains, cut.warmup, None, usual.seed, kept, old.compile, old.backend
    )
    return with_origins(Job(problem, settings, plan_pieces(problem, settings, 1)), job)


def with_origins(job: Job, old: Job) -> Job:
    """Each piece gets an `origin`: the sampler's state of the old piece that has its data sets."""
    sources = [piece for piece in old.pieces if "sampler" in piece]
    pieces = []
    for piece in job.pieces:
        first = piece["start"]
        while first < piece["stop"]:
            found = [x for x in sources if x["start"] <= first < x["stop"]]
            if not found:
                raise ValueError(f"start has not yet sampled data set {first}")
            source = found[piece["process"] % len(found)]
            stop = min(piece["stop"], source["stop"])
            origin = _of_datasets(source, first, stop)
            pieces.append(piece | {"start": first, "stop": stop, "origin": origin})
            first = stop
    device = job.problem.data.device
    return Job(job.problem, job.settings, map_tensors(pieces, lambda x: x.to(device)))


def _of_datasets(piece: dict[str, Any], first: int, stop: int) -> dict[str, Any]:
    """Its tensors are [data sets, chains, ...], and a sound chain stands in for a failed one."""
    inside = slice(first - piece["start"], stop - piece["start"])
    failed = piece["record"]["failed"][inside]
    chains = failed.shape[1]
    sound = failed.to(torch.uint8).argsort(dim=1, stable=True)
    place = torch.arange(chains, device=failed.device) % (~failed).sum(1, keepdim=True).clamp(min=1)
    rows = torch.arange(inside.start, inside.stop, device=failed.device)[:, None] * chains
    index = rows + sound.gather(1, place)
    state = {k: x for k, x in piece["sampler"].items() if k not in ("random", "derived")}
    # The state is in the old units. What else was derived is derived again.
    derived = {"units": map_tensors(piece["record"]["units"], lambda x: x[inside])}
    return map_tensors(state, lambda x: x[index]) | {"derived": derived, "chains": chains}
