"""A solver's claim counts only with independent support."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support import brute_force

import freshopt as fo
from freshopt.solvers.milp import highs
from freshopt.solvers.milp import solve as milp
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.presolve import Propagator, rounded_rows, with_small_coefficients
from freshopt.solvers.milp.program import Box, Outcome, Program, Request
from freshopt.solvers.milp.safe_bound import SafeBound, proves_infeasible
from freshopt.solvers.milp.solve import MilpSolve, run_solver, solve_milp

#: Its relaxation is loose, and has too many variables to list.
PROBLEM = fo.Problem(
    fo.Items([9.0, 7, 5, 4, 3], 0.2, size=[7, 5, 4, 3, 6]),
    caches=fo.Caches([0.5, 0.3, 0.2], capacity=[11, 13, 8]),
)


def random_program(rng, count=6):
    """Integers from 0 to 2, with numbers of any size and rows that some point meets exactly."""
    span = rng.choice([1, 12])
    matrix = rng.choice([-1, 0, 1, 1], (3, count)) * np.ceil(10 ** rng.uniform(0, span, (3, count)))
    upper = matrix @ rng.integers(0, 3, count) - rng.integers(0, 2, 3)
    lower = np.where(rng.random(3) < 0.2, upper, -np.inf)
    cost = rng.choice([-1, 1], count) * 10 ** rng.uniform(-span, span, count)
    return Program(cost, matrix, lower, upper, np.zeros(count), np.full(count, 2.0), cost != 0)


def points_of(program):
    every = np.array(list(itertools.product([0.0, 1.0, 2.0], repeat=len(program.cost))))
    used = (program.rows @ every.T).T
    low, high = program.row_lower - program.slack, program.row_upper + program.slack
    return every[((low <= used) & (used <= high)).all(axis=1)]


@pytest.mark.parametrize("seed", range(40))
def test_a_small_program_is_closed_exactly(seed):
    rng = np.random.default_rng(seed)
    program, barred = random_program(rng), rng.integers(0, 3)
    best = min((program.value(x) for x in points_of(program) if x[0] != barred), default=math.inf)
    found = solve_milp(program, Request(1.0, math.inf, 1e-9), lambda x: x[0] != barred)
    assert found.bound == pytest.approx(best, rel=2e-9)
    assert found.bound <= best + 1e-15 * abs(best)
    assert (found.values is None) == (best == math.inf)


@pytest.mark.parametrize("seed", range(40))
def test_presolve_keeps_the_same_points(seed):
    program = random_program(np.random.default_rng(seed))
    points, box = points_of(program), Propagator(program).narrow(program.box)
    assert not len(points) or ((box.lower <= points) & (points <= box.upper)).all()
    assert np.array_equal(points_of(with_small_coefficients(program)), points)


@pytest.mark.parametrize("seed", range(40))
def test_rows_are_rounded_to_whole_steps_and_keep_their_points(seed):
    rng = np.random.default_rng(seed)
    step, counts = 10 ** rng.uniform(-9, 9, 3), rng.integers(-9, 30, (3, 6))
    counts[:, 0] = 1 + 30 * rng.integers(0, 2, 3)
    counts[:, 1] = 2
    reached = counts @ rng.integers(0, 3, 6)
    lower, upper = (reached - 20.5) * step, (reached + rng.choice([0, 0.4, 1 - 1e-7], 3)) * step
    program = replace(random_program(rng), row_lower=lower, row_upper=upper, slack=1e-12 * step)
    program = replace(program, matrix=counts * step[:, None])
    rounded = rounded_rows(program)
    assert np.array_equal(points_of(rounded), points_of(program))
    assert np.array_equal(rounded.rows.toarray(), counts)
    assert np.array_equal([rounded.row_lower, rounded.row_upper], [reached - 20, reached])


def test_room_for_part_of_an_item_needs_no_search(monkeypatch):
    monkeypatch.setattr(MilpSolve, "_test_claim", pytest.fail)
    items = fo.Items.zipf(60, 1.0, 5.0, 0.01)
    problem = fo.Problem(items, caches=fo.Caches([0.5, 0.3, 0.2], capacity=10.5))
    assert fo.solve(problem, method="mip", gap=1e-9).status == "optimal"


def test_variables_that_a_full_row_squeezes_do_not_bar_a_second_run(monkeypatch):
    monkeypatch.setattr(MilpSolve, "_branch", lambda *_: None)
    rows = np.array([[3, 5, 7.1, 0, 0], [0, 0, 0, 1, 1], [0, 0, 1, 0, -1], [1, 0, 0, 1, -1]])
    most, ends = (
        np.array([9, 2, 0, 5.0]),
        (np.array([0, 0, 0, 0, 2.0]), np.array([1, 1, 1, 9, 9.0])),
    )
    cost, whole = np.array([-4, -6, -8, -1, 0.0]), np.arange(5) < 3
    program = Program(cost, rows, np.full(4, -np.inf), most, *ends, whole, slack=1e-12 * most)
    found = solve_milp(program, Request(10.0, math.inf, 1e-6), lambda _: True)
    assert (found.bound, found.notes) == (pytest.approx(-10, rel=1e-6), ())


def test_a_second_run_can_support_a_fine_gap(monkeypatch):
    monkeypatch.setattr(MilpSolve, "_branch", lambda *_: None)
    solution = fo.solve(PROBLEM, method="mip", gap=1e-11)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(brute_force(PROBLEM), rel=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_a_safe_bound_is_below_its_value_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    program, duals = random_program(rng), -(10 ** rng.uniform(-9, 9, 3))
    exact = np.vectorize(Fraction)
    reduced = exact(program.cost) - exact(duals) @ exact(program.matrix)
    bound = exact(duals) @ exact(program.row_upper) + sum(min(2 * d, 0) for d in reduced)
    safe = SafeBound(program, Box(program.lower, program.upper), duals).value
    assert Fraction(safe) <= bound
    assert safe == pytest.approx(float(bound), rel=1e-9)


def test_an_lp_is_changed_and_solved_again_in_the_callers_units():
    size, inf = np.array([[4e9, 2e9]]), np.full(1, np.inf)
    program = Program(
        np.array([-3e-9, -2e-9]), size, -inf, np.array([5e9]), np.zeros(2), np.ones(2)
    )
    lp = WarmLp(program, 1e-9)
    first = lp.solve(math.inf)
    assert first.values == pytest.approx([0.75, 1])
    assert first.duals == pytest.approx([-7.5e-19], abs=0)
    lp.add_columns(np.array([-9e-9]), np.array([[3e9]]), np.zeros(1), np.ones(1))
    assert lp.solve(math.inf).values == pytest.approx([0, 1, 1])
    lp = WarmLp(program, 1e-9)
    lp.set_bounds(np.arange(2), np.ones(2), np.ones(2))
    ray = lp.solve(math.inf).ray
    assert proves_infeasible(program, Box(np.ones(2), np.ones(2)), ray)
    assert not proves_infeasible(program, Box(np.zeros(2), np.ones(2)), ray)


def misbehave(monkeypatch, change, when=lambda request: True):
    """Have HiGHS give ``change(outcome)`` for integer programs. Returns the requests for those."""
    honest, asked = highs.run, []

    def run(program, request, start=None, watch=None):
        outcome = honest(program, request)
        if not program.declared.any():
            return outcome
        asked.append(request)
        return change(outcome) if when(request) else outcome

    monkeypatch.setattr(highs, "run", run)
    return asked


LIES = {
    "too high": lambda outcome: replace(outcome, bound=outcome.bound + 1e3),
    "infeasible": lambda outcome: Outcome("infeasible", bound=math.inf),
    "unbounded": lambda outcome: Outcome("unbounded"),
    "failed": lambda outcome: Outcome("failed", reason="no licence"),
    "nonsense": lambda outcome: replace(outcome, values=outcome.values * 0 + 1),
}


@pytest.mark.parametrize("lie", LIES)
def test_our_own_search_corrects_a_solver_that_is_wrong(lie, monkeypatch):
    asked = misbehave(monkeypatch, LIES[lie])
    solution = fo.solve(PROBLEM, method="mip")
    assert asked
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(brute_force(PROBLEM)))


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(milp, "_FEW_NODES", 0)
    monkeypatch.setattr(milp, "_MANY_NODES", 0)


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize("lie", ["too high", "infeasible", "failed"])
def test_without_support_the_bound_is_the_relaxations(lie, monkeypatch):
    misbehave(monkeypatch, LIES[lie])
    solution = fo.solve(PROBLEM, method="mip")
    assert solution.status == "feasible"
    assert 0.5 * brute_force(PROBLEM) < solution.lower_bound < 0.9999 * brute_force(PROBLEM)
    assert ("no licence" if lie == "failed" else "contradicts") in solution.notes[0]


@pytest.mark.usefixtures("no_search")
def test_a_second_run_without_presolve_must_agree(monkeypatch):
    assert fo.solve(PROBLEM, method="mip").status == "optimal"
    misbehave(monkeypatch, lambda o: replace(o, bound=-math.inf), lambda asked: not asked.presolve)
    solution = fo.solve(PROBLEM, method="mip")
    assert (solution.status, "second run" in solution.notes[0]) == ("feasible", True)


@pytest.mark.usefixtures("no_search")
def test_two_runs_prove_nothing_where_the_numbers_are_too_far_apart():
    items = fo.Items(PROBLEM.items.request_rate, 0.2, size=[7.1, 5.1, 4.1, 3.1, 1e-10])
    solution = fo.solve(replace(PROBLEM, items=items), method="mip")
    assert (solution.status, "too far apart" in solution.notes[0]) == ("feasible", True)


def test_a_raw_solve_reports_a_failure_and_does_not_raise():
    one = np.ones(1)
    program = Program(one * np.nan, [[1.0]], 0 * one, one, 0 * one, one)
    assert run_solver(program, Request(1.0, math.inf)).status == "failed"
