"""The check that ``solve`` runs: its verdict, and its deadline."""

import itertools
import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker import claims, clock
from freshopt.checker.claims import confirm
from freshopt.checker.report import Verdict

ITEMS = fo.Items.zipf(60, exponent=1.0, request_rate=3.0, update_rate=0.02)
FEW = fo.Items([4, 3, 7], 0, size=[2, 2, 3])
MANY = np.arange(1.0, 25) / 300
PROBLEMS = {
    "free": fo.Problem(ITEMS, ageing="stale"),
    "listed": fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.3, 0.2], capacity=10)),
    "counted": fo.Problem(ITEMS, caches=fo.Caches("equal", 20)),
    "branched": fo.Problem(ITEMS, caches=fo.Caches(MANY)),
    "copies": fo.Problem(FEW, caches=fo.Caches([1.0], capacity=4)),
    "split": fo.Problem(ITEMS, caches=fo.Caches(count=3)),
    "priced split": fo.Problem(ITEMS, caches=fo.Caches(count=2, capacity=10)),
    "infeasible": fo.Problem(ITEMS, limits=fo.Limits(origin_rate=1e-3, mean_age=0.1)),
}


@cache
def solved(name):
    return fo.solve(PROBLEMS[name], gap=1e-3 if "split" in name else 1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_true_answer_is_proven_with_the_bound_that_check_gives(name):
    bound = math.inf if name == "infeasible" else fo.check(solved(name)).lower_bound
    assert confirm(solved(name), math.inf) == Verdict("proven", bound, True, False, "")


@pytest.mark.parametrize("name", PROBLEMS)
def test_wherever_time_runs_out_the_answer_is_unproven_and_the_bound_true(name, monkeypatch):
    solution, readings = solved(name), itertools.count()
    for module in (claims, clock):  # a second passes each time that the clock is read
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    confirm(solution, math.inf)
    needed = next(readings)
    for seconds in np.unique(np.linspace(0, needed - 1, 8).astype(int)):
        started = next(readings)
        verdict = confirm(solution, seconds)
        assert next(readings) - started <= seconds + 4
        assert (verdict.outcome, verdict.out_of_time) == ("unproven", True)
        assert verdict.reason == "The check ran out of time."
        assert verdict.policy_holds
        assert verdict.bound <= (solution.cost or math.inf)
    assert fo.check(solution).verdict == "proven"


def test_a_false_bound_fails_and_leaves_the_true_one():
    best = solved("counted")
    empty = fo.Policy.empty(best.policy.split, len(ITEMS))
    cost = fo.evaluate(best.problem, empty).cost
    verdict = confirm(replace(best, policy=empty, cost=cost, lower_bound=cost), math.inf)
    assert (verdict.outcome, verdict.policy_holds) == ("failed", True)
    assert verdict.bound == pytest.approx(best.cost, rel=1e-12)
    assert "a policy costs less" in verdict.reason


def test_a_wrong_cost_or_a_broken_limit_is_found():
    best = solved("listed")
    tighter = replace(best.problem, caches=fo.Caches([0.5, 0.3, 0.2], capacity=9))
    for changes, word in [({"cost": best.cost * 2}, "cost"), ({"problem": tighter}, "capacity")]:
        verdict = confirm(replace(best, **changes), math.inf)
        assert (verdict.outcome, verdict.policy_holds) == ("failed", False)
        assert word in verdict.reason


def test_nothing_is_known_of_the_least_cost_of_a_users_own_model():
    verdict = confirm(replace(solved("listed"), custom=True), math.inf)
    assert (verdict.outcome, verdict.bound, verdict.out_of_time) == ("unproven", -math.inf, False)
