"""Run the moves of a scan through torch.compile, or eagerly where that cannot work."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchbsvd.numerics.random import Random

Move = Callable[..., Any]


class Compiler:
    """Compiles each move as one graph, once for each shape.

    A scan repeats its moves, so one graph of the whole scan would take many times longer to build.
    """

    def __init__(self, rng: Random) -> None:
        self.rng, self.working = rng, True
        self.compiled: dict[Move, Move] = {}

    def __call__(self, move: Move) -> Move:
        return partial(self._run, move) if self.working else move

    def _run(self, move: Move, *arguments: Any) -> Any:
        from torch._dynamo import exc

        if self.working:
            try:
                if move not in self.compiled:
                    self.compiled[move] = torch.compile(move, fullgraph=True, dynamic=False)
                with self.rng.as_default():
                    return self.compiled[move](*arguments)
            except (exc.TorchDynamoException, exc.FailOnRecompileLimitHit) as error:
                # Compilation fails before the move has run, so the state is untouched.
                self.working = False
                reason = str(error).strip().splitlines()[0]
                message = f"torch.compile failed, so sampling goes on without it: {reason}"
                warnings.warn(message, stacklevel=2)
        return move(*arguments)


def eager(move: Move) -> Move:
    return move
