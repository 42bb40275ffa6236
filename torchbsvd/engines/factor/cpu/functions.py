"""Elementary functions of vectors, to about the precision of their type, without a branch."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from torchbsvd.engines.factor.cpu.instructions import Value, bits_of, where
from torchbsvd.numerics.elementwise import Formula, translated


class Format(NamedTuple):
    """A type of real numbers, and the terms that a series needs in it."""

    whole: ir.IntType
    mantissa: int
    bias: int
    exp_terms: int
    log_terms: int
    # exp stays between 2 to the minus and to the plus of this, so that the product of two
    # scores is never subnormal, which some processors take a hundred times as long over.
    reach: int


_FORMATS = {
    32: Format(ir.IntType(32), 23, 127, exp_terms=6, log_terms=4, reach=56),
    64: Format(ir.IntType(64), 52, 1023, exp_terms=12, log_terms=10, reach=400),
}


def _format(x: Value) -> Format:
    return _FORMATS[bits_of(x.scalar)]


def polynomial(x: Value, coefficients: Sequence[Any]) -> Any:
    """The constant comes first. In Estrin's order few steps wait for each other."""
    if len(coefficients) == 1:
        return x.like(coefficients[0])
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2], fillvalue=0)
    terms = [x * slope + constant for constant, slope in pairs]
    return terms[0] if len(terms) == 1 else polynomial(x * x, terms)


def at_least(x: Value, bound: Any) -> Value:
    """A NaN in x stays, here and in `at_most`."""
    return where(x < bound, x.like(bound), x)


def at_most(x: Value, bound: Any) -> Value:
    return where(x > bound, x.like(bound), x)


def sqrt(x: Value) -> Value:
    return x.call(f"llvm.sqrt.{x.suffix}", x.type, x.code)


def _power_of_two(x: Value) -> Value:
    kind = _format(x)
    x = at_most(at_least(x, -kind.reach), kind.reach)
    # The sum is so large that it has no fraction, and its last bits are the biased exponent.
    rounder = 1.5 * 2**kind.mantissa + kind.bias
    rounded = x + rounder
    scale = (rounded.viewed_as(kind.whole) << kind.mantissa).viewed_as(x.scalar)
    # Between the nodes of Chebyshev it needs a term less than the series does. The constant is
    # exact, so that 1 - exp(-x) is never negative.
    series = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(1, 20)])
    fit = Chebyshev.interpolate(series, kind.exp_terms - 2, (-0.5, 0.5)).convert(kind=Polynomial)
    return polynomial(x - (rounded - rounder), [1, *fit.coef.tolist()]) * scale


def exp(x: Value) -> Value:
    return _power_of_two(x * math.log2(math.e))


def sigmoid(x: Value) -> Value:
    return 1 / (1 + _power_of_two(x * -math.log2(math.e)))


def _log_near_one(excess: Value, terms: int) -> Value:
    """log(1 + excess), by the series of atanh."""
    ratio = excess / (2 + excess)
    return ratio * polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(terms)])


def log(x: Value) -> Value:
    """Of positive numbers."""
    kind = _format(x)
    # The exponent is such that what is left lies between the roots of 1/2 and of 2.
    exponent = (x * math.sqrt(2)).viewed_as(kind.whole) >> kind.mantissa
    inverse = ((2 * kind.bias - exponent) << kind.mantissa).viewed_as(x.scalar)
    of_exponent = (exponent.to(ir.IntType(32)).to(x.scalar) - kind.bias) * math.log(2)
    return of_exponent + _log_near_one(x * inverse - 1, kind.log_terms)


def log1p(x: Value) -> Value:
    """The second term puts back what the sum has rounded away."""
    total = 1 + x
    return log(total) + (x - (total - 1)) / total


def softplus(x: Value) -> Value:
    # The series is needed up to twice as far from 1 as in `log`.
    terms = 2 * _format(x).log_terms - 1
    return at_least(x, 0) + _log_near_one(exp(-abs(x)), terms)


def on_vectors(formula: Formula) -> Formula:
    functions = {"sigmoid": sigmoid, "softplus": softplus, "exp": exp, "log1p": log1p}
    return translated(formula, functions)
