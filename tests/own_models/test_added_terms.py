"""Models that a user adds to."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from support import item_cost, random_items, random_split

import freshopt as fo

ITEMS = fo.Items.zipf(30, 1.0, 5.0, 10.0)
GIVEN = fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=5))


@pytest.mark.parametrize("caches", [GIVEN.caches, fo.Caches("equal", 3), fo.Caches("equal", 12)])
def test_an_item_that_is_not_worth_caching_can_be_pinned_to_the_last_cache(caches):
    problem = fo.Problem(ITEMS, caches=caches)
    model = fo.formulate(problem)
    model.pin = pyo.Constraint(expr=model.x[29, 2] == 1)
    solution = fo.solve(model)
    assert (solution.status, solution.policy.caches_of(29)) == ("optimal", [2])
    assert solution.cost > fo.solve(problem).cost
    assert pyo.value(model.y[29]) == pytest.approx(solution.policy.hit_ratio[29])


def test_shares_are_not_put_in_order_behind_a_users_back():
    model = fo.formulate(fo.Problem(fo.Items([1.0], 0.09), 1, 1, fo.Caches(count=2)))
    model.small_first = pyo.Constraint(expr=model.share[0] <= 0.1)
    solution = fo.solve(model, gap=1e-6)
    assert solution.status == "optimal"
    assert solution.split == pytest.approx([0.1, 0.9])
    assert solution.cost == pytest.approx(0.91)


@pytest.mark.parametrize("listed", [10, 0])
@pytest.mark.parametrize("seed", range(9))
def test_added_terms_and_constraints_against_brute_force(seed, listed, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", listed)
    rng, scale = np.random.default_rng(seed), (1, 1e-9, 1e9)[seed % 3]
    split = 0.1 + 0.7 * random_split(rng, 3)
    problem = fo.Problem(random_items(rng, 3), scale, scale, fo.Caches(split))
    charge = scale * rng.uniform(-0.8, 0.4, (3, 3))
    model = fo.formulate(problem)
    model.objective.expr += sum(charge[n, k] * model.x[n, k] for n, k in model.x)
    model.apart = pyo.Constraint(model.K, rule=lambda m, k: m.x[0, k] + m.x[1, k] <= 1)
    every = (np.reshape(bits, (3, 3)) for bits in itertools.product([0, 1], repeat=9))
    optimum = min(
        sum(item_cost(problem, n, split @ (1 - x[n])) for n in range(3)) + (charge * x).sum()
        for x in every
        if (x[0] + x[1]).max() <= 1
    )
    for method in ("mip", "auto"):
        solution = fo.solve(model.clone(), method=method)
        assert solution.status == "optimal"
        assert solution.cost == pytest.approx(optimum, rel=1e-6, abs=0)
        assert solution.cost - solution.extra_cost == pytest.approx(solution.evaluation.cost)


def test_a_model_can_be_solved_changed_and_solved_again():
    model = fo.formulate(GIVEN)
    first = fo.solve(model)
    copy = model.clone()
    copy.x[0, 0].fix(0)
    assert fo.solve(copy).cost > first.cost
    assert fo.solve(model).cost == pytest.approx(first.cost)


@pytest.mark.parametrize("method", ["auto", "mip"])
def test_an_infeasible_model_names_the_constraints_that_conflict(method):
    model = fo.formulate(GIVEN)
    model.harmless = pyo.Constraint(expr=model.x[0, 1] == 1)
    model.six = pyo.Constraint(range(6), rule=lambda m, n: m.x[n, 0] == 1)
    solution = fo.solve(model, method=method)
    assert solution.status == "infeasible"
    assert solution.notes[0].endswith("capacity, six.")


def test_a_nonlinear_term_needs_a_solver_that_takes_one():
    model = fo.formulate(GIVEN)
    model.objective.expr += 0.01 * model.copies[0] ** 2
    with pytest.raises(fo.InputError, match="solver='scip'"):
        fo.solve(model)
    pytest.importorskip("pyscipopt")
    solution = fo.solve(model, solver="scip")
    assert solution.status == "optimal"
    assert solution.extra_cost == pytest.approx(0.01 * solution.policy.copies[0] ** 2)


ELEVEN = np.array([[9, 8, 7, 1, 1, 1, 1, 1, 1, 1, 1], [1, 1, 1, 5, 5, 5, 5, 5, 5, 5, 5]], float)


@pytest.mark.parametrize("method", ["auto", "mip"])
@pytest.mark.parametrize("solved_before", [False, True])
def test_additions_on_hit_ratios_use_each_items_own_shares(method, solved_before):
    problem = fo.Problem(fo.Items.by_cache(ELEVEN, 4.0), 1, 1)
    charged, capped = fo.formulate(problem), fo.formulate(problem)
    charged.objective.expr += 10 * charged.y[0]
    if solved_before:
        fo.solve(charged), fo.solve(capped)
    capped.cap = pyo.Constraint(expr=capped.y[0] <= 0.6)
    for model, right in (charged, 46.99862637362638), (capped, 41.07692307692308):
        solution = fo.solve(model, method=method)
        assert solution.cost == pytest.approx(right)
        assert solution.lower_bound <= right * (1 + 1e-12)
        assert pyo.value(model.y[0]) == pytest.approx(solution.policy.hit_ratio[0])


def test_an_objective_without_our_cost_is_told_what_stays_barred():
    problem = fo.Problem(fo.Items([10.0], 1.0), caches=fo.Caches([0.5, 0.5]))
    barred, free = fo.formulate(problem), fo.formulate(replace(problem, age_cost=0))
    assert not fo.solve(barred, check=False).notes
    for model in (barred, free):
        model.objective.expr = 1 + 10 * model.miss[0]
    solution = fo.solve(barred)
    assert (solution.cost, "age_cost=0" in solution.notes[0]) == (pytest.approx(6), True)
    solution = fo.solve(free, check=False)
    assert (solution.cost, solution.notes) == (pytest.approx(1), ())


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
@pytest.mark.parametrize("method", ["mip", "convex"])
def test_a_floor_on_hit_ratios_with_any_number_of_caches(method, scale):
    problem = fo.Problem(ITEMS, scale, scale * 0.01)
    model = fo.formulate(problem, method)
    if method == "convex":
        model.constraints.append(model.y >= 0.2)
    else:
        model.floor = pyo.Constraint(model.N, rule=lambda m, n: m.y[n] >= 0.2)
    solution = fo.solve(model)
    miss = np.minimum(np.sqrt(problem.a / problem.b), 0.8)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(sum(map(item_cost, [problem] * 30, range(30), miss)))
    assert solution.policy.hit_ratio.min() == pytest.approx(0.2, abs=1e-7)


def test_the_convex_model_takes_terms_and_keeps_the_problems_limits():
    problem = fo.Problem(ITEMS, limits=fo.Limits(origin_rate=2.0, mean_age=400))
    model = fo.formulate(problem, "convex")
    model.objective += 0.01 * cp.sum(model.y)
    solution = fo.solve(model)
    assert solution.status == "optimal"
    assert solution.evaluation.origin_rate == pytest.approx(2.0)
    assert solution.extra_cost == pytest.approx(0.01 * solution.policy.hit_ratio.sum())
    model.constraints.append(model.y <= 0.1)
    assert fo.solve(model).status == "infeasible"


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_convex_constraint_do_not_matter(unit):
    plain, scaled = (fo.formulate(fo.Problem(ITEMS), "convex") for _ in range(2))
    plain.constraints += [plain.y <= 0.5, cp.sum(plain.y) <= 2]
    scaled.constraints.append([unit * scaled.y <= unit / 2, unit * cp.sum(scaled.y) <= 2 * unit])
    scaled.objective = cp.Minimize(scaled.cost)
    solution = fo.solve(scaled)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(fo.solve(plain).cost))


def test_a_convex_model_whose_optimum_is_zero():
    static = fo.Problem(fo.Items([1.0, 2.0], 0), limits=fo.Limits(origin_rate=0.28, mean_age=2))
    solution = fo.solve(fo.formulate(static, "convex"))
    assert (solution.status, solution.cost) == ("optimal", 0)


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("objective", lambda m: m.y, "one number"),
        ("constraints", lambda m: [True], "not a CVXPY constraint"),
        ("constraints", lambda m: [m.y <= cp.Parameter(name="top")], "parameter top"),
    ],
)
def test_misuse_of_the_convex_model_is_named(part, value, message):
    model = fo.formulate(fo.Problem(ITEMS), "convex")
    setattr(model, part, value(model))
    with pytest.raises(fo.InputError, match=message):
        fo.solve(model)


def test_an_answer_that_is_no_policy_is_explained():
    crowded = fo.Problem(fo.Items.zipf(30, 1.0, 5.0, 0.1), caches=GIVEN.caches)
    loosened, endless = fo.formulate(crowded), fo.formulate(fo.Problem(ITEMS))
    loosened.capacity[0].set_value(sum(loosened.x[n, 0] for n in loosened.N) <= 9)
    endless.always = pyo.Constraint(expr=endless.y[0] == 1)
    assert "capacity is broken" in fo.solve(loosened).notes[0]
    for method in ("auto", "mip"):
        assert "never misses" in fo.solve(endless, method=method).notes[0]


def test_a_users_variable_may_be_called_spill():
    model = fo.formulate(GIVEN)
    model.spill = pyo.Var(bounds=(1, 2))
    model.objective.expr += model.spill
    assert fo.solve(model).cost == pytest.approx(fo.solve(GIVEN).cost + 1)


def test_an_unchanged_model_whose_optimum_is_zero_is_optimal():
    static = fo.Problem(fo.Items([0.1, 0.7, 0.3], 0), 1e-7, caches=fo.Caches("equal", 12))
    solution = fo.solve(fo.formulate(static))
    assert (solution.status, solution.cost, solution.lower_bound) == ("optimal", 0, 0)


@pytest.mark.parametrize("method", ["mip", "convex"])
def test_a_replaced_objective_is_not_called_the_cost(method, tmp_path):
    model = fo.formulate(fo.Problem(fo.Items([2.0], 1.0), 1, 1), method)
    objective = model.cost + model.y[0], 7 + model.y[0]
    solutions = []
    for each in objective:
        model.objective.set_value(each) if method == "mip" else setattr(model, "objective", each)
        fo.write_solution(fo.solve(model), tmp_path / "saved.json")
        solutions.append(fo.read_solution(tmp_path / "saved.json"))
    added, replaced = (
        {line[:12].strip(): line[12:].strip() for line in str(each).splitlines()}
        for each in solutions
    )
    assert ("cost" in added, "objective" in added) == (True, False)
    assert (replaced["objective"], "cost" in replaced) == ("7 (your own)", False)
    assert replaced["its cost"] == "2 (fetch 2 + age 0)"
    assert fo.plot_policy(solutions[1]).get_suptitle().startswith("Your objective 7")
