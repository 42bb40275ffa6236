"""What the loop, the results and the saved form know of a sampler.

B stands for all chains of all D data sets, those of the first data set first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.linear.units import Units, choose_units
from torchbsvd.engines.sampling.compiler import Compiler
from torchbsvd.engines.sampling.length import Enough, Length
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import full_precision
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import ALONE, Team
from torchbsvd.numerics.threads import torch_on_one_thread
from torchbsvd.numerics.trees import map_tensors

Tensors = dict[str, Tensor]
# The traces that describe the moves, and not the posterior.
MOVE_STATISTICS = ("rank_acceptance", "series_skips", "theta_acceptance", "hamiltonian_acceptance")


class Footprint(NamedTuple):
    """Estimated bytes for one data set."""

    snapshot: int  # of one chain
    running: int  # only while it is sampled
    kept: int  # afterwards too, besides traces and snapshots


class Engine(ABC):
    """A batch of chains on one problem. Call `init` or `load_state_dict`, and then `step`."""

    version: ClassVar[int]  # of what `state_dict`, `snapshot` and `new_sums` hold
    signal: ClassVar[Any]  # makes the `Signal` that reads a `Record`
    units_for = staticmethod(choose_units)
    # If it `takes_changed_data`: from its origin, its problem, the new problem and
    # the old places of its rows and columns, to the origin of the new run.
    carried_over: ClassVar[Callable[..., dict[str, Any]] | None] = None
    backend = "torch"  # the one that does the arithmetic
    holds_threads = False  # whether torch gets one thread, so that their number changes no draw
    _is_in_scope = False

    def __init__(
        self,
        problem: Problem,
        chains: int,
        warmup: int,
        seed: int,
        compile: bool,
        team: Team = ALONE,
        derived: dict[str, Any] | None = None,
        backend: str = "auto",
    ) -> None:
        self.team, self.derived = team, dict(derived or {})
        self.problem, self.chains, self.warmup, self.scans = problem, chains, warmup, 0
        self.rng = Random(seed, problem.data.device, problem.dtype)
        self.compiler = Compiler(self.rng) if compile else None
        self.take_backend(backend)
        with self.scope():
            self.units = Units(**self.derive("units", lambda: dict(vars(self.units_for(problem)))))
            self.prepare(problem, chains)

    def take_backend(self, wanted: str) -> None:  # noqa: B027
        """An engine with kernels takes that one if it can, and otherwise the fastest."""

    def speed_advice(self) -> str | None:
        """What would make a long run much faster, if anything."""
        return None

    @contextmanager
    def scope(self) -> Iterator[None]:
        """All that leads to a draw runs within this."""
        if self._is_in_scope:
            yield
            return
        threads = torch_on_one_thread() if self.holds_threads else nullcontext()
        with full_precision(self.rng.device), threads:
            self._is_in_scope = True
            try:
                yield
            finally:
                self._is_in_scope = False

    def derive(self, name: str, compute: Callable[[], Any]) -> Any:
        """An estimate from the data that defines the target. A run that goes on takes it as saved,
        since another device or release would make another."""
        if name not in self.derived:
            self.derived[name] = compute()
        return self.derived[name]

    def step(self) -> Tensors:
        """Make one scan, and return its statistics."""
        # Inference mode spares each operation the bookkeeping of autograd.
        with self.scope(), torch.inference_mode(self.compiler is None):
            torch.set_grad_enabled(False)
            info = self.scan()
            if self.scans < self.warmup:
                self.adapt(info)
        self.scans += 1
        return info

    @abstractmethod
    def prepare(self, problem: Problem, chains: int) -> None:
        """Put the data and the priors in working form. It draws nothing."""

    @abstractmethod
    def init(self) -> None:
        """Choose where the chains start."""

    @abstractmethod
    def scan(self) -> Tensors:
        """Apply the moves. After warm-up they leave the posterior invariant."""

    def adapt(self, info: Tensors) -> None:  # noqa: B027
        """Tune, after each scan of warm-up."""

    @abstractmethod
    def finite(self, info: Tensors) -> Tensor:
        """[B]: the chains that are sound."""

    @abstractmethod
    def draw(self, info: Tensors) -> Tensors:
        """What `traces` needs of the last scan, as tensors [B, ...] that will not change."""

    @abstractmethod
    def traces(self, draws: list[Tensors]) -> Tensors:
        """The entries [D, chains, scans, ...] of `Posterior.draws`, for many scans at once."""

    @abstractmethod
    def snapshot(self) -> Tensors:
        """What the `signal` needs of a factor draw: [B, ...], which will not change."""

    @abstractmethod
    def new_sums(self) -> Tensors:
        """Running sums [D, ...]. The one named "held" has an entry for each held-out cell."""

    @abstractmethod
    def accumulate(self, sums: Tensors, failed: Tensor) -> None:
        """Add the current draw, in place."""

    @staticmethod
    @abstractmethod
    def join_sums(parts: list[Tensors]) -> Tensors:
        """From pieces that ran different chains of the same data sets."""

    @staticmethod
    @abstractmethod
    def footprint(problem: Problem, chains: int) -> Footprint: ...

    @staticmethod
    @abstractmethod
    def run_length(problem: Problem, chains: int | None) -> Length:
        """The usual one. `chains` is what was asked for."""

    @staticmethod
    @abstractmethod
    def enough(problem: Problem, chains: int | None, draws: int) -> Enough | None:
        """Small data mix slowly, and their scans are cheap. `draws` is the usual number."""

    @staticmethod
    def completed(problem: Problem, options: Options) -> Problem:
        """With the settings that only this engine has."""
        return problem

    @staticmethod
    def hurried(problem: Problem, options: Options, seconds: float) -> Problem:
        """With the settings, of those that the user left open, that suit a time limit."""
        return problem

    @staticmethod
    def snapshot_bytes(problem: Problem) -> int:
        """Of all kept factor draws. Results hold further copies of them."""
        return 2**29

    @staticmethod
    def chains_a_start(chains: int) -> int:
        """How many of all a job's chains start from one point."""
        return 1

    shares_cells = False  # whether processes can share the work of one chain

    @staticmethod
    def takes_changed_data(problem: Problem) -> bool:
        """Whether a run on other data may start from one of this problem."""
        return False

    def state_dict(self) -> dict[str, Any]:
        """Plain values, to which each engine adds its own."""
        state = self.rng.generator.get_state()
        random = {"random": state, "random_device": self.rng.device.type}
        return random | {"scans": self.scans, "derived": dict(self.derived)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.scans = saved["scans"]
        if saved["random_device"] == self.rng.device.type:
            self.rng.generator.set_state(saved["random"].cpu())
        else:
            # Generators of two kinds of device share no state: go on with a fresh stream.
            self.rng.generator.manual_seed(hash(tuple(saved["random"].tolist())) % 2**63)

    def start_from(self, origin: dict[str, Any]) -> None:
        """In the place of `init`. `origin` is a `state_dict` of tensors [D, its chains, ...].

        The chains go on from there, with their own random numbers and a whole warm-up ahead.
        """
        sources = self.first_of_its_start() % origin["chains"]
        state = {name: x for name, x in origin.items() if name != "derived"}
        state = map_tensors(state, lambda x: x[:, sources].flatten(0, 1))
        random = {"random": self.rng.generator.get_state(), "random_device": self.rng.device.type}
        self.load_state_dict(state | random | {"scans": 0})

    def first_of_its_start(self) -> Tensor:
        """[chains]: for each, the first one that starts from the same point."""
        return torch.arange(self.chains, device=self.rng.device)

    def _copied(self, saved: Tensors) -> Tensors:
        return {name: value.to(self.rng.device, copy=True) for name, value in saved.items()}
