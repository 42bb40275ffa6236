"""The report: the answer and the verdict, and then what they rest on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbsvd import plots
from torchbsvd.api.posterior import Posterior
from torchbsvd.plots.structure import strongest_loadings
from torchbsvd.report import markup
from torchbsvd.report.tables import Contents
from torchbsvd.results import summary
from torchbsvd.results.convergence import LEAST_ESS, NESTED_RHAT_LIMIT, RHAT_LIMIT, plain_name
from torchbsvd.results.groups import SURE
from torchbsvd.results.shares import drop_in_words
from torchbsvd.results.verdict.rank import lacks_spare_slots, rank_range

_COLUMNS = {
    "lower": "90% from",
    "upper": "to",
    "positive": "P(above 0)",
    "mcse": "error of mean",
    "ess_bulk": "effective draws",
    "rhat": "R-hat",
    "nested_rhat": "nested R-hat",
}
_NAMED_MEMBERS = 5
_MOST_OPEN_GROUPS = 12


def answer(posterior: Posterior) -> str:
    """How many components are real, and how sure that is."""
    record = posterior._record
    rank = int(posterior.rank)
    components = f"{rank} real component{'s' * (rank != 1)}"
    low, high = rank_range(record)[0].tolist()
    if record.problem.ranks is not None:
        return f"The rank was fixed at {rank}."
    if lacks_spare_slots(record).any():
        reach = f"; the draws have up to {high}" * (high > low)
        return f"These data hold at least {low} real component{'s' * (low != 1)}{reach}."
    if not posterior._verdict["model"].reliable:
        return f"The fit has {rank} component{'s' * (rank != 1)}; some may stand in for the misfit."
    if not posterior._verdict["rank"].reliable:
        doubt = f"the chains lie between {low} and {high}" if low < high else "see the verdict"
        return f"These data seem to hold {components}, but that is not settled: {doubt}."
    detected = int(posterior.detected_rank)
    chance = f"with probability {posterior.rank_probs[rank]:.2f}"
    clear = f" Of those, {detected} stand above the noise." * (detected < rank)
    if record.problem.variables and (major := int(posterior.major_rank)) < rank:
        clear = f" Of those, {major} hold{'s' * (major == 1)} more than one column's variance."
    return f"These data most probably hold {components}, {chance}.{clear}"


@dataclass(frozen=True)
class _Sections:
    posterior: Posterior
    contents: Contents
    folder: Path
    reword: Callable[[str], str]

    @property
    def is_network(self) -> bool:
        problem = self.posterior._record.problem
        return problem.undirected or problem.has_two_roles

    def picture(self, name: str, *arguments: Any, **options: Any) -> str:
        return markup.picture(
            name, getattr(plots, name)(self.posterior, *arguments, **options), self.folder
        )

    def opening(self) -> Iterator[str]:
        posterior = self.posterior
        record = posterior._record
        verdict = posterior._verdict
        fits = verdict["model"].reliable
        is_usable = fits and verdict["predictions"].reliable
        is_sound = all(x.reliable for x in verdict.values())
        kind = "sound" if is_sound else "partial" if is_usable else "fault"
        yield markup.paragraph(summary.conclusion(record, verdict), kind)
        sentences = answer(posterior), drop_in_words(record)
        yield markup.paragraph(" ".join(filter(None, sentences)), "answer")
        # A misfit voids what the sampler has settled, so it comes first, and nothing is green.
        asked = [x for x in verdict if x != "coefficients" or record.problem.coefficient_names]
        rows = []
        for question in sorted(asked, key=lambda x: (verdict[x].reliable, fits or x != "model")):
            kind, finding = ("sound", "reliable") if fits else ("void", "settled, for this model")
            if not verdict[question].reliable:
                kind, finding = "fault", "not reliable"
            reason = self.reword(verdict[question].reason)
            rows.append((kind, f"{question.capitalize()}: {finding}.", reason))
        yield markup.verdict(rows)
        yield markup.paragraph(summary.heading(record)[0] + ".", "aside")
        if choice := record.problem.choice:
            yield markup.paragraph(f"The data chose this model: {self.reword(choice)}.", "aside")
        for note in summary.notes(record):
            yield markup.paragraph(f"Note: {self.reword(note)}", "aside")

    def columns(self) -> Iterator[str]:
        tables = self.contents.tables
        if "families" not in tables:
            return
        yield markup.heading("The columns")
        # A category has a column for each level.
        variables = self.posterior._record.problem.variables
        owners = np.repeat(range(len(variables)), [x.width for x in variables])
        data = self.posterior._data
        gaps = data.shape[1] - (~data.dense()[0].isnan()).sum(0).cpu().numpy()
        by_level = pd.DataFrame({"gaps": gaps, "left": tables["uniquenesses"]["mean"].to_numpy()})
        own = by_level.groupby(owners).mean().set_axis(tables["families"].index)
        shown = tables["families"].assign(
            gaps=[f"{x:,.0f} ({x / data.shape[1]:.0%})" for x in own["gaps"]],
            uniqueness=own["left"].map("{:.2f}".format),
        )
        yield markup.table(shown)
        meaning = "A uniqueness is the share of a column's variance that the components leave."
        filled = " The gaps are filled in completed.csv." * ("completed" in tables)
        yield markup.paragraph(meaning + filled, "aside")

    def components(self) -> Iterator[str]:
        yield markup.heading("How many components")
        yield self.picture("rank_posterior")
        sizes = self.picture("singular_values")
        if not (rank := int(self.posterior.rank)):
            yield sizes
            return
        yield self.picture("variance_explained")
        shares = self.contents.tables["variance_explained"][:rank].map("{:.1%}".format)
        columns = {"singular value": self.posterior.singular_values()["mean"][:rank]}
        columns["share"] = shares["share"]
        columns["90% interval"] = shares["share_lower"] + " to " + shares["share_upper"]
        columns["running total"] = shares["cumulative"]
        yield markup.table(pd.DataFrame(columns).rename(index="component {}".format))
        yield markup.folded("Their sizes against the noise", sizes)

    def loadings(self) -> Iterator[str]:
        wishes = self.contents.wishes
        if not wishes.loadings:
            return
        table = self.contents.tables["loadings"]
        yield markup.heading("What the components are")
        yield self.picture("loadings", wishes.loadings, wishes.rotation)
        errors = (table["upper"] - table["lower"]) / 2
        texts = table["mean"].map("{:.3g}".format) + " ± " + errors.map("{:.2g}".format)
        shown = texts.unstack(sort=False).loc[strongest_loadings(table)].add_prefix("component ")
        yield markup.folded("The loadings, with half of their 90% intervals", markup.table(shown))

    def coefficients(self) -> Iterator[str]:
        table = self.contents.tables.get("coefficients")
        if table is None or len(table) < 2:
            return
        yield markup.heading("Covariates")
        yield self.picture("coefficients")
        yield markup.table(table.drop(columns=["sd", "mcse"]).rename(columns=_COLUMNS))
        if table.columns.name:
            yield markup.paragraph(f"Categories are {table.columns.name}.", "aside")

    def slopes(self) -> Iterator[str]:
        tables = self.contents.tables
        if "slopes" not in tables:
            return
        yield markup.heading("How each column responds")
        yield self.picture("slopes")
        if len(self.posterior._record.problem.column_covariates):
            yield self.picture("fourth_corner")
        shares = markup.table(tables["variance_partition"].map("{:.0%}".format))
        yield markup.folded("The shares of the covariates and of the factors", shares)
        if "residual_correlations" in tables:
            yield self.picture("residual_correlations")

    def groups(self) -> Iterator[str]:
        groups, color = self.contents.groups, self.contents.wishes.color
        biplot = self.picture("biplot")
        if not int(self.posterior.rank):
            return
        yield markup.heading("The map, and its groups" if groups.distinct else "The map")
        if self.is_network or color is not None:
            color = groups.labels if color is None and groups.distinct else color
            yield self.picture("node_map", color, ties=self.is_network, uncertainty=True)
        if not self.is_network:
            yield biplot
        if not groups.distinct and not self.contents.wishes.groups:
            yield markup.paragraph("The positions form a continuum, and no distinct groups.")
            return
        yield markup.paragraph(groups.how_many)
        lines = {}
        for group in groups.probabilities.columns if groups.probabilities.shape[1] > 1 else ():
            chances = groups.probabilities.loc[(groups.labels == group).to_numpy(), group]
            names = map(summary.printable, chances.nlargest(_NAMED_MEMBERS).index)
            lines[f"group {group}"] = len(chances), int((chances >= SURE).sum()), ", ".join(names)
        if lines:
            columns = ["members", f"over {SURE:.0%} sure", "the surest"]
            table = markup.table(pd.DataFrame.from_dict(lines, "index", columns=columns), "words")
            yield table if len(lines) <= _MOST_OPEN_GROUPS else markup.folded("The groups", table)

    def layers(self) -> Iterator[str]:
        table = self.contents.tables.get("layer_weights")
        if table is None or table.empty:
            return
        yield markup.heading("Layers and time")
        yield self.picture("layer_weights")
        means = table["mean"].unstack(sort=False).add_prefix("component ")
        yield markup.folded("The mean sizes", markup.table(means))

    def held_out(self) -> Iterator[str]:
        if "holdout" not in self.contents.tables:
            return
        yield markup.heading("Cells that the fit did not see")
        scores = {k.replace("_", " "): float(x) for k, x in self.posterior.holdout_scores().items()}
        yield markup.table(pd.DataFrame({"score": scores}))
        if self.posterior._record.problem.family.binary:
            yield from map(self.picture, ("roc", "calibration"))

    def checks(self) -> Iterator[str]:
        yield markup.heading("Does the model fit")
        yield self.picture("predictive_check")
        yield markup.heading("Did the chains settle")
        yield self.picture("traces")
        table = self.contents.tables["diagnostics"]
        advice = (
            f"A quantity should have {LEAST_ESS} effective draws, and an R-hat under {RHAT_LIMIT}."
        )
        if "nested_rhat" in table:
            advice += " Short chains are judged by the nested one, "
            advice += f"which should be under {NESTED_RHAT_LIMIT}."
        yield markup.paragraph(
            f"{advice} The verdict also passes one whose error is within a tolerance."
        )
        shown = table[table["sd"] > 0].drop(columns=["ess_tail", "geweke_z"])
        yield markup.table(shown.rename(index=plain_name, columns=_COLUMNS))
        printed = self.posterior._summary(self.reword)
        yield markup.folded("The summary, as the command prints it", markup.as_printed(printed))
        yield markup.glossary(printed)


def write_page(
    posterior: Posterior, contents: Contents, folder: Path, title: str, reword: Callable[[str], str]
) -> None:
    parts = _Sections(posterior, contents, folder, reword)
    sections = [
        parts.opening,
        parts.columns,
        parts.slopes,
        parts.components,
        parts.loadings,
        parts.coefficients,
        parts.groups,
    ]
    sections += [parts.layers, parts.held_out, parts.checks]
    page = markup.page(title, (html for section in sections for html in section()))
    (folder / "report.html").write_text(page, encoding="utf-8")
