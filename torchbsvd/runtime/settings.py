"""How a problem is run."""

import math
import secrets
from dataclasses import dataclass

import numpy as np

from torchbsvd.checks import check_count
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import check_backend, engine_of


@dataclass(frozen=True)
class Settings:
    chains: int
    warmup: int
    draws: int
    seed: int
    snapshots: int  # the most factor draws that a chain keeps
    compile: bool
    backend: str = "auto"  # as it was asked for. It is not saved: a piece says which one ran


def make_settings(
    problem: Problem,
    chains: int | None,
    warmup: int | None,
    draws: int | None,
    seed: int | None,
    factor_draws: int,
    compile: bool,
    backend: str = "auto",
) -> Settings:
    check_backend(backend, problem)
    chains = None if chains is None else check_count("chains", chains, 1)
    usual_chains, usual_warmup, usual_draws = engine_of(problem).run_length(problem, chains)
    chains = chains or usual_chains
    each = problem.fits * chains * engine_of(problem).footprint(problem, chains).snapshot
    wanted = math.ceil(check_count("factor_draws", factor_draws, 1) / chains)
    return Settings(
        chains=chains,
        warmup=check_count("warmup", usual_warmup if warmup is None else warmup, 0),
        draws=check_count("draws", usual_draws if draws is None else draws, 1),
        seed=secrets.randbits(63) if seed is None else check_count("seed", seed, 0),
        snapshots=max(1, min(engine_of(problem).snapshot_bytes(problem) // each, wanted)),
        compile=bool(compile),
        backend=backend,
    )


def stream_seed(seed: int, piece: int) -> int:
    """The seed of one piece's random stream, unrelated to any other's and to `simulate`'s."""
    return int(np.random.SeedSequence(seed, spawn_key=(piece,)).generate_state(1, np.uint64)[0])
