"""The paper's network analysis, on firms and cities: the posterior against cross-validation."""

from common import parse_arguments, save, show

import torchbsvd
from torchbsvd import plots


def main() -> None:
    arguments = parse_arguments(__doc__, data=True)
    if arguments.data is None:
        raise SystemExit("pass --data, the folder that holds gawc11")
    y = torchbsvd.read(arguments.data / "gawc11" / "presence_100firms_55cities.csv")
    shared = {"family": "bernoulli", "method": "latent", "seed": 0, "progress": False}
    shared["device"] = arguments.device
    whole = {"warmup": 2, "draws": 20} if arguments.quick else {"warmup": 500, "draws": 2000}
    posterior = torchbsvd.fit(y, **whole, **shared)
    print(posterior.summary())
    save(plots.biplot(posterior, labels=55), arguments.out, "cities")

    each = (
        {"folds": 2, "warmup": 1, "draws": 2}
        if arguments.quick
        else {"folds": 10, "warmup": 100, "draws": 300}
    )
    fixed = torchbsvd.cross_validate(y, range(11), **each, **shared)
    averaged = torchbsvd.cross_validate(y, None, **each, **shared)
    rows = [
        {
            "rank": rank,
            "P(K)": f"{posterior.rank_probs[rank]:.2f}",
            "P(detected)": f"{posterior.detected_rank_probs[rank]:.2f}",
            "held-out log density": f"{row.log_density:.4f}",
            "error of the gap to the best": f"{row.difference_error:.4f}",
        }
        for rank, row in fixed.iterrows()
    ]
    rows.append(
        dict.fromkeys(rows[0], "")
        | {"rank": "averaged", "held-out log density": f"{averaged.log_density.iloc[0]:.4f}"}
    )
    show("Ten-fold cross-validation", rows)


if __name__ == "__main__":
    main()
