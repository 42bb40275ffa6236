"""What every family of distributions must say."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchbsvd.families.likelihood import Likelihood, Setting

Rule = tuple[Tensor, str]  # where it is broken, and what it asks


class Family(ABC):
    """The law of a cell's value y, which has a size w. The defaults are those of counts."""

    name: ClassVar[str]
    size_option: ClassVar[str | None]  # the option of `fit` that gives w
    options: ClassVar[tuple[str, ...]] = ("theta_proposal", "leapfrog_steps")  # not every family's
    priors: ClassVar[tuple[str, ...]] = ("paper",)
    noise_name: ClassVar[str | None] = "overdispersion sd"  # None if y cannot identify phi
    discrete: ClassVar[bool] = True
    binary: ClassVar[bool] = False  # y is 0 or 1, so its mean is its whole law
    logistic: ClassVar[bool] = False  # log p(y | theta) is y theta - w softplus(theta) + a constant
    has_unit: ClassVar[bool] = False  # y is eta plus noise, and is fitted alike in any unit
    normal_noise: ClassVar[bool] = False  # so its residuals can be checked as normal ones
    simple_zeros: ClassVar[bool] = True  # its likelihood has a `zero`
    ordered: ClassVar[bool] = False  # y is one of a few levels, of which only the order counts
    by_column: ClassVar[bool] = False  # each column has a law of its own
    with_more_zeros: ClassVar[str | None] = None  # the family to name if counts have too many

    def with_sizes(self) -> "Family":
        """The family of cells whose w is given."""
        return self

    def sizes(self, given: Tensor) -> tuple[Tensor, Rule]:
        """w, from the values of `size_option`."""
        bad = ~(given >= 0) | (given.frac() != 0)
        return given, (bad, f"{self.size_option} must be whole numbers, and not negative")

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        """What finite values must satisfy. NaN breaks no rule."""
        return [((y < 0) | (y.frac() > 0), "counts must be whole numbers, and not negative")]

    def stabilised(self, eta: Tensor) -> Tensor:
        """The mean of a cell of size 1, on the scale on which its variance is about 1."""
        return 2 * (eta / 2).exp()

    def varies_by_column(self, has_many_gaps: bool) -> bool:
        """Whether by default each column has parameters of its own."""
        return False

    @abstractmethod
    def likelihood(self, setting: Setting) -> Likelihood:
        """The law of y given eta itself, with no theta between them."""


class Measurements(Family):
    """Any number is a value."""

    size_option: ClassVar[str | None] = None
    options: ClassVar[tuple[str, ...]] = ()
    priors: ClassVar[tuple[str, ...]] = ()
    discrete = False
    has_unit = True
    simple_zeros = False

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        return []
