"""A run in words and small tables."""

import textwrap
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.table import signal_of
from torchbsvd.results import convergence
from torchbsvd.results.factors import central_interval
from torchbsvd.results.shares import drop_in_words, share_draws
from torchbsvd.results.verdict.judge import ABOUT_SAMPLING, Verdict
from torchbsvd.results.verdict.rank import lacks_spare_slots, rank_range, stuck_apart

_BAR_WIDTH = 30
_LEAST_SHOWN = 0.005
_MOST_ROWS = 12
_LONG_TAIL = 3  # ranks by which the upper end of the interval exceeds that of the detected rank
SAMPLED_ZEROS = (
    "The zeros were sampled, so the draws and the rank are approximate. "
    'For the exact sum, fit with zeros="all" (--zeros all).'
)
_ABOVE_THE_EDGE = "the rank is the number of components, all of them above the noise edge"
_MOST_NOTES = 12


def printable(label: object) -> str:
    """A label with its control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))


def _with_interval(values: Tensor) -> str:
    low, high = central_interval(values.flatten(), 0.9).tolist()
    return f"{values.nanmean():.4g}  [{low:.4g}, {high:.4g}]"


def heading(record: Record) -> list[str]:
    problem = record.problem
    datasets, m, n = problem.data.shape
    _, chains, draws = record.traces["rank"].shape
    what = f"{datasets} matrices of {m} x {n}" if problem.data.batched else f"a {m} x {n} matrix"
    if problem.layers is not None:
        counts = [
            f"{len(x)} {'layers' if axis == 'layer' else 'steps'}"
            for axis, x in problem.layers.axes.items()
        ]
        what += f" in {' and '.join(counts)}"
    features = {
        f"effects: {problem.effects}": problem.effects != "none",
        "scaled noise": problem.scaled_noise,
        "reciprocity": problem.couples_mirrors,
        "undirected": problem.undirected,
        "features": problem.row_features is not None or problem.column_features is not None,
        "sampled zeros": problem.factor.sampled_zeros,
    }
    notes = "; ".join([problem.family.name, *filter(features.get, features)])
    meaning = _ABOVE_THE_EDGE if problem.prior == "detectable" else signal_of(record).meaning
    method = f"Method: {problem.method}; {meaning}"
    run = f"{chains} {'chains' if chains > 1 else 'chain'} of {draws} draws"
    return [f"Bayesian SVD of {what} ({notes}): {run}", method, *_choice_lines(record), ""]


def _choice_lines(record: Record) -> list[str]:
    problem = record.problem
    lines = [f"The data chose this model: {problem.choice}."] if problem.choice else []
    for family in dict.fromkeys(x.family for x in problem.variables):
        names = [printable(x.name) for x in problem.variables if x.family == family]
        more = f" and {len(names) - _MOST_ROWS} more" * (len(names) > _MOST_ROWS)
        text = f"  {family}: {', '.join(names[:_MOST_ROWS])}{more}"
        lines += textwrap.wrap(text, 90, subsequent_indent="    ", break_on_hyphens=False)
    return lines


def _counts_unseen(record: Record) -> bool:
    """Whether the rank is sampled under a prior that admits components below the noise edge."""
    problem = record.problem
    gaussian = problem.family.has_unit and signal_of(record).counts_weak_components
    return gaussian and problem.ranks is None and problem.prior != "detectable"


def _long_tail_lines(record: Record) -> list[str]:
    if not _counts_unseen(record):
        return []
    upper = [(record.probabilities(k).cumsum(1) < 0.95).sum(1) for k in ("rank", "detected_rank")]
    if not (long := upper[0] - upper[1] >= _LONG_TAIL).any():
        return []
    return [
        f"The rank has a long tail{convergence.which_datasets(record, long)}: this prior admits "
        "components too weak to be seen, which stand in for noise and mix slowly. Read the "
        'detected rank, or fit with prior="detectable" (--prior detectable).'
    ]


def _range_lines(record: Record) -> list[str]:
    """Where the chains differ, their shares of the draws are no probabilities."""
    low, high = rank_range(record)[0].tolist()
    bound = "; approximate" * record.problem.factor.sampled_zeros
    if record.failed.shape[1] == 1:
        return [f"Rank: {low if low == high else f'{low} to {high}'} in the one chain{bound}"]
    return [f"Rank: {low} to {high}, over chains that disagree{bound}"]


def rank_lines(record: Record, is_reliable: bool) -> list[str]:
    is_sampled = record.problem.factor.sampled_zeros and not lacks_spare_slots(record).any()
    is_open = (
        is_sampled
        and not is_reliable
        and (record.failed.shape[1] == 1 or rank_range(record).diff().any())
    )
    is_range = record.problem.ranks is None and (is_open or stuck_apart(record).any())
    if is_range and not _counts_unseen(record):
        return _range_lines(record)
    probabilities, detected = (record.probabilities(name)[0] for name in ("rank", "detected_rank"))
    lines = [f"Rank: fixed at {int(probabilities.argmax())}"]
    if record.problem.ranks is None:
        low, high = (int((probabilities.cumsum(0) < level).sum()) for level in (0.05, 0.95))
        lines = [f"Rank: most probably {int(probabilities.argmax())}; 90% interval {low} to {high}"]
        if lacks_spare_slots(record).any():
            lines = [
                f"Rank: at least {int(probabilities.argmax())}, since the slots were all in use"
            ]
        elif record.problem.factor.sampled_zeros:
            lines[0] += "; approximate"
        least = min(_LEAST_SHOWN, float(probabilities.max()))
        shown = (probabilities >= least).nonzero()[:, 0].tolist()
        for rank in range(shown[0], shown[-1] + 1) if shown else ():
            bar = "#" * round(_BAR_WIDTH * float(probabilities[rank] / probabilities.max()))
            lines.append(f"  {rank:4d}  {probabilities[rank]:.3f}  {bar}".rstrip())
    if is_range:
        lines = _range_lines(record)
    edge = record.masked("noise_edge").nanmean()
    found = f"Detected rank: {int(detected.argmax())}, with probability {detected.max():.2f}"
    line = "the noise edge," if signal_of(record).counts_weak_components else "a size of"
    found = f"{found} (components above {line} {edge:.4g})"
    if "major_rank" in record.traces:
        major = record.probabilities("major_rank")[0]
        chance = f"with probability {major.max():.2f}"
        found = (
            f"Major factors: {int(major.argmax())}, {chance} (each holds over a column's variance)"
        )
    lines = [found, *lines] if _counts_unseen(record) else [*lines, found]
    if "negative_rank" in record.traces:
        typical = record.traces["rank"] == probabilities.argmax()
        negative = int(record.traces["negative_rank"][typical].bincount().argmax())
        lines += [
            f"Negative eigenvalues: {negative}. Along a positive one, similar nodes tie;",
            "  along a negative one, they share partners but avoid each other.",
        ]
    return lines


def _estimate_lines(record: Record) -> list[str]:
    rows = {}
    if noise_name := record.problem.family.noise_name:
        rows[noise_name] = record.masked("noise_sd")
    names = [*record.problem.family_traces, *convergence.OF_DIRECTED_NETWORKS]
    rows |= {name.replace("_", " "): record.masked(name) for name in names if name in record.traces}
    rank = int(record.probabilities("rank").argmax())
    values = record.masked("singular_values")
    rows |= {f"singular value {k + 1}": values[..., k] for k in range(min(rank, _MOST_ROWS))}
    if "coefficients" in record.traces:
        names = record.problem.coefficient_names
        draws = record.masked("coefficients")
        rows |= {f"coefficient {printable(names[k])}": draws[..., k] for k in record.problem.listed}
    width = max(map(len, rows), default=0)
    texts = {name: f"  {name:{width}}  {_with_interval(draws)}" for name, draws in rows.items()}
    shares = share_draws(record)[0].nanmean(0)[: min(rank, _MOST_ROWS)] if rank > 1 else values[:0]
    sizes = [f"singular value {k + 1}" for k in range(len(shares))]
    longest = max((len(texts[name]) for name in sizes), default=0)
    for k, name in enumerate(sizes):
        share = f"{shares[k]:4.0%} of the signal, {shares[: k + 1].sum():4.0%} so far"
        texts[name] = f"{texts[name]:{longest}}  {share}"
    lines = list(texts.values())
    if references := convergence.references_in_words(record.problem):
        lines.append(f"  Categories are {printable(references)}.")
    lines += filter(None, [drop_in_words(record)])
    return ["", "Posterior means [90% intervals]", *lines] if lines else []


def _batch_lines(record: Record) -> list[str]:
    lines = ["Data sets by most probable rank", "  rank  posterior mode  detected"]
    modes, detected = (record.probabilities(name).argmax(1) for name in ("rank", "detected_rank"))
    for rank in torch.cat([modes, detected]).unique().tolist():
        by_mode, by_detected = int((modes == rank).sum()), int((detected == rank).sum())
        lines.append(f"  {rank:4d}  {by_mode:14d}  {by_detected:8d}")
    return lines


def notes(record: Record) -> list[str]:
    """What was decided about the input, and any approximation."""
    return [SAMPLED_ZEROS] * record.problem.factor.sampled_zeros + record.problem.notes[
        :_MOST_NOTES
    ]


def _listed(title: str, items: Iterable[str]) -> list[str]:
    wrap = textwrap.TextWrapper(90, subsequent_indent="    ", break_on_hyphens=False).wrap
    return [title, *(line for item in items for line in wrap(f"  - {printable(item)}"))]


def conclusion(record: Record, verdict: Verdict) -> str:
    if all(answer.reliable for answer in verdict.values()):
        alone = " One chain cannot show that it missed a mode; four can."
        return "The run can be trusted." + alone * (record.failed.shape[1] == 1)
    if not verdict["model"].reliable:
        return "Do not rely on this run yet: the model does not fit."
    lacking = {"coefficients": not record.problem.coefficient_names}
    sound = [x for x in ABOUT_SAMPLING if verdict[x].reliable and not lacking.get(x)]
    if not verdict["predictions"].reliable:
        return "Do not rely on this run yet."
    return f"Rely on this run only for: {', '.join(sound)}."


def _verdict_lines(record: Record, verdict: Verdict, reword: Callable[[str], str]) -> list[str]:
    lines = ["Verdict"]
    for question, answer in verdict.items():
        label = f"  {question}: {'reliable' if answer.reliable else 'NOT RELIABLE'}. "
        wrapper = textwrap.TextWrapper(90, label, "    ", break_on_hyphens=False)
        lines += wrapper.wrap(printable(reword(answer.reason)))
    return [*lines, conclusion(record, verdict)]


def summarise(
    record: Record, verdict: Verdict, scores: dict[str, Tensor], reword: Callable[[str], str]
) -> str:
    lines = heading(record)
    if record.problem.data.batched:
        lines += _batch_lines(record)
    else:
        lines += rank_lines(record, verdict["rank"].reliable) + _estimate_lines(record)
    if scores:
        shown = [f"{name.replace('_', ' ')} {value.mean():.4g}" for name, value in scores.items()]
        lines += ["", f"Held-out cells: {', '.join(shown[:4])}"]
        lines += [f"  {', '.join(shown[4:])}"] * (len(shown) > 4)
    if "series_skips" in record.traces:
        skips = int(record.traces["series_skips"].sum())
        note = f"The series move skipped {skips} slots whose series was out of reach"
        lines += ["", f"{note}; skips are exact."]
    if found := notes(record):
        lines += ["", *_listed("Notes:", map(reword, found))]
    lines += ["", *_verdict_lines(record, verdict, reword)]
    for remark in _long_tail_lines(record):
        lines += textwrap.wrap(reword(remark), 90, break_on_hyphens=False)
    return "\n".join(lines)
