"""A pretend CUDA device: real numbers on the CPU, under CUDA's rules.

    with pretend_cuda.cuda() as gpu:
        post = torchbsvd.fit(Y, device="cuda")
        with gpu.counting() as tally:
            sampler.step()

A tensor is "on the device" if its storage carries a mark, and then reports `cuda:0`, so the
library's own `device.type` branches run. It raises on: mixing with a host tensor that is not 0-dim;
a device index into a host tensor; `.numpy()` and `np.asarray`; a generator of the other side; a
generator state of the wrong kind; and `median(dim)` under deterministic algorithms.

It cannot show: kernels' rounding or bugs, cuSOLVER, time, torch.compile, NCCL, or what a saved
file of real CUDA storages does. A launch here is an ATen call that is no view; a linalg call is
one, though it is many on a GPU.
"""

import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_Generator, _FACTORIES = torch.Generator, _device_constructors()
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "equal"}
_WAITING = {
    "nonzero",
    "_linalg_eigh",
    "_linalg_svd",
    "_unique2",
    "bincount",
    "masked_select",
    "_local_scalar_dense",
}
_FREE = {
    "empty",
    "empty_like",
    "new_empty",
    "empty_strided",
    "_unsafe_view",
    "lift_fresh",
    "scalar_tensor",
    "detach_",
    "unsqueeze_",
    "squeeze_",
    "transpose_",
    "resize_",
}
_SHAPE_ONLY = {"expand_as", "view_as", "reshape_as", "__set__", "_has_compatible_shallow_copy_type"}


def _tensors(tree):
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, (list, tuple)):
        for each in tree:
            yield from _tensors(each)


def on_device(x):
    with torch._C.DisableTorchFunction():
        return x.layout == torch.strided and hasattr(x.untyped_storage(), "pretend")


def _is_cuda(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def _site():
    frame = sys._getframe(1)
    while frame and "/torchbsvd/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.split('/torchbsvd/')[-1]}:{frame.f_lineno}" if frame else "?"


class _Meta(type(_Generator)):
    def __instancecheck__(cls, x):
        return isinstance(x, _Generator)


class Generator(_Generator, metaclass=_Meta):
    """As on CUDA, a seed gives another stream than the CPU's, and states do not interchange."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls) if _is_cuda(device) else _Generator(device)

    def __init__(self, *_, **__):
        pass

    device = CUDA

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 0x5DEECE66)

    def get_state(self):
        return torch.cat([super().get_state(), torch.zeros(1, dtype=torch.uint8, device="cpu")])

    def set_state(self, state):
        if on_device(state):
            raise TypeError("RNG state must be a torch.ByteTensor")
        return super().set_state(state[:-1].clone())


class Tally(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.launches, self.waits, self.heavy = gpu, Counter(), Counter(), Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:  # inference mode hands composites over whole
                return func.decompose(*args, **kwargs or {})
        result = func(*args, **kwargs or {})
        if self.gpu.inside:
            if name in _WAITING:
                self.waits[f"{name} {_site()}"] += 1
            elif name in ("index", "index_put_") and any(
                x.dtype == torch.bool for x in _tensors(args[1])
            ):
                self.waits[f"mask {_site()}"] += 1
            if not func.is_view and name not in _FREE and any(x.numel() for x in _tensors(result)):
                self.launches[name] += 1
                if "linalg" in name and "norm" not in name:
                    self.heavy[name, tuple(args[0].shape), str(args[0].dtype)] += 1
        return result


_ATOMIC = ("index_add", "index_add_", "scatter_add", "scatter_add_")
_ORDERS = np.random.default_rng(0)


def _in_any_order(name, total, axis, index, values):
    """CUDA makes these with atomic adds, whose order differs from call to call."""
    with torch._C.DisableTorchFunction():
        along = 0 if name.startswith("index") else axis
        order = torch.from_numpy(_ORDERS.permutation(index.shape[along]))
        return total, axis, index.index_select(along, order), values.index_select(axis, order)


class Gpu(TorchFunctionMode):
    def __init__(self, memory, default):
        super().__init__()
        self.memory, self.default, self.allocated, self.peak = memory, default, 0, 0
        self.tally, self.inside, self.host_scalars = None, False, Counter()

    @contextmanager
    def counting(self):
        with Tally(self) as self.tally:
            try:
                yield self.tally
            finally:
                self.tally = None

    def _wait(self, kind):
        if self.tally is not None:
            self.tally.waits[f"{kind} {_site()}"] += 1

    def _free(self, size):
        self.allocated -= size

    def _mark(self, result):
        for x in _tensors(result):
            if not hasattr(storage := x.untyped_storage(), "pretend"):
                storage.pretend = True
                self.allocated += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.allocated)
        return result

    def _run(self, there, func, *args, **kwargs):
        self.inside = there
        try:
            result = func(*args, **kwargs)
        finally:
            self.inside = False
        return self._mark(result) if there else result

    def _move(self, x, there, dtype=None, copy=False):
        crossing = there != on_device(x)
        if crossing and x.numel():
            # Without non_blocking, a copy either way ends in cudaStreamSynchronize.
            self._wait("copy to device" if there else "copy to host")
        return self._run(there, x.to, dtype or x.dtype, copy=copy or crossing)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            field = getattr(func.__self__, "__name__", "")
            if field in ("device", "is_cuda", "is_cpu") and on_device(args[0]):
                return {"device": CUDA, "is_cuda": True, "is_cpu": False}[field]
            return func(*args)
        if func is torch.device or name == "_parse_to":
            return func(*args, **kwargs)
        if name in ("cpu", "cuda"):
            return self._move(args[0], name == "cuda")
        if name == "to":
            there, dtype = on_device(args[0]), kwargs.get("dtype")
            for each in (*args[1:], kwargs.get("device")):
                if isinstance(each, Tensor):
                    there, dtype = on_device(each), each.dtype
                elif isinstance(each, torch.dtype):
                    dtype = each
                elif isinstance(each, (str, torch.device)):
                    there = _is_cuda(each)
            return self._move(args[0], there, dtype, kwargs.get("copy", False))
        if name in _SHAPE_ONLY:
            return func(*args, **kwargs)

        tensors = list(_tensors([args, list(kwargs.values())]))
        places = [on_device(x) for x in tensors]
        there = any(places)
        if self.default and func in _FACTORIES and kwargs.get("device") is None:
            kwargs["device"] = CUDA
        if kwargs.get("device") is not None:
            there, kwargs["device"] = _is_cuda(kwargs["device"]), CPU
            if name == "as_tensor":
                return self._move(func(*args, **kwargs), there)
        elif name in ("numpy", "__array__") and there:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        elif name == "copy_":
            there = places[0]
            if places[0] != places[1]:
                self._wait("copy_")
        elif name in ("__getitem__", "__setitem__"):
            there, indices = places[0], list(_tensors(args[1]))
            if not there and any(on_device(x) and x.ndim for x in indices):
                raise RuntimeError("indices should be either on cpu or on the same device")
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            listed = any(isinstance(x, list) for x in parts)
            if there and (listed or any(x.ndim and not on_device(x) for x in indices)):
                self._wait("host index")
            if name == "__setitem__" and isinstance(args[2], Tensor) and places[-1] != there:
                if (listed or any(x.ndim for x in indices)) and (args[2].ndim or not there):
                    raise RuntimeError("index_put_: expected all tensors on the same device")
                self._wait("copy_")
        elif there and not all(places):
            host = [x for x, place in zip(tensors, places, strict=True) if not place]
            in_place = (name.endswith("_") and not name.endswith("__")) or name.startswith("__i")
            if any(x.ndim for x in host) or (in_place and not places[0]):
                raise RuntimeError(f"{name}: expected all tensors to be on the same device")
            self.host_scalars[f"{name} {_site()}"] += 1  # legal for most pointwise operations only
        generator = kwargs.get("generator")
        if generator is not None and (generator.device.type == "cuda") != there:
            raise RuntimeError(f"{name}: the generator is on {generator.device}, unlike the result")
        with_indices = name in ("median", "nanmedian") and (len(args) > 1 or "dim" in kwargs)
        if there and with_indices and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError("median CUDA with indices output is not deterministic")
        if there and name in _ATOMIC and not torch.are_deterministic_algorithms_enabled():
            args = _in_any_order(name, *args)
        if there and name in _READS:
            self._wait(name)
            return func(*args, **kwargs)
        if there and name in ("tensor", "new_tensor"):
            self._wait("copy to device")
        return self._run(there, func, *args, **kwargs)


@contextmanager
def cuda(memory=16 * 2**30, default=False):
    """`default=True` stands for `torch.set_default_device("cuda")`."""
    gpu = Gpu(memory, default)
    with ExitStack() as stack:
        for target, value in {
            "torch.Generator": Generator,
            "torch.cuda.mem_get_info": lambda *_: (gpu.memory - gpu.allocated, gpu.memory),
            "torch.cuda.memory_reserved": lambda *_: gpu.allocated,
            "torch.cuda.memory_allocated": lambda *_: gpu.allocated,
        }.items():
            stack.enter_context(mock.patch(target, value))
        yield stack.enter_context(gpu)
