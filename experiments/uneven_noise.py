"""What noise="scaled" gains on uneven noise, and what it costs on even noise."""

import torch
from common import paper_matrices, parse_arguments, share, show, squared_error

import torchbsvd


def main() -> None:
    arguments = parse_arguments(__doc__, data=True)
    count, warmup, draws = (2, 2, 5) if arguments.quick else (40, 100, 400)
    run = {
        "chains": 1,
        "warmup": warmup,
        "draws": draws,
        "seed": 0,
        "device": arguments.device,
        "progress": False,
    }
    y, signal = paper_matrices(200, 150, count, strength=(1.5, 3.0))
    generator = torch.Generator().manual_seed(0)
    rows, columns = (100 ** torch.rand(count, size, generator=generator) for size in (200, 150))
    variance = rows[..., None] * columns[:, None]
    uneven = signal + (y - signal) * (variance / variance.mean((1, 2), keepdim=True)).sqrt()

    table = []
    for name, data, noise in (
        ("uneven", uneven, "scaled"),
        ("even", y, "scaled"),
        ("even", y, "even"),
    ):
        posterior = torchbsvd.fit(data, noise=noise, **run)
        table.append(
            {
                "noise": name,
                "fitted as": noise,
                "detected rank is 5": share(posterior.detected_rank.cpu() == 5),
                "squared error": float(squared_error(posterior.mean, signal).mean()),
            }
        )
    show(f"{count} matrices of 200 x 150 with five clear components", table)
    if arguments.data is not None:
        length = run if arguments.quick else {"seed": 0, "progress": False}
        print(
            torchbsvd.fit(
                arguments.data / "amino" / "scatter_free.csv", noise="scaled", **length
            ).summary()
        )


if __name__ == "__main__":
    main()
