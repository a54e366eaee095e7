"""A model whose user took out a limit's constraint is solved as the problem without that limit."""

import gc
import math
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import brute_force, random_variant

import freshopt as fo

ITEMS = fo.Items([5.0, 3.0, 1.0], [0.2, 0.3, 2.0])
SPLIT = [0.5, 0.3, 0.2]
GIVEN = fo.Problem(ITEMS, 1, 1, fo.Caches(SPLIT))


@pytest.fixture(params=["sets", "lines"])
def either_model(request, monkeypatch):
    if request.param == "lines":
        monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)


@pytest.fixture(params=["auto", "mip"])
def method(request):
    return request.param


def assert_solved_as(solution, problem):
    optimum = brute_force(problem)
    assert solution.status == ("optimal" if optimum < math.inf else "infeasible")
    assert solution.cost is None or solution.cost == pytest.approx(optimum)
    assert list(solution.problem.named_limits) == list(problem.named_limits)


def rule_rows(model):
    rows = model.freshopt_internal.component_objects(pyo.Constraint)
    return [each for each in rows if each.local_name.startswith("limit")]


@pytest.mark.parametrize("seed", range(12))
def test_each_limit_of_a_random_problem_against_brute_force(seed, method, either_model):
    problem = random_variant(np.random.default_rng(seed), ("given", "equal", "by-cache")[seed % 3])
    model, left = fo.formulate(problem), problem
    assert_solved_as(fo.solve(model, method=method), problem)
    for name in problem.active_limits:
        model.component(name).deactivate() if seed % 2 else model.del_component(name)
        if name == "capacity":
            split = "optimal" if problem.items.cache_rates is not None else problem.caches.split
            left = replace(left, caches=fo.Caches(split, problem.caches.count))
        else:
            left = replace(left, limits=replace(left.limits, **{name: None}))
        assert_solved_as(fo.solve(model, method=method), left)


def test_a_limit_on_age_can_go_and_come_back(method, either_model, caplog):
    problem = replace(GIVEN, limits=fo.Limits(mean_age=0.1))
    model = fo.formulate(problem)
    model.objective.expr += 0 * model.y[0]
    model.mean_age.deactivate()
    solution = fo.solve(model, method=method)
    assert_solved_as(solution, GIVEN)
    assert solution.cost < brute_force(problem)
    assert pyo.value(model.objective) == pytest.approx(solution.cost)
    assert "without mean_age" in solution.notes[0]
    gc.collect()  # the weights that were replaced must be in nothing that is copied
    model = pickle.loads(pickle.dumps(model.clone()))
    assert not caplog.records
    model.mean_age.activate()
    assert_solved_as(fo.solve(model, method=method), problem)


def test_one_cache_or_one_item_can_be_freed(method, either_model):
    model = fo.formulate(replace(GIVEN, caches=fo.Caches(SPLIT, capacity=0)))
    del model.capacity[1]
    assert_solved_as(
        fo.solve(model.clone(), method=method),
        replace(GIVEN, caches=fo.Caches(SPLIT, capacity=[0, 3, 0])),
    )
    model = fo.formulate(replace(GIVEN, limits=fo.Limits(mean_age=0.01)))
    model.mean_age[1].deactivate()
    others = replace(GIVEN, rules=[fo.Rule([0, 2], max_copies=0, name="mean age")])
    assert fo.solve(model, method=method).cost == pytest.approx(brute_force(others))


def test_a_rule_keeps_its_name_its_charge_and_its_other_keys(method, either_model, tmp_path):
    second = fo.Rule([2], min_copies=1, max_copies=1, storage=9, charge=0.1)
    model = fo.formulate(replace(GIVEN, rules=[fo.Rule([0], max_copies=0), second]))
    barred, pinned, _, quota = rule_rows(model)
    for rows in (barred, pinned, quota):
        rows.deactivate()
    solution = fo.solve(model, method=method)
    left = fo.Rule([2], max_copies=1, charge=0.1, name="rule-2")
    assert_solved_as(solution, replace(GIVEN, rules=[left]))
    fo.write_solution(solution, tmp_path / "saved.json")
    assert fo.read_solution(tmp_path / "saved.json").problem.rules[0].min_copies is None


def test_a_previous_plan_keeps_its_charge(method):
    previous = fo.Previous(fo.Policy(SPLIT, [[], [], []]), added=0, charge=0.1)
    model = fo.formulate(replace(GIVEN, previous=previous))
    rule_rows(model)[0].deactivate()
    left = replace(GIVEN, previous=replace(previous, added=None))
    assert_solved_as(fo.solve(model, method=method), left)


@pytest.mark.parametrize("caches", [fo.Caches(), fo.Caches(count=2)])
def test_a_chosen_split(caches, method):
    free = replace(GIVEN, caches=caches)
    model = fo.formulate(replace(free, limits=fo.Limits(origin_rate=1, mean_age=0.1)))
    assert fo.solve(model, method=method).status == "infeasible"
    model.origin_rate.deactivate()
    del model.mean_age
    solution = fo.solve(model, method=method)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(fo.solve(free).cost, 1e-4))


def test_an_exported_model_lacks_the_limit_too(tmp_path):
    import highspy

    model = fo.formulate(replace(GIVEN, limits=fo.Limits(mean_age=0.1)))
    model.mean_age.deactivate()
    fo.export(model, tmp_path / "model.lp")
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "model.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(brute_force(GIVEN))


def test_keep_refuses_to_free_items_that_an_origin_limit_could_use():
    limits = fo.Limits(origin_rate=8, mean_age=1)
    model = fo.formulate(replace(GIVEN, limits=limits), keep=[])
    model.mean_age.deactivate()
    with pytest.raises(fo.InputError, match="made with keep"):
        fo.solve(model)
    model.origin_rate.deactivate()
    assert_solved_as(fo.solve(model), GIVEN)


@pytest.mark.parametrize("gone", [[0], [1], [2], [3], [0, 1, 2, 3]])
def test_the_cvxpy_model(gone):
    floor = fo.Rule([2], min_hit_ratio=0.2, name="floor")
    quota = fo.Rule([0], origin_rate=0.9, name="quota")

    def problem(gone):
        limits = fo.Limits(None, None if 2 in gone else 2.6, None if 0 in gone else 4)
        rules = [rule for place, rule in ((1, floor), (3, quota)) if place not in gone]
        return fo.Problem(ITEMS, 1, 1, limits=limits, rules=rules)

    model = fo.formulate(problem([]), "convex")
    first = fo.solve(model)
    removed = [model.constraints.pop(place) for place in reversed(gone)]
    solution, right = fo.solve(model), fo.solve(problem(gone))
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(right.cost))
    assert list(solution.problem.named_limits) == list(right.problem.named_limits)
    assert [constraint.dual_value for constraint in removed] == [None] * len(gone)
    model.constraints += removed
    assert fo.solve(model).cost == pytest.approx(first.cost)


def test_the_cvxpy_model_that_release_0_1_solved():
    items, limits = fo.Items.zipf(50, 1.0, 5.0, 0.5), fo.Limits(origin_rate=4.5)
    model = fo.formulate(fo.Problem(items, 1.0, 0.1, limits=limits), "convex")
    model.constraints.pop()
    assert fo.solve(model).cost == pytest.approx(3.5825164516599317)
