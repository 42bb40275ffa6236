"""The fast rank move: a multiple-try birth, death or redraw, with u and mu integrated out."""

import math

import torch
from torch import Tensor

from ..model.priors import Priors
from ..model.state import State
from ..model.working import Working
from ..numerics.random import Random
from ..numerics.special import log_hyp0f1
from ..numerics.sphere import cosine_tries, draw_versine, length, project_off, tilt
from .jump_proposal import Room, propose_direction, propose_size
from .slot import open_slot

CANDIDATES = 2


def jump(
    state: State, work: Working, priors: Priors, left_noise: Tensor, rng: Random
) -> tuple[State, Tensor]:
    """Open a component or an empty slot, and weigh candidates for it against leaving it empty.

    An opened component is the first candidate. With r the mean weight of the candidates, an
    empty slot fills with probability min(1, r) and a filled one empties with min(1, 1/r). A
    slot that ends filled takes a candidate by weight, so a failed death is a redraw.

    state.u and state.v are overwritten, and mu must be redrawn next. The second result [B]
    says where the rank changed.
    """
    batch = len(state.d)
    phi = state.phi[:, None]
    edge = math.sqrt(math.prod(work.shape)) / phi
    weakness = _weakness(state.d, edge) * state.active
    side, verdict, sign = rng.uniform(3, batch, 1).unbind(0)
    take = side < 0.5
    slot = open_slot(state, take, rng.choose(weakness))
    rest = slot.rest
    staying = rest.active.sum(1, keepdim=True)
    room = _room(rest, staying, edge, work, priors)

    is_current = torch.nn.functional.pad(slot.filled, (0, CANDIDATES - 1))
    x, log_weight = propose_size(room, slot.d.abs(), is_current, rng)
    a = phi * x
    v, log_proposal = propose_direction(room, a, rest.v, rest.active, slot.v, is_current, rng)
    pull = project_off(torch.cat([work.times(v, rest.u.shape[2]), left_noise], 1), rest.u)
    reach = length(pull[:, :-1])
    kappa = a * reach[..., 0]
    log_likelihood = (log_hyp0f1(room.m / 2, kappa) - a * x / 2).to(x.dtype)
    others = (weakness * rest.active).sum(1, keepdim=True)
    log_weight = log_weight + log_likelihood - log_proposal + _log_chance_to_open(x, edge, others)

    # A candidate whose u cannot be drawn has no weight. The current one tosses that coin too.
    tries = cosine_tries(room.m.expand(-1, CANDIDATES), rng)
    versine, drawn = draw_versine(kappa[..., None], tries, signs=state.slots >= work.shape[0])
    usable = drawn[..., 0] & (log_weight < math.inf)
    log_weight = log_weight.masked_fill(~usable, -math.inf)
    log_ratio = (
        log_weight.logsumexp(1, keepdim=True)
        + ((staying + 1).to(x.dtype) / CANDIDATES).log()
        + priors.rank_log_odds[staying]
    )
    threshold = verdict.log()
    fill = torch.where(slot.filled, threshold >= -log_ratio, threshold < log_ratio)

    pick = rng.choose(log_weight.softmax(1))
    chosen = pick[..., None]
    mean = (pull[:, :-1] / reach).gather(1, chosen.expand(-1, 1, pull.shape[2]))
    u, sound = tilt(mean, pull[:, -1:], versine.gather(1, chosen), rest.u)
    size = x.gather(1, pick)
    log_odds = 2 * size * room.prior_mean / room.prior_sd.square()
    d = torch.copysign(size, log_odds - sign.logit())

    # `take` differs from `filled` where there is nothing to take, or no slot left to fill.
    change = (take == slot.filled) & (usable[:, :1] | ~take) & (sound[..., 0] | ~fill)
    v = v.gather(1, chosen.expand(-1, 1, v.shape[2]))
    state = slot.close(change, fill, u * d.sign()[..., None], d, v)
    return state, (change & (fill != take))[:, 0]


def _weakness(d: Tensor, edge: Tensor) -> Tensor:
    """The weight by which components are opened: near 1 under the noise edge, then falling."""
    return ((d.square() / edge).square() + 1).reciprocal()


def _log_chance_to_open(x: Tensor, edge: Tensor, others: Tensor) -> Tensor:
    return -(others / _weakness(x, edge)).log1p()


def _room(rest: State, staying: Tensor, edge: Tensor, work: Working, priors: Priors) -> Room:
    m, n = work.shape
    assert work.spectrum is not None
    count = staying.to(edge.dtype)
    strong = (rest.d.square() > edge).sum(1, keepdim=True).clamp(max=n - 1)
    top = work.spectrum.gather(1, strong)
    free = n - count
    unexplained = (torch.arange(n, device=top.device) >= strong) * (free / (n - strong))
    mean, variance = priors.mu_posterior(count[:, 0], rest.d.sum(1), rest.phi, rest.psi)
    sd = (variance + rest.psi.reciprocal()).sqrt()
    depth = (top - work.spectrum).relu()
    return Room(
        m - count, free, rest.phi[:, None], top, depth, unexplained, mean[:, None], sd[:, None]
    )
