"""The sampler under `fit`, for people who write their own loop."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from torch import Tensor

from .fitting import problem_of
from .posterior import Posterior
from .results.signal import Coordinates, SignalDraws
from .sampling import storage
from .sampling.job import Job, map_tensors
from .sampling.settings import make_settings


class Sampler:
    """All chains of all data sets, advanced one scan at a time.

    It takes the arguments of `fit` that define the model and the chains, and with the same seed
    it makes the same draws. It adapts during the first `warmup` scans, and records the later ones.
    """

    def __init__(
        self,
        Y: Any,
        *,
        chains: int | None = None,
        warmup: int | None = None,
        seed: int | None = None,
        factor_draws: int = 400,
        compile: bool = False,
        **options: Any,
    ) -> None:
        problem = problem_of(Y, options)
        settings = make_settings(problem, chains, warmup, None, seed, factor_draws, compile)
        piece = {"start": 0, "stop": len(problem.values), "chains": settings.chains, "process": 0}
        self._job = Job(problem, settings, [piece])
        self._run = self._job.open(0)

    @property
    def scans(self) -> int:
        """How many scans have been made, warm-up included."""
        return self._run.chains.scans

    def step(self) -> dict[str, Tensor]:
        """Make one scan. Returns its draw: the entries of `Posterior.draws`, each [..., chains]."""
        self._run.step()
        return self._run.latest_for_user()

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        """The current U [..., chains, m, slots], d [..., chains, slots], and V like U.

        d is signed and unordered, and an unused slot is zero in all three. With scaled noise they
        describe the rescaled matrix.
        """
        chains, problem = self._run.chains, self._job.problem
        state = {
            k: x.unflatten(0, (len(problem.values), -1))
            for k, x in chains.state.tensors().items()
            if k != "theta"
        }
        draws = SignalDraws(self._coordinates, state, seed=self.scans, thin=False)
        u, v = (x.mT.unflatten(0, draws.phi.shape) for x in chains.units.order(draws.u, draws.v))
        d = draws.d.unflatten(0, draws.phi.shape) * chains.units.unit[:, None, None]
        u, d, v = ((x if problem.batched else x[0]).to(problem.dtype) for x in (u, d, v))
        return u, d, v

    def posterior(self) -> Posterior:
        """The results of the scans after warm-up. Later steps do not change them."""
        if self._run.recorder.count == 0:
            raise ValueError(
                f"there are no draws yet: {self.scans} scans were made, and warm-up is "
                f"{self._job.settings.warmup}"
            )
        return Posterior(self._snapshot().with_draws(self._run.recorder.count))

    def state_dict(self) -> dict[str, Any]:
        """Everything that continuing needs, as plain values that `torch.load` opens safely."""
        return storage.to_plain(self._snapshot())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue, bit for bit, from the state of a sampler with the same data and options."""
        job = storage.from_plain(dict(state), "the state")
        storage.check_same_problem(job.problem, self._job.problem, "the state")
        if len(job.pieces) > 1 or job.settings.chains != self._job.settings.chains:
            raise ValueError(
                f"the state has {job.settings.chains} chains in {len(job.pieces)} piece(s), "
                "unlike this sampler"
            )
        self._job = job.to(self._job.problem.values.device)
        self._run = self._job.open(0)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self._job.problem, self._run.chains.units)

    def _snapshot(self) -> Job:
        piece = self._job.pieces[0] | map_tensors(self._run.state_dict(), Tensor.clone)
        return Job(self._job.problem, self._job.settings, [piece])
