"""Fit a network, score held-out pairs, and list the ties most likely to be missing."""

import argparse

import networkx as nx

import torchbsvd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "edges", nargs="?", help="an edge list; by default, who meets whom in Les Miserables"
)
parser.add_argument("--warmup", type=int, default=300)
parser.add_argument("--draws", type=int, default=700)
parser.add_argument("--device", default="cpu")
parser.add_argument("--log-dir")
parser.add_argument("--checkpoint", help="run again with the same file to go on")
arguments = parser.parse_args()

network = (
    torchbsvd.read(arguments.edges, layout="edges")
    if arguments.edges
    else nx.les_miserables_graph()
)
posterior = torchbsvd.fit(
    network,
    family="bernoulli",
    holdout=0.1,
    warmup=arguments.warmup,
    draws=arguments.draws,
    seed=0,
    device=arguments.device,
    log_dir=arguments.log_dir,
    checkpoint=arguments.checkpoint,
    resume=arguments.checkpoint is not None,
)
print(posterior.summary())
print(posterior.likely_links(10))
