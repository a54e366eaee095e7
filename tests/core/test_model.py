"""Items, caches, policies and Lemma 1."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support import item_cost, random_items, random_split

import freshopt as fo
from freshopt.core.distinct import distinct_rows, in_order
from freshopt.core.replicas import spread


def test_the_cost_splits_into_fetch_and_age():
    problem = fo.Problem(fo.Items([1.0], 0.09), 1.0, 1.0, fo.Caches([0.25, 0.75]))
    priced = fo.evaluate(problem, fo.Policy([25, 75], [[1]]))
    assert (priced.fetch_cost, priced.age_cost) == pytest.approx((0.25, 0.27))
    assert priced.feasible


@pytest.mark.parametrize(
    ("rate", "updates", "cost"), [(1.0, 0.0, 0.0), (1.0, 1e-9, math.inf), (0.0, 1.0, 0.0)]
)
def test_an_item_in_every_cache(rate, updates, cost):
    problem = fo.Problem(fo.Items([rate], updates))
    assert fo.evaluate(problem, fo.Policy([0.1, 0.2, 0.7], [[0, 1, 2]])).cost == cost


@pytest.mark.parametrize("seed", range(20))
def test_a_policy_is_what_its_matrix_says(seed):
    rng = np.random.default_rng(seed)
    items, split = random_items(rng, 7, sizes=True, own_costs=seed % 2), random_split(rng, 6)
    held = rng.random((7, 6)) < 0.5
    problem, policy = fo.Problem(items, 2.0, 0.3), fo.Policy(split, held)
    assert [policy.caches_of(n) for n in range(7)] == [list(np.flatnonzero(row)) for row in held]
    assert list(policy.items_in(2)) == list(np.flatnonzero(held[:, 2]))
    assert policy.stored(items.size) == pytest.approx(items.size @ held)
    assert policy.occupancy == held.sum()
    expected = sum(item_cost(problem, n, split[~held[n]].sum()) for n in range(7))
    assert fo.evaluate(problem, policy).cost == pytest.approx(expected, rel=1e-13)


def test_a_tiny_miss_share_is_not_lost_beside_a_large_one():
    split = [0.3, 1e-30, 0.7, 3e-17]
    miss = fo.Policy(split, [[0, 2, 3], [0, 2]]).miss_ratio
    assert miss == pytest.approx(
        [1e-30, float(Fraction(1e-30) + Fraction(3e-17))], rel=1e-15, abs=0
    )


def test_evaluate_names_every_broken_limit():
    items = fo.Items([1.0, 1.0], 1.0, size=[2, 1], names=["a", "b"])
    limits = fo.Limits(storage=2, origin_rate=0.5, mean_age=3)
    problem = fo.Problem(items, caches=fo.Caches([0.8, 0.2], capacity=[5, 0]), limits=limits)
    broken = fo.evaluate(problem, fo.Policy([0.75, 0.25], [[0], [1]])).broken
    assert [(v.limit, v.where) for v in broken] == [
        ("split", "cache 1 and 1 more"),
        ("capacity", "cache 2"),
        ("storage", ""),
        ("origin_rate", ""),
        ("mean_age", "item a"),
    ]


def test_sizes_that_fit_on_paper_fit():
    problem = fo.Problem(fo.Items([1, 1], 0, size=[0.1, 0.2]), caches=fo.Caches([1], capacity=0.3))
    assert fo.solve(problem).occupancy == 2


@pytest.mark.parametrize(
    "split", [[0.333] * 3, [33, 33, 33], [33.3] * 3, [0.166] * 6, [0.33] * 3, [50, 50], [1]]
)
def test_shares_rounded_by_hand_are_normalised(split):
    assert sum(fo.Caches(split).split) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fo.Items([1, -2], 0), "items.request_rate (item 2) is -2"),
        (lambda: fo.Items([1, 2], [0, math.nan]), "items.update_rate (item 2) is nan"),
        (lambda: fo.Items([1, 2], [1, 2, 3]), "items.update_rate has 3 values for 2 items"),
        (lambda: fo.Items([1, "x"], 0), "(item 2) is 'x'"),
        (lambda: fo.Items([], 0), "items.request_rate is []"),
        (lambda: fo.Items([1, 2], 0, names=["a", "a"]), "'a' for both item 1 and item 2"),
        (lambda: fo.Items.zipf(10**12, 1, 5, 0.01), "items.count is 1000000000000"),
        (lambda: fo.Items.zipf(10, math.inf, 5, 0.01), "items.zipf is inf"),
        (lambda: fo.Caches([0.5, 0.4]), "adds up to 0.9"),
        (lambda: fo.Caches([0.5, 0.499999, 0.01]), "adds up to 1.009999"),
        (lambda: fo.Caches("eqaul", 2), "Did you mean 'equal'"),
        (lambda: fo.Caches("equal"), "Set caches.count"),
        (lambda: fo.Caches(count=2.5), "caches.count is 2.5"),
        (lambda: fo.Caches([0.5, 0.5], count=3), "caches.count is 3"),
        (lambda: fo.Caches([0.5, 0.5], capacity=[1]), "caches.capacity has 1 values for 2 caches"),
        (
            lambda: fo.Problem(fo.Items([1], 1), caches=fo.Caches(capacity=5)),
            "the number of caches is free",
        ),
        (lambda: fo.Caches(count=2, max_share=0.4), "max_share = 0.4"),
        (lambda: fo.Caches("equal", 2, min_share=0.1), "caches.min_share is 0.1"),
        (lambda: fo.Problem(fo.Items([1], 0), limits=fo.Limits(storage=1)), "limits.storage is 1"),
        (lambda: fo.Problem(fo.Items([1], 0), fetch_cost=-1), "costs.fetch is -1"),
        (lambda: fo.Policy([1], [[1]]), "A cache in placement[0] is 1"),
        (lambda: fo.Policy([0.5, 0.5], [[1, 1]]), "names a cache twice"),
        (lambda: fo.evaluate(fo.Problem(fo.Items([1], 0)), fo.Policy([1], [[], []])), "2 items"),
    ],
)
def test_bad_input_names_the_place_and_the_value(build, words):
    with pytest.raises(fo.InputError) as error:
        build()
    assert words in str(error.value)


def test_a_problem_does_not_change_with_the_array_it_came_from():
    rates = np.ones(3)
    items = fo.Items(rates, 0.1)
    rates[0] = 9
    assert items.request_rate[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        items.request_rate[0] = 2


@pytest.mark.parametrize("seed", range(30))
def test_replica_counts_that_can_fit_do(seed):
    rng = np.random.default_rng(seed)
    held = rng.random((12, 6)) < rng.random(6)
    slots = held.sum(axis=0) + rng.integers(0, 2, 6) * (seed % 2)
    policy = spread(np.full(6, 1 / 6), held.sum(axis=1), slots)
    assert [len(policy.caches_of(n)) for n in range(12)] == list(held.sum(axis=1))
    assert [len(policy.items_in(k)) for k in range(6)] == list(policy.stored())
    assert (policy.stored() <= slots).all()


def test_equal_rows_are_merged_in_order():
    rows = distinct_rows(np.array([3.0, 1, 3, 3, 1]), np.array([0.0, 5, 0, 1, 5]))
    assert [list(part) for part in rows] == [[0, 1, 3], [2, 2, 1], [0, 1, 0, 2, 1]]


def test_the_quick_order_sorts_values_that_differ_only_in_their_last_bits():
    rng = np.random.default_rng(0)
    values = rng.choice([0, 1e-300, 0.5], 5000) * (1 + 2.0**-52 * rng.integers(0, 9000, 5000))
    assert in_order(values)[1].tolist() == np.argsort(values, kind="stable").tolist()


def test_items_can_be_varied_with_replace():
    named = replace(fo.Items([5, 3], update_rate=0.1, size=2, names=["a", "b"]), update_rate=0.2)
    assert (named.update_rate.tolist(), named.size[0], named.names) == ([0.2, 0.2], 2, ("a", "b"))
    assert replace(fo.Items([5, 3], 0.1).named_later(lambda: "xy"), size=4).names == ("x", "y")
    zipf = fo.Items.zipf(2, 1.0, 3.0, 0.1)
    assert replace(zipf, size=2).law == zipf.law
    assert replace(zipf, request_rate=[1, 1]).law is None
    local = fo.Items.by_cache([[1, 2], [3, 0]], 0.1, cache_names=["east", "west"])
    varied = replace(local, update_rate=0.5)
    assert (varied.cache_rates.tolist(), varied.cache_names) == ([[1, 2], [3, 0]], ("east", "west"))
    with pytest.raises(fo.InputError, match=r"Items\.by_cache"):
        replace(local, request_rate=[1, 1])
    with pytest.raises(fo.InputError, match=r"items\.update_rate is -1"):
        replace(zipf, update_rate=-1)
