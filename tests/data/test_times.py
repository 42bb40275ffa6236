"""Times give the same steps however they are spelt, and wherever they stand."""

import numpy as np
import pandas as pd
import pytest
from helpers import problem_of
from hypothesis import given, settings
from hypothesis import strategies as st

from torchbsvd.data.layers.past import DECAY
from torchbsvd.data.layers.times import grouped, in_order

SPELLINGS = [
    *(
        (lambda x, form=form: x.strftime(form))
        for form in (
            "%Y-%m-%d",
            "%Y/%m/%d %H:%M",
            "%d %b %Y",
            "%B %d, %Y",
            "%d%b%Y",
            "%d.%m.%Y",
            "%Y-%m-%dT%H:%M:%S-05:00",
            "%Y-%m-%d %H:%M:%S UTC",
            "%b-%Y",
            "%m/%Y",
        )
    ),
    lambda x: x.strftime("%Y%m").astype(int),
    lambda x: x.strftime("%Y%m%d").astype(int),
    lambda x: x.as_unit("s").astype("int64"),
    lambda x: x.as_unit("ms").astype("int64"),
    lambda x: x.tz_localize("Asia/Tokyo"),
    lambda x: x.to_period("D"),
]


def ties_at(times, seed=0):
    """Step k has k + 3 ties."""
    pairs = np.argwhere(~np.eye(7, dtype=bool))[np.random.default_rng(0).permutation(42)]
    pairs = np.concatenate([[[0, 1], [1, 0]], pairs[pairs.max(1) > 1]])
    lines = [(*pair, time) for k, time in enumerate(times) for pair in pairs[: k + 3]]
    table = pd.DataFrame(lines, columns=["source", "target", "when"])
    return table.sample(frac=1, random_state=seed)


def sizes(problem):
    return problem.data.dense().nansum((1, 2)).tolist()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1995, 2030), st.integers(0, 11), st.sampled_from(SPELLINGS), st.integers(0, 99))
def test_no_spelling_and_no_order_of_the_lines_changes_the_steps(year, month, spell, seed):
    months = pd.date_range(f"{year}-{month + 1}-01", periods=5, freq="MS")
    times = months + pd.to_timedelta(np.random.default_rng(seed).integers(27 * 24, size=5), "h")
    problem = problem_of(ties_at(spell(times), seed), {"time": "when", "time_step": "month"})
    assert problem.layers.times == list(months) and problem.layers.gaps is None
    assert sizes(problem) == [3, 4, 5, 6, 7]


@pytest.mark.parametrize(
    "times",
    [
        ["wave 2", "wave 10", "wave 11"],
        ["2020-W52", "2020-W53", "2021-W01"],
        ["Q3 2020", "Q4 2020", "Q1 2021"],
        ["S2 2020", "S1 2021", "S2 2021"],
        ["S1E9", "S1E10", "S2E1"],
        ["2010/11", "2011/12", "2012/13"],
        ["12/31/2020 1:00 PM", "1/1/2021 1:00 PM", "1/2/2021 1:00 PM"],
        [202311, 202312, 202401],
    ],
    ids=lambda x: str(x[0]),
)
def test_a_column_and_the_keys_of_a_groupby_give_the_same_order(times):
    table = ties_at(times)
    by_key = {name: x[["source", "target"]] for name, x in table.groupby("when")}
    for problem in (problem_of(table, {"time": "when"}), problem_of(by_key, {"time": True})):
        assert sizes(problem) == [3, 4, 5] and problem.layers.gaps is None


@pytest.mark.parametrize("times", [["Apr", "Feb", "Mar"], ["Q1-24", "Q3-23"], ["01/21", "11/20"]])
def test_an_order_that_may_be_the_alphabets_is_refused(times):
    with pytest.raises(ValueError, match="no clear order"):
        in_order(times, is_chosen=True)
    assert in_order(times[::-1], is_chosen=True) == times[::-1]


def test_numbers_are_grouped_or_their_unit_is_asked_for():
    tenths = pd.Series(np.arange(1, 9) / 10)
    assert grouped(tenths, 0.1).tolist() == tenths.tolist()
    assert grouped(pd.Series([32420, 37500]), 3600).tolist() == [32400, 36000]
    with pytest.raises(ValueError, match="may count seconds"):
        grouped(pd.Series([32420, 37500]), "hour")


def test_the_past_fades_over_a_gap():
    problem = problem_of(ties_at([2000, 2001, 2002, 2006]), {"time": "when"})
    decayed = problem.cell_covariates[:, problem.cell_names.index("past: decayed sum"), 0, 1]
    expected = [0, 1, 1 + DECAY, DECAY**3 * (1 + DECAY + DECAY**2)]
    np.testing.assert_allclose(decayed.expm1(), expected, rtol=1e-5)


def test_the_sparse_past_grows_no_faster_than_the_steps():
    def stored(steps):
        ends = np.random.default_rng(0).integers(2000, size=(steps * 100, 2))
        table = pd.DataFrame(ends, columns=["source", "target"]).query("source != target")
        options = {"time": "day", "zeros": "sampled", "symmetric": False}
        return len(problem_of(table.assign(day=table.index // 100), options).cell_covariates.keys)

    assert stored(120) < 3.5 * stored(40)


def test_spells_are_refused():
    table = ties_at([1, 2, 3]).rename(columns={"when": "start_year"}).assign(end_year=4)
    with pytest.raises(ValueError, match="'start_year' and 'end_year' mark spells"):
        problem_of(table, {"time": "start_year"})
