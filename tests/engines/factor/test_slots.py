"""What warm-up settles: how many slots the chains get, and their step."""

import networkx as nx
import pytest
import scipy.sparse
from helpers import quick

import torchbsvd
from torchbsvd.engines.factor import engine, rules

pytestmark = pytest.mark.filterwarnings("ignore")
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
    monkeypatch.setattr(engine, "available_bytes", lambda _: memory)
    posterior = quick(GROUPS, warmup=60, draws=2, **options)
    assert bool(posterior.draws["slots"].max() > 6) is rises
    assert posterior.extend(1).draws["slots"].unique().numel() == 1


def test_the_step_for_ratings_is_settled_on_trajectories_of_the_kept_length(monkeypatch):
    lengths, trajectory = [], engine.trajectory

    def noted(state, target, steps, gradients, *rest, **options):
        lengths.append(gradients)
        return trajectory(state, target, steps, gradients, *rest, **options)

    monkeypatch.setattr(engine, "trajectory", noted)
    ratings = scipy.sparse.random_array((600, 600), density=0.005, rng=0)
    quick(ratings, absent="missing", chains=1, warmup=9, draws=1, backend="torch")
    assert lengths[0] < lengths[8] == lengths[9]
