"""The Pyomo models take the whole general form, and know nothing else of a problem."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import brute_force, item_cost, random_variant

import freshopt as fo
from freshopt.core.ageing import Ageing, Linear, Listed
from freshopt.core.limits import Limit, Lowered
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Charge, CopyRange, Row
from freshopt.core.search import Search
from freshopt.formulations import outer_approximation
from freshopt.methods.explicit.mip import method

ITEMS = fo.Items([3.0, 1.0, 0.5], [0.3, 0.4, 2.0], size=[1, 2, 1])


def by_mip(problem, gap=1e-7):
    """The model's own answer, with nothing that ``solve`` would add to it."""
    search = Search(problem, method="mip", gap=gap)
    method.solve(search)
    return search.solution()


def assert_optimum(solution, optimum):
    if optimum == math.inf:
        assert solution.status == "infeasible"
    else:
        assert solution.status == "optimal"
        assert solution.cost == pytest.approx(optimum, rel=1e-6, abs=1e-12)
        assert solution.lower_bound <= optimum + 1e-10 * abs(optimum)


@pytest.fixture(params=["sets", "lines"])
def either_model(request, monkeypatch):
    if request.param == "lines":
        monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)


@pytest.mark.parametrize("kind", ["given", "equal", "by-cache"])
@pytest.mark.parametrize("seed", range(14))
def test_fixed_shares_against_brute_force(seed, kind, either_model):
    problem = random_variant(np.random.default_rng(seed), kind)
    optimum = brute_force(problem)
    assert_optimum(by_mip(problem), optimum)
    assert_optimum(fo.solve(fo.formulate(problem), method="mip", gap=1e-7), optimum)


@pytest.mark.parametrize("seed", range(20))
def test_no_split_on_a_grid_beats_the_chosen_one(seed):
    problem = random_variant(np.random.default_rng(seed), "few", items=3, caches=2)
    splits = [[1.0]] if problem.caches.count == 1 else [(i / 20, 1 - i / 20) for i in range(21)]
    best = min(brute_force(problem, split) for split in splits)
    for solution in by_mip(problem, 1e-4), fo.solve(fo.formulate(problem), method="mip"):
        if solution.policy is None:
            assert best == math.inf
        else:
            assert solution.status == "optimal"
            assert solution.lower_bound <= best * (1 + 1e-10)
            assert solution.cost == pytest.approx(brute_force(problem, solution.split), rel=2e-4)


@pytest.mark.parametrize("ageing", ["linear", "quadratic", "stale", (0, 0, 1, 3)])
def test_any_number_of_caches_against_a_fine_grid(ageing):
    rules = [fo.Rule([0], max_hit_ratio=0.5), fo.Rule([2], min_hit_ratio=0.25)]
    problem = fo.Problem(ITEMS, 1, 0.5, ageing=ageing, rules=rules)
    ranges = (0.5, 1), (1e-9, 1), (1e-9, 0.75)
    grid = sum(
        min(item_cost(problem, n, miss) for miss in np.linspace(*ends, 2001))
        for n, ends in enumerate(ranges)
    )
    for solution in by_mip(problem), fo.solve(fo.formulate(problem), method="mip"):
        assert (solution.status, solution.cost) == ("optimal", pytest.approx(grid, rel=2e-6))


@pytest.mark.parametrize(
    "caches", [fo.Caches([0.6, 0.4]), fo.Caches("equal", 3), fo.Caches(count=2)]
)
def test_a_bounded_cost_may_never_miss(caches, either_model):
    solution = by_mip(fo.Problem(fo.Items([1.0], 2.0), 1, 0.1, caches, ageing="stale"))
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(0.1))
    assert solution.policy.miss_ratio[0] == 0


@pytest.mark.parametrize("caches", [fo.Caches([0.6, 0.4]), fo.Caches("equal", 3)])
def test_the_cost_of_never_missing_is_seen_however_rare_the_updates(caches, either_model):
    rules, limits = [fo.Rule([0], min_hit_ratio=0.9)], fo.Limits(storage=9)
    items = fo.Items([1.0, 2.0], [1e-9, 1e-11])
    problem = fo.Problem(items, 1, 1, caches, limits, ageing=(0, 0, 1, 3), rules=rules)
    assert_optimum(by_mip(problem), brute_force(problem))


def test_a_rule_may_need_the_last_cache_to_have_the_largest_share():
    rules = [fo.Rule(caches=[0, 1], max_copies=0)]
    solution = by_mip(fo.Problem(fo.Items([1.0], 0.01), 1, 1, fo.Caches(count=3), rules=rules))
    assert solution.cost == pytest.approx(0.19)
    assert solution.split[2] == pytest.approx(0.9, abs=1e-3)


def test_a_pin_may_sit_in_a_cache_with_no_share():
    caches, pin = fo.Caches(count=2, min_share=0.3), fo.Rule(caches=[1], min_copies=1)
    solution = by_mip(fo.Problem(fo.Items([1.0], 9.0), 1, 1, caches, rules=[pin]))
    assert (solution.cost, solution.policy.caches_of(0)) == (1, [1])


@pytest.mark.parametrize("kind", ["equal", [0.5, 0.3, 0.2]])
def test_each_of_some_identical_items_keeps_a_rule(kind, either_model):
    items = fo.Items([1.0] * 4, [0.1, 0.1, 3, 3])
    rules = [fo.Rule([0, 1], max_copies=1), fo.Rule([2, 3], min_hit_ratio=0.4, charge=0.1)]
    problem = fo.Problem(items, 1, 1, fo.Caches(kind, 3), fo.Limits(storage=6), rules=rules)
    assert_optimum(by_mip(problem), brute_force(problem))


def test_items_left_out_come_in_as_two_quotas_need_them(monkeypatch):
    monkeypatch.setattr(method, "FIRST_EXTRA", 1)
    items = fo.Items(np.linspace(1, 2, 6), np.linspace(2.5, 4, 6))
    rules = [fo.Rule([0, 1, 2], origin_rate=2.9)]
    limits = fo.Limits(origin_rate=6.5)
    problem = fo.Problem(items, 1, 1, fo.Caches([0.6, 0.4]), limits, rules=rules)
    assert_optimum(by_mip(problem), brute_force(problem))


@dataclass(frozen=True)
class Triangular(Ageing):
    """h(Δ) = Δ·(Δ + 1)/2, whose mean is μ + μ²."""

    def penalty(self, versions):
        return versions * (versions + 1) / 2

    def value(self, miss, churn):
        return 1 / miss + churn / miss**2

    def slope(self, miss, churn):
        return -1 / miss**2 - 2 * churn / miss**3

    def curvature(self, miss, churn):
        raise AssertionError("the models need no curvature")


class Sponsored(Limit):
    """Cache 1 holds no more than cache 0, which is paid for item 2; item 0 is in both or none."""

    name = "sponsored"

    def lower(self, problem):
        difference = np.array([-1.0, 1.0, 0.0])
        yield Row(weight=problem.items.size, caches=difference, allowed=0.0)
        yield Charge(items=np.array([2]), weight=np.array([-30.0]), caches=np.eye(3)[0])
        yield CopyRange(items=np.array([0]), caches=difference, least=0, most=0)


@pytest.mark.parametrize("split", ["equal", [0.2, 0.5, 0.3]])
def test_a_new_ageing_cost_and_a_new_limit(split, either_model):
    caches = fo.Caches(split, 3)
    problem = fo.Problem(ITEMS, 1, 1, caches, ageing=Triangular(), rules=[Sponsored()])
    optimum, rate = math.inf, ITEMS.request_rate
    for bits in itertools.product([0, 1], repeat=9):
        x = np.reshape(bits, (3, 3))
        if x.all(axis=1).any() or ITEMS.size @ (x[:, 1] - x[:, 0]) > 0 or x[0, 0] != x[0, 1]:
            continue
        miss = (1 - x) @ caches.shares
        age = ITEMS.update_rate / (rate * miss)
        optimum = min(optimum, rate @ (miss + (1 - miss) * (age + age**2)) - 30 * x[2, 0])
    assert optimum < 0
    assert_optimum(by_mip(problem), optimum)
    assert_optimum(fo.solve(fo.formulate(problem), method="mip"), optimum)


@pytest.mark.parametrize("ageing", ["linear", "stale"])
@pytest.mark.parametrize(
    "caches", [fo.Caches(), fo.Caches("equal", 3), fo.Caches([0.7, 0.3]), fo.Caches(count=2)]
)
def test_no_model_asks_for_the_minimiser(caches, ageing, either_model, monkeypatch):
    problem = fo.Problem(ITEMS, 1, 1, caches, fo.Limits(origin_rate=3), ageing=ageing)
    for owner in (Ageing, Linear, Listed):
        monkeypatch.delattr(owner, "minimiser")
    monkeypatch.delattr(PaperCost, "best_miss")
    assert by_mip(problem, 1e-4).status == "optimal"


def test_rule_names_stay_out_of_a_users_way():
    names = ["x", "pin", "a b\nEnd", "a:b\nEnd", "_freshopt"]
    rules = [fo.Rule([2], [0], min_copies=1, storage=5, charge=0.5, name=name) for name in names]
    problem = fo.Problem(ITEMS, 1, 1, fo.Caches([0.7, 0.3]), rules=rules)
    model = fo.formulate(problem)
    model.pin = pyo.Constraint(expr=model.x[0, 1] == 0)
    solution = fo.solve(model, method="mip")
    barred = replace(problem, rules=[*rules, fo.Rule([0], [1], max_copies=0)])
    assert_optimum(solution, brute_force(barred))
    assert (pyo.value(model.cost), solution.extra_cost) == pytest.approx((solution.cost, 2.5))


def test_a_conflict_names_the_rule():
    rules = [fo.Rule([1], storage=1, name="my tenant"), fo.Rule(storage=9, name="roomy")]
    model = fo.formulate(fo.Problem(ITEMS, caches=fo.Caches([0.7, 0.3]), rules=rules))
    model.pin = pyo.Constraint(expr=model.x[1, 0] == 1)
    assert fo.solve(model, method="mip").notes[0].endswith(": my tenant, pin.")


@pytest.mark.parametrize("limits", [fo.Limits(), fo.Limits(origin_rate=1.5)])
def test_mip_confirms_a_free_split_that_convex_cannot_state(limits):
    problem = fo.Problem(ITEMS, ageing=[(1 + n) ** 0.5 for n in range(120)], limits=limits)
    checks = fo.verify(problem).checks
    assert [(check.method, check.verdict) for check in checks[1:]] == [("mip", "agrees")]
    with pytest.raises(fo.InputError, match="mip does not apply: it needs a count of caches"):
        fo.solve(replace(problem, ageing="linear"), method="mip")


def test_mip_confirms_a_free_split_with_a_negative_weight():
    row = Row(items=np.arange(2), weight=np.array([-1.0, 1.0]), allowed=-0.1, counts="misses")
    problem = fo.Problem(ITEMS, rules=[Lowered("second first", [row])])
    checks = fo.verify(problem).checks
    assert [check.method for check in checks] == ["convex", "mip"]
    assert [check.verdict for check in checks] == ["agrees"] * 2
    assert checks[0].cost > fo.solve(fo.Problem(ITEMS)).cost


def test_an_optimal_answer_does_not_ask_for_more_time():
    free = fo.Problem(ITEMS, 0, 1, fo.Caches([0.7, 0.3]))
    solution = fo.solve(free, method="mip", time_limit=1e-9, check=False)
    assert (solution.status, solution.notes) == ("optimal", ())


@pytest.mark.parametrize("ageing", ["linear", "quadratic", "stale"])
@pytest.mark.parametrize("shift", [0, 0.4])
def test_the_first_secants_of_an_equal_split_are_only_a_start(ageing, shift, monkeypatch):
    points = outer_approximation._points_beside_best_step
    monkeypatch.setattr(
        outer_approximation,
        "_points_beside_best_step",
        lambda *args: ((at, (miss + shift) % 1) for at, miss in points(*args)),
    )
    problem = fo.Problem(ITEMS, 1, 0.2, fo.Caches("equal", 40), ageing=ageing)
    optimum = sum(min(item_cost(problem, n, j / 40) for j in range(41)) for n in range(3))
    assert_optimum(by_mip(problem), optimum)
