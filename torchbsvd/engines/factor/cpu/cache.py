"""Compile a function once on each machine, into numba's own cache.

numba notices a change only in the file that defines a function, and not in what that calls. So the
name under which each is kept has a digest of all the sources. It has the signature too: two
processes that compile different ones at once would mix up the entries of one name.
"""

import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event

from torchbsvd.engines.factor.cells import zeros
from torchbsvd.families import reciprocity

_lock = threading.Lock()


@functools.cache
def _sources() -> bytes:
    files = sorted(Path(__file__).parent.glob("*.py"))
    files += [Path(inspect.getfile(module)) for module in (zeros, reciprocity)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


@functools.cache
def _announce() -> None:
    message = "Compiling kernels for this CPU. That takes up to half a minute, the first time."
    print(message, file=sys.stderr)


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        _announce()

    def on_end(self, _: Any) -> None: ...


def _compiled(compile: Callable[..., Any], function: Any, variant: str, **names: Any) -> Any:
    """`names` replace some of the function's globals."""
    copy = FunctionType(function.__code__, function.__globals__ | names)
    digest = hashlib.sha256(_sources() + variant.encode()).hexdigest()
    copy.__qualname__ = f"{function.__name__}_{digest[:16]}"
    with _lock, event.install_listener("numba:run_pass", _Announcer()):
        try:
            return compile(cache=True, error_model="numpy")(copy)
        except RuntimeError:
            # numba has found no folder that it may write to.
            return compile(error_model="numpy")(copy)


def compiled_for(function: Any, arguments: tuple[Any, ...]) -> Any:
    """It runs without Python's lock, so threads can call it at once."""
    signature = tuple(map(numba.typeof, arguments))
    return _compiled(functools.partial(numba.njit, signature, nogil=True), function, str(signature))


def c_function(function: Any, signature: Any, formulas: tuple[Any, ...], **names: Any) -> Any:
    """Of some formulas, which the function calls through `names`."""
    codes = [(x.__code__.co_code, x.__code__.co_consts, x.__code__.co_names) for x in formulas]
    variant = f"{signature} {codes} {sorted(names)}"
    return _compiled(functools.partial(numba.cfunc, signature), function, variant, **names)
