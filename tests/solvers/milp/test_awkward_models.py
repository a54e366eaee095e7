"""Users' models that solvers take badly: crossed bounds, huge penalties and unreadable rows."""

import math
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.matrix_constraint import MatrixConstraint

import freshopt as fo
from freshopt.solvers import choice
from freshopt.solvers.milp import solve as milp
from freshopt.solvers.milp.program import Program, Request
from freshopt.solvers.milp.solve import solve_milp

ROUTES = ["auto", "highs", "scip", "cbc", "glpk"]


@pytest.fixture(params=ROUTES)
def solve(request):
    if request.param == "auto":
        return lambda model: fo.solve(model, check=False)
    try:
        request.param == "highs" or choice.for_pyomo(request.param)
    except fo.InputError:
        pytest.skip(f"{request.param} is not installed")
    return lambda model: fo.solve(model, method="mip", solver=request.param, check=False)


def two_items(**caches):
    return fo.formulate(fo.Problem(fo.Items([5.0, 3], [0.2, 0.1]), 1, 1, fo.Caches(**caches)))


def cross_a_copy():
    model = two_items(split=[0.6, 0.4])
    model.x[0, 0].bounds = 1, 0
    return model


def cross_a_miss_share():
    model = two_items()
    model.miss[0].bounds = 0.6, 0.4
    return model


def cross_a_share():
    model = two_items(count=2)
    model.share[0].bounds = 0.6, 0.4
    return model


def cross_a_row():
    model = two_items()
    model.least = pyo.Param(initialize=1.5, mutable=True)
    model.both = pyo.Constraint(expr=(model.least, model.miss[0] + model.miss[1], 0.5))
    return model


def leave_no_whole_number():
    model = two_items(split=[0.6, 0.4])
    model.unused = pyo.Var(domain=pyo.Integers, bounds=(0.3, 0.7))
    return model


CROSSED = {
    cross_a_copy: "x[0,0]",
    cross_a_miss_share: "miss[0]",
    cross_a_share: "share[0]",
    cross_a_row: "both",
    leave_no_whole_number: "unused",
}


@pytest.mark.parametrize("build", CROSSED)
def test_crossed_bounds_are_infeasible(build, solve):
    solution = solve(build())
    assert (solution.status, solution.policy) == ("infeasible", None)


@pytest.mark.parametrize("build", CROSSED)
def test_crossed_bounds_are_named(build):
    assert f"model.{CROSSED[build]}." in fo.solve(build(), method="mip").notes[0]


def test_crossed_bounds_in_a_nonlinear_model():
    pytest.importorskip("pyscipopt")
    model = cross_a_copy()
    model.objective.expr += model.copies[1] ** 2
    assert fo.solve(model, solver="scip").status == "infeasible"


@pytest.mark.parametrize("held", [0, 1])
def test_bounds_hold_on_a_variable_that_no_row_mentions(held, solve, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    model = two_items(split=[0, 0.9, 0.1])
    model.x[0, 0].value = 1 - held
    model.x[0, 0].bounds = held, held
    solution = solve(model)
    assert (solution.status, solution.policy.matrix()[0, 0]) == ("optimal", held)


def four_items():
    items = fo.Items([5.0, 3, 2, 1], [0.2, 0.1, 0.3, 9])
    return fo.formulate(fo.Problem(items, 1, 1, fo.Caches([0.5, 0.3, 0.2], capacity=2)))


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e18])
def test_a_big_penalty_costs_no_digits(penalty, solve):
    model = four_items()
    model.objective.expr += penalty * (1 - model.x[3, 0]) + 0.1
    solution = solve(model)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(14.675, rel=1e-12))
    assert solution.lower_bound <= 14.675 * (1 + 1e-12)
    assert (model.x[3, 0].value, solution.notes) == (1, ())


@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e15])
def test_the_bound_is_true_where_big_terms_cancel(penalty, solve):
    model = four_items()
    held = model.x[3, 0] + model.x[3, 1]
    model.once = pyo.Constraint(expr=held <= 1)
    model.objective.expr += penalty * (1 - held)
    solution = solve(model)
    exact = four_items()
    exact.once = pyo.Constraint(expr=exact.x[3, 0] + exact.x[3, 1] == 1)
    assert solution.lower_bound <= fo.solve(exact, gap=1e-12).cost * (1 + 1e-12)
    assert not any("dropped" in note for note in solution.notes)


def test_a_big_m_on_each_item_is_cut_down_and_the_gap_closed():
    items, caches = fo.Items.zipf(40, 1.0, 5.0, 0.05), fo.Caches([0.5, 0.3, 0.2], capacity=13)
    model = fo.formulate(fo.Problem(items, caches=caches))
    model.on = pyo.Var(model.N, domain=pyo.Binary)
    model.link = pyo.Constraint(model.N, rule=lambda m, n: m.copies[n] <= 1e13 * m.on[n])
    model.objective.expr += 0.02 * sum(model.on.values())
    solution = fo.solve(model, method="mip")
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(2.281024))


@pytest.mark.parametrize("method", ["auto", "mip"])
def test_a_matrix_constraint_is_refused_by_name(method):
    model = two_items(split=[0.6, 0.4])
    model.mine = MatrixConstraint([1, 1], [0, 1], [0, 2], [None], [1], list(model.x[:, 0]))
    with pytest.raises(fo.InputError, match=r"model\.mine is a MatrixConstraint"):
        fo.solve(model, method=method)


@pytest.mark.parametrize("power", [1, 2])
def test_a_scip_run_that_timed_out_is_reported_as_that(power, monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(milp, "_FEW_NODES", 0)
    items = fo.Items([9.0, 7, 5, 4, 3], 0.2, size=[7, 5, 4, 3, 6])
    model = fo.formulate(fo.Problem(items, caches=fo.Caches([0.5, 0.3, 0.2], capacity=[11, 13, 8])))
    model.objective.expr += 0.01 * model.copies[0] ** power
    solution = fo.solve(model, solver="scip", solver_options={"limits/time": 0.0})
    assert "time" in solution.notes[0]
    assert not any("failed" in note for note in solution.notes)


def test_listing_points_ends_at_the_deadline(monkeypatch):
    now, refused = [0.0], []
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def refuse_slowly(point):
        now[0] += 100
        refused.append(point)
        return False

    one = np.ones(10)
    program = Program(one, [one], np.ones(1), np.full(1, np.inf), 0 * one, one, one > 0)
    found = solve_milp(program, Request(1.0, 1000.0), refuse_slowly)
    assert len(refused) <= 12
    assert found.bound < math.inf
