"""A private random stream that eager and compiled code can both draw from."""

import itertools
import weakref

import torch
from torch import Tensor

_STREAMS: "weakref.WeakValueDictionary[int, Random]" = weakref.WeakValueDictionary()
_KEYS = itertools.count()


class Random:
    """Draws in one dtype on one device, without touching torch's global state."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.generator = torch.Generator("cpu" if device.type == "meta" else device)
        self.generator.manual_seed(seed)
        key = next(_KEYS)
        _STREAMS[key] = self
        self._key = torch.tensor(key, device="cpu")

    def normal(self, *shape: int) -> Tensor:
        # Drawn in float32, which is several times faster and far finer than Monte Carlo error.
        return self._draw("normal", self._empty(shape, torch.float32)).to(self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return self._draw("uniform", self._empty(shape, self.dtype))

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma draws of unit rate."""
        return self._draw("gamma", concentration)

    def accept(self, log_ratio: Tensor) -> Tensor:
        """True with probability min(1, exp(log_ratio)); false at NaN."""
        return self.uniform(*log_ratio.shape).log() < log_ratio

    def choose(self, weights: Tensor, count: int = 1) -> Tensor:
        """Indices [..., count] into the last axis, by weight; in range even for NaN weights."""
        ends = weights.cumsum(-1)
        points = self.uniform(*weights.shape[:-1], count) * ends[..., -1:]
        return (ends[..., None, :-1] <= points[..., None]).sum(-1)

    def _empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.device)

    def _draw(self, law: str, template: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return _opaque_draw(law, template, self._key)
        return _sample(law, template, self.generator)


def _sample(law: str, template: Tensor, generator: torch.Generator) -> Tensor:
    if law == "normal":
        return template.normal_(generator=generator)
    if law == "uniform":
        return template.uniform_(generator=generator)
    # torch.distributions.Gamma takes no generator, and reads its arguments on the host.
    return torch._standard_gamma(template, generator=generator)


# A generator argument breaks torch.compile's graph. This operator hides it, and claims to
# mutate the key so that the compiler neither merges nor reorders draws.
@torch.library.custom_op("torchbsvd::draw", mutates_args=("key",))
def _opaque_draw(law: str, template: Tensor, key: Tensor) -> Tensor:
    own = template.clone(memory_format=torch.contiguous_format)
    return _sample(law, own, _STREAMS[int(key)].generator)


@_opaque_draw.register_fake
def _(law: str, template: Tensor, key: Tensor) -> Tensor:
    return template.new_empty(template.shape)
