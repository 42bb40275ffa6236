"""The picture of the floor, the noise edge and the line: how much of a component can be found."""

import numpy as np
from common import parse_arguments, save
from matplotlib.figure import Figure
from scipy.sparse.linalg import svds

from torchbsvd.engines.factor.model.rows import FLOOR_IN_EDGES, line_in_edges

if __name__ == "__main__":
    arguments = parse_arguments(__doc__)
    size, rng = 60 if arguments.quick else 600, np.random.default_rng(0)
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    sizes = np.linspace(0.1, 3, 45)
    found = []
    for edges in sizes:
        u, v = (x / np.linalg.norm(x) for x in rng.normal(size=(2, size)))
        y = rng.normal(edges * size**0.5 * np.outer(u, v))
        found.append((svds(y, 1, rng=0)[0][:, 0] @ u) ** 2)
    fine = np.linspace(0.05, 3, 300)
    axes.plot(fine, (1 - fine**-2).clip(min=0), color="#777777", label="in a very large matrix")
    axes.plot(sizes, found, "o", markersize=3, color="#2166ac", label=f"in one of {size} x {size}")
    for name, place in {"floor": FLOOR_IN_EDGES, "edge": 1, "line": line_in_edges(size)}.items():
        axes.axvline(place, color="#d6604d", linestyle="--", linewidth=1)
        axes.text(place, 1.02, name, color="#d6604d", ha="center")
    axes.set(xlabel="size of a component, in noise edges", ylim=(-0.02, 1), xlim=(0, 3))
    axes.set_ylabel("share of its pattern that is found")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    save(figure, arguments.out, "edge")
    print(f"wrote {arguments.out / 'edge.png'}")
