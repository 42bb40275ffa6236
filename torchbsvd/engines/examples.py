"""The fits that `torchbsvd check` tries on a device."""

from typing import Any

_SHORT = {"chains": 8, "warmup": 100, "draws": 100}
# A kind of data, and the options of its fit.
DEVICE_CHECKS: list[tuple[str, dict[str, Any]]] = [
    ("complete", {**_SHORT, "method": "spectral", "family": "gaussian", "chains": 128}),
    ("gaps", {**_SHORT, "method": "latent", "family": "gaussian", "prior": "detectable"}),
    ("binary", {**_SHORT, "method": "latent", "family": "bernoulli", "max_rank": 4}),
    ("binary", {**_SHORT, "method": "factor", "family": "bernoulli"}),
    ("gaps", {**_SHORT, "method": "copula", "family": "mixed"}),
]
# For the kernels: the nodes of a sparse example, and the options of its problem.
KERNEL_CHECKS: dict[str, tuple[int, dict[str, Any]]] = {
    "all cells": (2000, {"family": "bernoulli", "reciprocity": False, "zeros": "all"}),
    "sampled zeros": (20_000, {"family": "bernoulli", "reciprocity": False, "zeros": "sampled"}),
    "stored cells": (20_000, {"family": "bernoulli", "reciprocity": False, "absent": "missing"}),
}
