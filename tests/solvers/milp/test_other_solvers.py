"""Choosing a solver, its options and its log."""

import json

import pyomo.environ as pyo
import pytest
from support import brute_force

import freshopt as fo
from freshopt.solvers import choice
from freshopt.solvers.milp import other_solvers

ITEMS = fo.Items([9.0, 7, 5, 4], 0.2, size=[7, 5, 4, 3])
PROBLEM = fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=[11, 13, 8]))
#: For each solver, an option that it has, and a word of its log.
SOLVERS = {
    "highs": ({"mip_heuristic_effort": 0.3}, "HiGHS"),
    "scip": ({"limits/nodes": 1000}, "SCIP"),
    "cbc": ({"maxNodes": 1000}, "CBC"),
    "appsi_cbc": ({"maxNodes": 1000}, "CBC"),
    "glpk": ({"pcost": ""}, "GLPK"),
    "cplex": ({"mip_limits_nodes": 1000}, "CPX"),
    "gurobi": ({"NodeLimit": 1000}, "Gurobi"),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    try:
        choice.for_pyomo(request.param)
    except fo.InputError:
        pytest.skip(f"{request.param} is not installed")
    return request.param


def test_options_are_taken_and_the_log_goes_to_standard_error(solver, capfd):
    options, word = SOLVERS[solver]
    solution = fo.solve(PROBLEM, solver=solver, solver_options=options, verbose=True, check=False)
    printed = capfd.readouterr()
    assert (solution.method, solution.status, solution.notes) == ("mip", "optimal", ())
    assert solution.cost == pytest.approx(brute_force(PROBLEM))
    assert (printed.out, word in printed.err) == ("", True)
    fo.solve(PROBLEM, method="mip", solver=solver)
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize("method", ["mip", "knapsack"])
def test_a_misspelt_option_is_refused(solver, method):
    problem = fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.5]))
    with pytest.raises(fo.InputError, match="mip_rel_gpa"):
        fo.solve(problem, method=method, solver=solver, solver_options={"mip_rel_gpa": 0.1})


def test_a_knapsack_whose_variables_are_all_fixed(solver):
    problem = fo.Problem(fo.Items([1.0], 1e-4), 1, 1, fo.Caches([0.6, 0.4]))
    solution = fo.solve(problem, method="knapsack", solver=solver)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(brute_force(problem)))


def test_a_fixed_share(solver):
    problem = fo.Problem(fo.Items([3.0, 1.0], 0.2), 1, 1, fo.Caches(count=2))
    model = fo.formulate(problem)
    model.share[0].fix(0.3)
    solution = fo.solve(model, solver=solver)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(brute_force(problem, [0.3, 0.7]))


def test_a_solver_that_crashes_costs_only_a_note(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(other_solvers, "_call", lambda *_: 1 / 0)
    solution = fo.solve(PROBLEM, solver="scip")
    assert solution.cost == pytest.approx(brute_force(PROBLEM))
    assert "The solver failed (scip: division by zero)" in solution.notes[0]


def test_an_untried_solver_gets_a_note(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(choice, "_TRIED", set())
    assert "has not been tried with scip" in fo.solve(PROBLEM, solver="scip").notes[0]


def test_a_solver_of_the_wrong_kind_is_called_that():
    with pytest.raises(fo.InputError, match="wrong kind"):
        fo.solve(PROBLEM, method="mip", solver="scs")


def test_an_option_takes_effect():
    model = fo.formulate(PROBLEM)
    stopped = fo.solve(model, solver_options={"time_limit": 0.0, "presolve": "off"})
    assert (stopped.status, stopped.policy.occupancy) == ("feasible", 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"presolve": "maybe"}, "'maybe'"), ({"threads": None}, "threads"), ("a=1", "Give a dict")],
)
def test_a_bad_option_value_is_named(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.solve(PROBLEM, solver_options=options)


def test_a_fast_method_says_that_it_has_no_solver():
    with pytest.raises(fo.InputError, match="takes no solver"):
        fo.solve(fo.Problem(ITEMS), method="closed-form", solver_options={"presolve": "off"})
    assert "no solver's log" in fo.solve(fo.Problem(ITEMS), verbose=True).notes[0]


def test_from_the_command_line(cli, tmp_path):
    fo.write_problem(PROBLEM, path := tmp_path / "problem.toml")
    ran = cli("solve", str(path), "--solver-option", "presolve=off", "--verbose", "--json")
    assert (json.loads(ran.out)["method"], "HiGHS" in ran.err) == ("mip", True)
    assert "NAME=VALUE" in cli("solve", str(path), "--solver-option", "presolve").err


def test_a_nonlinear_model_with_a_big_m_gets_no_bound_from_its_solver():
    pytest.importorskip("pyscipopt")
    model = fo.formulate(PROBLEM)
    model.on = pyo.Var(domain=pyo.Binary)
    model.link = pyo.Constraint(expr=model.copies[0] <= 1e13 * model.on)
    model.objective.expr += 0.01 * model.copies[0] ** 2 + model.on
    solution = fo.solve(model, solver="scip")
    assert (solution.status, "too far apart" in solution.notes[0]) == ("feasible", True)
    assert model.on.value >= min(solution.policy.copies[0], 1)
