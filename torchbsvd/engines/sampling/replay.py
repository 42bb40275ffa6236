"""Replay a scan of static shapes as a CUDA graph, or run it eagerly where that cannot work."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random
from torchbsvd.numerics.trees import map_tensors

Result = Any  # a tree of tensors: the next state, and the scan's statistics
Scan = Callable[[Any], Result]
Replay = Callable[[], None]
# It records some work that draws from a generator, and returns the work's buffers and its replay.
Capture = Callable[[Callable[[], Result], torch.Generator], tuple[Result, Replay]]

_MOST_GRAPHS = 8  # each holds the memory of a scan's temporaries


def capture_cuda_graph(
    work: Callable[[], Result], generator: torch.Generator
) -> tuple[Result, Replay]:
    graph = torch.cuda.CUDAGraph()
    graph.register_generator_state(generator)
    with torch.cuda.device(generator.device), torch.cuda.graph(graph):
        result = work()
    return result, graph.replay


def replayer(rng: Random) -> "Replayer | None":
    has_graphs = rng.device.type == "cuda" and torch.cuda.is_available()
    return Replayer(rng, capture_cuda_graph) if has_graphs else None


class Replayer:
    """Keeps a graph for each kind of scan, and trusts it once it has repeated an eager scan."""

    def __init__(self, rng: Random, capture: Capture) -> None:
        self.rng, self.capture, self.working = rng, capture, True
        self.graphs: dict[Hashable, tuple[Any, Result, Replay]] = {}

    def forget(self) -> None:
        """Whenever a tensor that a scan reads, beside its state, has been replaced."""
        self.graphs.clear()

    def __call__(self, scan: Scan, state: Any, kind: Hashable) -> Result:
        """`kind` must tell apart all scans that differ in a shape or in an operation."""
        if kind in self.graphs:
            buffers, result, replay = self.graphs[kind]
            _fill(buffers, state)
            replay()
            return map_tensors(result, Tensor.clone)
        if not self.working:
            return scan(state)
        generator = self.rng.generator
        before = generator.get_state()
        # A scan may overwrite what it is given.
        result = scan(map_tensors(state, Tensor.clone))
        after = generator.get_state()
        try:
            self._record(scan, state, kind, before, result)
        except (RuntimeError, AssertionError) as error:
            self.working, self.graphs = False, {}
            # A capture that broke off can leave its generator unusable.
            self.rng.generator = torch.Generator(generator.device)
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            message = f"the CUDA graph failed, so sampling goes on without it: {reason}"
            warnings.warn(message, stacklevel=2)
        self.rng.generator.set_state(after)
        return result

    def _record(
        self, scan: Scan, state: Any, kind: Hashable, random: Tensor, eager: Result
    ) -> None:
        if len(self.graphs) == _MOST_GRAPHS:
            # Graphs of one stream share a workspace, which destroying any of them may free.
            self.forget()
        buffers = map_tensors(state, Tensor.clone)
        result, replay = self.capture(lambda: scan(buffers), self.rng.generator)
        self.rng.generator.set_state(random)
        _fill(buffers, state)
        replay()
        unlike = "its replay differs from the eager scan"
        torch.testing.assert_close(_leaves(result), _leaves(eager), equal_nan=True, msg=unlike)
        self.graphs[kind] = buffers, result, replay


def _leaves(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(x: Tensor) -> Tensor:
        found.append(x)
        return x

    map_tensors(tree, note)
    return found


def _fill(buffers: Any, state: Any) -> None:
    for buffer, value in zip(_leaves(buffers), _leaves(state), strict=True):
        buffer.copy_(value)
