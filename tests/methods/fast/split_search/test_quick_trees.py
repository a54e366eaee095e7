"""The trees that bound a relaxation: at one set of prices, and by counting copies."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import brute_force, random_items, random_variant

import freshopt as fo
from freshopt.core.search import Search
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import counting_tree, dual
from freshopt.methods.fast.split_search.pooled import PooledProblem
from freshopt.methods.fast.split_search.ranked_tree import ShiftedTree
from freshopt.methods.fast.split_search.splits import Boxes


def zipf(count, capacity=None, **limits):
    """A tenth of the paper's workload, with about as much of it worth caching."""
    items = fo.Items.zipf(1000, exponent=1.0, request_rate=2.6, update_rate=0.1)
    caches = fo.Caches(count=count, capacity=capacity)
    return fo.Problem(items, caches=caches, limits=fo.Limits(**limits))


@pytest.mark.parametrize("seed", range(40))
def test_no_prices_lift_the_shifted_cost_above_the_true_one(seed):
    rng = np.random.default_rng(seed)
    problem = random_variant(rng, "few")
    pool = PooledProblem(search := Search(problem), Groups.of(problem))
    tree = ShiftedTree(search, pool.shifted(rng.lognormal(-1, 2, len(pool.room))))
    for split in rng.dirichlet(np.ones(problem.caches.count), 3):
        assert tree.bound_at(split) <= brute_force(problem, split)


@pytest.mark.parametrize("seed", range(40))
def test_the_counting_bound_holds_on_every_box_around_a_split(seed):
    rng = np.random.default_rng(seed)
    count, largest = 5, (2, 3, 5)[seed % 3]
    capacity = rng.integers(0, 3, count).tolist() if seed % 2 else None
    limits = fo.Limits(storage=int(rng.integers(1, 5)))
    rules = [fo.Rule(charge=0.05)] if seed % 4 == 0 else []
    caches = fo.Caches(count=count, capacity=capacity)
    problem = fo.Problem(random_items(rng, 2), 1, 0.1, caches, limits, rules=rules)
    split = rng.dirichlet(np.full(count, rng.choice([0.5, 20])))
    cost = brute_force(problem, split)

    search = Search(problem)
    counted = counting_tree._Counted(search, PooledProblem(search, Groups.of(problem)))
    shares = -np.sort(-split)
    shares = np.append(shares[:largest], shares[largest:].sum())[: min(largest + 1, count)]
    reach = np.geomspace(0.5, 1e-7, 12)[:, None] * rng.random((2, 12, len(shares)))
    boxes = Boxes((shares - reach[0]).clip(0), (shares + reach[1]).clip(max=1))
    bounder = counting_tree._Bounder(counted, counted.items, largest)
    state = np.repeat(dual.first_state(len(counted.room) + 1), 12)
    for _ in range(8):
        found = bounder.of_boxes(boxes, state, goal=2 * cost)
        assert found.value.max() <= cost
        state = found.state
    # It is not empty: at a single split, it is at least the cost with no limit at all.
    ideal = fo.solve(fo.Problem(problem.items, 1, 0.1)).cost
    assert bounder.at_splits(shares[None], state[-1:])[0] >= ideal * (1 - 1e-3)


@pytest.mark.parametrize(
    ("problem", "gap", "fields"),
    [
        (zipf(5, origin_rate=0.85), 3e-4, {"pooled", "caches"}),
        (zipf(5, capacity=50), 3e-4, {"pooled", "caches"}),
        (zipf(4, storage=200), 3e-4, {"pooled", "largest"}),
        (zipf(12, storage=200), 2e-3, {"pooled", "largest"}),
        (zipf(6, capacity=[150, 70, 30, 15, 8, 4]), 3e-3, {"pooled", "largest"}),
        (zipf(7, storage=250, origin_rate=0.9), 3e-3, {"pooled", "largest"}),
    ],
    ids=["origin rate", "capacity", "storage", "a tail", "unequal", "storage and origin rate"],
)
def test_each_tree_closes_its_gap_and_is_replayed(problem, gap, fields):
    solution = fo.solve(problem, gap=gap, time_limit=300, check=False)
    assert solution.status == "optimal"
    assert fields | {"nodes"} <= set(solution.tree)
    assert fo.check(solution).verdict == "proven"
    given = fo.Caches(solution.split, capacity=problem.caches.capacity)
    at_its_split = fo.solve(replace(problem, caches=given), gap=1e-5)
    assert at_its_split.cost >= solution.lower_bound
    for name, price in at_its_split.prices.items():
        assert np.sum(solution.prices[name]) == pytest.approx(np.sum(price), rel=0.2)


def test_more_caches_cost_no_more_even_where_no_gap_is_proven(monkeypatch):
    monkeypatch.setattr(counting_tree, "_MOST_SHARES", 0)
    monkeypatch.setattr("freshopt.methods.fast.split_search.limited._MOST_TRIED", 0)
    solutions = [
        fo.solve(zipf(count, storage=200), method="split-search", time_limit=300)
        for count in (5, 6, 7, 9)
    ]
    assert {solution.status for solution in solutions} == {"feasible"}
    for fewer, more in itertools.pairwise(solutions):
        assert more.cost <= fewer.cost * (1 + 1e-9)


def test_copies_that_only_a_rule_wants_leave_the_quick_trees_nothing_to_bound():
    items, rules = fo.Items(np.linspace(1, 2, 20), 5.0), [fo.Rule(min_hit_ratio=0.2)]
    problem = fo.Problem(items, 1, 1, fo.Caches(count=2, capacity=12), rules=rules)
    solution = fo.solve(problem, method="split-search", gap=1e-2)
    assert solution.status == "optimal"
    half, fifth = (fo.Policy(split, [[0]] * 8 + [[1]] * 12) for split in ([0.5, 0.5], [0.8, 0.2]))
    assert solution.lower_bound <= min(fo.evaluate(problem, p).cost for p in (half, fifth))
