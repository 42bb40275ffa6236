"""Record what a function does to tensors, and repeat it on the same memory without its Python.

It is to a CPU what a CUDA graph is to a GPU. The function may not draw random numbers, nor read
a tensor on the host. Runs of small operations become one launch, whatever model they come from.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchbsvd.engines.factor.kernels.cpu.instructions import Instruction, encode, translate
from torchbsvd.engines.factor.kernels.cpu.launch import Bound, Tasks, bind, recording

Step = Callable[[], Any]
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class _Recorder(TorchDispatchMode):
    """It changes no tensor. New ones get their shapes, and numbers that mean nothing yet."""

    def __init__(self, steps: list[Step | Instruction]) -> None:
        super().__init__()
        self.steps = steps

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Or torch would import its compiler, which takes a second and 100 MB.
        return False

    def __torch_dispatch__(
        self, operation: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), _COMPOSITE):
            # Inference mode hands these over whole. `decompose` would import SymPy for some.
            with self:
                return operation._op_dk(_COMPOSITE, *arguments, **options)
        changes_a_tensor = operation._schema.is_mutable
        if changes_a_tensor:
            result = options.get("out", arguments[0])
        else:
            result = operation(*arguments, **options)
        name = operation.overloadpacket.__name__
        if operation.is_view or "empty" in name or name == "_unsafe_view":
            return result
        if not isinstance(result, Tensor) or torch.Tag.nondeterministic_seeded in operation.tags:
            raise TypeError(f"{operation} cannot be replayed")
        if "out" not in options and (found := translate(name, arguments, options, result)):
            self.steps += found
        elif changes_a_tensor:
            self.steps.append(partial(operation, *arguments, **options))
        else:
            self.steps.append(lambda: result.copy_(operation(*arguments, **options)))
        return result


def _program(instructions: Sequence[Instruction]) -> Bound:
    words, held = encode(instructions)
    program = bind("program.run", Tasks(1, 1, 0), torch.float64, words=words, count=len(words))
    program.kept.append(held)
    return program


def record(function: Callable[[], Any]) -> tuple[Any, Sequence[Step]]:
    """Its result, and the steps that fill that in, each time they are taken.

    They round otherwise than torch does. So they also make the first result, and it cannot matter
    when a function was recorded.
    """
    with recording() as recorded, _Recorder(recorded):
        result = function()
    steps: list[Any] = []
    for are_small, group in itertools.groupby(recorded, lambda x: isinstance(x, Instruction)):
        run = list(group)
        steps += [_program(run)] if are_small else run
    return result, steps
