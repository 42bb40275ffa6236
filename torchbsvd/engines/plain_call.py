"""Which model the data call for, where the user has named no family."""

from dataclasses import replace
from typing import Any, NamedTuple

from torchbsvd.data.labelled import Labelled
from torchbsvd.data.listed import Listed
from torchbsvd.data.observations import Observations
from torchbsvd.engines import choose
from torchbsvd.engines.specify.facts import Facts
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.tables import MOST_COLUMNS
from torchbsvd.families import MIXED

_FEW_COUNTS = 10  # columns. Fewer are variables, and no species, words or genes
_MANY_VARIABLES = 50


class Choice(NamedTuple):
    family: str
    reason: str
    effects: str | None = None
    noise: str | None = None

    def applied(self, options: Options) -> Options:
        given: dict[str, Any] = {"effects": options.effects or self.effects}
        return replace(options, family=self.family, noise=options.noise or self.noise, **given)


def is_open(options: Options) -> bool:
    """Options that only measurements have say what the data are."""
    of_measurements = options.replicates is not None or choose.paper_option(options) is not None
    of_the_paper = options.method in ("spectral", "latent")
    states_noise = options.noise is not None and options.method != "factor"
    return options.family is None and not (of_measurements or of_the_paper or states_noise)


def may_be_a_table(options: Options) -> bool:
    if options.family_name == MIXED or (options.family is None and options.method == "copula"):
        return True
    return is_open(options) and choose.obstacle_to_a_table(options) is None


def may_be_answers(options: Options) -> bool:
    return is_open(options) or options.family_name in (MIXED, "ordinal")


def choice_for(data: Observations, matrix: Labelled | Listed, options: Options) -> Choice | None:
    """None leaves the call as it is."""
    if options.family is None and options.method == "copula":
        return Choice(MIXED, "")
    if not is_open(options) or not data.values.numel() or data.values.isinf().any():
        return None
    facts = Facts(data)
    if isinstance(matrix, Listed):
        return _of_a_list(facts) if options.noise is None else None
    takes_table = may_be_a_table(options) and data.shape[2] <= MOST_COLUMNS
    words = [x for x in matrix.codings.values() if x.words is not None]
    if words and not (len(words) == data.shape[2] and facts.are_binary and not facts.is_tall):
        return Choice(MIXED, "some columns hold words")
    if facts.is_too_small:
        return None
    is_table = takes_table and facts.is_tall
    # The factor engine has a family for these, if it was asked for, or if there are covariates.
    of_cases = is_table and options.method != "factor" and options.row_covariates is None
    if options.noise is None:
        if facts.are_binary:
            return Choice(MIXED if of_cases else "bernoulli", "the values are 0 and 1")
        if facts.are_counts and not (of_cases and data.shape[2] < _FEW_COUNTS):
            return Choice("negative_binomial", "the values are counts")
        if facts.are_answers and not data.is_mostly_missing:
            return Choice(MIXED if of_cases else "ordinal", "the values are a few levels")
    if is_table and facts.has_coarse_columns and not facts.are_answers:
        return Choice(MIXED, "the columns are of different kinds")
    if is_table and facts.units_differ:
        return Choice(MIXED, "the columns are in different units")
    if data.has_many_gaps or data.is_one_mode or data.is_all_symmetric or options.noise:
        return None
    return _of_measurements(facts, options, of_cases)


def _of_a_list(facts: Facts) -> Choice | None:
    levels, counts = facts.levels
    if set(levels.tolist()) | {facts.data.absent} >= {0, 1} >= set(levels.tolist()):
        return Choice("bernoulli", "the values are 0 and 1")
    are_whole = len(levels) > 1 and not levels.frac().any() and levels[0] >= 0
    if facts.data.absent == 0 and are_whole and levels[(counts * (levels > 0)).argmax()] == 1:
        return Choice("negative_binomial", "the values are counts")
    return None


def _of_measurements(facts: Facts, options: Options, is_table: bool) -> Choice:
    if is_table and facts.are_skewed:
        return Choice(MIXED, "the columns are skewed")
    reasons, effects = [], None
    covariates = options.covariates, options.row_covariates, options.column_covariates
    has_intercept = any(x is not None and not (isinstance(x, dict) and not x) for x in covariates)
    if options.effects is None and not has_intercept:
        rows, columns = facts.means_differ(0), facts.means_differ(1)
        if rows or columns:
            effects = "columns" if columns and (facts.is_tall or not rows) else "both"
            reasons.append("the means are far from 0")
    if facts.tails_are_heavy:
        return Choice("student_t", " and ".join([*reasons, "the noise has heavy tails"]), effects)
    rows, columns = facts.uneven_noise
    if is_table and columns and (not rows or facts.data.shape[2] <= _MANY_VARIABLES):
        return Choice(MIXED, "the columns differ in their noise")
    if rows or columns:
        return Choice(
            "gaussian", " and ".join([*reasons, "the noise is uneven"]), effects, "scaled"
        )
    return Choice("gaussian", " and ".join(reasons) or "no check spoke against it", effects)
