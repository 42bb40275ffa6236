"""Adam ascent in place. torch.optim's would import the compiler, which takes seconds."""

import math

import torch
from torch import Tensor


class Adam:
    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters, self.steps = parameters, 0
        self.moments = [(torch.zeros_like(x), torch.zeros_like(x)) for x in parameters]

    def ascend(self, slopes: list[Tensor], rate: float) -> None:
        self.steps += 1
        rate *= math.sqrt(1 - 0.95**self.steps) / (1 - 0.8**self.steps)
        for x, slope, (first, second) in zip(self.parameters, slopes, self.moments, strict=True):
            first.lerp_(slope, 0.2)
            second.lerp_(slope.square(), 0.05)
            x.addcdiv_(first, second.sqrt() + 1e-6, value=rate)
