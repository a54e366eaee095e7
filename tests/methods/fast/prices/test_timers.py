"""The method prices with timers, against listing every set and trying every placement."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

import freshopt as fo
from freshopt.methods.fast import prices
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.searching import Searching

EXPECTED = json.loads((ROOT / "tests" / "timers" / "expected.json").read_text())


def drawn(seed, count, width):
    """Timers of either kind, with idle caches, unchanging items, rules and a limit on fetches."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(1, 1, (count, width)) * (rng.random((count, width)) < 0.9)
    rates[:, 0] += 0.1
    updates = rng.lognormal(-1, 3, count) * (rng.random(count) < 0.85)
    size, capacity = rng.integers(1, 4, count), int(rng.integers(2, 2 * count + 1))
    items, caches = fo.Items.by_cache(rates, updates, size=size), fo.Caches(capacity=capacity)
    if seed % 3:
        items = fo.Items(rates.sum(axis=1), updates, size=size)
        caches = fo.Caches(rates[0] / rates[0].sum(), capacity=capacity)
    rules = [
        fo.Rule([0], min_copies=1),
        fo.Rule(max_copies=width - 1),
        fo.Rule([1], caches=[0], max_copies=0),
        fo.Rule(caches=[1], charge=0.1),
    ]
    return fo.Problem(
        items,
        fetch_cost=float(seed % 11 > 0),
        age_cost=1.0,
        caches=caches,
        limits=fo.Limits(origin_rate=rng.uniform(0.1, 0.6) * rates.sum() if seed % 5 else None),
        rules=[rule for rule in rules if rng.random() < 0.3],
        refresh=fo.Refresh(True, multicast=seed % 2 == 0, max_ttl=rng.choice([np.inf, 0.5, 5])),
    )


def least_of_all_placements(problem):
    shape, costs = (len(problem.items), problem.caches.count), [np.inf]
    for copies in itertools.product([False, True], repeat=shape[0] * shape[1]):
        held = np.reshape(copies, shape)
        if (problem.items.size @ held <= problem.caches.capacity).all():
            priced = fo.evaluate(problem, fo.Policy(problem.caches.shares, held))
            costs += [priced.cost] if priced.feasible else []
    return min(costs)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith("site")])
def test_the_reference_optima_are_reached(name):
    solution = fo.solve(
        fo.read_problem(ROOT / "tests" / "timers" / f"{name}.toml"), method="prices"
    )
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(EXPECTED[name]["cost"], rel=1e-9)


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_the_search_equals_listing(first):
    for seed in range(first, first + 40):
        problem = drawn(seed, 5, 8)
        groups, shares, rng = Groups.of(problem), problem.caches.shares, np.random.default_rng(seed)
        at, weight = rng.lognormal(-1, 1.5, len(groups.room)), float(seed % 7 > 0)
        listed, searched = (way(groups, shares).best(at, weight) for way in (Listing, Searching))
        assert searched.value == pytest.approx(listed.value, rel=1e-10, abs=1e-12), seed
        assert searched.bound == pytest.approx(listed.value, rel=1e-10, abs=1e-12), seed


@pytest.mark.parametrize("rules", [[], [fo.Rule(min_copies=2)]])
def test_a_copy_that_saves_nearly_everything_keeps_the_digits_of_its_cost(rules):
    items, caches = fo.Items([1.9e9, 1.4e7], [1e-8, 0]), fo.Caches([8 / 19, 5 / 19, 6 / 19], 3, 9)
    problem = fo.Problem(items, 1, 1, caches, rules=rules, refresh=fo.Refresh(True, False))
    groups, ways = Groups.of(problem), (Listing, Searching)
    listed, searched = (way(groups, caches.shares).best(np.zeros(3)) for way in ways)
    assert searched.bound == pytest.approx(listed.value, rel=1e-13, abs=0)


@pytest.mark.parametrize("seed", range(24))
def test_the_best_placement_is_found_and_proven(seed, monkeypatch):
    if seed % 4 < 2:
        monkeypatch.setattr(prices, "_QUICK_CELLS", 0)
        monkeypatch.setattr(prices, "_ALWAYS_LISTED", 0)
    problem = drawn(seed, 3, 2)
    solution = fo.solve(problem, method="prices", gap=1e-8)
    optimum = least_of_all_placements(problem)
    assert solution.status == ("optimal" if optimum < np.inf else "infeasible")
    assert solution.checked == "proven"
    if optimum < np.inf:
        assert solution.cost == pytest.approx(optimum, rel=1e-8)
        assert solution.lower_bound <= optimum * (1 + 1e-11)


@pytest.mark.parametrize("seed", [2, 4, 5, 7, 10])
def test_with_unlimited_caches_every_copy_is_held(seed):
    problem = drawn(seed, 2, 3)
    roomy = replace(problem, caches=replace(problem.caches, capacity=99), rules=[])
    solution = fo.solve(replace(roomy, caches=fo.Caches(problem.caches.shares)))
    assert solution.checked == "proven"
    assert solution.cost == pytest.approx(least_of_all_placements(roomy), rel=1e-10)
    assert solution.occupancy == 2 * np.count_nonzero(problem.caches.shares)


@pytest.mark.parametrize("multicast", [True, False])
def test_many_caches_keep_a_binding_limit_on_origin_rate(multicast):
    split = np.random.default_rng(0).dirichlet(np.full(20, 3.0))
    problem = fo.Problem(
        fo.Items.zipf(600, 0.9, 1000.0, 0.5),
        caches=fo.Caches(split, capacity=60),
        refresh=fo.Refresh(timers=True, multicast=multicast),
    )
    free = fo.solve(problem, gap=3e-3, time_limit=600)
    limit = 0.99 * free.evaluation.origin_rate
    tight = fo.solve(
        replace(problem, limits=fo.Limits(origin_rate=limit)), gap=3e-3, time_limit=600
    )
    assert (free.status, tight.status) == ("optimal", "optimal")
    assert tight.evaluation.origin_rate == pytest.approx(limit, rel=1e-9)
    assert tight.prices["origin_rate"] > 0
