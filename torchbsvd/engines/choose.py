"""Which engine runs, every default that the data decide, and every rule about size."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.checks import check_choice
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations, StoredObservations
from torchbsvd.engines.options import Options
from torchbsvd.engines.problem import Problem
from torchbsvd.engines.resolution import float32_suffices
from torchbsvd.families.family import Family
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.trees import compact

METHODS = ("auto", "spectral", "latent", "factor")

# The length of a run.
FACTOR_DRAWS = 400
CHECKPOINT_EVERY = 100
MOST_TIMES_THE_DRAWS = 50  # on the way to a target_ess
SUPERCHAINS, _LEAST_SHORT_CHAINS = 4, 32
_SHORT_RUN_WORK = 1500  # on up to 10,000 cells, in scans of one tiny chain
_SMALL_CELLS = 5000
_TINY_CELLS = 20_000
_LARGE_CELLS = 250_000
_HUGE_CELLS = 2**22
_MANY_STORED = 10**6
_EXACT_CELLS = 10**8  # on a CPU
_MOST_QUESTIONS, _MOST_LEVELS = 500, 101
# Memory.
_FLOAT32_ABOVE_CELLS = 100_000
# Results over many draws go in blocks of so many numbers, from factors thinned to so many.
RESULT_BLOCK_NUMBERS, RESULT_FACTOR_NUMBERS = 2**22, 2**26
BYTES_BETWEEN_RELEASES = 2**25  # of kept draws; after a release, pages must be faulted in anew
INTERVAL_DRAWS = 50  # from which a 90% interval covers 87%

# The scan.
JUMPS, LIFTED_JUMPS, SERIES_STEPS = 5, 2, 2
WARMUP_GRADIENTS = 20  # of the factor engine's trajectory
LARGE_SIDES = 500  # from this m + n on, the Hamiltonian move has four stages and a lighter d
# With fewer cells, warm-up gets from a mode to a typical draw, and loses fewer weak components.
VARIATIONAL_START_ABOVE_CELLS = 2_000_000

FLOOR_IN_EDGES = 0.6  # of the variance of a slot in the factor engine

# Prior variances of coefficients in working units, for covariates of sd 1. On the logit or log
# scale an sd of 2.5 is wide, yet keeps a covariate that separates the outcome finite.
WIDE_VARIANCE, LINK_SCALE_VARIANCE = 100.0, 2.5**2

# What `torchbsvd check` runs: a kind of example, and the options of its fit.
_SHORT = {"chains": 8, "warmup": 100, "draws": 100}
DEVICE_CHECKS: list[tuple[str, dict[str, Any]]] = [
    ("complete", {**_SHORT, "method": "spectral", "family": "gaussian", "chains": 128}),
    ("gaps", {**_SHORT, "method": "latent", "family": "gaussian", "prior": "detectable"}),
    ("binary", {**_SHORT, "method": "latent", "family": "bernoulli", "max_rank": 4}),
    ("binary", {**_SHORT, "method": "factor", "family": "bernoulli"}),
]
# And what it holds the kernels to: the nodes of a sparse example, and the options of its problem.
KERNEL_CHECKS: dict[str, tuple[int, dict[str, Any]]] = {
    "all cells": (2000, {"family": "bernoulli", "reciprocity": False, "zeros": "all"}),
    "sampled zeros": (20_000, {"family": "bernoulli", "reciprocity": False, "zeros": "sampled"}),
    "stored cells": (20_000, {"family": "bernoulli", "reciprocity": False, "absent": "missing"}),
}


def takes_factor_engine(
    data: Observations, family: Family, options: Options, lopsided: str | None
) -> bool:
    """By default only where the latent engine is wrong, too slow, or lacks the family.

    `lopsided` names a part of the model that is not symmetric, if there is one.
    """
    check_choice("method", options.method, METHODS)
    factor_only = {
        "symmetric=True": options.symmetric,
        "slots": options.slots is not None,
        "zeros='sampled'": options.zeros == "sampled",
        f"family {family.name}": not isinstance(family, ThetaFamily),
    }
    own = next(filter(factor_only.get, factor_only), None)
    if options.method not in ("auto", "factor"):
        if own:
            raise ValueError(f"{own} needs method='factor', not {options.method!r}")
        return False
    undirected = is_undirected(data, family, options)
    latent_only = ["prior", "rank_prior", "noise_variance", "theta_proposal", "leapfrog_steps"]
    latent_only += ["noise_scales", "u_prior", "v_prior"]
    obstacles = {name: getattr(options, name) is not None for name in latent_only}
    obstacles["replicates"] = family.conjugate and data.size is not None
    obstacles["rank_move='series'"] = options.rank_move != "jump"
    obstacles[f"{lopsided} in an undirected network"] = undirected and lopsided is not None
    obstacle = next(filter(obstacles.get, obstacles), None)
    if options.method == "factor" or own:
        if obstacle:
            asked = own or "method='factor'"
            raise ValueError(f"{asked} needs the factor engine, which does not take {obstacle}")
        return True
    large = _cells(data) > _LARGE_CELLS and (family.discrete or _mostly_missing(data))
    return not obstacle and (undirected or large or options.absent == "missing")


def _cells(data: Observations) -> int:
    return math.prod(data.shape[1:])


def _mostly_missing(data: Observations) -> bool:
    return 2 * int(data.seen_counts.sum()) < math.prod(data.shape)


def is_undirected(data: Observations, family: Family, options: Options) -> bool:
    """In the factor engine. The others count each direction.

    A symmetric matrix of measurements, such as correlations, is seldom a network.
    """
    if options.symmetric is not None:
        return options.symmetric
    network = family.discrete or options.method == "factor" or options.absent == "missing"
    return network and bool(data.symmetric.all())


def listed_form(data: Observations, family: Family, options: Options) -> type[SparseObservations]:
    """How the factor engine keeps data that came as a dense matrix."""
    simple_zeros = family.discrete and not family.ordered and not _mostly_missing(data)
    return SparseObservations if simple_zeros or options.zeros == "sampled" else StoredObservations


def are_ratings(data: Observations, family: Family, options: Options) -> bool:
    """Whether measurements get effects and scaled noise by default."""
    listed = isinstance(data, StoredObservations) and _cells(data) > _LARGE_CELLS
    return family.conjugate and (options.absent == "missing" or listed)


def own_varies(data: Observations, family: Family, scaled_noise: bool, undirected: bool) -> bool:
    """Whether a likelihood's own parameters differ by column. A survey has few, full columns."""
    survey = data.shape[2] <= _MOST_QUESTIONS and data.shape[1] > data.shape[2]
    by_column = family.name == "negative_binomial" or (family.ordered and survey)
    return (scaled_noise or by_column) and not undirected


def levels(data: Observations) -> Tensor:
    """The values of an ordered family."""
    values = data.coordinates()[1].double()
    found = torch.cat([values, values.new_zeros(int(data.absent == 0))])
    found = found[~found.isnan()].unique()
    if not 2 <= len(found) <= _MOST_LEVELS:
        raise ValueError(
            f"ordinal data need 2 to {_MOST_LEVELS} distinct values, and these have {len(found):,}"
        )
    return found


def why_zeros_differ(problem: Problem) -> str | None:
    """What keeps the zeros from being summed as one product of factors, if anything."""
    data, family = problem.data, problem.family
    sizes = (1, 1, 1) if data.size is None else compact(data.size).shape
    obstacles = {
        "absent cells are not zeros, or most cells are missing": data.absent != 0,
        f"family {family.name} has no simple zeros": family.conjugate,
        "0 is not the lowest level": problem.levels is not None and problem.levels[0] != 0,
        f"{family.size_option} differs by cell": min(sizes[1:]) > 1,
        "trials differ": family.logistic and max(sizes[1:]) > 1,
    }
    return next(filter(obstacles.get, obstacles), None)


def samples_zeros(problem: Problem, asked: str | None) -> bool:
    """By default where the exact sum would take hours, and ties are few enough to gain from it."""
    obstacle = why_zeros_differ(problem)
    if problem.cell_covariates.shape[1]:
        obstacle = "there are covariates of cells"
    if asked == "sampled" and obstacle:
        raise ValueError(f"zeros cannot be sampled here, since {obstacle}")
    if asked is not None or obstacle or problem.method != "factor":
        return asked == "sampled"
    data = problem.data
    most = _EXACT_CELLS if data.device.type == "cpu" else 64 * _EXACT_CELLS
    return _exact_work(data) > most and 10 * len(data.values) < math.prod(data.shape)


def _exact_work(data: Observations) -> int:
    """Of a sum over all cells of one matrix. A stored cell costs as much as some 25 zeros."""
    return _cells(data) + 25 * len(data.values) // data.datasets


def sums_a_matrix(problem: Problem) -> bool:
    """Whether the factor engine works on whole matrices: a listed cell costs some twelve others."""
    data = problem.data
    if problem.sampled_zeros or (problem.family.logistic and data.absent == 0):
        return False
    if data.absent == 0 and (why_zeros_differ(problem) or _cells(data) <= _LARGE_CELLS):
        return True
    return 8 * len(data.values) > math.prod(data.shape)


def fuses_a_matrix(problem: Problem) -> bool:
    """The same for kernels, which take ties from a list unless they are many."""
    data = problem.data
    if problem.sampled_zeros or not problem.family.logistic or data.absent != 0:
        return sums_a_matrix(problem)
    return why_zeros_differ(problem) is not None or 16 * len(data.values) > math.prod(data.shape)


def is_tiny(problem: Problem) -> bool:
    """Whether a whole fit takes about as long as compiling kernels, and would gain little."""
    return math.prod(problem.data.shape) <= _TINY_CELLS


def sums_tiles(problem: Problem) -> bool:
    """Whether most of the work lies in tiles, which processes can share."""
    tiled = problem.data.absent == 0 and not sums_a_matrix(problem)
    return problem.method == "factor" and tiled


def sampled_tile(problem: Problem) -> tuple[int, int]:
    """The side of a random tile, and the most ties for which a node gets one copy."""
    return 32 if problem.reciprocity else 128, 16


def gathered_numbers(device: torch.device) -> int | None:
    """An accelerator gathers the factors of listed cells for all chains at once, in such blocks."""
    return None if device.type == "cpu" else 2**25


def sampled_cells_at_once(device: torch.device) -> int:
    return 2**17 if device.type == "cpu" else 2**25


def method(
    data: Observations, family: Family, options: Options, factor: bool, has_covariates: bool
) -> str:
    """One SVD serves where neither the likelihood nor the prior changes under rotations."""
    if factor:
        return "factor"
    invariant = options.u_prior is None and options.v_prior is None and not has_covariates
    reducible = family.conjugate and invariant and data.complete
    if options.method == "spectral" and not reducible:
        raise ValueError(
            "method='spectral' needs complete Gaussian data, without covariates or a vMF prior"
        )
    return "spectral" if reducible and options.method != "latent" else "latent"


def holdout_period(data: Observations) -> int | None:
    """A share of a large sparse matrix is held out by a pattern of this side, not by a list."""
    large = data.absent == 0 and _cells(data) > _HUGE_CELLS
    return 128 if large else None


def most_slots(problem: Problem, options: Options) -> int:
    """Of the factor engine."""
    fixed = 0 if problem.ranks is None else int(problem.ranks.max())
    usual = max(32 if problem.sampled_zeros else 64, options.slots or 0, fixed)
    return min(*problem.interior, usual if options.max_rank is None else options.max_rank)


def first_slots(problem: Problem) -> int:
    """With sampled zeros warm-up has few rounds, in which slots are sooner dropped than added."""
    usual = 32 if problem.sampled_zeros else 12
    return usual if problem.first_slots is None else problem.first_slots


def replaces_an_older_default(problem: Problem) -> bool:
    """Whether a saved run of the same call may be one of another engine."""
    return problem.method == "factor"


def method_for_gaps(method: str) -> str:
    """The engine that takes over when cells are hidden."""
    return "latent" if method == "spectral" else method


def runs_short_chains(problem: Problem, chains: int | None) -> bool:
    """On one complete matrix the time goes to launching operations, so chains are nearly free."""
    alone = problem.method == "spectral" and problem.data.datasets == 1
    return alone and chains is None and problem.rank_move == "jump"


def chains_a_start(chains: int) -> int:
    """Many chains start in a few groups, each from one point, as nested R-hat needs."""
    nested = chains >= _LEAST_SHORT_CHAINS and chains % SUPERCHAINS == 0
    return chains // SUPERCHAINS if nested else 1


def run_length(problem: Problem, chains: int | None) -> tuple[int, int, int]:
    """The usual chains, warm-up and draws. `chains` is what was asked for."""
    if problem.method == "spectral":
        # The chains start near their posterior. Only components that cannot be seen are slow.
        quick = problem.prior == "detectable" or problem.ranks is not None
        if runs_short_chains(problem, chains):
            many = 64 if problem.data.device.type == "cpu" else 512
            many //= 1 if min(problem.interior) <= 200 else 2
            if quick:
                return many, 40, 200
            # On a narrow matrix the rank mixes slowest, and a chain costs least. More chains
            # stop sooner, and so need a longer warm-up.
            return (2 * many, 250, 400) if min(problem.interior) <= 16 else (many, 100, 400)
        return (4, 150, 1000) if quick or problem.rank_move == "series" else (4, 300, 2000)
    cells = math.prod(problem.data.shape[1:])
    if problem.sampled_zeros:
        return (4 if _exact_work(problem.data) <= _EXACT_CELLS else 1), 90, 50
    if problem.method == "factor":
        if cells <= _LARGE_CELLS:
            return 4, 150, 400
        if problem.data.absent != 0 and len(problem.data.values) <= _MANY_STORED:
            # These are fitted to predict, and the error of a mean falls with all chains' draws.
            return 4, 120, max(140, 1000 // (chains or 4))
        if cells > _HUGE_CELLS:
            return 4, 90, 80
        # Reciprocity brings the roles' correlations, which mix slowly.
        return 4, 120, 210 if problem.reciprocity else 140
    if cells <= _LARGE_CELLS:
        return 4, 500, 1000
    # With reciprocity a scan costs more, and spare components take longer to leave.
    return (4, 500, 500) if problem.reciprocity else (4, 300, 1000)


class Enough(NamedTuple):
    """When a run that was given no length stops."""

    first_draws: int
    most_draws: int
    ess: float = 150  # of every diagnosed quantity
    rank_ess: float = 0


def adaptive_length(problem: Problem, chains: int | None, draws: int) -> Enough | None:
    """Small data mix slowly, and their scans are cheap. `draws` is the usual number."""
    cells = math.prod(problem.data.shape)
    if runs_short_chains(problem, chains):
        return Enough(draws // 5, 4 * draws, rank_ess=400)
    if problem.method == "factor":
        return (
            Enough(draws, 4 * draws)
            if cells <= _LARGE_CELLS and not problem.sampled_zeros
            else None
        )
    times = 4 if problem.method == "spectral" else 16
    return Enough(draws, times * draws) if cells <= _SMALL_CELLS else None


def affordable_scans(problem: Problem, ranks: Tensor) -> int:
    """Of short chains that have had these ranks [1, chains, draws].

    The bound is on work and not on time, so that a seed repeats a run.
    """
    work = float(scan_work(ranks.double() + 1, min(problem.interior)).mean(2).sum())
    budget = _SHORT_RUN_WORK * max(1, _cells(problem.data) / 10_000) ** 0.5
    return int(budget / (1 + work / scan_overhead(problem.data.device)))


def dtype(given: Any, data: Observations, family: Family, factor: bool) -> torch.dtype:
    """Most GPUs run float64 32 to 64 times slower, so there size is no condition for float32."""
    if str(getattr(given, "dtype", "")).endswith("float32"):
        return torch.float32
    large = (family.logistic or factor) and _cells(data) > _FLOAT32_ABOVE_CELLS
    pays = large or data.device.type != "cpu"
    return torch.float32 if pays and float32_suffices(data, family, factor) else torch.float64


def effects(family: Family, ratings: bool) -> str:
    return "both" if family.discrete or ratings else "none"


def reciprocity(data: Observations, family: Family, options: Options) -> bool:
    """By default, for a directed binary network: one whose diagonal is missing."""
    needs = {
        "binary data, without trials": family.binary,
        "the same nodes as rows and as columns": data.could_be_one_mode,
        "a fixed noise variance": math.isinf(options.hyperparameters.get("noise_df", math.inf)),
    }
    unmet = [need for need, met in needs.items() if not met]
    if options.reciprocity and unmet:
        raise ValueError(f"reciprocity needs {unmet[0]}")
    if options.reciprocity is not None:
        return options.reciprocity
    if unmet or data.symmetric.all() or options.prior == "paper":
        return False
    return data.lacks_loops and data.sees_a_pair


def theta_proposal(data: Observations, family: Family, options: Options) -> str:
    """The prior stalls where one cell can say much about its theta."""
    informative = data.size is not None or (family.discrete and not family.binary)
    return "laplace" if informative and options.prior != "paper" else "prior"


def leapfrog_steps(options: Options) -> int:
    usual = 0 if options.prior == "paper" else 16
    return usual if options.leapfrog_steps is None else int(options.leapfrog_steps)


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
    if columns <= 100:
        return 1
    # Given theta, a jump reaches nothing that large binary data can see, with or without it.
    useless = problem.family.binary and problem.leapfrog_steps > 0
    return None if useless or columns > 2048 else 6


def block_rows(cells_a_row: int, device: torch.device) -> int:
    """Passes go block by block, so that temporaries stay small and, on a CPU, in cache."""
    return max(64, (2**18 if device.type == "cpu" else 2**26) // cells_a_row)


def scan_overhead(device: torch.device) -> float:
    """What a scan costs whatever its size, in multiplications: far more on an accelerator."""
    return 2e6 if device.type == "cpu" else 2e8


def scan_work(slots: Any, n: int) -> Any:
    """What one chain of the spectral engine adds to that."""
    return n * slots * (slots + 15)


def scans_a_chunk(device: torch.device) -> int:
    """Between two reads on the host, each of which makes an accelerator wait."""
    return 1 if device.type == "cpu" else 10


def expected_slots(problem: Problem) -> int:
    """For estimates of memory, since a sampled rank is not known before the run."""
    return max(1, problem.max_rank if problem.ranks is not None else min(problem.max_rank, 32))


def tile_side(bytes_a_cell: int, device: torch.device) -> int:
    """Of the factor engine's tiles: on a CPU a batch of them should stay in cache."""
    return max(64, math.isqrt((2**19 if device.type == "cpu" else 2**27) // bytes_a_cell))


def gradients(problem: Problem) -> int:
    """Of a kept trajectory of the factor engine, an even number.

    The way across a weak slot's range grows with the root of the nodes. More than 32 gain nothing.
    """
    nodes = sum(problem.data.shape[2 if problem.undirected else 1 :])
    return min(32, max(WARMUP_GRADIENTS, 2 * round(nodes**0.5 / 2)))


def line_in_edges(nodes: int) -> float:
    """The size from which the factor engine counts a component, for so many rows of factors.

    Half of a component can be recovered at sqrt(2) edges. In a small network a spare slot often
    strays that far, so the line is higher there.
    """
    return max(2**0.5, 1 + 6 / nodes**0.5)


def snapshot_bytes(problem: Problem) -> int:
    """Of all kept factor draws. Results hold further copies of them, in the full precision."""
    few = snapshot_dtype(problem) == torch.float16 and _cells(problem.data) <= _EXACT_CELLS
    return 2**27 if few else 2**29


def least_result_draws(problem: Problem) -> int:
    """The factor draws that intervals and components rest on, whatever memory that takes."""
    return 8 if sum(problem.data.shape[1:]) > 2**15 else INTERVAL_DRAWS


def shortlists_links(problem: Problem) -> bool:
    """Whether only the cells that one typical draw ranks high are scored by all draws."""
    return problem.method == "factor" and _cells(problem.data) > _EXACT_CELLS


def checked_rows(problem: Problem) -> int | None:
    """Predictive checks of a huge matrix are made on so many of its rows."""
    data = problem.data
    if fits_a_table(data) or (problem.family.binary and _cells(data) <= _EXACT_CELLS):
        return None
    return max(64, 2**20 // data.shape[2])


def snapshot_dtype(problem: Problem) -> torch.dtype:
    """The draws of a huge network are rounded to three digits, so that twice as many fit."""
    huge = problem.method == "factor" and math.prod(problem.data.shape[1:]) > _HUGE_CELLS
    return torch.float16 if huge and problem.dtype == torch.float32 else problem.dtype


def fits_a_table(data: Observations) -> bool:
    """Whether an export may hold every cell without having been asked to."""
    return not isinstance(data, SparseObservations) or math.prod(data.shape) <= _HUGE_CELLS
