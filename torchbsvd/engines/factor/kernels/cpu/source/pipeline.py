"""numba's compiler, stopped once it has written LLVM's instructions.

Left alone it would optimise each part of a kernel and make machine code of it, again for every
part that contains it. `build.py` does that once for the whole, in half of the time.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Instructions(JITCodeLibrary):
    """A library that can be linked into another, and never be called."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)


class UpToInstructions(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Instructions(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
