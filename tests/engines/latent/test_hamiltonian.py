"""What the joint-distribution test cannot see of the Hamiltonian move."""

import pytest
import torch
from helpers import clear, engine_for, of_family, stream

from torchbsvd.engines.components.moves.shuffle import shuffle
from torchbsvd.engines.latent.moves.hamiltonian_target import Point, Target


@pytest.mark.parametrize(
    "options",
    [{"family": "bernoulli"}, {"family": "bernoulli", "trials": 9}, {"family": "poisson"}],
)
def test_the_hamiltonian_gradient_is_that_of_its_density(options):
    """A wrong gradient would cost acceptance only, and so pass every test of exactness."""
    y = of_family(options["family"])
    engine = engine_for(y, method="latent", chains=2, covariates=clear(16, 12), **options)
    rng = stream()
    target = Target(shuffle(engine.state, rng), engine.model, rng)
    point = target.start._replace(log_stretch=target.start.log_stretch + 0.3 * target.moves_phi)
    gradient = target.gradient(point)
    for name in Point._fields[: None if target.moves_phi else -1]:
        part = getattr(point, name)
        step = 1e-6 * rng.normal(*part.shape) * (part != 0)
        up, down = (target.log_density(point._replace(**{name: part + x})) for x in (step, -step))
        predicted = (getattr(gradient, name) * step).flatten(1).sum(1)
        torch.testing.assert_close((up - down) / 2, predicted, rtol=1e-4, atol=1e-11)
