"""The latent engine's defaults, and its rules about size."""

import math

from torchbsvd.data import limits
from torchbsvd.engines.sampling.length import SMALL_CELLS, Enough, Length
from torchbsvd.engines.specify.problem import Problem

LARGE_SIDES = 500  # from this m + n on, the Hamiltonian move has four stages and a lighter d
# With fewer cells, warm-up gets from a mode to a typical draw, and loses fewer weak components.
VARIATIONAL_START_ABOVE_CELLS = 2_000_000


def link_scale_prior(problem: Problem) -> dict[str, float]:
    """Singular values grow as sqrt(mn), so by default a component moves a cell by about 0.5."""
    paper = problem.prior == "paper"
    fixed_noise = paper or problem.family.noise_name is None
    prior = {"mu_mean": 0.0, "mu_variance": 0.0}
    for name, (df, variance) in {
        "noise": (math.inf, 1.0) if fixed_noise else (2.0, 0.1),
        "spread": (math.inf, 100.0) if paper else (2.0, math.prod(problem.interior) / 4),
        "effect": (math.inf, 100.0) if paper else (2.0, 0.5),
    }.items():
        prior |= {f"{name}_df": df, f"{name}_variance": variance}
    return prior


def scans_between_spectra(problem: Problem) -> int | None:
    """How often the jump gets the spectrum of a dense matrix. None assumes a flat one."""
    columns = min(problem.interior)
    # Up to torch 2.11 a GPU takes matrices of over 32 columns one by one.
    if columns <= (100 if problem.data.device.type == "cpu" else 32):
        return 1
    # Given theta, a jump reaches nothing that large binary data can see, with or without it.
    useless = problem.family.binary and problem.paper.leapfrog_steps > 0
    return None if useless or columns > 2048 else 6


def run_length(problem: Problem, chains: int | None) -> Length:
    if problem.data.cell_count <= limits.LARGE_CELLS:
        return Length(4, 500, 1000)
    # With reciprocity a scan costs more, and spare components take longer to leave.
    return Length(4, 500, 500) if problem.reciprocity else Length(4, 300, 1000)


def enough(problem: Problem, chains: int | None, draws: int) -> Enough | None:
    return Enough(draws, 16 * draws) if math.prod(problem.data.shape) <= SMALL_CELLS else None
