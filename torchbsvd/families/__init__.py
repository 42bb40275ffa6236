"""The laws of a cell's value, a file each. The command reads this table without loading torch."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchbsvd.families.family import Family

FAMILIES = {
    "gaussian": "gaussian:Gaussian",
    "student_t": "student_t:StudentT",
    "bernoulli": "binomial:Bernoulli",
    "poisson": "poisson:Poisson",
    "negative_binomial": "negative_binomial:NegativeBinomial",
    "zero_inflated": "zero_inflated:ZeroInflated",
    "ordinal": "ordinal:Ordinal",
}
MEASUREMENTS = "gaussian"
MIXED = "mixed"  # a family for each column, of these:
COLUMN_FAMILIES = (
    "gaussian",
    "bernoulli",
    "ordinal",
    "categorical",
    "poisson",
    "negative_binomial",
)


def family_of(name: str, sized: bool = False) -> "Family":
    """`sized` says that the cells have trials, exposures or replicates."""
    places = FAMILIES | {MIXED: "mixed:Mixed"}
    if name not in places:
        raise ValueError(f"family must be one of {', '.join(map(repr, places))}, not {name!r}")
    family: Family = pkgutil.resolve_name(f"{__name__}.{places[name]}")()
    return family.with_sizes() if sized else family
