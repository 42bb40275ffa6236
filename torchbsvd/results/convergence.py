"""The diagnostics of a run's identified quantities, and what they mean in plain words."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd import diagnostics
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.special import lower_median

RHAT_LIMIT = 1.05
LEAST_ESS = 100
_SHORT_CHAIN_ESS = 50  # below it, the usual R-hat is high however well the chains have mixed
_MASS_AT_CUT = 0.01
_OFTEN_FULL = 0.2
# In noise edges: sizes that the data may not need, and those on the way to a birth or a death.
_WEAK, _IN_TRANSIT = (1.0, 1.5), (0.3, 0.7)
_PLAIN_NAMES = {
    "psi": "likeness of the components' sizes",
    "|mu|": "typical size of a component",
    "top_singular_value": "largest singular value",
}


def monitored(record: Record) -> dict[str, Tensor]:
    """Traces [D, chains, draws] that neither signs nor the order of components affect."""
    traces = record.traces
    values = {k: traces[k] for k in ("rank", "detected_rank", "noise_sd", "psi", "log_likelihood")}
    values["|mu|"] = traces["mu"].abs()
    if traces["singular_values"].shape[-1]:
        values["top_singular_value"] = traces["singular_values"][..., 0]
    values |= {name: traces[name] for name in record.problem.family_traces}
    if "reciprocity" in traces:
        values["reciprocity"] = traces["reciprocity"]
    if "coefficients" in traces:
        names = [f"coefficient:{name}" for name in record.problem.coefficient_names]
        values |= dict(zip(names, traces["coefficients"].unbind(-1), strict=True))
    return values


def plain_name(quantity: str) -> str:
    """Of a monitored quantity, for a reader who does not know the model's symbols."""
    if quantity.startswith("coefficient:"):
        return quantity.replace(":", " ", 1)
    return _PLAIN_NAMES.get(quantity, quantity.replace("_", " "))


def over_healthy(record: Record, statistic: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A statistic [D] of values [D, chains, draws], without the failed chains."""
    result = statistic(values)
    for dataset in record.failed.any(1).nonzero()[:, 0].tolist():
        result[dataset] = statistic(values[dataset, ~record.failed[dataset]])
    return result


def _worst_geweke(values: Tensor) -> Tensor:
    z = diagnostics.geweke_z(values)
    if z.shape[-1] == 0:
        return z.new_full(z.shape[:-1], torch.nan)
    return z.gather(-1, z.abs().argmax(-1, keepdim=True))[..., 0]


def _sd(values: Tensor) -> Tensor:
    centred = values.double() - values.double().mean((-2, -1), keepdim=True)
    return centred.square().mean((-2, -1)).sqrt().cpu()


STATISTICS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": lambda x: x.double().mean((-2, -1)).cpu(),
    "sd": _sd,
    "mcse": diagnostics.mcse_mean,
    "ess_bulk": diagnostics.ess_bulk,
    "ess_tail": diagnostics.ess_tail,
    "rhat": diagnostics.rhat,
    "geweke_z": _worst_geweke,
}


def superchains(record: Record) -> Tensor | None:
    """A label for each chain, if they started in equal groups, each from one point."""
    if "start" not in record.sums:
        return None
    sizes = record.sums["start"][0].unique(return_counts=True)[1].tolist()
    return record.sums["start"][0] if 1 < min(sizes) == max(sizes) else None


def _nested_rhat(record: Record, values: Tensor, labels: Tensor) -> Tensor:
    """[D]: on normal scores, and with halves apart, so that a drift of all chains shows too."""
    if values.shape[-1] < 4:
        return torch.full(values.shape[:1], torch.nan, dtype=torch.float64, device="cpu")
    halves = diagnostics.normalised_halves(values.cpu().double())
    nested = diagnostics.nested_rhat(halves, torch.cat([labels, -1 - labels]))
    return nested.masked_fill(record.failed.any(1).cpu(), torch.nan)


Table = dict[str, dict[str, Tensor]]


def table(record: Record, columns: tuple[str, ...] = tuple(STATISTICS)) -> Table:
    """Each statistic [D] of each monitored quantity. With superchains, R-hat brings the nested."""
    rows, labels = {}, superchains(record)
    for name, values in monitored(record).items():
        rows[name] = {key: over_healthy(record, STATISTICS[key], values) for key in columns}
        if labels is not None and "rhat" in columns:
            rows[name]["nested_rhat"] = _nested_rhat(record, values, labels)
    return rows


def agreement(record: Record, rows: Table) -> Tensor:
    """[quantities, D]: the R-hat to judge by, which is the nested one where chains are short."""
    judged = []
    for row in rows.values():
        short = row["ess_bulk"] < _SHORT_CHAIN_ESS * record.failed.shape[1]
        nested = row.get("nested_rhat", row["rhat"])
        judged.append(torch.where(short & ~nested.isnan(), nested, row["rhat"]))
    return torch.stack(judged).nan_to_num(1.0, torch.inf)


def least_ess(record: Record, rows: Table) -> float:
    """The smallest bulk ESS of any monitored quantity in any data set."""
    values = torch.stack([row["ess_bulk"] for row in rows.values()])
    return float(values[:, ~record.failed.all(1).cpu()].nan_to_num(0.0).min())


def rank_ess(record: Record, rows: Table) -> float:
    """That of the mean rank or the bulk, whichever is less, in the worst data set."""
    of_mean = over_healthy(record, diagnostics.ess_mean, record.traces["rank"])
    return float(torch.minimum(of_mean, rows["rank"]["ess_bulk"]).nan_to_num(0.0).min())


def which_datasets(record: Record, flagged: Tensor) -> str:
    if not record.problem.data.batched:
        return ""
    found = flagged.nonzero()[:, 0].tolist()
    listed = ", ".join(map(str, found[:5])) + (", ..." if len(found) > 5 else "")
    return f" in {len(found)} of {len(flagged)} data sets ({listed})"


def _stuck_apart(record: Record) -> Tensor:
    """[D]. A short chain sees few ranks, so those of one start count together."""
    ranks, failed, most = record.traces["rank"], record.failed, record.problem.max_rank
    lowest, highest = ranks.amin(-1), ranks.amax(-1)
    if (labels := superchains(record)) is not None:
        others = (labels[:, None] != labels) | failed[:, None]
        lowest = lowest[:, None].masked_fill(others, most).amin(2)
        highest = highest[:, None].masked_fill(others, 0).amax(2)
    return lowest.masked_fill(failed, 0).amax(1) > highest.masked_fill(failed, most).amin(1)


def alarms(record: Record) -> list[str]:
    """Faults that make the rank posterior wrong, and are cheap to find."""
    found, problem = [], record.problem
    if (stuck := _stuck_apart(record)).any():
        found.append(
            f"CHAINS ARE STUCK AT DIFFERENT RANKS{which_datasets(record, stuck)}: some never "
            "visit the ranks of others, so the rank probabilities reflect where the chains "
            "started. Raise warmup and draws; if that does not help, compare fixed ranks with "
            "cross_validate."
        )
    if problem.ranks is None and problem.max_rank < min(problem.interior):
        at_cut = record.probabilities("rank")[:, -1] > _MASS_AT_CUT
        if at_cut.any():
            cut = f"max_rank={problem.max_rank}{which_datasets(record, at_cut)}"
            remedy = "Raise max_rank, unless the cut is what you believe."
            found.append(f"The rank posterior reaches {cut}, so the cut shapes it. {remedy}")
    if (full := lacks_spare_slots(record)).any():
        found.append(
            f"The rank is a lower bound{which_datasets(record, full)}: the slots were all in use. "
            "Raise max_rank if they are at that cap, and otherwise warmup or slots."
        )
    return found


def lacks_spare_slots(record: Record) -> Tensor:
    """[D]: whether an engine that counts its slots often had none left for another component."""
    if (
        "spare_slots" not in record.traces
        or min(record.problem.interior) <= record.traces["slots"].min()
    ):
        return torch.zeros_like(record.failed[:, 0])
    return (record.masked("spare_slots") == 0).double().mean((1, 2)) > _OFTEN_FULL


def _untested_components(record: Record) -> Tensor:
    """[D]: whether some chain holds a weak component throughout, with no way for it to leave.

    Chains that start from above all keep such a component, so R-hat cannot see this.
    """
    sizes = record.traces["singular_values"] / record.traces["noise_edge"][..., None]
    typical = lower_median(sizes, 2)
    weak = ((_WEAK[0] < typical) & (typical < _WEAK[1])).any(2)
    traffic = ((_IN_TRANSIT[0] < sizes) & (sizes < _IN_TRANSIT[1])).flatten(2).any(2)
    return (weak & ~traffic & ~record.failed).any(1)


def concerns(record: Record) -> list[str]:
    """Everything that speaks against trusting the run, with what to do."""
    found = alarms(record)
    if record.failed.any():
        which = which_datasets(record, record.failed.any(1))
        fault = f"{int(record.failed.sum())} of the chains went non-finite{which} and are left out"
        found.append(f"{fault}; `failed` marks them. float64 may avoid that.")
    if record.draws < 20:
        return [*found, "There are too few draws to judge convergence. Raise draws."]
    rows = table(record, ("rhat", "ess_bulk"))
    names = list(map(plain_name, rows))
    rhat = agreement(record, rows)
    ess = torch.stack([row["ess_bulk"] for row in rows.values()]).nan_to_num(torch.inf)
    # A constant, which has no R-hat, needs no effective draws.
    ess = ess.masked_fill(torch.stack([row["rhat"] for row in rows.values()]).isnan(), torch.inf)
    if (apart := rhat > RHAT_LIMIT).any():
        listed = ", ".join(name for name, bad in zip(names, apart.any(1), strict=True) if bad)
        found.append(
            f"Chains disagree on {listed}{which_datasets(record, apart.any(0))}: R-hat reaches "
            f"{rhat.max():.2f}, and should be under {RHAT_LIMIT}. Raise warmup and draws, or "
            "extend the run."
        )
    if (few := (ess < LEAST_ESS) & ~apart).any():
        listed = ", ".join(name for name, bad in zip(names, few.any(1), strict=True) if bad)
        found.append(
            f"Few effective draws of {listed}{which_datasets(record, few.any(0))}: as low as "
            f"{ess[few].min():.0f}, where {LEAST_ESS} are wanted. Raise draws, or set target_ess."
        )
    from_above = signal_of(record).starts_above_the_rank and record.problem.ranks is None
    if from_above and (untested := _untested_components(record)).any():
        found.append(
            f"The rank may be too high{which_datasets(record, untested)}: a chain holds a "
            "component near the noise edge, and never had one on its way to a birth or a death. "
            "Chains start from above, so they can agree on a component that is not needed. "
            "Compare lower fixed ranks with cross_validate."
        )
    return found
