"""The split search with other ageing costs, rules, charges and plans, and on badly scaled input."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import brute_force, random_variant

import freshopt as fo
from freshopt.core.ageing import Ageing
from freshopt.core.limits import Limit
from freshopt.core.parts import Charge, Row


def solve(problem, **options):
    return fo.solve(problem, method="split-search", **options)


def grid(count, steps):
    heads = np.array(list(itertools.product(range(steps + 1), repeat=count - 1)), int)
    splits = np.column_stack([heads, steps - heads.sum(axis=1)]) / steps
    return splits[splits[:, -1] >= 0]


def badly_scaled(rng):
    """Rates up to 24 orders of magnitude apart, and limits on or just off a boundary."""
    problem = random_variant(rng, "few", items=3)
    count = len(problem.items)
    rates, updates = 10 ** rng.uniform(-12, 12, (2, count))
    size = np.round(10 ** rng.uniform(0, 12, count))
    capacity = size[rng.random(count) < 0.6].sum() - rng.integers(2)
    origin = rates[rng.random(count) < 0.5].sum() * rng.choice([1, 1 + 1e-9, 1 - 1e-9, 1e-6])
    return replace(
        problem,
        items=fo.Items(rates, updates, size=size),
        caches=fo.Caches(count=problem.caches.count, capacity=max(capacity, 0)),
        limits=fo.Limits(origin_rate=origin if rng.random() < 0.5 else None),
    )


def assert_settled(problem, splits):
    solution = solve(problem)
    best = min(brute_force(problem, split) for split in splits)
    assert fo.check(solution).verdict == "proven"
    if solution.status == "infeasible":
        assert best == math.inf
        return
    assert solution.status == "optimal"
    assert solution.lower_bound <= best * (1 + 1e-12)
    split = solution.split + [0] * (problem.caches.count - len(solution.split))
    assert solution.cost >= brute_force(problem, split) * (1 - 1e-12)


@pytest.mark.parametrize("seed", [*range(30), 48, 92, 99])
def test_mixed_limits_and_rules_against_a_grid(seed):
    problem = random_variant(np.random.default_rng(seed), "few")
    assert_settled(problem, grid(problem.caches.count, 8))


@pytest.mark.parametrize("seed", range(20))
def test_badly_scaled_problems(seed):
    rng = np.random.default_rng(seed)
    problem = badly_scaled(rng)
    weights = 10 ** rng.uniform(-15, 0, (20, problem.caches.count))
    assert_settled(problem, weights / weights.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("items", "count", "origin", "cost"),
    [
        (fo.Items([2.0], 3.0), 3, 3e-6, 1999997.0000029998),
        (
            fo.Items([2e9, 1e-9], [1e7, 1e-12], age_cost=[0.0, 0.09173447488956336]),
            4,
            None,
            1.9063888708871734e-11,
        ),
    ],
    ids=["one item", "rates far apart"],
)
def test_known_optima_with_extreme_rates(items, count, origin, cost):
    problem = fo.Problem(items, 1, 1, fo.Caches(count=count), fo.Limits(origin_rate=origin))
    solution = fo.solve(problem)
    assert (solution.status, fo.check(solution).verdict) == ("optimal", "proven")
    assert solution.lower_bound <= cost * (1 + 1e-12)
    assert solution.cost == pytest.approx(cost, rel=1e-4, abs=0)


def test_a_rule_tells_caches_apart_and_each_keeps_its_place():
    items = fo.Items([9.0, 4.0, 0.01], [0.1, 0.3, 5.0])
    rules = [fo.Rule([2], [0], min_copies=1), fo.Rule([0, 1], [1], max_copies=0)]
    solution = solve(fo.Problem(items, 1, 1, fo.Caches(count=3), rules=rules))
    assert solution.status == "optimal"
    assert len(solution.split) == 3
    assert solution.split[0] < 0.05  # the item that it must hold is not worth serving
    assert solution.policy.caches_of(2) == [0]
    assert solution.split[2] == max(solution.split)


def test_idle_caches_hold_the_copies_that_a_rule_needs():
    caches, rules = fo.Caches(count=4, min_share=0.4), [fo.Rule([1], min_copies=2)]
    solution = solve(fo.Problem(fo.Items([4.0, 1.0], [0.1, 9.0]), 1, 1, caches, rules=rules))
    assert solution.cost == pytest.approx(4 * 0.4 + 0.1 * 0.6 / 0.4 + 1)
    assert [solution.split[k] for k in solution.policy.caches_of(1)] == [0, 0]


def test_a_copy_that_may_have_no_hit_gets_a_cache_with_no_share():
    rules = [fo.Rule([0], min_copies=1, max_hit_ratio=0)]
    problem = fo.Problem(fo.Items([1.0, 100.0], 1e-4), 1, 1, fo.Caches(count=3), rules=rules)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert solution.policy.hit_ratio[0] == 0
    assert solution.cost == pytest.approx(1 + 2 * 0.1 - 1e-4, rel=1e-4)


def test_copies_that_cannot_fit_are_infeasible_however_many_the_caches():
    caches, rules = fo.Caches(count=12, capacity=1), [fo.Rule(min_copies=5)]
    problem = fo.Problem(fo.Items([3.0, 2.0, 1.0], 0.1), caches=caches, rules=rules)
    assert solve(problem).status == "infeasible"


@dataclass(frozen=True)
class Cubic(Ageing):
    """h(Δ) = Δ(Δ − 1)(Δ − 2)/6 + Δ, whose mean is μ³ + μ."""

    def penalty(self, versions):
        return versions * (versions - 1) * (versions - 2) / 6 + versions

    def value(self, miss, churn):
        return churn**2 / miss**3 + 1 / miss

    def slope(self, miss, churn):
        return -3 * churn**2 / miss**4 - 1 / miss**2

    def curvature(self, miss, churn):
        return 12 * churn**2 / miss**5 + 2 / miss**3


class Balance(Limit):
    """Cache 1 holds no more than cache 2, which is paid for each copy."""

    name = "balance"

    def lower(self, problem):
        ones = np.ones(len(problem.items))
        yield Row(weight=ones, caches=np.array([1.0, -1.0]), allowed=0.0)
        yield Charge(weight=-1.5 * ones, caches=np.array([0.0, 1.0]))


@pytest.mark.parametrize("new", [{"ageing": Cubic()}, {"rules": [Balance()]}])
@pytest.mark.parametrize("capacity", [None, [3, 2]])
def test_new_classes_against_every_placement(new, capacity):
    items = fo.Items([3.0, 1.0, 0.2], [0.2, 0.3, 0.4])
    problem = fo.Problem(items, 1, 0.5, fo.Caches(count=2, capacity=capacity), **new)
    placements = np.array(list(itertools.product([False, True], repeat=6))).reshape(-1, 3, 2)
    policies = (fo.Policy(split, held) for split in grid(2, 10) for held in placements)
    best = min(e.cost for policy in policies if (e := fo.evaluate(problem, policy)).feasible)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert solution.lower_bound <= best
    assert fo.check(solution).verdict == "unproven"


@pytest.mark.parametrize(
    ("ageing", "more"),
    [
        ("quadratic", {}),
        ((0, 1, 4, 9, 500), {}),
        ("quadratic", {"caches": fo.Caches(count=3, capacity=100)}),
        ("linear", {"rules": [fo.Rule("1..300", storage=200), fo.Rule([1999], min_copies=1)]}),
    ],
)
def test_large_catalogues_are_proven(ageing, more):
    items = fo.Items.zipf(2000, exponent=1.0, request_rate=3.0, update_rate=0.01)
    problem = fo.Problem(items, ageing=ageing, **{"caches": fo.Caches(count=3)} | more)
    solution = solve(problem, gap=1e-3)
    assert (solution.status, fo.check(solution).verdict) == ("optimal", "proven")
    assert solution.cost <= solution.references["equal_split"]
