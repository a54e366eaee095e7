import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support import brute_force, random_variant

import freshopt as fo
from freshopt.checks import rational
from freshopt.checks.hunt import simpler
from freshopt.checks.small_problems import LIMITS, describe, random_problem
from freshopt.core.limits import Storage
from freshopt.theory import theorem1
from freshopt.theory.proposition1 import printed_policy


def nothing(problem):
    return fo.Policy(
        [1.0] if problem.kind == "free" else problem.caches.shares, [[]] * len(problem.items)
    )


def unlimited(problem):
    caches = replace(problem.caches, capacity=None)
    return fo.solve(replace(problem, caches=caches, limits=fo.Limits()))


@pytest.mark.parametrize("seed", range(5))
def test_proposition_1_is_shrunk_to_one_item_and_two_caches(seed):
    found = fo.hunt(printed_policy, seed=seed)
    assert found.fault == "not optimal"
    assert (len(found.problem.items), found.problem.caches.count) == (1, 2)
    assert fo.evaluate(found.problem, found.best).cost == pytest.approx(brute_force(found.problem))
    assert fo.evaluate(found.problem, found.policy).cost > brute_force(found.problem)


def test_an_optimal_rule_survives_and_no_proof_is_claimed():
    found = fo.hunt(theorem1.optimal_policy, kind="free", tries=50)
    assert (found.found, found.tried, found.problem) == (False, 50, None)
    assert "not a proof" in repr(found)


def test_a_rule_that_ignores_a_limit_is_caught_with_only_that_limit_left():
    found = fo.hunt(unlimited, kind="equal", limits=["capacity", "storage"])
    assert found.fault == "breaks a limit"
    (limit,) = found.problem.active_limits
    assert f"{limit} is broken" in repr(found)


def test_a_rule_that_raises_is_shrunk_to_the_corner_that_breaks_it():
    def divides(problem):
        max(1 / rate for rate in problem.items.request_rate.tolist())
        return fo.solve(problem)

    found = fo.hunt(divides)
    assert isinstance(found.error, ZeroDivisionError)
    assert found.problem.items.request_rate.tolist() == [0]


def test_a_large_problem_of_ones_own_is_shrunk():
    split = [0.3, 0.22, 0.17, 0.13, 0.11, 0.07]
    large = fo.Problem(fo.Items.zipf(5000, 1, 5, 0.01), caches=fo.Caches(split))
    found = fo.hunt(printed_policy, problems=[large])
    assert len(found.problem.items) == 1
    assert found.problem.caches.count < 6


def test_the_gap_says_how_much_better_counts():
    problem = fo.Problem(fo.Items([1.0], [0.81]), 1, 1)  # caching saves 1%
    assert fo.hunt(nothing, problems=[problem], gap=0.009).found
    assert not fo.hunt(nothing, problems=[problem], gap=0.011).found


def test_infeasible_problems_are_not_counted():
    impossible = fo.Problem(fo.Items([1.0], [1.0]), limits=fo.Limits(origin_rate=0.1, mean_age=1))
    assert fo.hunt(nothing, problems=[impossible]).tried == 0


@pytest.mark.parametrize("kind", ["given", "equal", "few"])
def test_simplifying_always_comes_to_an_end(kind):
    rng = np.random.default_rng(0)
    for _ in range(5):
        problem, steps = random_problem(rng, kind, LIMITS), 0
        while choices := list(simpler(problem)):
            problem, steps = choices[rng.integers(len(choices))], steps + 1
            assert steps < 100
        assert (len(problem.items), problem.caches.count, problem.active_limits) == (1, 1, {})


def test_costs_in_fractions():
    problem = fo.Problem(fo.Items([1.0], [0.09]), 1, 1, fo.Caches([0.25, 0.75]))
    costs = [rational.policy_cost(problem, fo.Policy([25, 75], [s])) for s in ([0], [1], [0, 1])]
    assert costs == [Fraction(39, 50), Fraction(13, 25), np.inf]


@pytest.mark.parametrize(
    ("rule", "options", "words"),
    [
        ("greedy", {}, "function"),
        (lambda problem: [[0]], {}, "Policy"),
        (nothing, {"kind": "equl"}, "Did you mean 'equal'"),
        (nothing, {"limits": "capacities"}, "Did you mean 'capacity'"),
        (nothing, {"kind": "free", "limits": ["storage"]}, "number of caches is free"),
        (nothing, {"problems": ["a.toml"]}, "a.toml"),
        (nothing, {"tries": 0}, "tries"),
    ],
)
def test_bad_input(rule, options, words):
    with pytest.raises(fo.InputError, match=words):
        fo.hunt(rule, **options)


@pytest.mark.parametrize("kind", ["equal", "given", "few", "by-cache"])
def test_variants_cost_the_same_in_fractions_and_shrink_to_nothing(kind):
    rng = np.random.default_rng(5)
    for _ in range(6):
        problem, steps = random_variant(rng, kind), 0
        count = problem.caches.count
        split = np.full(count, 1 / count) if kind == "few" else problem.caches.shares
        policy = fo.Policy(split, rng.random((len(problem.items), count)) < 0.4)
        exact = rational.policy_cost(problem, policy)
        assert float(exact) == pytest.approx(fo.evaluate(problem, policy).cost, rel=1e-12)
        assert describe(problem).count(";") == len(problem.rules) + bool(problem.previous)
        while choices := list(itertools.islice(simpler(problem), 4)):
            problem, steps = choices[rng.integers(len(choices))], steps + 1
            assert steps < 100
        assert (len(problem.items), problem.named_limits, problem.ageing) == (1, {}, "linear")


def test_a_rule_that_ignores_the_ageing_cost_is_beaten():
    found = fo.hunt(lambda p: fo.solve(replace(p, ageing="linear")), ageing="random", kind="equal")
    assert (found.fault, len(found.problem.items)) == ("not optimal", 1)
    assert fo.evaluate(found.problem, found.policy).cost > brute_force(found.problem)
    assert "ageing" in repr(found)


def test_a_rule_that_ignores_rules_is_caught_with_one_left():
    found = fo.hunt(lambda p: fo.solve(replace(p, rules=[])), rules=3)
    assert (len(found.problem.rules), len(found.problem.items)) == (1, 1)
    assert "; rule-1: " in repr(found)


def test_rules_by_name_follow_their_items_as_a_problem_shrinks():
    items = fo.Items([4, 3, 2, 5], 0.5, names=["a", "b", "news/1", "news/2"])
    rule = fo.Rule("news/*", [1], charge=2, weights=[0, 3], name="dear_disk")
    problem = fo.Problem(items, caches=fo.Caches([0.1, 0.9]), rules=[rule])
    found = fo.hunt(lambda p: fo.solve(replace(p, rules=[])).policy, problems=problem)
    assert (found.fault, len(found.problem.items)) == ("not optimal", 1)
    assert "dear_disk: charge" in repr(found)
    with pytest.raises(fo.InputError, match="your own class"):
        fo.hunt(nothing, problems=replace(problem, rules=[Storage(1)]))


@pytest.mark.parametrize(
    "beyond", [{"refresh": fo.Refresh(timers=True)}, {"rules": [fo.Rule(set_charges=[[0, 1]])]}]
)
def test_costs_that_it_cannot_confirm_are_refused(beyond):
    problem = fo.Problem(fo.Items([1.0], 0.1), caches=fo.Caches([1.0]), **beyond)
    with pytest.raises(fo.InputError, match="timers or set_charges"):
        fo.hunt(fo.solve, problems=[problem])
