"""The fast rank move: a birth or a death, with mu integrated out.

A birth beside K0 components proposes a size x = |d| from q, then v from g, then u from c. A death
picks a component with the weight h, whose sum over the others is H. With f the folded prior of d,

    r = p(K0+1)/p(K0) (K0+1) h(x)/(h(x) + H) f(x)/q(x) exp(phi x u'Z v - phi x^2/2) / (g(v) c(u))

A birth is accepted with probability min(1, r), and a death with min(1, 1/r). A prior that depends
on the rank adds the ratio of the two ranks' priors. The spectrum that aims v must be that of the
current Z, or of nothing that depends on the state.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.components.moves.jump_proposal import (
    Room,
    log_chance_to_die,
    propose_left,
    propose_right,
    propose_size,
    weakness,
)
from torchbsvd.engines.components.moves.slot import open_slot
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState, State
from torchbsvd.engines.components.working import Working
from torchbsvd.numerics.random import Random

# A component takes an eigenvalue of Z'Z out of the bulk once d^2 is this share of the edge's.
_STRONG = 0.8
# The share of the edge's d^2 at which a component is picked for death half as often.
_HALF_WEAK = 0.6


def jump(
    state: AnyState, work: Working, priors: Priors, dying: Tensor, left_noise: Tensor, rng: Random
) -> tuple[AnyState, Tensor]:
    """Try a death where `dying` [B, 1], and a birth elsewhere. Also returns where it was made.

    Both weigh one component (d, u, v), drawn or existing, against an empty slot. The caller must
    turn `dying` round after a refusal, and only then.

    state.u and state.v are overwritten, and mu must be redrawn next.
    """
    phi = state.phi[:, None]
    m, n = work.shape
    # With no spectrum to aim v by, the weights grow too noisy well before the noise edge.
    edge = phi.reciprocal() * math.sqrt(min(n, 8) * m if work.flat else m * n)
    half_weak = edge * _HALF_WEAK
    chances = weakness(state.d, half_weak) * state.active
    slot = open_slot(state, dying, rng.choose(chances))
    rest, exists = slot.rest, slot.filled
    staying = rest.active.sum(1, keepdim=True)
    count, rivals = staying.to(phi.dtype), (chances * rest.active).sum(1, keepdim=True)
    room = _room(rest, count, edge, half_weak, rivals, work, priors)

    x, log_ratio = propose_size(room, slot.d.abs(), exists, rng)
    a = phi * x
    v, log_right = propose_right(room, a, rest.v, rest.active, slot.v, exists, rng)
    pull = work.times(v, rest.u.shape[2])
    own_u = slot.u * slot.d.sign()[..., None]
    u, log_left = propose_left(room, a, pull, left_noise, rest.u, own_u, exists)
    log_ratio = log_ratio + a * torch.linalg.vecdot(u, pull).sub(x, alpha=0.5)  # the likelihood
    log_ratio = log_ratio - (log_left + log_right) + log_chance_to_die(x, room)  # the proposals
    log_ratio = log_ratio + count.log1p() + priors.rank_log_odds[staying]  # the rank
    if priors.by_rank is not None:
        log_ratio = log_ratio + _log_hyperprior_ratio(rest, priors)[:, None]
    verdict, coin = rng.uniform(2, *x.shape).unbind(0)
    # `dying` differs from `exists` where there is nothing to take, or no slot left to fill.
    changed = (dying == exists) & (verdict.log() < torch.where(dying, -log_ratio, log_ratio))

    log_odds = (x + x) * room.prior_mean / room.prior_sd.square()
    d = torch.copysign(x, log_odds - coin.logit())
    return slot.close(changed, ~dying, u * d.sign()[..., None], d, v), changed


def _room(
    rest: State,
    count: Tensor,
    edge: Tensor,
    half_weak: Tensor,
    rivals: Tensor,
    work: Working,
    priors: Priors,
) -> Room:
    m, n = work.shape
    assert work.spectrum is not None
    strong = (rest.d.square() > edge * _STRONG).sum(1, keepdim=True).clamp(max=n - 1)
    top = work.spectrum.gather(1, strong)
    with_one_more = priors.at(rest.active, 1)
    mean, variance = with_one_more.mu_posterior(count[:, 0], rest.d.sum(1), rest.phi, rest.psi)
    phi, sd = rest.phi[:, None], (variance + rest.psi.reciprocal()).sqrt()[:, None]
    free_m, free_n, size = m - count, n - count, mean.abs()[:, None]
    return Room(
        m=free_m,
        n=free_n,
        excess=m - n,
        squared_excess=torch.full_like(count, (m - n) ** 2),
        phi=phi,
        least=priors.least,
        edge=edge,
        half_weak=half_weak,
        flat=work.flat,
        rivals=rivals,
        strong=strong.to(edge.dtype),
        top=top,
        depth=(top - work.spectrum).relu_(),
        prior_mean=mean[:, None],
        prior_size=size,
        prior_sd=sd,
    )


def _log_hyperprior_ratio(rest: State, priors: Priors) -> Tensor:
    """[B]: the log density of phi, psi and the staying d, given one more component, over without.

    With mu integrated out, only the mean of those d depends on the centre of mu.
    """
    count, total = rest.rank, rest.d.sum(1)
    (old, variance), (new, _) = (
        priors.at(rest.active, more).mu_prior(rest.phi, rest.psi) for more in (0, 1)
    )
    sizes = (new - old) * (total - count * (new + old) / 2) / (count * variance + 1 / rest.psi)
    return sizes + priors.log_precisions_ratio(rest.active, rest.phi, rest.psi)
