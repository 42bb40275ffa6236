"""Compiled kernels, in memory and on disk.

numba's own cache would need numba in every process: most of a second, and 110 MB. These files
need only LLVM's loader. Each begins with a digest, since damaged code must never run.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import platformdirs
import torch
from llvmlite import binding

from torchbsvd.engines.factor.kernels.cpu import header
from torchbsvd.engines.factor.kernels.cpu.processor import host

_HERE = Path(__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size
_lock = threading.Lock()
_loaded: dict[tuple[Any, ...], tuple[int, binding.ExecutionEngine]] = {}


def folder() -> Path:
    return Path(os.environ.get("TORCHBSVD_CACHE") or platformdirs.user_cache_dir("torchbsvd"))


def entry_of(name: str, kind: header.Group, real: torch.dtype) -> int:
    """The address of a kernel's machine code, for arguments of this kind."""
    key = name, kind, real
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                _loaded[key] = _load(_object_file(*key))
    return _loaded[key][0]


def _object_file(name: str, kind: header.Group, real: torch.dtype) -> bytes:
    digest = hashlib.sha256(_surroundings() + f"{_spelled(kind)} {real}".encode())
    path = folder() / f"{name}.{digest.hexdigest()[:32]}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    _announce()
    from torchbsvd.engines.factor.kernels.cpu.source.build import build

    code = build(name, kind, real, _machine())
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Another process may be reading the file, so it appears whole or not at all.
        with tempfile.TemporaryDirectory(dir=path.parent) as private:
            draft = Path(private, path.name)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
    return code


@functools.cache
def _surroundings() -> bytes:
    """All that the code depends on, besides the kinds of the arguments."""
    sources = [*sorted(_HERE.glob("source/*.py")), _HERE / "header.py", _HERE / "sizes.py"]
    sources.append(_HERE / "instructions.py")
    sources += [_HERE.parent / "interface.py", _HERE.parent / "pair_law.py"]
    versions = [importlib.metadata.version(name) for name in ("numba", "llvmlite")]
    facts = repr((versions, host(), binding.get_process_triple())).encode()
    return hashlib.sha256(facts + b"".join(path.read_bytes() for path in sources)).digest()


def _spelled(kind: Any) -> str:
    """A formula is known by its code, so that a change to it is compiled."""
    if isinstance(kind, header.Group):
        return f"{kind.names}{[_spelled(part) for part in kind.kinds]}"
    if isinstance(kind, header.Constant) and callable(kind.value):
        code = kind.value.__code__
        return repr((code.co_code, code.co_consts, code.co_names))
    return repr(kind)


@functools.cache
def _announce() -> None:
    place = folder()
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
    where = f"They are kept in {place}."
    if not os.access(place, os.W_OK):
        where = f"They cannot be kept in {place}; TORCHBSVD_CACHE can name another folder."
    print(f"Compiling kernels for this CPU, which takes some seconds. {where}", file=sys.stderr)


def _machine() -> binding.TargetMachine:
    processor = host()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        processor.name,
        processor.features,
        opt=3,
        reloc=relocation,
        codemodel="jitdefault",
        jit=True,
    )


def _load(code: bytes) -> tuple[int, binding.ExecutionEngine]:
    """The code lives as long as its engine."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(header.ENTRY), engine
