"""A recorded function gives what torch gives, whenever its tensors have changed."""

import pytest
import torch
from helpers import stream
from hypothesis import given
from hypothesis import strategies as st

from torchbsvd.engines.factor.kernels.cpu.launch import Bound
from torchbsvd.engines.factor.kernels.cpu.replay import record


def small_operations(x, y, total):
    """Every operation that has instructions."""
    total.addcmul_(x, y, value=0.3).sub_(x, alpha=2).mul_(0.5).add_(1)
    parts = [(2 - x).exp(), x.square().sqrt(), x.cosh() / (1 + y**2), x.tanh().neg(), y.sign() * x]
    parts += [
        x.new_full(x.shape, 3),
        torch.ones_like(x),
        x.new_zeros(x.shape),
        x.mT.contiguous().mT,
    ]
    joined = torch.cat(parts, -1).double()
    return (
        joined,
        joined.sum((0, 2)),
        x.sum(1, keepdim=True),
        x.prod(2),
        x.prod(0, keepdim=True),
        total,
    )


def others(x, y, total):
    torch.mul(x, y, out=total)
    return torch.where(x > 0, x, y), x @ x.mT, x.abs().log1p_(), total.cumsum(1)


@pytest.mark.parametrize("function", [small_operations, others])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(shape=st.tuples(*[st.integers(1, 12)] * 3), inference=st.booleans())
def test_a_replay_follows_its_inputs(function, dtype, shape, inference):
    rng = stream()
    x, y, total = (rng.normal(*each).to(dtype) for each in (shape, shape[2:], shape))
    expected_total = total.clone()
    tolerance = 1e-4 if dtype == torch.float32 else 1e-12
    with torch.inference_mode(inference):
        result, steps = record(lambda: function(x, y, total))
        for _ in range(2):
            x.copy_(rng.normal(*shape))
            for step in steps:
                step()
            expected = function(x, y, expected_total)
            torch.testing.assert_close(result, expected, rtol=tolerance, atol=tolerance)


def test_small_operations_become_one_launch():
    x = stream().normal(2, 3, 4)
    [step] = record(lambda: small_operations(x, x, x.clone()))[1]
    assert isinstance(step, Bound)


@pytest.mark.parametrize("function", [lambda x: float(x), torch.randn_like])
def test_what_cannot_be_replayed_is_refused(function):
    with pytest.raises(TypeError, match="cannot be replayed"):
        record(lambda: function(torch.ones(())))
