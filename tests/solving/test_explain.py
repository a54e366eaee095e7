"""Prices, conflicts and comparisons."""

from dataclasses import replace

import pytest

import freshopt as fo
from freshopt.core.search import Search
from freshopt.solving.explain import explain

ITEMS = fo.Items.zipf(2000, 1.0, 5.0, 0.01)


def saving(problem, **changes):
    return fo.solve(problem, gap=1e-9).cost - fo.solve(replace(problem, **changes), gap=1e-9).cost


@pytest.mark.parametrize("split", ["equal", [0.5, 0.3, 0.2]])
def test_a_capacity_price_is_what_one_more_unit_saves(split):
    problem = fo.Problem(ITEMS, caches=fo.Caches(split, 3, [100, 50, 5000]))
    solution = fo.solve(problem)
    saved = saving(problem, caches=fo.Caches(split, 3, [101, 50, 5000]))
    assert solution.prices["capacity"][0] == pytest.approx(saved, rel=0.02)
    assert solution.prices["capacity"][2] == 0
    assert solution.binding == ["capacity"]


@pytest.mark.parametrize("split", ["equal", [0.5, 0.3, 0.2]])
def test_a_storage_price_is_what_one_more_unit_saves(split):
    problem = fo.Problem(ITEMS, caches=fo.Caches(split, 3, 900), limits=fo.Limits(storage=300))
    solution = fo.solve(problem)
    saved = saving(problem, limits=fo.Limits(storage=301))
    assert solution.prices["storage"] == pytest.approx(saved, rel=0.02)
    assert solution.binding == ["storage"]


@pytest.mark.parametrize("method", ["auto", "convex"])
@pytest.mark.parametrize("limit", ["origin_rate", "mean_age"])
def test_with_free_shares_a_price_is_a_derivative(limit, method):
    limits = fo.Limits(origin_rate=0.925, mean_age=20)
    problem, step = fo.Problem(ITEMS, limits=limits), 1e-5
    looser = replace(limits, **{limit: getattr(limits, limit) + step})
    price = fo.solve(problem, method=method).prices[limit]
    assert price > 0
    assert price == pytest.approx(saving(problem, limits=looser) / step, rel=1e-3)


def test_the_age_price_of_a_chosen_split_lets_the_shares_move():
    problem = fo.Problem(ITEMS, caches=fo.Caches(count=2), limits=fo.Limits(mean_age=5))
    saved = saving(problem, limits=fo.Limits(mean_age=6))
    assert fo.solve(problem).prices["mean_age"] == pytest.approx(saved, rel=0.02)


def test_with_fixed_shares_the_age_price_is_a_step():
    problem = fo.Problem(ITEMS, caches=fo.Caches([0.6, 0.4]), limits=fo.Limits(mean_age=5))
    saved = saving(problem, limits=fo.Limits(mean_age=6))
    assert fo.solve(problem).prices["mean_age"] == pytest.approx(saved)
    assert saved > 0


@pytest.mark.parametrize(
    ("caches", "cause"),
    [
        (fo.Caches([0.6, 0.4], capacity=10), "capacity"),
        (fo.Caches("equal", 30, capacity=10), "capacity"),
        (fo.Caches(), "mean_age"),
    ],
)
def test_a_conflict_names_its_limits_and_a_value_that_works(caches, cause):
    limits = fo.Limits(origin_rate=2.0, mean_age=1e4 if cause == "capacity" else 2)
    problem = fo.Problem(ITEMS, caches=caches, limits=limits)
    solution = fo.solve(problem)
    assert (solution.status, solution.conflict.limits) == ("infeasible", ("origin_rate", cause))
    printed = float(solution.notes[-1].split()[-1].rstrip("."))
    for rate, status in ((printed, "optimal"), (printed * 0.9999, "infeasible")):
        assert fo.solve(replace(problem, limits=replace(limits, origin_rate=rate))).status == status


def test_an_origin_limit_brings_in_items_that_are_not_worth_caching():
    items = fo.Items.zipf(1500, 0.5, 5.0, 1.0)
    problem = fo.Problem(items, caches=fo.Caches([0.6, 0.4]), limits=fo.Limits(origin_rate=3.2))
    fast, explicit = (fo.solve(problem, method=name, gap=1e-4) for name in ("auto", "mip"))
    assert (explicit.policy.copies[problem.a >= problem.b] > 0).sum() > 300
    assert explicit.status == "optimal"
    assert explicit.cost == pytest.approx(fast.cost, rel=1e-4)


def test_few_caches_are_compared_with_the_ideal_and_an_equal_split():
    solution = fo.solve(fo.Problem(ITEMS, caches=fo.Caches(count=3)))
    equal = fo.solve(fo.Problem(ITEMS, caches=fo.Caches("equal", 3))).cost
    ideal = fo.solve(fo.Problem(ITEMS)).cost
    assert solution.references == pytest.approx({"ideal": ideal, "equal_split": equal})
    assert "an equal split" in str(solution)


def test_a_chosen_split_has_a_sane_policy_under_an_origin_limit_however_short_the_time():
    problem = fo.Problem(ITEMS, caches=fo.Caches(count=2), limits=fo.Limits(origin_rate=0.05))
    assert fo.solve(problem, time_limit=1e-6).cost < 10 * fo.solve(problem).cost


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"min_copies": 4, "storage": 9}, "No policy keeps news.min_copies with these caches."),
        ({"min_copies": 1, "storage": 1}, "limit of 1, conflicts with news.min_copies."),
    ],
)
def test_a_conflict_names_the_keys_of_a_rule_that_matter(keys, words):
    rules = [fo.Rule(name="news", max_hit_ratio=0.9, **keys)]
    problem = fo.Problem(fo.Items([2, 1], 1), caches=fo.Caches([0.5, 0.3, 0.2]), rules=rules)
    solution = fo.solve(problem)
    assert solution.conflict.limits == ("news",)
    assert words in " ".join(solution.notes)


def test_a_hit_ratio_of_one_is_explained():
    solution = fo.solve(fo.Problem(fo.Items([2, 1], 1), rules=[fo.Rule([0], min_hit_ratio=1)]))
    assert "must sometimes miss" in solution.notes[-1]


def test_the_ideal_cost_is_left_out_if_there_is_no_time_for_its_root_search():
    problem = fo.Problem(fo.Items.zipf(20_000, 1, 5, 0.01), 1, 1, fo.Caches(count=2), ageing=[0, 1])
    for seconds, references in ((60, {"ideal"}), (-9, set())):
        search = Search(problem, time_limit=seconds)
        search.offer(fo.Policy.empty([1.0], 20_000))
        explain(search)
        assert search.references.keys() - {"equal_split"} == references
