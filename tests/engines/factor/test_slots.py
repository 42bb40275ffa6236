"""What warm-up settles: how many slots the chains get, and their step."""

import networkx as nx
import pytest
import scipy.sparse
from helpers import quick

import torchbsvd
from torchbsvd.engines.factor import rules, warm_up
from torchbsvd.engines.factor.cpu.backend import NumbaBackend

pytestmark = pytest.mark.filterwarnings("ignore:.*has no loops")
GROUPS = nx.planted_partition_graph(10, 16, 0.9, 0.01, seed=0)


def test_chains_on_sampled_zeros_start_on_both_sides_and_end_with_the_same_slots():
    sampler = torchbsvd.Sampler(GROUPS, zeros="sampled", chains=2, warmup=60, seed=0)
    slots = [sampler.step()["slots"].tolist() for _ in range(60)]
    assert slots[0] == [32, 16] and slots[-1][0] == slots[-1][1]


@pytest.mark.parametrize(
    ("options", "memory", "rises"),
    [({}, 2**40, True), ({}, 0, False), ({"max_rank": 6}, 2**40, False)],
)
def test_a_cap_that_binds_rises_unless_it_is_the_users_or_memory_is_short(
    monkeypatch, options, memory, rises
):
    monkeypatch.setattr(rules, "_most_slots", lambda *_: 6)
    monkeypatch.setattr(warm_up, "available_bytes", lambda _: memory)
    posterior = quick(GROUPS, warmup=60, draws=2, **options)
    assert bool(posterior.draws["slots"].max() > 6) is rises
    assert posterior.extend(1).draws["slots"].unique().numel() == 1


def test_the_step_is_settled_on_trajectories_of_the_kept_length(monkeypatch):
    lengths, hamiltonian = [], NumbaBackend.hamiltonian

    def noted(self, state, target, tuning, *rest):
        lengths.append(tuning.gradients)
        return hamiltonian(self, state, target, tuning, *rest)

    monkeypatch.setattr(NumbaBackend, "hamiltonian", noted)
    ties = scipy.sparse.random_array((600, 600), density=0.005, rng=0).sign()
    quick(ties, family="bernoulli", chains=1, warmup=9, draws=1)
    assert lengths == [20] * 6 + [32] * 4
