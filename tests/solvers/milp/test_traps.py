"""The ways in which solvers go wrong quietly."""

import _thread
import itertools
import math
import threading
import time

import numpy as np
import pytest

import freshopt as fo
from freshopt.solvers.milp.program import Program, Request
from freshopt.solvers.milp.solve import run_solver

PROBLEM = fo.Problem(fo.Items.zipf(20, 1, 5, 4.0), caches=fo.Caches([0.5, 0.3, 0.2], capacity=4))


def knapsack(value, weight, room, constant=0.0):
    count = weight.shape[1]
    bounds = np.full(len(room), -np.inf), room, np.zeros(count), np.ones(count)
    return Program(-value, weight, *bounds, np.ones(count, bool), constant)


@pytest.mark.parametrize(
    ("cost_unit", "row_unit", "constant"), [(1e-9, 1, 0), (1, 1e-12, 0), (1, 1e16, 0), (1, 1, 1e9)]
)
def test_units_and_constants_do_not_change_the_answer(cost_unit, row_unit, constant):
    rng = np.random.default_rng(0)
    value, weight = rng.integers(1, 99, 12) * 1.0, rng.integers(1, 99, (1, 12)) * 1.0
    every = np.array(list(itertools.product([0, 1], repeat=12)))
    best = (every @ value)[every @ weight[0] <= 250].max()
    program = knapsack(value * cost_unit, weight * row_unit, np.array([250.5 * row_unit]), constant)
    outcome = run_solver(program, Request(best * cost_unit, math.inf))
    assert outcome.values.round() @ value == best
    assert outcome.bound - constant == pytest.approx(-best * cost_unit)


def hard_knapsack():
    weight = np.random.default_rng(0).uniform(1, 2, (8, 120))
    return knapsack(weight.sum(axis=0), weight, weight.sum(axis=1) / 2)


def test_a_time_limit_is_not_success():
    assert run_solver(hard_knapsack(), Request(700, time.monotonic() + 0.05)).status == "stopped"


def test_ctrl_c_hands_over_the_best_point_and_stops_the_solver():
    seen = []

    def watch(outcome):
        seen.append(outcome)
        if outcome.values is not None and sum(o.values is not None for o in seen) == 1:
            threading.Timer(0.1, _thread.interrupt_main).start()

    with pytest.raises(KeyboardInterrupt):
        run_solver(hard_knapsack(), Request(700, time.monotonic() + 100), watch=watch)
    assert seen[-1].bound <= hard_knapsack().cost @ seen[-1].values < 0


@pytest.mark.parametrize("method", ["prices", "mip"])
def test_a_limit_broken_within_the_solvers_tolerance_is_still_broken(method):
    items = fo.Items([5.0, 4.0, 1.0], 0.0, size=[0.5, 0.5 + 1e-9, 0.25])
    solution = fo.solve(fo.Problem(items, caches=fo.Caches([1], capacity=1)), method=method)
    assert solution.cost == 4
    assert solution.lower_bound <= 4


def test_hit_ratios_are_right_where_weights_span_many_magnitudes():
    requests = np.geomspace(1e-12, 1, 200)
    rho = np.random.default_rng(0).uniform(0, 1, 200)
    solution = fo.solve(fo.Problem(fo.Items(requests, requests * rho), 1, 1), method="convex")
    assert np.abs(solution.policy.hit_ratio - (1 - np.sqrt(rho))).max() < 1e-6


@pytest.mark.parametrize(("method", "caches"), [("mip", PROBLEM.caches), ("convex", fo.Caches())])
def test_a_missing_solver_says_how_to_install_it(method, caches):
    with pytest.raises(fo.InputError, match="pip install mosek"):
        fo.solve(fo.Problem(PROBLEM.items, caches=caches), method=method, solver="mosek")


def test_naming_a_solver_makes_auto_use_it():
    pytest.importorskip("pyscipopt")
    solution = fo.solve(PROBLEM, solver="SCIP")
    assert (solution.method, solution.status) == ("mip", "optimal")
    assert math.isclose(solution.cost, fo.solve(PROBLEM).cost, rel_tol=1e-6)


def test_a_conic_solve_that_stalls_is_run_again():
    items = fo.Items([2, 1, 6, 9, 2], [0.05, 0.15, 1.1, 1.9, 0.81])
    convex = fo.verify(fo.Problem(items, 0.5, 1.0)).checks[-1]
    assert (convex.method, convex.verdict) == ("convex", "agrees")
