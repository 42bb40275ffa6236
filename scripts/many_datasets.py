"""Fit a thousand matrices as one batch. Under torchrun, the processes share them."""

import argparse
import os

import torchbsvd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--datasets", type=int, default=1000)
parser.add_argument("--warmup", type=int, default=100)
parser.add_argument("--draws", type=int, default=500)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
arguments = parser.parse_args()

Y, signal = torchbsvd.simulate(100, 10, datasets=arguments.datasets, seed=0, return_signal=True)
posterior = torchbsvd.fit(
    Y,
    chains=2,
    warmup=arguments.warmup,
    draws=arguments.draws,
    seed=0,
    device="cpu" if arguments.device == "cpu" else f"cuda:{os.environ.get('LOCAL_RANK', 0)}",
    distributed="WORLD_SIZE" in os.environ,
)
if os.environ.get("RANK", "0") == "0":
    print(posterior.summary())
    print(f"Mean squared error of a cell: {(posterior.mean.cpu() - signal).square().mean():.3f}")
