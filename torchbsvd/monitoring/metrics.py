"""The numbers that describe a running batch. Their count does not depend on that of the chains."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd import diagnostics
from torchbsvd.engines.table import signal_of
from torchbsvd.results.scores import holdout_scores
from torchbsvd.runtime.run import Run

_MOST_DIAGNOSED, _LEAST_DIAGNOSED_CHAINS = 2**17, 64


def healthy_draw(run: Run) -> dict[str, Tensor]:
    """The last scan's draw as [chains, ...], pooled over data sets, without failed chains."""
    healthy = ~run.recorder.failed
    return {name: values.flatten(0, 1)[healthy] for name, values in run.latest().items()}


def scalars(run: Run) -> dict[str, Tensor]:
    """Of the last scan, over the sound chains. They stay on the device, which need not wait."""
    draw, failed = run.latest(), run.recorder.failed
    means = {"rank/mean": "rank", "rank/detected": "detected_rank", "fit/noise_sd": "noise_sd"}
    means["fit/log_likelihood"] = "log_likelihood"
    for name in run.info:
        if name.endswith("_acceptance"):
            means[f"acceptance/{name.removesuffix('_acceptance')}"] = name
    values = torch.stack([draw[name].flatten().double() for name in means.values()])
    values = values.masked_fill(failed, torch.nan)
    return dict(zip(means, values.nanmean(1), strict=True)) | {
        "rank/lowest": values[0].nan_to_num(run.engine.problem.max_rank).min(),
        "rank/highest": values[0].nan_to_num(0).max(),
        "run/failed_chains": failed.sum().double(),
    }


def costly_scalars(run: Run) -> dict[str, float]:
    """The held-out scores, and the worst R-hat and ESS over data sets, of the draws so far.

    During warm-up the scores are those of the last scan.
    """
    record, values = run.recorder.record(), {}
    if len(record.problem.data.held_cells):
        if not run.recorder.count:
            with run.engine.scope():
                record = replace(record, sums=run.engine.new_sums())
                run.engine.accumulate(record.sums, run.recorder.failed)
        values = {f"holdout/{k}": x.mean() for k, x in holdout_scores(signal_of(record)).items()}
    if run.recorder.count >= 8:
        traces, failed = record.traces, record.failed
        # In a very large run, the first data sets and some of the chains stand for the rest.
        numbers = traces["rank"][0].numel()
        datasets = max(1, _MOST_DIAGNOSED // numbers)
        sound = (~failed[:datasets].any(0)).nonzero()[:, 0]
        stride = min(math.ceil(numbers / _MOST_DIAGNOSED), len(sound) // _LEAST_DIAGNOSED_CHAINS)
        chains = sound[:: max(1, stride)]
        for name in ("rank", "noise_sd", "log_likelihood"):
            draws = traces[name][:datasets, chains]
            values[f"rhat/{name}"] = diagnostics.rhat(draws).nan_to_num(1.0, 100.0).max()
            values[f"ess/{name}"] = diagnostics.ess_bulk(draws).min() * len(sound) / len(chains)
    return {name: float(value) for name, value in values.items() if torch.isfinite(value)}
