"""The diagnostics of a run's identified quantities."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd import diagnostics
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.specify.problem import Problem

RHAT_LIMIT = 1.05
NESTED_RHAT_LIMIT = 1.01
LEAST_ESS = 100
OF_DIRECTED_NETWORKS = (
    "reciprocity",
    "sender_variance",
    "receiver_variance",
    "sender_receiver_correlation",
)
_PLAIN_NAMES = {
    "psi": "likeness of the components' sizes",
    "mean_square_size": "mean squared size of the slots",
    "|mu|": "typical size of a component",
    "top_singular_value": "largest singular value",
}


def monitored(record: Record) -> dict[str, Tensor]:
    """Traces [D, chains, draws] that neither signs nor the order of components affect."""
    traces = record.traces
    names = "rank", "detected_rank", "noise_sd", "psi", "mean_square_size", "log_likelihood"
    values = {name: traces[name] for name in names if name in traces}
    if "mu" in traces:
        values["|mu|"] = traces["mu"].abs()
    if traces["singular_values"].shape[-1]:
        values["top_singular_value"] = traces["singular_values"][..., 0]
    values |= {name: traces[name] for name in record.problem.family_traces}
    values |= {name: traces[name] for name in OF_DIRECTED_NETWORKS if name in traces}
    if "coefficients" in traces:
        terms = record.problem.coefficient_names
        values |= {
            f"coefficient:{terms[k]}": traces["coefficients"][..., k] for k in record.problem.listed
        }
    return values


def references_in_words(problem: Problem) -> str | None:
    listed = ", ".join(f"{name}[{level}]" for name, level in problem.first_levels.items())
    return f"against {listed}" if listed else None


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


def by_superchain(values: Tensor, labels: Tensor) -> Tensor:
    """From [D, chains, ...] to [D, superchains, chains of each, ...]."""
    order = labels.argsort(stable=True).to(values.device)
    return values[:, order].unflatten(1, (len(labels.unique()), -1))


def error_of_mean(record: Record, values: Tensor) -> Tensor:
    """[D], of values [D, chains, draws]. Chains with one start may share an error."""
    error = over_healthy(record, diagnostics.mcse_mean, values)
    labels = superchains(record)
    if labels is None or record.failed.any():
        return error
    means = by_superchain(values.double().cpu(), labels).mean((2, 3))
    return torch.maximum(error, means.std(1) / means.shape[1] ** 0.5)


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
        if "mcse" in columns:
            rows[name]["mcse"] = error_of_mean(record, values)
        if labels is not None and "rhat" in columns:
            rows[name]["nested_rhat"] = _nested_rhat(record, values, labels)
    return rows


def least_ess(record: Record, rows: Table) -> float:
    """The smallest bulk ESS of any monitored quantity in any data set."""
    values = torch.stack([row["ess_bulk"] for row in rows.values()])
    return float(values[:, ~record.failed.all(1).cpu()].nan_to_num(0.0).min())


def which_datasets(record: Record, flagged: Tensor) -> str:
    if not record.problem.data.batched:
        return ""
    found = flagged.nonzero()[:, 0].tolist()
    listed = ", ".join(map(str, found[:5])) + (", ..." if len(found) > 5 else "")
    return f" in {len(found)} of {len(flagged)} data sets ({listed})"
