"""A private random stream that eager and compiled code can both draw from."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class Random:
    """Draws in one dtype on one device, without touching torch's global state."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.generator = torch.Generator("cpu" if device.type == "meta" else device)
        self.generator.manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return self.single_normal(*shape).to(self.dtype)

    def single_normal(self, *shape: int) -> Tensor:
        """In float32, which is several times faster and far finer than Monte Carlo error."""
        return torch.randn(shape, dtype=torch.float32, device=self.device, **self._source())

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return torch.rand(shape, dtype=self.dtype, device=self.device, **self._source())

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma draws of unit rate."""
        # torch.distributions.Gamma takes no generator, and reads its arguments on the host.
        return torch._standard_gamma(concentration, **self._source())

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, device=self.device, **self._source())

    def below(self, bound: int) -> Tensor:
        """A whole number from 0 on."""
        return torch.randint(bound, (), device=self.device, **self._source())

    def keys(self, *shape: int) -> Tensor:
        """63 bits each, for a counter-based generator."""
        return torch.randint(2**63 - 1, shape, device=self.device, **self._source())

    def accept(self, log_ratio: Tensor) -> Tensor:
        """True with probability min(1, exp(log_ratio)); false at NaN."""
        return self.uniform(*log_ratio.shape).log() < log_ratio

    def choose(self, weights: Tensor, count: int = 1) -> Tensor:
        """Indices [..., count] into the last axis, by weight; in range even for NaN weights."""
        ends = weights.cumsum(-1)
        points = self.uniform(*weights.shape[:-1], count) * ends[..., -1:]
        return (ends[..., None, :-1] <= points[..., None]).sum(-1)

    @contextmanager
    def as_default(self) -> Iterator[None]:
        """Lend this stream to the device's default generator, which compiled code draws from."""
        default = torch.default_generator
        if self.device.type != "cpu":
            generators = torch.get_device_module(self.device).default_generators
            default = generators[self.device.index or 0]
        theirs = default.get_state()
        default.set_state(self.generator.get_state())
        try:
            yield
        finally:
            self.generator.set_state(default.get_state())
            default.set_state(theirs)

    def _source(self) -> dict[str, Any]:
        # A generator argument would break torch.compile's graph.
        return {} if torch.compiler.is_compiling() else {"generator": self.generator}
