"""Objects that pickle as the saved form, with their tensors on the CPU."""

import copy
from typing import Any, Self

import torch

from torchbsvd.runtime import schema
from torchbsvd.runtime.job import Job


def pickled(job: Job) -> dict[str, Any]:
    return schema.to_plain(job.to(torch.device("cpu")))


class CopiesOnItsDevice:
    """A deep copy would otherwise go the way of a pickle."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
