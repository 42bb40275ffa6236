"""Put the components in a random order."""

from torchbsvd.engines.components.state import AnyState
from torchbsvd.numerics.random import Random


def shuffle(state: AnyState, rng: Random) -> AnyState:
    """Pack the components into the first slots, uniformly permuted.

    Moves that go by slot follow this one. An order that depended on the state, such as the
    order of birth, would make them inexact.
    """
    keys = (rng.uniform(*state.d.shape) + 1) * state.active
    return state.reorder(keys.argsort(dim=1, descending=True))
