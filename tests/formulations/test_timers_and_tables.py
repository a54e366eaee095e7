"""The Pyomo models with timers and with ``set_charges``, against brute force."""

import itertools
import json
import math
from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from support import ROOT

import freshopt as fo
from freshopt.methods.explicit.mip import method

SPLIT = np.array([0.7, 0.3])
SETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
EXPECTED = json.loads((ROOT / "tests/timers/expected.json").read_text("utf-8"))


def peak(function, low, high):
    """The largest value of functions with one peak each, by ternary search."""
    for _ in range(60):
        left, right = low + (high - low) / 3, high - (high - low) / 3
        rises = function(left) < function(right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    return function(high)


def timer_cost(b, a, longest, miss):
    """The least cost over all timers, from the length of a cycle and the waiting in it."""
    m = np.maximum(miss, 1e-9)

    def less_cost(log_span):
        span = np.exp(log_span)
        u = m * span
        length = -np.expm1(-u) / m + np.exp(-u)
        waiting = np.where(u < 1e-4, span**2 * (0.5 - u / 3), (1 - (1 + u) * np.exp(-u)) / m**2)
        return -(b + a * (1 - m) * waiting) / length

    shape = np.broadcast(b, a, longest, miss).shape
    return -peak(less_cost, np.full(shape, -9.0), np.log(longest) + np.zeros(shape))


def brute_force(problem, allowed=lambda held: True, table=0):
    """Every placement that fits; under a limit on origin rate, at its best price on fetches."""
    rate, a, refresh = problem.items.request_rate, problem.a, problem.refresh
    numbers = np.array(list(itertools.product(range(4), repeat=len(rate))))
    held = SETS[numbers]
    kept = (problem.items.size @ held <= problem.caches.capacities).all(axis=1)
    kept &= np.array(list(map(allowed, held)))
    held, numbers = held[kept], numbers[kept]
    shares = SPLIT if problem.items.shares is None else problem.items.shares
    longest, limit = rate * refresh.max_ttl, problem.limits.origin_rate

    def priced(price):
        b = (problem.fetch_cost + price[:, None]) * rate
        if refresh.multicast:
            costs = timer_cost(b, a, longest, ((1 - held) * shares).sum(axis=2))
        else:
            own = b[..., None] * shares
            copies = timer_cost(own, a[:, None], longest[:, None] * shares, 0.0)
            costs = np.where(held, copies, own).sum(axis=2)
        return costs.sum(axis=1) - price * (limit or 0)

    costs = priced(np.zeros(len(held)))
    if limit is not None:
        costs = peak(priced, np.zeros(len(held)), np.full(len(held), 1e4))
        costs[priced(np.full(len(held), 1e4)) > priced(np.full(len(held), 9e3))] = np.inf
    charges = (table + np.zeros((len(rate), 4)))[np.arange(len(rate)), numbers].sum(axis=1)
    return (costs + charges).min(initial=np.inf)


def draw(seed, multicast, limited=False, count=3):
    rng = np.random.default_rng(seed)
    rates, updates = rng.uniform(1, 9, (count, 2)), rng.uniform(0.2, 5, count)
    size = rng.integers(1, 3, count) if seed % 2 else 1
    items, caches = fo.Items(rates[:, 0], updates, size=size), fo.Caches(SPLIT, capacity=[2, 3])
    if seed % 3 == 0:
        items, caches = fo.Items.by_cache(rates, updates, size=size), fo.Caches(capacity=[2, 3])
    limit = rng.uniform(0.3, 0.5) * items.request_rate.sum() if limited else None
    refresh = fo.Refresh(True, multicast, max_ttl=(0.4, 5.0)[seed % 4 > 0])
    return fo.Problem(items, 1, 1, caches, fo.Limits(origin_rate=limit), refresh=refresh)


def assert_optimum(solution, optimum):
    assert solution.status == ("optimal" if optimum < math.inf else "infeasible"), solution.notes
    assert solution.cost is None or solution.cost == pytest.approx(optimum, rel=2e-6)


def by_mip(problem):
    return fo.solve(problem, method="mip", check=False)


@pytest.fixture(params=["sets", "lines", "copies"])
def multicast(request, monkeypatch):
    if request.param == "lines":
        monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    return request.param != "copies"


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_optima_with_timers(name):
    assert_optimum(
        by_mip(fo.read_problem(ROOT / f"tests/timers/{name}.toml")), EXPECTED[name]["cost"]
    )


@pytest.mark.parametrize("seed", range(6))
def test_items_come_in_as_the_room_in_the_caches_calls_for_them(seed, multicast, monkeypatch):
    monkeypatch.setattr(method, "FIRST_EXTRA", 1)
    problem = draw(seed, multicast, count=6)
    problem = replace(problem, caches=replace(problem.caches, capacity=[1, 2]))
    assert_optimum(by_mip(problem), brute_force(problem))


@pytest.mark.parametrize("multicast", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_limit_on_origin_rate_and_a_table(seed, multicast):
    problem = draw(seed, multicast, limited=True)
    table = np.random.default_rng(seed).choice([0, 0.5, -9, np.inf], (3, 4), p=[0.5, 0.3, 0.1, 0.1])
    if seed % 2:
        problem = replace(problem, rules=[fo.Rule(set_charges=table)])
    assert_optimum(by_mip(problem), brute_force(problem, table=table if seed % 2 else 0))


@pytest.mark.parametrize("route", ["auto", "mip"])
@pytest.mark.parametrize("seed", range(3))
def test_a_users_additions(seed, multicast, route):
    problem = draw(seed + 1, multicast, limited=seed == 1)
    shares = np.broadcast_to(
        SPLIT if problem.items.shares is None else problem.items.shares, (3, 2)
    )
    model = fo.formulate(problem)
    model.apart = pyo.Constraint(expr=model.x[0, 1] + model.x[1, 1] <= 1)
    model.cap = pyo.Constraint(expr=model.y[2] <= 0.9)
    model.objective.expr += 0.4 * model.miss[0]
    term = np.outer([0.4, 0, 0], (1 - SETS) @ shares[0])

    def allowed(held):
        return held[0, 1] + held[1, 1] <= 1 and held[2] @ shares[2] <= 0.9

    solution = fo.solve(model, method=route, check=False)
    assert_optimum(solution, brute_force(problem, allowed, term))
    if solution.policy is not None:
        assert pyo.value(model.objective) == pytest.approx(solution.cost)
        assert solution.policy.ttl is not None


@pytest.mark.parametrize("multicast", [True, False])
def test_the_limit_on_origin_rate_may_be_removed_but_not_restated(multicast):
    problem = replace(draw(2, multicast), limits=fo.Limits(origin_rate=4.5))
    free, model = replace(problem, limits=fo.Limits()), fo.formulate(problem)
    limited = brute_force(problem)
    assert brute_force(free) < limited < math.inf
    for change, optimum in (
        ("activate", limited),
        ("deactivate", brute_force(free)),
        ("activate", limited),
    ):
        getattr(model.origin_rate, change)()
        assert_optimum(by_mip(model), optimum)
    model.origin_rate.set_value(model.origin_rate.body <= 0.1)
    with pytest.raises(fo.InputError, match="origin_rate was restated"):
        fo.solve(model)


@pytest.mark.parametrize("limit", [None, 2.0])
@pytest.mark.parametrize("multicast", [True, False])
def test_any_number_of_caches(multicast, limit):
    items, refresh = (
        fo.Items([9.0, 4.0, 1.0, 0.0], [1.0, 0.0, 3.0, 1.0]),
        fo.Refresh(True, multicast),
    )
    problem = fo.Problem(items, 1, 1, limits=fo.Limits(origin_rate=limit), refresh=refresh)
    checks = fo.verify(problem).checks
    assert [(each.method, each.verdict) for each in checks] == [
        ("one-cache", "agrees"),
        ("mip", "agrees"),
    ]
    assert by_mip(fo.formulate(problem)).cost == pytest.approx(checks[0].cost)


def test_many_equal_caches_with_multicast():
    items, refresh = fo.Items([9.0, 4.0], 1.0), fo.Refresh(True, max_ttl=50)
    problem = fo.Problem(
        items, 1, 1, fo.Caches("equal", 20), fo.Limits(storage=25), refresh=refresh
    )
    copies = np.column_stack([np.arange(5, 21), np.arange(20, 4, -1)])
    costs = timer_cost(problem.b, problem.a, 50 * problem.b, 1 - copies / 20)
    assert_optimum(by_mip(problem), costs.sum(axis=1).min())


@pytest.mark.parametrize("route", ["auto", "mip"])
def test_keep_leaves_out_the_items_that_cannot_earn_their_room(multicast, route, monkeypatch):
    monkeypatch.setattr("freshopt.own_models.formulate._SPARE_ITEMS", 2)
    monkeypatch.setattr("freshopt.own_models.formulate.FIRST_EXTRA", 0)
    items, caches = fo.Items.zipf(30, 1.0, 50.0, 1.0), fo.Caches(SPLIT, capacity=2)
    problem = fo.Problem(items, 1, 1, caches, refresh=fo.Refresh(True, multicast))
    kept, whole = fo.formulate(problem, keep=[29]), fo.formulate(problem)
    for model in (kept, whole):
        model.pin = pyo.Constraint(expr=model.x[29, 0] == 1)
    assert list(kept.N) == [0, 1, 2, 3, 4, 5, 29]
    assert_optimum(fo.solve(kept, method=route, check=False), by_mip(whole).cost)


@pytest.mark.parametrize("limited", [False, True])
def test_an_exported_file_has_the_optimum_or_says_that_it_may_not(multicast, limited, tmp_path):
    problem = replace(draw(2, multicast), limits=fo.Limits(origin_rate=4.5 if limited else None))
    exported = fo.export(problem, tmp_path / "model.lp")
    highs = highspy.Highs()
    highs.readModel(exported.path)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(brute_force(problem), rel=1e-5)
    assert not (limited and exported.exact)
    fo.export(problem, tmp_path / "model.nl")


def test_verify_takes_costs_below_0():
    table = [[0, -3, -1, 2], [0, -2, np.inf, -4]]
    caches, rules = fo.Caches(SPLIT, capacity=1), [fo.Rule(set_charges=table)]
    checks = fo.verify(fo.Problem(fo.Items([1.0, 1.0], 1.0), 0, 0, caches, rules=rules)).checks
    assert [(each.cost, each.verdict) for each in checks] == [(-4, "agrees")] * 2
