"""The split search as users meet it, against brute force, the MILP and known optima."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from support import SHARED, brute_force, needs_shared, random_items

import freshopt as fo


def solve(problem, **options):
    return fo.solve(problem, method="split-search", **options)


def zipf(items=10_000, limits=None, **caches):
    """The head of the paper's workload."""
    catalogue = fo.Items.zipf(items, exponent=1.0, request_rate=3.4, update_rate=0.01)
    return fo.Problem(catalogue, caches=fo.Caches(**caches), limits=limits or fo.Limits())


def small_problem(seed, limited):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 4))
    items = random_items(rng, int(rng.integers(2, 5)), sizes=seed % 2, own_costs=seed % 5 == 0)
    caches = {
        "min_share": rng.choice([None, None, None, 0.15, 0.3]),
        "max_share": rng.choice([None, None, None, 0.55, 0.75]),
    }
    limits = {}
    while limited and not (limits or "capacity" in caches):
        if rng.random() < 0.5:
            caches["capacity"] = rng.integers(0, 4, count).tolist() if seed % 3 else 2
        if rng.random() < 0.3:
            limits["storage"] = int(rng.integers(1, 6))
        if rng.random() < 0.4:
            limits["origin_rate"] = items.request_rate.sum() * rng.uniform(0.2, 0.8)
        if rng.random() < 0.4:
            limits["mean_age"] = rng.choice([0.5, 1.0, 2.0])
    scale = rng.choice([1e-9, 1, 1e9])
    age = scale * rng.choice([1, 0.3, 0.02])
    return fo.Problem(items, scale, age, fo.Caches(count=count, **caches), fo.Limits(**limits))


def best_on_a_grid(problem):
    count, (low, high) = problem.caches.count, problem.caches.share_bounds
    steps = {2: 200, 3: 20}[count]
    heads = np.array(list(itertools.product(range(steps + 1), repeat=count - 1)))
    splits = np.column_stack([heads, steps - heads.sum(axis=1)]) / steps
    allowed = ((splits == 0) | ((low <= splits) & (splits <= high))).all(axis=1)
    return min(brute_force(problem, split) for split in splits[allowed])


@needs_shared
def test_four_caches_on_the_papers_workload():
    known = json.loads((SHARED / "cases/expected.json").read_text())["zipf-four-caches"]
    solution = fo.solve(fo.read_problem(SHARED / "cases/zipf-four-caches.toml"), gap=1e-8)
    assert (solution.status, solution.proof) == ("optimal", "search-tree")
    assert solution.cost == pytest.approx(known["cost"], abs=1e-9)
    assert known["lower_bound"] < solution.lower_bound <= known["cost"]


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_no_split_on_a_grid_is_below_the_bound_or_beats_the_answer(seed, limited):
    problem = small_problem(seed, limited)
    solution, best = solve(problem), best_on_a_grid(problem)
    if solution.status == "infeasible":
        assert best == math.inf
        return
    assert solution.status == "optimal"
    assert solution.lower_bound <= best * (1 + 1e-12)
    assert solution.cost <= best * (1 + 1e-4)
    assert solution.cost >= brute_force(problem, padded(solution)) * (1 - 1e-12)


def padded(solution):
    return solution.split + [0] * (solution.problem.caches.count - len(solution.split))


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("seed", range(100, 110))
def test_the_milp_agrees(seed, limited):
    problem = small_problem(seed, limited)
    fast, explicit = solve(problem), fo.solve(problem, method="mip")
    assert fast.status == explicit.status
    if fast.status != "infeasible":
        assert fast.status == "optimal"
        assert fast.cost == pytest.approx(explicit.cost, rel=1.001e-4, abs=0)
        assert fast.lower_bound <= explicit.cost * (1 + 1e-12)


def test_theorem_1_is_used_where_it_fits():
    problem = zipf(30, count=31)
    solution = solve(problem)
    assert len(solution.split) == 31
    assert (solution.gap, solution.proof) == (0, "certificate")
    assert solve(zipf(30, count=31, capacity=30)).split == solution.split


@pytest.mark.parametrize(
    ("requests", "updates", "cost"),
    [
        ([1.0], [0.0], 0.0),
        ([0.0, 0.0], [1.0, 0.0], 0.0),
        ([1.0, 2.0], [5.0, 5.0], 3.0),
        ([1.0], [0.25], 0.75),
        ([1.0] * 1000, [1e-24] * 1000, 2e-9),
    ],
    ids=["static", "unrequested", "worthless", "one item", "tiny ratio"],
)
@pytest.mark.parametrize("caches", [{}, {"max_share": 0.4}, {"capacity": 5000}])
def test_corners(requests, updates, cost, caches):
    problem = fo.Problem(fo.Items(requests, updates), 1, 1, fo.Caches(count=4, **caches))
    solution = solve(problem)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-4, abs=0)
    assert min(solution.split) > 0


def test_one_cache_holds_only_what_never_changes():
    problem = fo.Problem(fo.Items([1, 2, 4], [0, 1, 0]), caches=fo.Caches(count=1, capacity=1))
    solution = solve(problem)
    assert (solution.status, solution.cost, solution.split) == ("optimal", 3, [1])


def test_the_answer_is_the_same_every_time_and_in_any_units():
    problem = zipf(count=4)
    first = solve(problem)
    assert solve(problem).split == first.split
    for scale in (1e-9, 1e9):
        scaled = solve(replace(problem, fetch_cost=scale, age_cost=scale * 0.01))
        assert scaled.status == "optimal"
        assert scaled.cost == pytest.approx(scale * first.cost, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "caches",
    [
        {"count": 17},
        {"count": 2000},
        {"count": 2000, "max_share": 0.001},
        {"count": 50, "max_share": 0.02},
        {"count": 100, "min_share": 0.1},
    ],
)
def test_many_caches(caches):
    solution = solve(zipf(**caches), gap=1e-3)
    assert solution.status == "optimal"
    assert len(solution.split) <= caches["count"]
    if "min_share" not in caches:
        assert solution.cost <= fo.solve(zipf(split="equal", count=caches["count"])).cost


def test_widely_different_items_get_widely_different_shares():
    items = fo.Items([1e18, 1e9, 1e3], [1e-18, 1e-9, 1e-3])
    solution = solve(fo.Problem(items, 1, 1, fo.Caches(count=3)))
    assert solution.status == "optimal"
    assert solution.split == pytest.approx([1, 1e-9, 1e-18], rel=0.1, abs=0)
    assert solution.cost == pytest.approx(2 + 2 + 1000, rel=1e-4)


@pytest.mark.parametrize(
    ("caches", "limits"),
    [
        ({"capacity": 200}, {}),
        ({"capacity": [20, 400, 100]}, {}),
        ({"max_share": 0.5}, {"storage": 500}),
        ({}, {"mean_age": 50}),
    ],
)
def test_limits_are_proven_and_beat_the_obvious_splits(caches, limits):
    problem = zipf(count=3, limits=fo.Limits(**limits), **caches)
    solution = solve(problem, gap=3e-4)
    unlimited = solve(zipf(count=3, max_share=caches.get("max_share")))
    assert solution.status == "optimal"
    assert solution.lower_bound > unlimited.cost
    for split in ("equal", unlimited.split):
        given = fo.Caches(split, 3, caches.get("capacity"))
        assert solution.cost <= fo.solve(replace(problem, caches=given)).cost * (1 + 1e-9)
    assert fo.check(solution).verdict != "failed"


def test_the_roomiest_cache_takes_the_largest_share_and_keeps_its_place():
    solution = solve(zipf(count=3, capacity=[0, 300, 50], min_share=0.4), gap=1e-3)
    assert solution.split.index(max(solution.split)) == 1
    assert sorted(solution.split)[0] == 0
    assert len(solution.prices["capacity"]) == 3


def test_capacity_bounds_many_caches_too():
    solution = solve(zipf(count=200, capacity=100))
    assert solution.status == "optimal"
    assert solution.lower_bound > 1.05 * solution.references["ideal"]


def test_a_policy_that_exists_at_one_split_only():
    """Each item must fill one cache, and their age limits leave shares of exactly 0.7 and 0.3."""
    items = fo.Items([1, 1], [0.3, 0.7])
    limits = fo.Limits(origin_rate=1.0, mean_age=1.0)
    solution = solve(fo.Problem(items, caches=fo.Caches(count=2, capacity=1), limits=limits))
    assert solution.split == pytest.approx([0.7, 0.3], abs=1e-11)


def test_an_origin_limit_out_of_reach_is_infeasible():
    problem = zipf(count=3, capacity=10, limits=fo.Limits(origin_rate=1.0))
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize("capacity", [None, 300])
def test_a_time_limit_gives_the_true_gap(capacity):
    seen = []
    problem = zipf(count=6, capacity=capacity)
    solution = solve(problem, gap=1e-9, time_limit=1, progress=seen.append)
    assert solution.status == "feasible"
    assert 1e-9 < solution.gap < 1
    assert [step.gap for step in seen] == sorted((step.gap for step in seen), reverse=True)


@pytest.mark.parametrize("capacity", [None, 300])
def test_ctrl_c_keeps_the_best_policy(capacity):
    heard = []

    def interrupt(step):
        if step.gap < 0.05 and not heard:
            heard.append(step)
            raise KeyboardInterrupt

    solution = solve(zipf(count=4, capacity=capacity), progress=interrupt)
    assert solution.interrupted
    assert solution.cost <= heard[0].cost


@pytest.mark.parametrize(
    "caches", [{}, {"capacity": 10}, {"capacity": [1, 2, 3], "max_share": 0.5}]
)
def test_there_is_a_policy_however_short_the_time(caches):
    assert solve(zipf(count=3, **caches), time_limit=1e-9).status == "feasible"
