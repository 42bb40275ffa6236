"""The verdict: for each question, whether the run's answer is reliable, and why."""

import re
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.convergence import LEAST_ESS, plain_name, which_datasets
from torchbsvd.results.misfits.checks import misfits
from torchbsvd.results.verdict import cells, rank, remedies
from torchbsvd.results.verdict.bias import disagreement, totals_of
from torchbsvd.results.verdict.quantities import (
    Quantity,
    judged_quantities,
    still_arriving,
    tolerance_in_words,
)
from torchbsvd.results.verdict.redundancy import redundant_covariates

ABOUT_SAMPLING = ("predictions", "rank", "coefficients", "sizes")
_OF_A_TABLE = "Each column has its own distribution, and none holds a gross outlier."


class Answer(NamedTuple):
    concerns: list[str]  # each with its remedy
    assurance: str = ""  # why it is reliable, if there are none

    @property
    def reliable(self) -> bool:
        return not self.concerns

    @property
    def reason(self) -> str:
        """A remedy that several concerns share stands once, after the last of them."""
        sentences = [
            x for concern in self.concerns for x in re.split(r"(?<=\.) (?=[A-Z])", concern)
        ]
        return " ".join(reversed(dict.fromkeys(reversed(sentences)))) or self.assurance


Verdict = dict[str, Answer]


def judge(signal: Signal) -> Verdict:
    record = signal.record
    if record.draws < remedies.LEAST_DRAWS:
        fault = f"There are too few draws to judge convergence. {remedies.more_draws(record, 1)}"
        verdict = dict.fromkeys(ABOUT_SAMPLING, Answer([fault]))
    else:
        quantities = judged_quantities(record)
        verdict = {
            "predictions": _of_predictions(signal),
            "rank": _of_the_rank(record, quantities),
            "coefficients": _of_coefficients(signal, quantities),
            "sizes": _of_quantities(record, quantities, "sizes"),
        }
    answer = verdict["rank"]
    verdict["rank"] = answer._replace(concerns=rank.alarms(record) + answer.concerns)
    answer = verdict["coefficients"]
    redundant = redundant_covariates(record.problem)
    verdict["coefficients"] = answer._replace(concerns=redundant + answer.concerns)
    if record.failed.any():
        verdict = {k: Answer([_lost_chains(record), *x.concerns]) for k, x in verdict.items()}
    assurance = _OF_A_TABLE if record.problem.variables else "No check found a misfit."
    return verdict | {
        "model": Answer(misfits(signal.of_cells, signal.problem.fits == 1), assurance)
    }


def concerns_of(verdict: Verdict) -> list[str]:
    return list(dict.fromkeys(x for answer in verdict.values() for x in answer.concerns))


def _lost_chains(record: Record) -> str:
    which = which_datasets(record, record.failed.any(1))
    fault = f"{int(record.failed.sum())} of the chains went non-finite{which} and are left out"
    is_narrow = record.problem.dtype != torch.float64
    remedy = (
        "Fit with dtype=torch.float64." if is_narrow else "Look for extreme values in the data."
    )
    return f"{fault}. {remedy}"


def _of_predictions(signal: Signal) -> Answer:
    record = signal.record
    kept = record.snapshot_count
    if kept < cells.LEAST_KEPT_DRAWS:
        return Answer([_few_kept(kept)])
    if (arriving := still_arriving(record)).any():
        fault = f"The fit was still improving in the first draws{which_datasets(record, arriving)}."
        return Answer([f"{fault} {remedies.WARM_UP}"])
    if record.problem.factor.sampled_zeros and (bias := _bias(signal)):
        return Answer([bias])
    errors = cells.cell_errors(signal)
    short = errors.lack() > 1
    if not short.any():
        return Answer([], _small_errors(errors))
    where = which_datasets(record, short.any(1))
    share = float(errors.disagreement[short].max())
    fault = f"Few effective draws of predictions{where}: {_against_sd(errors.error[short])}."
    if share > cells.MOST_DISAGREEMENT:
        fault = (
            f"Chains disagree on predictions{where}: {share:.1%} of their variance lies between "
            f"the halves of chains, which should be under {cells.MOST_DISAGREEMENT:.0%}."
        )
    elif kept < min(2 / cells.MOST_ERROR**2, record.draws * record.failed.shape[1]):
        return Answer([f"{fault} {_few_kept(kept)}"])
    remedy = remedies.more_draws(record, float(errors.lack().max()))
    remedy = remedies.WARM_UP if share > 2 * cells.MOST_DISAGREEMENT else remedy
    return Answer([f"{fault} {remedy}{remedies.other_engine(record)}"])


def _bias(signal: Signal) -> str | None:
    """The exact sum has none."""
    if signal.problem.family.ordered or not (found := disagreement(totals_of(signal.of_cells))):
        return None
    return f'{found}. {remedies.WARM_UP} If that does not mend it, fit with zeros="all".'


def _against_sd(errors: Tensor) -> str:
    error = f"{errors.nan_to_num().max():.0%} of its posterior sd"
    return f"a typical cell's Monte Carlo error is {error}, and may be {cells.MOST_ERROR:.0%}"


def _small_errors(errors: cells.CellErrors) -> str:
    by_sd = errors.lack_against_sd() <= 1
    parts = [_against_sd(errors.error[by_sd])] if by_sd.any() else []
    if not by_sd.all():
        which = "where chains differ by more than that" if parts else "the chains differ, but"
        error = f"{errors.absolute_error[~by_sd].max():.1%} of the sd of an observation"
        parts.append(f"{which} the error is {error}, and may be {cells.TOLERANCE:.0%}")
    return f"Among likely and unlikely cells, {'; '.join(parts)}."


def _few_kept(kept: int) -> str:
    return (
        f"Predictions rest on {kept} kept draws of the factors, which is too few. Keep more with "
        "fit(Y, start=post, factor_draws=100), if there is the memory."
    )


def _of_the_rank(record: Record, quantities: list[Quantity]) -> Answer:
    problem = record.problem
    answer = _of_quantities(record, quantities, "rank")
    if problem.ranks is not None:
        return answer._replace(assurance="The rank is fixed.")
    lowest, highest = rank.rank_range(record).cpu().unbind(1)
    concerns = rank.doubts(record) + answer.concerns
    assurance = answer.assurance
    if (constant := lowest == highest).all():
        assurance = "The rank is settled: it is the same in every draw of every chain."
    # A chain that has not arrived may keep one rank for all of a short run.
    drifting = [x.drifts & (x.lack() > 1) for x in quantities if x.question == "sizes"]
    if (unproven := constant & torch.stack(drifting).any(0)).any():
        concerns.append(
            f"The rank never changed{which_datasets(record, unproven)}, but the chains still "
            f"drift, so it may yet. {remedies.WARM_UP}"
        )
    if problem.factor.sampled_zeros:
        assurance += " With sampled zeros it is approximate."
        # Its chains seldom change their rank, so two of them can lie close by chance.
        apart = [x.disagrees & (x.lack() > 1) for x in quantities if x.question == "sizes"]
        if not concerns and (unproven := ~constant & torch.stack(apart).any(0).cpu()).any():
            concerns.append(
                f"The chains have like ranks{which_datasets(record, unproven)}, but differ in the "
                f"sizes, so that may be chance. {remedies.WARM_UP}"
            )
    return Answer(concerns, assurance)


def _of_coefficients(signal: Signal, quantities: list[Quantity]) -> Answer:
    if not signal.problem.coefficient_names:
        return Answer([], "The model has none.")
    answer = Answer([], "They are drawn exactly.")
    if "coefficients" in signal.record.traces:
        answer = _of_quantities(signal.record, quantities, "coefficients")
    if signal.has_inflated_coefficients:
        fault = "An earlier release made this run, and its spare slots inflate the coefficients."
        answer.concerns.append(f"{fault} Correct them with fit(Y, start=post).")
    return answer


def _of_quantities(record: Record, quantities: list[Quantity], question: str) -> Answer:
    asked = [x for x in quantities if x.question == question]
    short = torch.stack([x.lack() > 1 for x in asked])
    if not short.any():
        return Answer([], _assurance(asked))
    apart = short & torch.stack([x.disagrees for x in asked])
    few = short & ~apart

    def named(flagged: Tensor) -> str:
        names = [plain_name(x.name) for x, row in zip(asked, flagged, strict=True) if row.any()]
        return ", ".join(names) + which_datasets(record, flagged.any(0))

    faults = []
    if apart.any():
        rhat, limit = (
            torch.stack(x)[apart]
            for x in zip(*((x.rhat, x.rhat_limit) for x in asked), strict=True)
        )
        worst = rhat.argmax()
        faults.append(
            f"Chains disagree on {named(apart)}: R-hat reaches {rhat[worst]:.3g}, and should be "
            f"under {limit[worst]:.3g}."
        )
    if few.any():
        ess = torch.stack([x.ess for x in asked])[few].min()
        lowest = f"as low as {ess:.0f}, where {LEAST_ESS} are wanted"
        faults.append(f"Few effective draws of {named(few)}: {lowest}.")
    remedy = remedies.more_draws(record, float(torch.stack([x.lack() for x in asked]).max()))
    if (apart & torch.stack([x.drifts for x in asked])).any():
        remedy = remedies.WARM_UP
    return Answer([" ".join([*faults, remedy]) + remedies.other_engine(record)])


def _assurance(asked: list[Quantity]) -> str:
    by_sd = torch.stack([x.lack_against_sd() <= 1 for x in asked])
    ess = torch.stack([x.ess for x in asked])[
        by_sd & torch.stack([x.ess.isfinite() for x in asked])
    ]
    sentences = [f"The chains agree, and the least ESS is {ess.min():.0f}."] if len(ess) else []
    if names := [x.name for x, row in zip(asked, by_sd, strict=True) if not row.all()]:
        listed = ", ".join(f"{plain_name(x)} within {tolerance_in_words(x)}" for x in names)
        sentences.append(f"Every half of every chain has the same mean: {listed}.")
    return " ".join(sentences) or "Nothing here varies."
