"""What the spectral and latent engines do alike: plan a scan, keep slots, and report a draw."""

import math
from typing import Any, Generic

import torch
from torch import Tensor

from torchbsvd.engines.components import rules
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.start import with_hyperparameters
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.sweep import Plan
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.sampling.base import MOVE_STATISTICS, Engine, Tensors
from torchbsvd.engines.sampling.compiler import eager
from torchbsvd.numerics.trees import pad_last

FEW_COLUMNS = 3
_LEAST_COMPILED_SLOTS, _SLOTS_A_SHAPE = 16, 8


class ComponentEngine(Engine, Generic[AnyState]):
    state: AnyState
    usual_rank: float  # a running mean over warm-up, which sets how many columns a scan sweeps
    scans_a_read = 1  # of the ranks
    room_until = 0  # the scan up to which the slots suffice
    design: Design
    log_jacobian: Tensor

    @property
    def samples_rank(self) -> bool:
        return self.problem.ranks is None and self.problem.max_rank > 0

    def begin_at(self, state: AnyState, priors: Priors) -> None:
        self.state = with_hyperparameters(state, priors)
        self.usual_rank = float(state.rank.double().mean())

    @property
    def static(self) -> bool:
        """Whether the state holds room for all births in advance, so that no shape changes."""
        return self.compiler is not None or self.scans_a_read > 1

    def plan(self, jumps: int = rules.JUMPS) -> Plan:
        """Reading the ranks is the one wait for the device, and a fixed rank needs none."""
        series, run = self.problem.paper.rank_move == "series", self.compiler or eager
        if not self.samples_rank:
            return Plan(self.state.slots, rank_steps=0, run=run)
        steps = rules.SERIES_STEPS if series else jumps
        if self.scans >= self.room_until:
            ranks, scans = self.state.rank.tolist(), self.scans_a_read
            self.room_until = (self.scans // scans + 1) * scans
            self.arrange(ranks, steps * scans)
            if self.compiler is None and self.scans < self.warmup:
                self.usual_rank += (sum(ranks) / len(ranks) - self.usual_rank) * scans / 20
        # A sweep costs by the column, and the rank moves renew the weak ones.
        columns = max(FEW_COLUMNS, math.ceil(self.usual_rank / 2))
        return Plan(columns, steps, grow=not self.static, series=series, run=run)

    def arrange(self, ranks: list[int], births: int) -> None:
        """Drop the spare slots. No birth is refused for lack of room, so the target stays."""
        slots = max(ranks)
        if self.compiler is not None:
            # Each new shape is compiled anew, so room grows by doubling and never shrinks.
            doubled = 2 ** math.ceil(math.log2(max(1, slots + births)))
            slots = max(self.state.slots, _LEAST_COMPILED_SLOTS, doubled)
        elif self.static:
            slots = _SLOTS_A_SHAPE * math.ceil((slots + births) / _SLOTS_A_SHAPE)
        slots = max(1, min(slots, self.problem.max_rank))
        if slots != self.state.slots:
            self.state = self.state.with_slots(slots)

    def finite(self, info: Tensors) -> Tensor:
        state = self.state
        return (info["log_likelihood"] + state.mu + state.psi + state.d.sum(1)).isfinite()

    def draw(self, info: Tensors) -> Tensors:
        return info | {k: getattr(self.state, k) for k in ("active", "d", "phi", "mu", "psi")}

    def traces(self, draws: list[Tensors]) -> Tensors:
        raw, absent = {}, torch.full_like(draws[0]["phi"], math.nan)
        # A large dense matrix makes rank moves in some scans only.
        for name in draws[0].keys() | ({"rank_acceptance"} if self.samples_rank else set()):
            parts = [each.get(name, absent) for each in draws]
            padded = pad_last(parts, parts[0].ndim - 1)
            stacked = torch.stack(padded, 1) if len(parts) > 1 else parts[0][:, None]
            raw[name] = stacked.unflatten(0, (-1, self.chains))
        unit = self.units.unit[:, None, None]
        rank, sizes = raw["active"].sum(-1), raw["d"].abs().sort(descending=True).values
        edge = math.prod(self.problem.interior) ** 0.25 * raw["information"].rsqrt()
        noise_sd = unit * (self.units.replicates[:, None, None] / raw["phi"]).sqrt()
        traces = {
            "noise_sd": noise_sd,
            "noise_precision": noise_sd.pow(-2),
            "mu": raw["mu"] * unit,
            "psi": raw["psi"] / unit.square(),
            "singular_values": sizes * unit[..., None],
            "noise_edge": edge * unit,
            "log_likelihood": raw["log_likelihood"] + self.log_jacobian[:, None, None],
        }
        if "beta" in raw:
            traces["coefficients"] = raw["beta"].double() @ self.design.to_user[:, None].mT
        if "coupling" in raw:
            traces["reciprocity"] = raw["coupling"].tanh()
        traces |= {name: raw[name] for name in MOVE_STATISTICS if name in raw}
        counts = {"rank": rank, "detected_rank": (sizes > edge[..., None]).sum(-1)}
        return counts | {name: value.to(self.problem.dtype) for name, value in traces.items()}

    def state_dict(self) -> dict[str, Any]:
        own = {"usual_rank": self.usual_rank, "room_until": self.room_until}
        return super().state_dict() | own | {"state": self.state.tensors()}

    def start_from(self, origin: dict[str, Any]) -> None:
        super().start_from(origin | {"room_until": 0})

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.usual_rank, self.room_until = saved["usual_rank"], saved["room_until"]
