"""The model library in ``models/``."""

import runpy
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import ROOT

import freshopt as fo


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_every_problem_file_is_solved_with_proof(path):
    assert fo.solve(fo.read_problem(path), time_limit=300).status == "optimal"


PLAIN = ("relaxation", "two_knapsacks", "given_split", "equal_split", "best_split")


def plain(name, **options):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"), **options)


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_model_stands_alone_and_prints_the_optimum(name, capsys):
    assert "freshopt" not in (ROOT / "models" / f"{name}.py").read_text("utf-8")
    script = plain(name, run_name="__main__")
    split = script.get("SPLIT", "equal" if name == "equal_split" else "optimal")
    problem = fo.Problem(
        fo.Items(script["REQUEST_RATE"], script["UPDATE_RATE"]),
        script["FETCH_COST"],
        script["AGE_COST"],
        fo.Caches(split, script.get("CACHES")),
    )
    printed = float(capsys.readouterr().out.split()[1])
    assert printed == pytest.approx(fo.solve(problem, gap=1e-7).cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_plain_models_agree_with_solve_on_other_data(seed):
    rng = np.random.default_rng(seed)
    b, split = rng.uniform(1, 9, 4), rng.dirichlet([2, 2, 2]).tolist()
    a = b * rng.uniform(0.1, 1.1, 4) ** 2

    def best(*caches):
        problem = fo.Problem(fo.Items(b, a), 1, 1, fo.Caches(*caches))
        return pytest.approx(fo.solve(problem, gap=1e-7).cost, rel=1e-5)

    def optimum(model):
        pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
        return pyo.value(model.cost)

    place, few = plain("two_knapsacks")["place"], plain("best_split")
    assert plain("relaxation")["solve"](a, b)[0] == best()
    assert sum(place(*item, split)[0] for item in zip(a, b, strict=True)) == best(split)
    assert optimum(plain("given_split")["build"](a, b, split)) == best(split)
    assert optimum(plain("equal_split")["build"](a, b, 5)) == best("equal", 5)
    assert few["solve"](few["build"](a, b, 2), a) == best("optimal", 2)


def solution_of(script):
    solution = runpy.run_path(str(ROOT / "models" / script))["solution"]
    assert solution.status == "optimal"
    return solution


def assert_same_by_rule(solution, rule):
    by_rule = fo.solve(replace(solution.problem, rules=[rule]))
    assert by_rule.cost == pytest.approx(solution.cost, rel=1e-6)


def test_pinned_items_are_held():
    solution = solution_of("pin_items.py")
    assert {197, 198, 199} <= set(solution.policy.items_in(0))
    assert_same_by_rule(solution, fo.Rule(items=[197, 198, 199], caches=[0], min_copies=1))


def test_no_item_has_a_single_copy():
    assert set(solution_of("minimum_replicas.py").policy.copies) == {0, 2, 3}


def test_rent_is_paid_for_each_copy():
    solution = solution_of("charge_per_copy.py")
    assert solution.extra_cost == pytest.approx(0.004 * solution.occupancy)
    assert_same_by_rule(solution, fo.Rule(charge=0.004))
    assert solution.occupancy < fo.solve(solution.problem).occupancy


def test_the_plain_model_of_timers_stands_alone_and_prints_the_optima(capsys):
    assert "freshopt" not in (ROOT / "models" / "timers.py").read_text("utf-8")
    script = plain("timers", run_name="__main__")
    items = fo.Items(script["REQUEST_RATE"], script["UPDATE_RATE"], size=script["SIZE"])
    caches = fo.Caches(script["SPLIT"], capacity=script["CAPACITY"])
    problem = fo.Problem(items, script["FETCH_COST"], script["AGE_COST"], caches)
    printed = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[::2]]
    costs = [fo.solve(replace(problem, refresh=fo.Refresh(True, it))).cost for it in (True, False)]
    assert printed == pytest.approx(costs, rel=1e-5)


def test_users_who_reach_several_caches_are_served_by_any_of_them():
    script = plain("overlapping_caches")
    solution, rates = script["solution"], script["items"].request_rate
    held = solution.policy.matrix()
    unserved = sum(share * ~held[:, reach].any(axis=1) for reach, share in script["GROUPS"].items())
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(rates @ unserved))
    assert solution.cost < rates[20:].sum()


def test_a_plan_for_the_day_costs_the_mean_of_its_periods():
    script = plain("day_and_night")
    solution, total = script["solution"], 0.0
    for part, rates, shares in script["PERIODS"]:
        items, policy = (
            fo.Items(rates, script["UPDATE_RATE"]),
            fo.Policy(shares, solution.policy.matrix()),
        )
        total += part * fo.evaluate(fo.Problem(items, 1, script["AGE_COST"]), policy).cost
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(total))
    assert solution.cost < fo.evaluate(script["problem"], script["for_the_mean"]).cost
