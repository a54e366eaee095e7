"""Users' models that the fast methods solve, and models that hold only some of the items."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import AGEINGS, brute_force, item_cost, random_items, random_split, random_variant

import freshopt as fo
from freshopt.core.parts import Charge, CopyRange, MissRange, Row
from freshopt.own_models import solver_route
from freshopt.own_models.lowering import lower
from freshopt.solving import solve as dispatch

ITEMS = fo.Items.zipf(40, 1.0, 5.0, 15.0, names=[f"page/{n}" for n in range(40)])
GIVEN = fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=4))
WORTH_CACHING = np.flatnonzero(GIVEN.a < GIVEN.b).tolist()


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.delattr(solver_route, "solve")


def random_sum(rng):
    """Coefficients of x, copies, y and miss for three items and two caches; some are absent."""
    items = np.eye(3)[rng.integers(3)] if rng.random() < 0.5 else rng.random(3) < 0.8
    drawn = [rng.choice([0, 1, 1, -1, 0.3, 2], shape) for shape in ((2, 3), 3, 3, 3)]
    return [part * items * (rng.random() < 0.45) for part in drawn]


def stated(model, sums):
    x, *others = sums
    terms = [x[k, n] * model.x[n, k] for n, k in model.x]
    for part, name in zip(others, ("copies", "y", "miss"), strict=True):
        terms += [part[n] * model.component(name)[n] for n in model.N]
    return sum(terms) + model.x[0, 0] - model.x[0, 0]


def valued(sums, x, miss):
    return (sums[0].T * x).sum() + sums[1] @ x.sum(axis=1) + sums[2] @ (1 - miss) + sums[3] @ miss


@pytest.mark.parametrize("seed", range(60))
def test_linear_additions_against_brute_force(seed, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 10 * (seed % 3 > 0))
    rng = np.random.default_rng(seed)
    split = random_split(rng, 2)
    problem = fo.Problem(random_items(rng, 3), 1, 1, fo.Caches(split), ageing=AGEINGS[seed % 5])
    model, term = fo.formulate(problem), random_sum(rng)
    model.objective.expr += 0.2 * stated(model, term) + 7
    ranges = [(rng.choice([-9, -9, 0.05]), random_sum(rng), rng.choice([1.05, 2.05])) for _ in "ab"]
    model.theirs = pyo.ConstraintList()
    for low, sums, high in ranges:
        model.theirs.add((low, stated(model, sums), high))
    fixed = rng.integers(2) if rng.random() < 0.3 else None
    if fixed is not None:
        model.x[1, 1].fix(fixed)
    optimum = math.inf
    for bits in itertools.product([0, 1], repeat=6):
        x = np.reshape(bits, (3, 2))
        miss = (1 - x) @ split
        if fixed in (None, x[1, 1]) and all(a <= valued(s, x, miss) <= b for a, s, b in ranges):
            cost = sum(item_cost(problem, n, miss[n]) for n in range(3))
            optimum = min(optimum, cost + 0.2 * valued(term, x, miss) + 7)
    if optimum == math.inf:
        assert fo.solve(model).status == "infeasible"
        return
    monkeypatch.delattr(solver_route, "solve")
    solution = fo.solve(model)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(optimum, rel=1e-6))
    assert solution.lower_bound <= optimum * (1 + 1e-12)
    assert (solution.custom, solution.problem) == (True, problem)
    assert pyo.value(model.objective) == pytest.approx(solution.cost)
    for row in model.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) > -1e-9


def test_each_addition_becomes_its_own_kind_of_part():
    model = fo.formulate(GIVEN)
    model.pins = pyo.Constraint([3, 4], rule=lambda m, n: m.x[n, 1] == 1)
    model.cap = pyo.Constraint(expr=model.y[0] <= 0.6)
    model.quota = pyo.Constraint(expr=sum(3 * model.copies[n] for n in range(9)) <= 20)
    model.objective.expr += 0.1 * model.x[2, 0]
    pins, cap, quota, charge = lower(model._freshopt).problem.form.parts[1:]
    assert list(map(type, (pins, cap, quota, charge))) == [CopyRange, MissRange, Row, Charge]
    assert (pins.items.tolist(), pins.caches.tolist(), pins.least) == ([3, 4], [0, 1, 0], 1)
    assert (quota.caches, quota.weight.tolist()) == (None, [3] * 9)


@pytest.mark.parametrize("ageing", ["linear", "stale"])
@pytest.mark.parametrize("caches", [fo.Caches(), fo.Caches(count=2)])
def test_both_routes_agree_on_a_chosen_split(caches, ageing, monkeypatch):
    problem = fo.Problem(fo.Items([3.0, 1.0, 0.5], [0.3, 0.4, 2.0]), 1, 1, caches, ageing=ageing)
    model = fo.formulate(problem)
    model.floor = pyo.Constraint(expr=model.y[2] >= 0.2)
    model.both = pyo.Constraint(expr=model.y[0] + 2 * model.y[1] >= 1.7)
    model.objective.expr -= 0.5 * model.y[1]
    explicit = fo.solve(model.clone(), method="mip")
    monkeypatch.delattr(solver_route, "solve")
    fast = fo.solve(model)
    assert (fast.status, fast.cost) == ("optimal", pytest.approx(explicit.cost, rel=1e-4))
    assert pyo.value(model.objective) == pytest.approx(fast.cost)


def test_the_gap_is_of_the_users_objective(no_solver):
    model, base = fo.formulate(GIVEN), fo.solve(GIVEN).cost
    model.objective.expr -= 0.99 * base
    solution = fo.solve(model, gap=1e-2)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(0.01 * base, rel=1e-2))


@pytest.mark.parametrize("how", [{"method": "mip"}, {"solver": "highs"}, {"verbose": True}])
def test_asking_for_the_solver_keeps_the_explicit_route(how):
    solution = fo.solve(fo.formulate(GIVEN), **how)
    assert (solution.method, solution.status) == ("mip", "optimal")


def test_other_additions_start_the_solver_from_a_good_policy():
    model = fo.formulate(GIVEN)
    model.pin = pyo.Constraint(expr=model.x[39, 0] == 1)
    model.rent = pyo.Var(within=pyo.NonNegativeReals)
    model.rented = pyo.Constraint(expr=model.rent >= 1e-3 * model.copies[39])
    model.objective.expr += model.rent
    pinned = fo.solve(replace(GIVEN, rules=[fo.Rule([39], [0], min_copies=1)])).cost
    costs = []

    def stop_at_the_first_policy(progress):
        if progress.cost < math.inf:
            costs.append(progress.cost)
            raise KeyboardInterrupt

    fo.solve(model, progress=stop_at_the_first_policy)
    assert costs[0] == pytest.approx(pinned + 1e-3, rel=1e-4)
    assert fo.solve(model).cost == pytest.approx(pinned + 1e-3)


@pytest.mark.parametrize(
    "keep", [[39], np.array([39]), np.arange(40) == 39, ["page/39"], "*/39", range(39, 40), 39]
)
def test_keep_holds_the_items_named_under_their_own_indexes(keep):
    assert list(fo.formulate(GIVEN, keep=keep).N) == [*WORTH_CACHING, 39]


@pytest.mark.parametrize("keep", [[], (), np.zeros(40, bool), np.zeros(0, int)])
def test_keep_may_name_nothing(keep):
    assert list(fo.formulate(GIVEN, keep=keep).N) == WORTH_CACHING


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [40]}, "keep has item 41"),
        ({"keep": [0.5]}, "keep is not a list"),
        ({"keep": ["other"]}, "matches no item"),
        ({"keep": [True]}, "1 booleans"),
        ({"keep": [], "method": "convex"}, "every item"),
    ],
)
def test_a_bad_keep_is_refused(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.formulate(GIVEN, **options)


def test_a_model_that_is_too_large_points_to_keep(monkeypatch):
    monkeypatch.setattr("freshopt.formulations.presolve.MAX_MODEL_VARIABLES", 100)
    with pytest.raises(fo.InputError, match="keep="):
        fo.formulate(GIVEN)


@pytest.mark.parametrize("method", ["auto", "mip"])
@pytest.mark.parametrize("seed", range(16))
def test_keep_loses_nothing_that_the_problems_limits_need(seed, method):
    problem = random_variant(np.random.default_rng(seed), ("given", "by-cache")[seed % 2])
    model = fo.formulate(problem, keep=[0])
    model.pin = pyo.Constraint(expr=model.x[0, 0] == 1)
    optimum = brute_force(replace(problem, rules=[*problem.rules, fo.Rule([0], [0], min_copies=1)]))
    solution = fo.solve(model, method=method)
    assert solution.status == ("optimal" if optimum < math.inf else "infeasible")
    assert solution.cost is None or solution.cost == pytest.approx(optimum)


@pytest.mark.parametrize("method", ["auto", "mip"])
def test_the_bound_covers_items_left_out_that_an_origin_limit_could_use(method, monkeypatch):
    monkeypatch.setattr("freshopt.own_models.formulate._SPARE_ITEMS", 0)
    monkeypatch.setattr("freshopt.own_models.formulate.extra_items", lambda *_: 0)
    items = fo.Items([1.0, 1.0], [1.1, 9.0])
    problem = fo.Problem(items, 1, 1, fo.Caches([0.5, 0.5]), fo.Limits(origin_rate=1.5))
    model = fo.formulate(problem, keep=[1])
    solution = fo.solve(model, method=method)
    assert (solution.status, solution.cost) == ("feasible", pytest.approx(10.5))
    assert solution.lower_bound <= brute_force(problem) < 3
    assert pyo.value(model.objective) == pytest.approx(10.5)
    assert "keep" in solution.notes[0]


def test_a_users_model_is_checked_once(monkeypatch, tmp_path):
    checked = []
    monkeypatch.setattr(dispatch, "confirmed", lambda found: checked.append(found) or found)
    monkeypatch.setattr("freshopt.own_models.formulate._SPARE_ITEMS", 0)
    monkeypatch.setattr("freshopt.own_models.formulate.FIRST_EXTRA", 1)
    problem = replace(GIVEN, caches=fo.Caches(count=2), limits=fo.Limits(origin_rate=4))
    model = fo.formulate(problem, keep=[39])
    fo.export(model, tmp_path / "model.lp", time_limit=0.5)
    assert not checked
    solution = fo.solve(fo.formulate(GIVEN))
    assert checked == [solution]


def test_no_line_is_added_after_the_deadline():
    model = fo.formulate(replace(GIVEN, caches=fo.Caches()))
    for miss in model.miss.values():
        miss.value = 0.123
    rows = model.nconstraints()
    assert not model._freshopt.formulation.refine(0.0, deadline=-math.inf)
    assert model.nconstraints() == rows
    assert model._freshopt.formulation.refine(0.0)
