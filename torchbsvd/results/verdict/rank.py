"""Faults that make the posterior of the rank wrong, however many draws there are."""

import torch
from torch import Tensor

from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.special import lower_median
from torchbsvd.results.convergence import superchains, which_datasets
from torchbsvd.results.verdict import remedies

_MASS_AT_CUT = 0.01
_OFTEN_FULL = 0.2
# In noise edges: sizes that the data may not need, and those on the way to a birth or a death.
_WEAK = 1.0, 1.5
_IN_TRANSIT = 0.3, 0.7


def stuck_apart(record: Record) -> Tensor:
    """[D]. A short chain sees few ranks, so those of one start count together."""
    failed = record.failed
    most = record.problem.max_rank
    lowest, highest = record.traces["rank"].aminmax(dim=-1)
    if (labels := superchains(record)) is not None:
        others = (labels[:, None] != labels) | failed[:, None]
        lowest = lowest[:, None].masked_fill(others, most).amin(2)
        highest = highest[:, None].masked_fill(others, 0).amax(2)
    return lowest.masked_fill(failed, 0).amax(1) > highest.masked_fill(failed, most).amin(1)


def rank_range(record: Record) -> Tensor:
    """[D, 2]: the lowest and the highest rank that a sound chain has visited."""
    ranks = record.masked("rank").flatten(1)
    lowest = ranks.nan_to_num(record.problem.max_rank).amin(1)
    return torch.stack([lowest, ranks.nan_to_num(0).amax(1)], 1).long()


def lacks_spare_slots(record: Record) -> Tensor:
    """[D]: whether an engine that counts its slots often had none left for another component."""
    traces = record.traces
    if "spare_slots" not in traces or min(record.problem.interior) <= traces["slots"].min():
        return torch.zeros_like(record.failed[:, 0])
    return (record.masked("spare_slots") == 0).double().mean((1, 2)) > _OFTEN_FULL


def alarms(record: Record) -> list[str]:
    """Those that are cheap to find, and surprising enough for `fit` to warn of them."""
    problem = record.problem
    found = []
    # With sampled zeros the chains start apart on purpose.
    if not problem.factor.sampled_zeros and (stuck := stuck_apart(record)).any():
        found.append(
            f"CHAINS ARE STUCK AT DIFFERENT RANKS{which_datasets(record, stuck)}: some never "
            "visit the ranks of others, so the rank probabilities reflect where the chains "
            f"started. {remedies.WARM_UP}{remedies.other_engine(record)}"
        )
    is_cut = problem.ranks is None and problem.max_rank < min(problem.interior)
    at_cut = (record.probabilities("rank")[:, -1] > _MASS_AT_CUT) & is_cut
    if at_cut.any():
        found.append(_about_the_cut(record, at_cut))
    if (full := lacks_spare_slots(record)).any():
        is_capped = is_cut and record.traces["slots"].max() >= problem.max_rank
        found.append(
            f"The rank is a lower bound{which_datasets(record, full)}: the slots were all in use. "
            + (_higher_cut(record) if is_capped else remedies.WARM_UP)
        )
    return found


def _higher_cut(record: Record) -> str:
    higher = max(4, 2 * record.problem.max_rank)
    return f"Make room with fit(Y, start=post, max_rank={higher})."


def _about_the_cut(record: Record, at_cut: Tensor) -> str:
    problem = record.problem
    where = which_datasets(record, at_cut)
    if len(problem.rank_prior.unique()) > 1:
        return (
            f"The rank posterior reaches {problem.max_rank}{where}, where rank_prior ends, so the "
            "cut shapes it. Give higher ranks some weight, unless the cut is what you believe."
        )
    cut = f"max_rank={problem.max_rank}{where}"
    return f"The rank posterior reaches {cut}, so the cut shapes it. {_higher_cut(record)}"


def _untested_components(record: Record) -> Tensor:
    """[D]: whether some chain holds a weak component throughout, with no way for it to leave.

    Chains that start from above all keep such a component, so R-hat cannot see this.
    """
    sizes = record.traces["singular_values"] / record.traces["noise_edge"][..., None]
    typical = lower_median(sizes, 2)
    weak = ((_WEAK[0] < typical) & (typical < _WEAK[1])).any(2)
    traffic = ((_IN_TRANSIT[0] < sizes) & (sizes < _IN_TRANSIT[1])).flatten(2).any(2)
    return (weak & ~traffic & ~record.failed).any(1)


def doubts(record: Record) -> list[str]:
    """The faults that are left to the verdict."""
    problem = record.problem
    if problem.ranks is not None:
        return []
    found = []
    if problem.factor.sampled_zeros and record.failed.shape[1] == 1:
        found.append(
            "With sampled zeros the rank depends on where a chain starts, and one chain cannot "
            "show how much. Start two with fit(Y, start=post, chains=2)."
        )
    if signal_of(record).starts_above_the_rank and (weak := _untested_components(record)).any():
        found.append(
            f"The rank may be too high{which_datasets(record, weak)}: a chain holds a component "
            "near the noise edge, and never had one on its way to a birth or a death. Chains "
            "start from above, so they can agree on a component that is not needed. Compare "
            f"lower fixed ranks with cross_validate.{remedies.other_engine(record)}"
        )
    return found
