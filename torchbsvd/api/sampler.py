"""The sampler under `fit`, for people who write their own loop."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Never

import torch
from torch import Tensor

from torchbsvd.api.pickling import CopiesOnItsDevice, pickled
from torchbsvd.api.posterior import Posterior
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options, Prior, parse_options
from torchbsvd.engines.specify.resuming import as_resumed
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.runtime import migrations, schema
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.settings import make_settings


@shielded_class
class Sampler(CopiesOnItsDevice):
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
        factor_draws: int = budgets.FACTOR_DRAWS,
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
    ) -> None:
        options = parse_options(locals(), unknown)
        problem = make_problem(Y, options)
        self._given: tuple[Any, Options] | None = Y, options
        settings = make_settings(
            problem, chains, warmup, None, seed, factor_draws, compile, backend
        )
        piece = {"start": 0, "stop": problem.fits, "chains": settings.chains, "process": 0}
        self._open(Job(problem, settings, [piece]))

    def _open(self, job: Job) -> None:
        self._job, self._run = job, job.open(0)
        self._signal = signal_of(self._run.recorder.record())

    @property
    def scans(self) -> int:
        """How many scans have been made, warm-up included."""
        return self._run.engine.scans

    def step(self) -> dict[str, Tensor]:
        """Make one scan. Returns its draw: the entries of `Posterior.draws`, each [..., chains]."""
        self._run.step()
        return self._run.latest_for_user()

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        """The current U [..., chains, m, slots], d [..., chains, slots], and V like U.

        d is signed and unordered, and an unused slot is zero in all three. With scaled noise they
        describe the rescaled matrix.
        """
        draws = self._signal.live_draws(self._run.engine.snapshot(), self.scans)
        u, v = (x.mT.unflatten(0, draws.shape) for x in draws.units.order(draws.u, draws.v))
        d = draws.d.unflatten(0, draws.shape) * draws.units.unit[:, None, None]
        part, dtype = slice(None) if draws.problem.data.batched else 0, draws.problem.dtype
        return u[part].to(dtype, copy=True), d[part].to(dtype), v[part].to(dtype, copy=True)

    def posterior(self) -> Posterior:
        """The results of the scans after warm-up. Later steps do not change them."""
        if self._run.recorder.count == 0:
            made = f"{self.scans} scans were made, and warm-up is {self._job.settings.warmup}"
            raise ValueError(f"there are no draws yet: {made}")
        return Posterior(self._job.copy_with([self._run]).with_draws(self._run.recorder.count))

    def state_dict(self) -> dict[str, Any]:
        """Everything that continuing needs, as plain values that `torch.load` opens safely."""
        return schema.to_plain(self._job.copy_with([self._run]))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue, bit for bit, from the state of a sampler with the same data and options."""
        job = schema.from_plain(dict(state), "the state")
        ours = as_resumed(self._job.problem, job.problem, self._given)
        schema.check_same_problem(job.problem, ours, "the state")
        if len(job.pieces) > 1 or job.settings.chains != self._job.settings.chains:
            held = f"{job.settings.chains} chains in {len(job.pieces)} piece(s)"
            raise ValueError(f"the state has {held}, unlike this sampler")
        job.settings = replace(job.settings, backend=self._job.settings.backend)
        self._open(job.to(self._job.problem.data.device))

    def __getstate__(self) -> dict[str, Any]:
        return {"run": pickled(self._job.copy_with([self._run]))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "run" in state else migrations.sampler_state(state)
        self._open(schema.from_plain(state["run"], "the pickle"))
        self._given = None
        self._run.recorder.pending = state.get("pending", [])
