"""The processor that kernels are compiled for. numba's own variables can name another one."""

import functools
import os
from typing import NamedTuple

from llvmlite import binding


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    registers: int

    def lanes(self, itemsize: int) -> int:
        return self.vector_bytes // itemsize


@functools.cache
def host() -> Processor:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME")
    try:
        features = "" if name else binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    features = os.environ.get("NUMBA_CPU_FEATURES", features)
    # A narrower processor takes each vector in two parts, and has the registers for that.
    vector_bytes, registers = (64, 32) if "+avx512f" in features else (32, 16)
    return Processor(name or binding.get_host_cpu_name(), features, vector_bytes, registers)
