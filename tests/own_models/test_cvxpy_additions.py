"""What users add to the CVXPY model, and the proof of its bound."""

import itertools
import pickle
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
import pytest
from support import item_cost

import freshopt as fo
from freshopt.methods.explicit.convex import whole_model
from freshopt.solvers.conic import solve as conic
from freshopt.solvers.conic.from_cvxpy import CompiledProblem

ITEMS = fo.Items.zipf(6, 1.0, 5.0, 0.1)
PROBLEM = fo.Problem(ITEMS, 1, 1)
FREE = np.sqrt(PROBLEM.a / PROBLEM.b)


def build(problem=PROBLEM):
    return fo.formulate(problem, "convex")


def cost_at(miss, problem=PROBLEM):
    return sum(item_cost(problem, n, m) for n, m in enumerate(miss))


def assert_proven(solution, right):
    assert solution.status == "optimal", solution.notes
    assert solution.cost == pytest.approx(right, rel=1e-6, abs=0)
    assert solution.lower_bound <= right + 1e-9 * abs(right)


@pytest.mark.parametrize("items", [fo.Items.zipf(1000, 1.0, 5e4, 1e-10), fo.Items([1], [1e-20])])
@pytest.mark.parametrize("cap", [lambda y: y <= 0.9, lambda y: cp.max(y) - 0.9 <= 0])
def test_a_cap_far_from_the_optimum(items, cap):
    model = build(problem := fo.Problem(items))
    model.constraints.append(cap(model.y))
    assert_proven(fo.solve(model), cost_at([0.1] * len(items), problem))


def test_an_objective_of_the_users_own():
    items = fo.Items.zipf(2000, 1.0, 5.0, 0.01)
    model, r, lam = build(fo.Problem(items)), items.request_rate, items.update_rate
    stale = cp.multiply(lam * (r + lam), cp.inv_pos(lam + cp.multiply(r, model.miss))) - lam
    model.objective = r @ model.miss + 1.5 * cp.sum(stale)
    miss = np.clip((np.sqrt(1.5 * lam * (r + lam)) - lam) / r, 0, 1)
    assert_proven(fo.solve(model), (r * miss + 1.5 * lam * r * (1 - miss) / (lam + r * miss)).sum())


def test_an_objective_that_wants_no_misses_gets_a_policy_with_some():
    model = build()
    model.objective = 1 + cp.sum(model.miss)
    solution = fo.solve(model)
    assert_proven(solution, 1)
    assert solution.policy.miss_ratio.min() > 0


@pytest.mark.parametrize("unit", [1e-12, 1, 4e9, 1e15])
def test_a_variable_in_any_unit(unit):
    model, over = build(), cp.Variable(nonneg=True)
    model.constraints.append(unit * cp.sum(model.y) - over <= unit)
    model.objective += 0.05 / unit * over
    miss = np.sqrt(PROBLEM.a / (PROBLEM.b - 0.05))
    assert_proven(fo.solve(model), cost_at(miss) + 0.05 * (5 - miss.sum()))
    assert over.value == pytest.approx(unit * (5 - miss.sum()), rel=1e-4)


def semidefinite(m):
    matrix = cp.Variable((3, 3), PSD=True)
    return cp.trace(matrix) / 5, [matrix[0, 1] == m.y[0], matrix[1, 2] >= m.y[1]]


def power_cone(m):
    t = cp.Variable()
    return t, [cp.PowCone3D(t, m.miss[1], m.y[0], 0.3)]


ADDITIONS = {
    "squares": lambda m: (cp.sum_squares(m.y - 0.3), []),
    "norm": lambda m: (0, [cp.norm(m.y - 0.5) <= 0.2]),
    "soc": lambda m: (0, [cp.SOC(1 - m.y[0], m.y[1:3])]),
    "total variation": lambda m: (cp.tv(m.y), []),
    "worst": lambda m: (cp.max(m.miss) + cp.sum_largest(m.y, 2), []),
    "log": lambda m: (-cp.sum(cp.log(m.y)), []),
    "entropy": lambda m: (0, [cp.sum(cp.entr(m.y)) >= 2]),
    "mean": lambda m: (-cp.geo_mean(m.y), [cp.sum(m.y**3) <= 1]),
    "equalities": lambda m: (0, [m.y[1:] == m.y[:-1], m.y[0] == 0.4]),
    "slack": lambda m: (0, [cp.inv_pos(m.miss) <= 1e6, cp.Variable() >= m.y, m.y <= np.inf]),
    "pinched": lambda m: (0, [m.y[2:] <= 0, cp.sum(cp.pos(m.y - 0.5)) <= 0]),
    "free variable": lambda m: (cp.sum(cp.huber(m.y - cp.Variable(), 0.1)), []),
    "parameter": lambda m: (cp.Parameter(value=-9.0) * m.y[5], []),
    "semidefinite": semidefinite,
    "power cone": power_cone,
}


@pytest.mark.filterwarnings("ignore:geo_mean")
@pytest.mark.parametrize("name", ADDITIONS)
def test_every_kind_of_cone_is_proven(name):
    model = build()
    term, constraints = ADDITIONS[name](model)
    model.objective += term
    model.constraints += constraints
    solution = fo.solve(model)
    assert model.objective.value == pytest.approx(solution.cost, rel=1e-9)
    assert model.y.value == pytest.approx(solution.policy.hit_ratio)
    assert max((np.max(c.violation()) for c in constraints), default=0) <= 1e-7
    plain = cp.Problem(cp.Minimize(model.objective), model.constraints)
    assert_proven(solution, plain.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10))


@pytest.mark.parametrize("unit", [1, 1e9])
def test_duals_are_in_the_users_units(unit):
    model = build()
    cap, floor, spare = unit * model.y[0] <= unit * 0.3, model.y[5] == 0.8, model.y[1] <= 0.99
    model.constraints += [cap, floor, spare]
    fo.solve(model)
    a, b = PROBLEM.a, PROBLEM.b
    assert cap.dual_value * unit == pytest.approx(b[0] - a[0] / 0.7**2, rel=1e-5)
    assert floor.dual_value == pytest.approx(b[5] - a[5] / 0.2**2, rel=1e-4)
    assert spare.dual_value == pytest.approx(0, abs=1e-6)
    model.constraints.append(model.y[0] >= 0.5)
    assert (fo.solve(model).status, cap.dual_value, model.y.value) == ("infeasible", None, None)


def test_a_quota_with_room_to_spare_has_no_price():
    solution = fo.solve(build(fo.Problem(ITEMS, limits=fo.Limits(origin_rate=4))))
    assert (solution.prices, solution.binding) == ({"origin_rate": 0}, [])


def test_an_objective_that_cannot_be_negative_is_proven_at_zero():
    model = build()
    model.objective = cp.sum(cp.pos(0.5 - model.y))
    assert_proven(fo.solve(model), 0)


def with_switches(big):
    """At most three items may be cached, each for a fee."""
    model, on = build(), cp.Variable(6, boolean=True)
    model.constraints += [model.y <= big * on, cp.sum(on) <= 3]
    model.objective += (fee := np.array([0.1, 0.9, 0.1, 0.02, 0.01, 0.001])) @ on
    every = (np.array(bits) for bits in itertools.product([0, 1], repeat=6) if sum(bits) <= 3)
    return model, on, min(cost_at(np.where(bits, FREE, 1)) + fee @ bits for bits in every)


@pytest.mark.parametrize("solver", [None, "scip"])
@pytest.mark.parametrize("big", [1, 1e13])
def test_integers_against_brute_force(big, solver):
    if solver:
        pytest.importorskip("pyscipopt")
    model, on, right = with_switches(big)
    solution = fo.solve(model, solver=solver)
    assert_proven(solution, right)
    assert on.value.tolist() == (solution.policy.hit_ratio > 0).tolist()


def test_two_runs_of_a_named_solver_may_vouch_for_a_large_tree(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(whole_model, "_OWN_NODES", 0)
    model, _, right = with_switches(1)
    solution = fo.solve(model, solver="scip")
    assert_proven(solution, right)
    assert "two runs of SCIP" in solution.notes[0]


def test_hit_ratios_from_a_list_and_integers_that_cannot_be():
    model, tenths = build(), cp.Variable(integer=True)
    model.constraints.append(cp.FiniteSet(model.y[:2], [0, 0.5, 0.9]))
    best = [min([1, 0.5, 0.1], key=lambda m, n=n: item_cost(PROBLEM, n, m)) for n in (0, 1)]
    assert_proven(fo.solve(model), cost_at([*best, *FREE[2:]]))
    model.constraints += [model.y[3] == tenths / 10, model.y[3] >= 0.41, model.y[3] <= 0.49]
    assert fo.solve(model).status == "infeasible"


def test_a_time_limit_is_no_failure():
    pytest.importorskip("pyscipopt")
    model = with_switches(1)[0]
    for solver in (None, "scip"):
        solution = fo.solve(model, solver=solver, time_limit=1e-4)
        assert solution.status == "unknown"
        assert "Time ran out" in solution.notes[-1]
    request = conic.ConicRequest("SCIP", time.monotonic())
    compiled = CompiledProblem(cp.Problem(cp.Minimize(model.objective), model.constraints))
    size = np.ones(len(compiled.program.cost))
    assert conic.run_solver(compiled.program, size, request).claim == "timed out"


@pytest.mark.parametrize(
    ("options", "words"),
    [({"limits/time": 0}, "ran out of time"), ({"limits/nodes": 0}, "a limit")],
)
def test_scip_that_stops_at_its_own_limit_is_reported_as_that(options, words):
    pytest.importorskip("pyscipopt")
    model, _, right = with_switches(1)
    for stated, optimum in (model, right), (PROBLEM, cost_at(FREE)):
        solution = fo.solve(stated, solver="scip", solver_options=options)
        assert_proven(solution, optimum)
        assert words in solution.notes[0]


def crossed_by(amount):
    return lambda m: [m.y[0] >= 0.4 + amount, m.y[0] <= 0.4]


def crossed_parameters(m):
    pytest.importorskip("cvxpy", "1.9", "a parameter as a bound needs CVXPY 1.9")
    variable = cp.Variable(bounds=[low := cp.Parameter(value=0.0), 1])
    low.value = 2.0
    return [m.y[0] <= variable]


@pytest.mark.parametrize("solver", [None, "scs"])
@pytest.mark.parametrize(
    "crossed",
    [
        crossed_by(0.2),
        crossed_by(1e-9),
        crossed_parameters,
        lambda m: [m.miss[1] >= 1.5],
        lambda m: [m.y[0] <= cp.Variable(integer=True, bounds=[0.2, 0.8])],
        lambda m: [m.y[0] <= (on := cp.Variable(boolean=True)), on >= 1, on <= 0],
        lambda m: [(unused := cp.Variable()) >= 1e-20, unused <= 0],
    ],
)
def test_crossed_bounds_are_infeasible_even_from_a_start(crossed, solver):
    fo.solve(model := build())
    model.miss.value = np.full(6, 0.6)
    model.constraints += crossed(model)
    assert fo.solve(model, solver=solver).status == "infeasible"


@pytest.mark.parametrize(
    "lie",
    [
        lambda a: a._replace(claim="infeasible"),
        lambda a: a._replace(x=a.x * 1.2, duals=a.duals * 1.2),
        lambda a: a._replace(duals=np.random.default_rng(0).normal(size=len(a.duals))),
        lambda a: a._replace(duals=a.duals * np.nan),
        lambda a: a._replace(x=a.x * 0.9),
    ],
)
def test_a_solvers_word_proves_nothing(lie, monkeypatch):
    honest = conic._run_clarabel
    monkeypatch.setattr(conic, "_run_clarabel", lambda *args: lie(honest(*args)))
    model = build()
    model.constraints.append(model.y <= 0.6)
    solution, right = fo.solve(model), cost_at(np.maximum(FREE, 0.4))
    assert solution.status in ("feasible", "unknown")
    assert solution.lower_bound <= right <= (solution.cost or np.inf)


def test_a_solver_that_is_stopped_early_keeps_the_start():
    model = build()
    model.miss.value = np.full(6, 0.5)
    solution = fo.solve(model, solver_options={"max_iter": 0})
    assert solution.status == "feasible"
    assert solution.lower_bound <= cost_at(FREE) < solution.cost <= cost_at([0.5] * 6) + 1e-12


def test_a_start_that_leans_on_the_tolerance_is_dropped():
    model = build(problem := fo.Problem(fo.Items([1], [1e-12]), 1, 1))
    model.constraints.append(model.y >= 1 - 2.0**-30)
    model.miss.value = [4 * 2.0**-30]
    assert_proven(fo.solve(model), cost_at([2.0**-30], problem))


def test_an_infeasible_model_names_the_constraints_that_conflict():
    model = build()
    model.constraints += [model.y[0] <= 0.5, cp.sum(model.y) >= 5, model.y[1] <= 0.9]
    model.constraints.append(model.y[2:] <= 0.85)
    assert (
        fo.solve(model)
        .notes[0]
        .endswith("together: model.constraints[2], model.constraints[3], model.constraints[5].")
    )


def test_a_changing_item_that_may_never_miss_has_no_policy():
    model = build()
    model.constraints.append(model.y[0] == 1)
    solution = fo.solve(model)
    assert solution.policy is None
    assert "miss" in solution.notes[0]


def add(constraint):
    return lambda m: m.constraints.append(constraint(m))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (add(lambda m: m.y <= np.nan), r"constraints\[3\] has the number nan"),
        (add(lambda m: m.y >= np.inf), r"constraints\[3\] has the number inf"),
        (add(lambda m: np.inf * m.y[0] <= 1), r"constraints\[3\] has the number inf"),
        (add(lambda m: m.y[0] ** 2 >= 0.1), r"constraints\[3\] is not convex"),
        (lambda m: setattr(m, "objective", m.cost + np.inf), "objective has the number inf"),
        (lambda m: setattr(m, "objective", -m.cost), "objective is not convex"),
        (lambda m: setattr(m, "objective", m.cost + cp.Variable()), "unbounded"),
        (lambda m: setattr(m, "cost", m.cost + m.y[0]), "model.cost was changed"),
        (lambda m: setattr(m, "y", cp.Variable(6)), "model.y was replaced"),
        (lambda m: setattr(m, "cap", m.y <= 0.5), "model.cap has a constraint"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(change, message):
    model = build(fo.Problem(ITEMS, limits=fo.Limits(origin_rate=4, mean_age=50)))
    change(model)
    with pytest.raises(fo.InputError, match=message):
        fo.solve(model)


def test_a_changed_cost_counts_once_it_is_the_objective_and_plain_ranges_need_no_stating():
    model = build()
    model.cost += 0.05 * cp.sum(model.y)
    model.objective, model.constraints = model.cost, []
    miss = np.sqrt(PROBLEM.a / (PROBLEM.b - 0.05))
    assert_proven(fo.solve(model), cost_at(miss) + 0.05 * (1 - miss).sum())


def test_a_pickled_model_is_solved_in_a_new_process():
    model = build()
    model.constraints.append(model.y <= 0.6)
    script = (
        "import pickle, sys, cvxpy, freshopt; model = pickle.load(sys.stdin.buffer);"
        "assert cvxpy.Variable().id > model.miss.id; print(freshopt.solve(model).cost)"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(model), capture_output=True, check=True
    )
    assert float(ran.stdout) == pytest.approx(cost_at(np.maximum(FREE, 0.4)))
