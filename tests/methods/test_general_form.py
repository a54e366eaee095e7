"""Ageing costs, limits, rules, previous plans and demand by cache, mixed, against brute force."""

import itertools
import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import support
from support import ROOT, brute_force, item_cost, random_items, random_split, random_variant

import freshopt as fo
from freshopt.core.ageing import Ageing, ageing_of, checked
from freshopt.core.limits import Limit
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import CopyRange, Row
from freshopt.methods.fast import prices
from freshopt.methods.registry import applicable

KINDS = ("given", "equal", "by-cache")


def assert_optimum(solution, optimum):
    assert solution.status == ("optimal" if optimum < math.inf else "infeasible")
    if optimum < math.inf:
        assert solution.cost == pytest.approx(optimum, rel=1e-8, abs=0)
        assert solution.lower_bound <= optimum * (1 + 1e-11)


@pytest.mark.parametrize("seed", range(150))
def test_the_fast_methods_find_the_optimum_and_check_proves_it(seed):
    problem = random_variant(np.random.default_rng(seed), KINDS[seed % 3], caches=4)
    optimum = brute_force(problem)
    for own in applicable(problem):
        if not own.explicit and own.name != "proposition-1":
            assert_optimum(solution := fo.solve(problem, method=own.name, gap=1e-9), optimum)
            assert fo.check(solution).verdict == "proven"


@pytest.mark.parametrize("seed", range(40))
def test_with_no_tree_the_solver_closes_the_gap(seed, monkeypatch):
    monkeypatch.setattr(prices, "branch", lambda core: None)
    problem = random_variant(np.random.default_rng(seed), KINDS[seed % 3], caches=4)
    assert_optimum(fo.solve(problem, gap=1e-9), brute_force(problem))


def test_only_when_the_tree_fails_is_a_solver_believed_and_the_proof_says_so(monkeypatch):
    problem = fo.read_problem(ROOT / "tests" / "faults" / "bytes.toml")
    assert fo.solve(problem).proof == "search-tree"
    monkeypatch.setattr(prices, "branch", lambda core: None)
    assert_optimum(solution := fo.solve(problem), 5.558794073146162)
    assert (solution.proof, fo.check(solution).verdict) == ("solver", "unproven")


def test_a_solver_that_always_fails_costs_nothing_on_a_small_problem(monkeypatch):
    from freshopt.solvers.milp import highs
    from freshopt.solvers.milp.program import Outcome

    monkeypatch.setattr(highs.Solver, "solve", lambda *_: Outcome("failed"))
    for seed in range(30):
        problem = random_variant(np.random.default_rng(seed), KINDS[seed % 3])
        assert_optimum(fo.solve(problem, gap=1e-9), brute_force(problem))


@pytest.mark.parametrize("seed", range(60))
def test_any_number_of_caches_with_several_quotas(seed):
    problem = random_variant(np.random.default_rng(seed), "free", items=8)
    solution = fo.solve(problem, gap=1e-10)
    assert solution.status in ("optimal", "infeasible")
    assert fo.check(solution).verdict == "proven"


def test_quotas_that_share_nearly_all_their_items_converge():
    items = fo.Items.zipf(1000, 1.0, 5.0, 0.1)
    rules = [fo.Rule(range(990), origin_rate=0.29), fo.Rule(range(5, 1000), origin_rate=0.27)]
    problem = fo.Problem(items, limits=fo.Limits(origin_rate=0.292), rules=rules)
    solution = fo.solve(problem, gap=1e-11)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(fo.solve(problem, method="convex").cost, rel=1e-6)


@pytest.mark.parametrize("ageing", [*support.AGEINGS, [0] * 40 + [1], [0, 0]], ids=str)
def test_the_minimiser_slope_and_curvature_of_each_ageing_cost(ageing):
    rng = np.random.default_rng(0)
    items = fo.Items(10 ** rng.uniform(-6, 6, 60), 10 ** rng.uniform(-9, 6, 60))
    problem = fo.Problem(items, 1, 0.5, ageing=ageing)
    cost, best = problem.form.cost, problem.form.cost.best_miss()
    for n, miss in enumerate(best):
        others = [*np.geomspace(1e-12, 1, 40), 0.0, miss * 0.999, min(miss * 1.001, 1)]
        least = min(item_cost(problem, n, other) for other in others)
        assert item_cost(problem, n, miss) <= least * (1 + 1e-12)
    assert ((best < 1) == cost.worth_caching).all()
    one = PaperCost(
        a=np.ones(1), b=np.ones(1), ageing=ageing_of(checked(ageing)), churn=np.array([3.0])
    )
    assert one.slope(0.3) == pytest.approx((one(0.30001) - one(0.29999)) / 2e-5, rel=1e-6)
    assert one.curvature(0.3) == pytest.approx((one.slope(0.30001) - one.slope(0.29999)) / 2e-5)


class Pairs(Ageing):
    """h(Δ) = Δ(Δ − 1)/2, so the first version is free. Its mean is μ²."""

    def penalty(self, versions):
        return versions * (versions - 1) / 2

    def value(self, miss, churn):
        return churn / miss / miss

    def slope(self, miss, churn):
        return -2 * churn / miss**3

    def curvature(self, miss, churn):
        return 6 * churn / miss**4


@pytest.mark.parametrize("seed", range(12))
def test_a_new_ageing_cost_is_one_class(seed, monkeypatch):
    problem = replace(random_variant(np.random.default_rng(seed), KINDS[seed % 3]), ageing=Pairs())
    monkeypatch.setattr(support, "mean_penalty", lambda _, u, m: (u / m) ** 2)
    with np.errstate(divide="ignore"):
        optimum = brute_force(problem)
    for name in ("auto", "mip"):
        assert_optimum(solution := fo.solve(problem, method=name, gap=1e-8), optimum)
        assert fo.check(solution).verdict == "unproven" or optimum == math.inf
        assert fo.check(solution)


@dataclass(frozen=True)
class Mirrored(Limit):
    """The second cache holds only what the first does, and they share a budget of updates."""

    updates: float
    name = "mirrored"

    def lower(self, problem):
        first, second = np.eye(problem.caches.count)[:2]
        yield CopyRange(name="mirrored.copies", caches=second - first, most=0)
        yield Row(weight=problem.items.update_rate, caches=first + second, allowed=self.updates)


@pytest.mark.parametrize("seed", range(12))
def test_a_new_limit_is_one_class(seed):
    rng = np.random.default_rng(seed)
    items, split, limit = random_items(rng, 3), random_split(rng, 3), Mirrored(rng.uniform(0, 0.6))
    problem = fo.Problem(items, 1, 0.3, fo.Caches(split), rules=[limit])
    every = (np.reshape(bits, (3, 3)) for bits in itertools.product([0, 1], repeat=9))
    optimum = min(
        sum(item_cost(problem, n, split @ (1 - x[n])) for n in range(3))
        for x in every
        if (x[:, 1] <= x[:, 0]).all() and items.update_rate @ (x[:, 0] + x[:, 1]) <= limit.updates
    )
    for name in ("auto", "mip"):
        assert_optimum(solution := fo.solve(problem, method=name, gap=1e-8), optimum)
        assert fo.check(solution).verdict == "unproven"


def only(problem, names):
    rules = [rule for number, rule in enumerate(problem.rules, 1) if f"rule-{number}" in names]
    limits = fo.Limits(**{key: x for key, x in vars(problem.limits).items() if key in names})
    caches = problem.caches if "capacity" in names else replace(problem.caches, capacity=None)
    previous = problem.previous if "previous" in names else None
    return replace(problem, caches=caches, limits=limits, rules=rules, previous=previous)


def test_a_conflict_is_a_smallest_one():
    seen = 0
    for seed in range(90):
        problem = random_variant(np.random.default_rng(seed), KINDS[seed % 3])
        if brute_force(problem) < math.inf:
            continue
        names, seen = fo.solve(problem).conflict.limits, seen + 1
        assert brute_force(only(problem, names)) == math.inf
        for fewer in itertools.combinations(problem.named_limits, len(names) - 1):
            assert brute_force(only(problem, fewer)) < math.inf, seed
    assert seen > 20


@pytest.mark.parametrize(
    "caches", [fo.Caches([0.6, 0.4]), fo.Caches("equal", 40), fo.Caches(count=2)]
)
def test_a_conflict_names_the_item_that_shows_it(caches):
    items = fo.Items([3.0, 2.0, 1.0], 0.1, names=["a", "b", "c"])
    rules = [
        fo.Rule(["a"], max_copies=1, name="idle"),
        fo.Rule(["b", "c"], min_hit_ratio=0.3, name="promise"),
        fo.Rule(["c"], max_copies=0, name="barred"),
    ]
    solution = fo.solve(fo.Problem(items, caches=caches, rules=rules))
    assert (solution.conflict.limits, solution.conflict.item) == (("promise", "barred"), "c")
    assert fo.check(solution).verdict == "proven"


def test_a_quota_in_conflict_says_what_would_do():
    items = fo.Items([3.0, 2.0, 1.0], 0.1, size=[5, 3, 4])
    rules = [fo.Rule([1, 2], min_copies=1, name="pins"), fo.Rule(storage=6, name="tenant")]
    conflict = fo.solve(fo.Problem(items, caches=fo.Caches([0.6, 0.4]), rules=rules)).conflict
    assert (conflict.limits, conflict.attainable, conflict.item) == (("tenant", "pins"), 7, None)


@pytest.mark.parametrize("room", [0, 30])
def test_a_quotas_price_is_what_one_more_unit_saves(room):
    def solved(room):
        rules = [fo.Rule(range(50, 400), storage=room, name="tenant")]
        items = fo.Items.zipf(2000, 1.0, 5.0, 0.01)
        return fo.solve(fo.Problem(items, caches=fo.Caches([0.5, 0.3, 0.2]), rules=rules), gap=1e-9)

    saving = solved(room).cost - solved(room + 1).cost
    assert solved(room).prices["tenant"] == pytest.approx(saving, rel=0.02)


def test_a_previous_plan_is_compared_with():
    items = fo.Items.zipf(200, 1.0, 5.0, 0.1)
    yesterday = fo.solve(fo.Problem(items, caches=fo.Caches([0.6, 0.4], capacity=20)))
    moved = fo.Items(np.roll(items.request_rate, 50), 0.1)
    today = replace(yesterday.problem, items=moved, previous=fo.Previous(yesterday, added=5))
    solution = fo.solve(today)
    assert (solution.status, solution.changes.added) == ("optimal", 5)
    assert solution.references["unchanged"] == fo.evaluate(today, yesterday.policy).cost
    assert "changing nothing" in str(solution)


def test_demand_by_cache_is_compared_with_one_popularity():
    items = fo.Items.by_cache([[9.0, 1.0], [1.0, 8.0]], 0.0, cache_names=["east", "west"])
    solution = fo.solve(fo.Problem(items, caches=fo.Caches(capacity=1)))
    assert (solution.cost, solution.references) == (2, {"same_popularity": 9})
    assert "capacity west" in str(solution)


def test_copies_that_are_never_refreshed_are_pointed_out():
    solution = fo.solve(fo.Problem(fo.Items([2.0], 9.0), 1, 0.5, ageing="stale"))
    assert (solution.cost, solution.policy.hit_ratio[0]) == (1, 1)
    assert "never refreshed" in solution.notes[0]


FAULTS = ROOT / "tests" / "faults"


@pytest.mark.parametrize("name", [path.stem for path in sorted(FAULTS.glob("*.toml"))])
def test_auto_proves_the_optimum_of_each_awkward_input(name):
    known = json.loads((FAULTS / "expected.json").read_text())[name]["a_policy_costs"]
    solution = fo.solve(fo.read_problem(FAULTS / f"{name}.toml"))
    assert solution.status == "optimal"
    assert solution.lower_bound <= known * (1 + 1e-11)
    assert fo.check(solution).verdict == "proven"
