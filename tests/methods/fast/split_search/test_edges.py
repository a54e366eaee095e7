"""Limits at the edge of their tolerance, extreme prices, and time that runs out."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import freshopt as fo
from freshopt.core import search as search_module
from freshopt.core.ageing import Listed
from freshopt.core.search import Search
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.pooled import PooledProblem
from freshopt.methods.fast.split_search.splits import Boxes
from freshopt.methods.registry import applicable


def test_a_rule_that_needs_a_hit_ratio_of_1e_11():
    """One rounding of the miss share changes the cost by ten times the gap."""
    rate, updates, allowed = 0.0008313065279576941, 2374740861.3855314, 0.000831306527949381
    costs = {"fetch_cost": [1.0541229774018614, 0], "age_cost": [0.1460860676235857, 1.32]}
    items = fo.Items([rate, 0.35576279302824326], [updates, 0.027233687078557414], **costs)
    problem = fo.Problem(items, rules=[fo.Rule([0], origin_rate=allowed)])
    solution = fo.solve(problem)
    hit = (rate - allowed) / rate
    assert solution.status == "optimal"
    assert problem.b[0] + problem.a[0] * (hit - 1e-12) <= solution.cost
    assert solution.cost <= problem.b[0] + problem.a[0] * hit
    assert fo.check(solution).verdict != "failed"


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize(("rate", "cost"), [(0.0, 0.0), (2.0, 2 * (1 - 0.001387128612))])
def test_bounds_on_a_hit_ratio_that_cross_within_their_tolerance(rate, cost, count):
    rules = [
        fo.Rule([0], min_hit_ratio=0.0013871286126725551),
        fo.Rule([0], max_hit_ratio=0.0013871286112992977),
    ]
    limits = fo.Limits(origin_rate=rate)
    problem = fo.Problem(fo.Items([rate], 0.0), 1, 1, fo.Caches(count=count), limits, rules=rules)
    solution = fo.solve(problem)
    assert (solution.status, fo.check(solution).verdict) == ("optimal", "proven")
    assert solution.cost == pytest.approx(cost, rel=1e-11)


def test_an_origin_limit_that_needs_the_tolerance_of_an_age_limit_too():
    limits = fo.Limits(origin_rate=0.5 * (1 - 1.4e-12), mean_age=2.0)
    solution = fo.solve(fo.Problem(fo.Items([1.0], 1.0), 1, 1, limits=limits))
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(1.5)


def test_shares_whose_sum_is_rounded_down_can_still_all_miss():
    splits = np.random.default_rng(0).dirichlet(np.ones(5), 200)
    assert (splits.sum(axis=1) < 1).any()
    low, high = Boxes(splits, splits).miss_ranges()
    assert (high[:, -1] == 1).all()
    assert (low <= high).all()


@pytest.mark.parametrize("price", [5e-324, 1e-310, 1e200, 1e308])
def test_no_price_makes_the_pooled_bound_false(price):
    """At the least price, each item's 0.6 fetches round up to 1, and the 1.3 allowed down."""
    rules = [fo.Rule(max_hit_ratio=0)]
    limits = fo.Limits(origin_rate=1.3)
    problem = fo.Problem(fo.Items([0.6, 0.6], 1.0), 1, 1, fo.Caches(count=2), limits, rules=rules)
    search = Search(problem)
    PooledProblem(search, Groups.of(problem)).prove(np.array([price]))
    assert search.bound <= 1.2


def test_the_pooled_bound_without_the_limits_is_a_proof_with_them():
    caches = fo.Caches(count=12, max_share=0.0834, capacity=1000)
    solution = fo.solve(fo.Problem(fo.Items.zipf(100, 1.0, 5.0, 0.01), caches=caches), gap=1e-2)
    assert "pooled" in solution.tree
    assert (solution.status, fo.check(solution).verdict) == ("optimal", "proven")


@pytest.mark.parametrize("passes", [100, 300, 1000])
@pytest.mark.parametrize(
    ("count", "limits"),
    [(None, {"origin_rate": 0.3}), (4, {"origin_rate": 1.5}), (4, {"storage": 300}), (5, {})],
)
def test_little_is_computed_once_time_is_up(monkeypatch, count, limits, passes):
    """The clock here counts how often costs are computed, so no load can disturb it."""
    calls, derivative = [0], Listed._derivative

    def counted(*arguments):
        calls[0] += 1
        return derivative(*arguments)

    monkeypatch.setattr(Listed, "_derivative", counted)
    monkeypatch.setattr(search_module, "time", SimpleNamespace(monotonic=lambda: calls[0]))
    items, ageing = fo.Items.zipf(2000, 1.0, 5.0, 0.01), [0, 0, 5, 5, 100]
    problem = fo.Problem(items, 1, 0.01, fo.Caches(count=count), fo.Limits(**limits), ageing)
    search = Search(problem, gap=1e-9, time_limit=passes)
    applicable(problem)[0].run(search)
    assert calls[0] < passes + 30  # about one root search for the items' best miss shares
    assert search.bound < math.inf
    assert fo.check(search.solution()).verdict != "failed"
