"""The small quantities of each scan, in the user's units."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .chains import Chains
from .scan import Info

STATISTICS = ("rank_acceptance", "series_skips", "theta_acceptance", "hamiltonian_acceptance")


def raw_draw(chains: Chains, info: Info) -> dict[str, Tensor]:
    """References to what `user_draws` needs of the current state. It computes nothing."""
    state = chains.state
    names = ["active", "d", "phi", "mu", "psi", "beta"] + ["coupling"] * chains.problem.reciprocity
    return info | {name: getattr(state, name) for name in names}


def pad_last(parts: list[Tensor], axes: int = 1) -> list[Tensor]:
    """Pad the last `axes` axes with zeros to a common size."""
    sizes = [max(part.shape[-axis] for part in parts) for axis in range(1, axes + 1)]
    gaps = [
        [gap for k, size in enumerate(sizes) for gap in (0, size - x.shape[-1 - k])] for x in parts
    ]
    return [pad(part, gap) if any(gap) else part for part, gap in zip(parts, gaps, strict=True)]


def user_draws(chains: Chains, raws: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Convert consecutive scans at once, to tensors [D, chains, scans, ...]."""
    model, units, dtype = chains.model, chains.units, chains.problem.dtype
    raw = {}
    absent = torch.full_like(raws[0]["phi"], math.nan)
    for name in raws[0].keys() | set(STATISTICS[:1] if chains.samples_rank else ()):
        # A large dense matrix makes rank moves in some scans only.
        parts = [each.get(name, absent) for each in raws]
        stacked = torch.stack(pad_last(parts) if parts[0].ndim > 1 else parts, 1)
        raw[name] = stacked.unflatten(0, (model.datasets, -1))
    unit = units.unit[:, None, None]
    rank, sizes = raw["active"].sum(-1), raw["d"].abs().sort(descending=True).values
    edge = math.prod(model.shape) ** 0.25 * raw["information"].rsqrt()
    noise_sd = unit * (units.replicates[:, None, None] / raw["phi"]).sqrt()
    draws = {
        "noise_sd": noise_sd,
        "noise_precision": noise_sd.pow(-2),
        "mu": raw["mu"] * unit,
        "psi": raw["psi"] / unit.square(),
        "singular_values": sizes[..., : int(rank.max())] * unit[..., None],
        "noise_edge": edge * unit,
        "log_likelihood": raw["log_likelihood"] + chains.log_jacobian[:, None, None],
    }
    if raw["beta"].shape[-1]:
        draws["coefficients"] = raw["beta"].double() @ chains.to_user_coefficients[:, None].mT
    if "coupling" in raw:
        draws["reciprocity"] = raw["coupling"].tanh()
    draws |= {name: raw[name] for name in STATISTICS if name in raw}
    counts = {"rank": rank, "detected_rank": (sizes > edge[..., None]).sum(-1)}
    return counts | {name: value.to(dtype) for name, value in draws.items()}
