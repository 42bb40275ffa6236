"""The paper's rank move: a Gibbs update of one slot, by the series for its Bayes factor."""

import torch
from torch import Tensor

from torchbsvd.engines.components.moves.slot import open_slot
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState, State
from torchbsvd.engines.components.working import Working
from torchbsvd.numerics import series
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.sphere import cosine_tries, draw_versine, length, project_off, tilt

MAX_PEAK_TERM = 4000


def series_step(
    state: AnyState, work: Working, priors: Priors, left_noise: Tensor, rng: Random
) -> tuple[AnyState, Tensor, Tensor]:
    """Redraw one of `max_rank` slots from its full conditional. This waits for the device.

    state.u and state.v are overwritten. Also returns where the rank changed, and where the
    slot was skipped because its series is out of reach. A skip depends on the other
    components alone, so it is exact.
    """
    m, n = work.shape
    dtype, batch = state.d.dtype, len(state.d)
    take = rng.uniform(batch, 1) * priors.max_rank < state.rank[:, None]
    slot = open_slot(state, take, rng.choose(state.active.to(dtype)))
    rest = slot.rest
    staying = rest.rank
    squares, basis, free = _complement_spectrum(rest, work)

    rows, columns = (m - staying).double(), (n - staying).double()
    phi, mu, psi = state.phi.double(), state.mu.double(), state.psi.double()
    in_reach = series.ratio_bound(MAX_PEAK_TERM, squares.amax(-1), rows, phi, mu, psi) < 1
    squares = squares * in_reach[:, None]
    terms = series.log_terms(squares, rows, columns, phi, mu, psi)
    arrangements = (staying + 1).double() / (priors.max_rank - staying)
    log_odds = terms.logsumexp(-1) + priors.rank_log_odds[staying] + arrangements.log()
    if priors.by_rank is not None:
        log_odds = log_odds + _log_hyperprior_ratio(rest, priors)
    fill = (rng.uniform(batch).logit() < log_odds)[:, None]

    power = rng.choose(terms.softmax(-1))[:, 0].double()
    d = series.draw_size(power, mu * psi / (phi + psi), (phi + psi).rsqrt(), rng)
    v = series.draw_direction(squares, free, rows, phi * d.abs(), rng)[:, None] @ basis.mT
    v = project_off(v.to(dtype), rest.v)
    v = v / length(v)
    pull = (phi * d).to(dtype)[:, None, None] * work.times(v, rest.u.shape[2])
    u, sound = _draw_vmf(pull, left_noise, rest.u, rows.to(dtype), rng)

    change = in_reach[:, None] & (sound[..., 0] | ~fill)
    if priors.least is not None:
        change &= priors.allows(d.to(dtype)[:, None], state.phi) | ~fill
    state = slot.close(change, fill, u, d.to(dtype)[:, None], v)
    return state, (change & (fill != slot.filled))[:, 0], ~in_reach


def _log_hyperprior_ratio(rest: State, priors: Priors) -> Tensor:
    """[B]: the log density of phi, psi and mu, given one more component, over that without."""
    (old, variance), (new, _) = (
        priors.at(rest.active, more).mu_prior(rest.phi, rest.psi) for more in (0, 1)
    )
    centre = ((rest.mu - old).square() - (rest.mu - new).square()) / (2 * variance)
    return centre + priors.log_precisions_ratio(rest.active, rest.phi, rest.psi)


def _complement_spectrum(rest: State, work: Working) -> tuple[Tensor, Tensor, Tensor]:
    """Squared singular values and right vectors of Z off the staying components.

    The mask is false for the vectors that span V itself.
    """
    n = work.shape[1]
    taken = rest.v.mT @ rest.v
    identity = torch.eye(n, dtype=taken.dtype, device=taken.device)
    residual = project_off(work.times(identity - taken, rest.u.shape[2]), rest.u).double()
    gram = residual @ residual.mT
    # Negative eigenvalues for V keep its span apart from the true null space.
    shift = gram.diagonal(dim1=1, dim2=2).sum(-1) + 1
    gram = (gram - shift[:, None, None] * taken).nan_to_num(0.0, 0.0, 0.0)
    squares, basis = eigh(gram)
    free = torch.arange(n, device=gram.device) >= rest.rank[:, None]
    return squares.clamp(min=0) * free, basis, free


def _draw_vmf(
    pull: Tensor, noise: Tensor, frame: Tensor, dimension: Tensor, rng: Random
) -> tuple[Tensor, Tensor]:
    """A vMF draw off `frame` that tries until it succeeds, as a Gibbs step needs."""
    mean = project_off(pull, frame)
    kappa = length(mean)
    versine, done = torch.zeros_like(kappa), ~kappa.isfinite()
    while not done.all():
        fresh, accepted = draw_versine(kappa, cosine_tries(dimension[:, None], rng))
        versine, done = torch.where(done, versine, fresh), done | accepted
    return tilt(mean / kappa, project_off(noise, frame), versine, frame)
