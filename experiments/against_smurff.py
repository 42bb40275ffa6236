"""Held-out log loss and time on email_eu_core, against SMURFF (probit noise, 16 factors).

SMURFF has wheels for few platforms, so it is in no extra: pip install smurff.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.stats
from common import parse_arguments, run, show, timed, yardstick

import torchbsvd


def smurff_log_loss(y: np.ndarray, held: np.ndarray, scans: int) -> float:
    import smurff

    def cells(mask: np.ndarray) -> Any:
        # Coded as -1 and 1, since a sparse matrix would lose its zeros.
        return scipy.sparse.coo_matrix(
            (2.0 * y[mask] - 1, mask.nonzero()), shape=y.shape, dtype=float
        )

    session = smurff.TrainSession(
        priors=["normal", "normal"],
        num_latent=16,
        burnin=scans // 3,
        nsamples=scans - scans // 3,
        num_threads=1,
        seed=0,
        verbose=0,
    )
    session.addTrainAndTest(cells(~held & ~np.isnan(y)), cells(held), smurff.ProbitNoise(0.0))
    predictions = session.run()
    truth, mean = (
        np.array([getattr(each, name) for each in predictions]) for name in ("val", "pred_avg")
    )
    variance = np.array([each.var for each in predictions]) / (scans - scans // 3)
    return float(-scipy.stats.norm.logcdf(truth * mean / np.sqrt(1 + variance)).mean())


def main() -> None:
    arguments = parse_arguments(__doc__, data=True)
    if arguments.data is None:
        raise SystemExit("pass --data, the folder that holds email_eu_core")
    y = torchbsvd.read(arguments.data / "email_eu_core" / "edges.csv").to_numpy()
    y = y[:100, :100] if arguments.quick else y
    held = (np.random.default_rng(0).random(y.shape) < 0.1) & ~np.isnan(y)
    unit, scans = yardstick(arguments.quick), 6 if arguments.quick else 600

    def ours(**options: Any) -> float:
        posterior = run(arguments, y, holdout=held, chains=1, **options)
        return float(posterior.holdout_scores()["log_loss"])

    samplers = {
        "torchbsvd": ours,
        "torchbsvd, reciprocity=False": partial(ours, reciprocity=False),
        "SMURFF": partial(smurff_log_loss, y, held, scans),
    }
    rows = []
    for name, sampler in samplers.items():
        loss, seconds = timed(sampler)
        rows.append({"sampler": name, "log loss": loss, "yardsticks": seconds / unit})
    show("email_eu_core, one chain", rows)


if __name__ == "__main__":
    main()
