"""A solution as a table."""

from dataclasses import replace

import numpy as np
import pytest

import freshopt as fo

ITEMS = fo.Items([120, 60, 20, 2, 0], [2, 1, 60, 0, 1], names=list("abcde"))
PAPERS = fo.Problem(ITEMS, 1.0, 0.5, fo.Caches([0.5, 0.3, 0.2], capacity=2))
BY_CACHE = fo.Items.by_cache([[9, 1], [2, 5], [1, 0]], [1, 0.5, 2], cache_names=["e", "w"])
PROBLEMS = {
    "the paper's": PAPERS,
    "quadratic": replace(PAPERS, ageing="quadratic"),
    "charges": replace(PAPERS, rules=[fo.Rule(charge=0.2), fo.Rule([1], set_charges=[range(8)])]),
    "timers": replace(PAPERS, refresh=fo.Refresh(timers=True)),
    "independent": fo.Problem(BY_CACHE, 1, 0.5, refresh=fo.Refresh(True, multicast=False)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_rows_add_up_to_the_solution(name):
    problem = PROBLEMS[name]
    solution = fo.solve(problem)
    frame, count = solution.to_frame(), len(problem.items)
    assert frame["item"].to_list() == [problem.items.name(n) for n in range(count)]
    assert frame["cost"].sum() == pytest.approx(solution.cost)
    nothing = fo.evaluate(problem, fo.Policy(solution.split, [[]] * count))
    assert frame["saving"].sum() == pytest.approx(nothing.cost - solution.cost)
    hits = frame["hit_ratio"] @ frame["request_rate"] / frame["request_rate"].sum()
    assert hits == pytest.approx(solution.evaluation.hit_ratio)
    if name != "quadratic":
        age = 0.5 * (frame["mean_age"] * frame["hit_ratio"] * frame["request_rate"]).sum()
        assert age == pytest.approx(solution.evaluation.age_cost)


def test_the_derivatives_are_those_of_lemma_1():
    solution = fo.solve(PAPERS)
    frame, miss = solution.to_frame(), solution.policy.miss_ratio
    assert frame["cost_per_request_rate"][:4].to_numpy() == pytest.approx(miss[:4], rel=1e-8)
    expected = 0.5 * (1 - miss[:3]) / miss[:3]
    assert frame["cost_per_update_rate"][:3].to_numpy() == pytest.approx(expected, rel=1e-8)
    assert frame["ttl"].is_null().all()
    assert frame.row(4)[1:4] == ("", 0.0, None)


def test_with_timers_a_derivative_is_also_that_of_the_best_cost():
    problem = fo.Problem(fo.Items([8.0], 1.0), 1, 1, refresh=fo.Refresh(timers=True))
    row = fo.solve(problem).to_frame().row(0, named=True)  # the cost is √(a² + 2ab) − a
    assert row["ttl"] == pytest.approx((np.sqrt(17) - 1) / 8)
    assert row["cost_per_request_rate"] == pytest.approx(1 / np.sqrt(17), rel=1e-8)
    assert row["cost_per_update_rate"] == pytest.approx(9 / np.sqrt(17) - 1, rel=1e-8)


def test_there_is_no_table_without_a_policy():
    with pytest.raises(fo.InputError, match="status is infeasible"):
        fo.solve(replace(PAPERS, limits=fo.Limits(origin_rate=1))).to_frame()
