"""Every method, on small seeded problems, against every placement."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import brute_force, item_cost, placements, random_items, random_split

import freshopt as fo
from freshopt.methods.registry import applicable

SCALES = (1.0, 1e-9, 1e9)


def small_problem(seed, *, limited):
    rng = np.random.default_rng(seed)
    count, scale = int(rng.integers(1, 4 if limited else 6)), SCALES[seed % 3]
    items = random_items(
        rng, int(rng.integers(1, 6)), sizes=limited and seed % 4 > 1, own_costs=seed % 9 == 0
    )
    split = "equal" if seed % 5 < 2 else random_split(rng, count)
    if not limited:
        return fo.Problem(items, scale, scale * rng.choice([0, 0.3, 1, 1]), fo.Caches(split, count))

    def maybe(value):
        return value if rng.random() < 0.5 else None

    capacity = rng.choice([0, 1, 1.5, 2, 3], count) if seed % 2 else rng.choice([1, 2, 2.5])
    limits = fo.Limits(
        storage=maybe(rng.choice([0, 1, 2, 3.5, 5])),
        origin_rate=maybe(rng.uniform(0.2, 1) * items.request_rate.sum()),
        mean_age=maybe(rng.choice([0, 0.3, 1, 4])),
    )
    fetch = 0.0 if seed % 17 == 0 else scale
    return fo.Problem(items, fetch, scale, fo.Caches(split, count, maybe(capacity)), limits)


def assert_solves(problem, method, optimum, **options):
    solution = fo.solve(problem, method=method, gap=1e-8, **options)
    if optimum == math.inf:
        assert (solution.status, solution.policy, solution.cost) == ("infeasible", None, None)
        return solution
    assert solution.status == "optimal", method
    assert solution.cost == pytest.approx(optimum, rel=1e-8, abs=0), method
    assert solution.lower_bound <= optimum * (1 + 1e-10), method
    policy = solution.policy
    absent = [np.delete(policy.split, policy.caches_of(n)) for n in range(len(problem.items))]
    recomputed = sum(item_cost(problem, n, shares.sum()) for n, shares in enumerate(absent))
    assert solution.cost == pytest.approx(recomputed, rel=1e-12, abs=0)
    assert fo.evaluate(problem, policy).feasible
    return solution


def exact_methods(problem):
    return [method.name for method in applicable(problem) if method.name != "proposition-1"]


@pytest.mark.parametrize("seed", range(60))
def test_every_method_finds_the_best_placement(seed):
    problem = small_problem(seed, limited=False)
    optimum = brute_force(problem)
    for method in exact_methods(problem):
        assert_solves(problem, method, optimum)
    printed = fo.solve(problem, method="proposition-1")
    assert printed.lower_bound == pytest.approx(optimum, rel=1e-12, abs=0)
    assert (printed.status == "optimal") == (printed.cost * (1 - 1e-6) <= optimum)


@pytest.mark.parametrize("seed", range(150))
def test_every_method_keeps_mixed_limits(seed):
    problem = small_problem(seed, limited=True)
    optimum = brute_force(problem)
    for method in exact_methods(problem):
        solution = assert_solves(problem, method, optimum)
    if optimum == math.inf:
        lowest = placements(problem)[1].min()
        assert solution.conflict.attainable == pytest.approx(lowest, rel=1e-7)
        assert solution.conflict.bound <= lowest * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_the_model_with_lines_agrees_too(seed, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    problem = small_problem(seed, limited=seed % 2)
    assert_solves(problem, "mip", brute_force(problem))


@pytest.mark.parametrize("seed", range(30))
def test_a_model_that_nobody_added_to_has_the_same_optimum(seed):
    problem = small_problem(seed, limited=True)
    solution = fo.solve(fo.formulate(problem), method="mip", gap=1e-8)
    optimum = brute_force(problem)
    assert solution.cost == (None if optimum == math.inf else pytest.approx(optimum, rel=1e-8))


@pytest.mark.parametrize("seed", range(24))
def test_scip_agrees(seed):
    pytest.importorskip("pyscipopt")
    problem = small_problem(seed, limited=seed % 2)
    for method in {"mip", "knapsack"} & set(exact_methods(problem)):
        assert_solves(problem, method, brute_force(problem), solver="scip")


def best_over_any_hit_ratio(problem, price=0.0):
    """A dense grid of miss shares for each item, with a price on fetches."""
    total, items = 0.0, problem.items
    for n in range(len(items)):
        grid = np.append(np.geomspace(1e-4, 1, 3000), 0.0)
        if problem.limits.mean_age is not None:
            allowed = problem.limits.mean_age * items.request_rate[n]
            least = min(1.0, items.update_rate[n] / allowed) if allowed else 1.0
            grid = np.maximum(grid, least if items.update_rate[n] else 0.0)
        total += (item_cost(problem, n, grid) + price * items.request_rate[n] * grid).min()
    return total


@pytest.mark.parametrize("seed", range(45))
def test_any_number_of_caches_gives_every_item_its_best_hit_ratio(seed):
    problem = replace(
        small_problem(seed, limited=seed % 3 > 0 or seed > 30), caches=fo.Caches("equal", 1)
    )
    problem = replace(problem, caches=fo.Caches(), limits=replace(problem.limits, storage=None))
    report = fo.verify(problem)
    assert [check.verdict for check in report.checks] == ["agrees"] * 2, report
    solution = fo.solve(problem)
    if solution.policy is not None:
        price = solution.prices.get("origin_rate", 0.0)
        priced = solution.cost + price * (problem.limits.origin_rate or 0)
        assert priced * (1 - 1e-9) <= best_over_any_hit_ratio(problem, price) <= priced * (1 + 1e-5)
        assert min(solution.split) > 0
