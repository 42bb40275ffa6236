"""Random numbers as a function of a key and a counter, so that any thread can draw any of them.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), which passes
the BigCrush tests from 13 rounds on.
"""

import math
from typing import Any

from llvmlite import ir

from torchbsvd.engines.factor.cpu.functions import log, polynomial, sqrt
from torchbsvd.engines.factor.cpu.instructions import INT32, INT64, Value
from torchbsvd.engines.factor.cpu.intrinsics import traced
from torchbsvd.engines.factor.cpu.vectors import filled, lane_numbers

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def threefry(key: Value, first: Value, second: Any) -> tuple[Value, Value]:
    """Two words of 32 bits, from a key of 64 and a counter of two words."""
    keys = [first.like(key), first.like(key >> 32)]
    keys.append(keys[0] ^ keys[1] ^ _PARITY)
    one = first + keys[0]
    other = keys[1] + second
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            one = one + other
            other = ((other << bits) | (other >> 32 - bits)) ^ one
        one = one + keys[block % 3]
        other = other + keys[(block + 1) % 3] + block
    return one, other


@traced
def below(key: Value, first: Value, stream: Value, words: Value) -> Value:
    """For each counter k from `first` on, a whole number from 0 to k, as a vector of words."""
    counters = lane_numbers(filled(words)) + first
    high, low = threefry(key, counters, stream)
    uniform = ((high.to(INT64) << 21) | (low >> 11).to(INT64)).to(ir.DoubleType()) * 2.0**-53
    return (uniform * (counters + 1).to(ir.DoubleType())).to(INT32)


@traced
def normals(key: Value, first: Value, stream: Value, like: Value) -> tuple[Value, Value]:
    """Two vectors for the counters from `first` on, by the method of Box and Muller.

    They are made in float32, like those of `Random.normal`, and reach 6.7.
    """
    real = like.type.pointee
    single = ir.FloatType()
    for_radius, for_angle = threefry(key, lane_numbers(filled(like)) + first, stream)
    uniform = ((for_radius >> 1).to(single) + 0.5) * 2.0**-31
    radius = sqrt(abs(2 * log(uniform)))
    # The angle lies in half of the circle, and one more bit chooses the half.
    angle = ((for_angle >> 8).to(single) * 2.0**-24 - 0.5) * math.pi
    radius = (radius.viewed_as(INT32) | (for_angle << 31)).viewed_as(single)
    series = [(-1) ** (k // 2) / math.factorial(k) for k in range(13)]
    cosine = polynomial(angle * angle, series[0::2])
    sine = angle * polynomial(angle * angle, series[1::2])
    return (radius * cosine).to(real), (radius * sine).to(real)
