import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from limit_cases import KEYS, SPLIT, at, drawn
from support import brute_force, random_items

import freshopt as fo
from freshopt.studies import least as module


def zipf(count=200, **keys):
    return fo.Problem(fo.Items.zipf(count, 1.0, 5.0, 0.5), **keys)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("key", KEYS)
def test_against_brute_force(key, seed):
    problem, within = drawn(key, seed)
    answer, optimum = fo.least(problem, key, within=within), brute_force(at(problem, key, None))
    if optimum == math.inf:
        assert (answer.status, answer.value, answer.policy) == ("infeasible", None, None)
        return
    assert (answer.status, answer.checked) == ("optimal", "proven")
    assert answer.target == pytest.approx(optimum * (1 + within), rel=1e-6)
    priced = fo.evaluate(at(problem, key, answer.value), answer.policy)
    assert priced.feasible
    assert priced.cost == answer.cost <= answer.target * (1 + 1e-12)
    assert answer.value * (1 - 1e-6) <= answer.bound <= answer.value
    if answer.bound:
        assert brute_force(at(problem, key, answer.bound * (1 - 1e-9))) > answer.target
    if isinstance(answer.value, int):
        assert answer.value == answer.bound


@pytest.mark.parametrize("seed", range(8))
def test_a_count_of_equal_caches_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    capacity = (None, 2)[seed % 2]
    problem = fo.Problem(random_items(rng, 3), 1.0, 1.0, fo.Caches("equal", 2, capacity))
    costs = [brute_force(at(problem, "caches.count", count)) for count in range(1, 6)]
    target = costs[rng.integers(1, 5)] * (1 + 1e-9)
    answer = fo.least(problem, "caches.count", cost=target)
    fewest = 1 + next(index for index, cost in enumerate(costs) if cost <= target)
    assert (answer.value, answer.bound, answer.checked) == (fewest, fewest, "proven")


def test_more_equal_caches_may_cost_more():
    # The best miss share is a third, which four and five caches cannot give.
    problem = fo.Problem(fo.Items([9.0], 1.0), 1.0, 1.0, fo.Caches("equal", 8))
    assert brute_force(at(problem, "caches.count", 4)) > 5.05
    answer = fo.least(problem, "caches.count", within="0.1%")
    assert (answer.value, answer.bound, answer.optimum) == (3, 3, pytest.approx(5))


@pytest.mark.parametrize(
    ("caches", "rules", "fewest"),
    [
        (fo.Caches(), [], 2),
        (fo.Caches(count=9, max_share=0.4), [], 3),
        (fo.Caches(count=5), [fo.Rule(caches=[2], min_copies=1)], 3),
    ],
)
def test_the_count_of_a_chosen_split(caches, rules, fewest):
    problem = fo.Problem(fo.Items([9.0], 1.0), 1.0, 1.0, caches, rules=rules)
    answer = fo.least(problem, "caches.count", within=0.01)
    assert (answer.status, answer.value, answer.bound) == ("optimal", fewest, fewest)
    assert answer.solution.problem.caches.count == fewest
    assert fo.check(answer.solution).verdict == "proven"
    assert any("optimum is that for 5" in note for note in answer.notes) == bool(rules)


def test_a_cost_may_need_more_caches_than_the_problem_has():
    problem = zipf(20, caches=fo.Caches("equal", 2, capacity=5))
    target = fo.solve(at(problem, "caches.count", 4)).cost
    assert fo.least(problem, "caches.count", cost=target).value == 4
    assert fo.least(problem, "caches.count", cost=0.1).status == "infeasible"


def test_an_optimum_whose_copies_are_never_refreshed_keeps_no_mean_age():
    problem = fo.Problem(fo.Items([4.0], 1.0), 1.0, 0.1, fo.Caches([0.5, 0.5]), ageing="stale")
    answer = fo.least(problem, "limits.mean_age", within=0.5)
    assert (answer.status, answer.checked, answer.optimum) == ("infeasible", "proven", 0.4)
    assert answer.cost == pytest.approx(2 + 0.2 / 3)
    assert fo.least(problem, "limits.mean_age", cost=answer.cost).value == 0.5
    # With any split, a miss share of 1/(4·age) comes as near to that optimum as one likes.
    free = fo.least(replace(problem, caches=fo.Caches()), "limits.mean_age", within=0.001)
    miss = 1 / (4 * free.value)
    assert 4 * miss + 0.4 * (1 - miss) / (1 + 4 * miss) == pytest.approx(0.4004, rel=1e-8)


def test_a_small_answer_is_not_lost_beside_a_huge_use_without_the_limit():
    items = fo.Items([9.0, 9.0, 1e-3], [1, 2, 1e12], age_cost=[1, 1, 0])
    answer = fo.least(fo.Problem(items, caches=SPLIT), "limits.mean_age", within=0.01)
    assert answer.status == "optimal"
    assert 0.1 < answer.bound <= answer.value <= answer.bound * (1 + 2e-6) < 1


def test_the_papers_workload(cli):
    split = "caches.split=0.5,0.3,0.2"
    storage = cli("least", "limits.storage", "--within", "1%", "--set", split, "--json").json
    assert (storage["value"], storage["bound"], storage["checked"]) == (1456, 1456, "proven")
    assert storage["solves"] <= 10  # bisection takes 13
    count = cli("least", "caches.count", "--within", "0.01", "--json").json
    assert (count["value"], count["bound"], count["status"]) == (4, 4, "optimal")


@pytest.mark.parametrize("multicast", [True, False])
@pytest.mark.parametrize("key", ["limits.storage", "limits.origin_rate"])
def test_with_timers(key, multicast):
    problem = zipf(6, caches=SPLIT, refresh=fo.Refresh(timers=True, multicast=multicast))
    answer = fo.least(problem, key, within=0.1)
    assert (answer.status, answer.checked) == ("optimal", "proven")
    assert fo.evaluate(at(problem, key, answer.value), answer.policy).feasible
    assert fo.solve(at(problem, key, answer.bound * 0.999)).lower_bound > answer.target


def test_with_timers_one_cache_is_enough():
    answer = fo.least(zipf(6, refresh=fo.Refresh(timers=True)), "caches.count", within=0)
    assert (answer.value, answer.status, answer.checked) == (1, "optimal", "proven")


def test_costs_by_set_that_are_negative():
    table = [[0, -4, -1, -10], [0, -1, -2, -2.5]]
    caches, rule = fo.Caches([0.5, 0.5]), fo.Rule(set_charges=table)
    problem = fo.Problem(fo.Items([1.0, 1.0], 1.0), 0.0, 0.0, caches, rules=[rule])
    answer = fo.least(problem, "limits.storage", within=0.1)
    assert (answer.optimum, answer.target, answer.cost) == (-12.5, -11.25, -12)
    assert (answer.value, answer.bound, answer.checked) == (3, 3, "proven")


def test_a_line_that_overstates_the_cost_is_only_a_guess(monkeypatch):
    problem, solve = zipf(caches=SPLIT), module.solve
    right = fo.least(problem, "limits.storage", within=0.05)

    def with_false_prices(problem, **options):
        solution = solve(problem, **options)
        return replace(solution, prices={name: x / 50 for name, x in solution.prices.items()})

    monkeypatch.setattr(module, "solve", with_false_prices)
    answer = fo.least(problem, "limits.storage", within=0.05, check=False)
    assert (answer.value, answer.bound, answer.checked) == (right.value, right.value, "skipped")


def test_a_false_bound_is_withdrawn(monkeypatch):
    problem, solve = zipf(caches=SPLIT), module.solve
    right = fo.least(problem, "limits.storage", within=0.05).value

    def too_dear(problem, **options):
        if (problem.limits.storage or 0) < right + 5 and problem.limits.storage:
            tighter = solve(at(problem, "limits.storage", 1), **options)
            return replace(tighter, problem=problem)
        return solve(problem, **options)

    monkeypatch.setattr(module, "solve", too_dear)
    answer = fo.least(problem, "limits.storage", within=0.05)
    assert (answer.status, answer.checked, answer.bound) == ("feasible", "unproven", 0)
    assert "failed the check" in answer.notes[0]
    assert len(answer.notes) == 1


def test_open_gaps_leave_a_bracket_around_the_answer(monkeypatch):
    problem, solve = zipf(caches=SPLIT), module.solve
    right = fo.least(problem, "limits.storage", within=0.05)

    def weakly(problem, **options):
        solution = solve(problem, **options)
        return replace(solution, status="feasible", lower_bound=solution.cost * 0.99, gap=0.01)

    monkeypatch.setattr(module, "solve", weakly)
    answer = fo.least(problem, "limits.storage", cost=right.target)
    assert (answer.status, answer.checked) == ("feasible", "proven")
    assert 0.7 * right.value < answer.bound < right.value <= answer.value < 1.1 * right.value
    assert "within the gaps" in answer.notes[0]
    unproven = fo.least(problem, "limits.storage", within=0.05)
    assert "optimum is not proven" in unproven.notes[0]


@pytest.mark.parametrize("stop", ["time", "Ctrl-C"])
def test_a_stopped_search_keeps_its_bracket(stop, monkeypatch):
    problem, seen = zipf(caches=SPLIT), []
    right = fo.least(problem, "limits.storage", within=0.05).value

    def watch(bracket):
        seen.append(bracket)
        if bracket.solves == 3 and stop == "Ctrl-C":
            raise KeyboardInterrupt
        if bracket.solves == 3:
            monkeypatch.setattr(module._RootSearch, "_remaining", 0.0)

    answer = fo.least(problem, "limits.storage", within=0.05, progress=watch)
    assert (answer.status, answer.interrupted) == ("feasible", stop == "Ctrl-C")
    assert seen[-1] == (3, answer.bound, answer.value)
    assert answer.bound < right < answer.value
    assert any("Time ran out" in note for note in answer.notes) == (stop == "time")


def test_sizes_with_a_common_factor_and_a_list_of_capacities():
    items = fo.Items.zipf(200, 1.0, 5.0, 0.5, size=4096)
    problem = fo.Problem(items, caches=replace(SPLIT, capacity=[1, 2, 3]))
    answer = fo.least(problem, "caches.capacity", within=0.05)
    counted = fo.least(zipf(caches=SPLIT), "caches.capacity", within=0.05)
    assert answer.value == answer.bound == 4096 * counted.value
    assert "takes the place of the problem's list" in answer.notes[0]


def test_the_command_saves_a_solution_that_checks(cli, small):
    ran = cli(
        *("least", "rules.top.storage", "small.toml", "--within", "2%", "--json"),
        *("--set", "rules.top.items=1..20", "--set", "caches.split=0.5,0.3,0.2"),
        *("-o", "s.json", "--plan", "p.csv"),
    )
    assert (ran.status, ran.json["status"]) == (0, "optimal")
    saved = fo.read_solution("s.json")
    assert (saved.problem.rules[0].storage, saved.cost) == (ran.json["value"], ran.json["cost"])
    assert cli("check", "s.json", "--strict").status == 0
    assert fo.read_plan("p.csv", saved.problem).occupancy == saved.occupancy
    again = cli(
        *("least", "previous.added", "small.toml", "--within", "0", "--json"),
        *("--set", "previous.plan=p.csv", "--set", "caches.split=0.5,0.3,0.2"),
    )
    assert again.json["value"] == again.json["bound"] > 0


def test_a_cost_out_of_reach_gets_the_least_that_is_not(cli, small):
    line = "least", "caches.count", "small.toml", "--set", "caches.split=equal", "--cost", "1"
    ran = cli(*line, "--json", "-o", "s.json")
    assert (ran.status, ran.json["status"], ran.json["value"]) == (3, "infeasible", None)
    assert ran.json["cost"] == fo.solve(small).cost
    assert not Path("s.json").exists()
    assert "The least cost at any is 2.50" in cli(*line).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("costs.age --within 1%", "not a limit that can be searched"),
        ("storage --within 1%", "Did you mean 'limits.storage'"),
        ("limits.storage --within 1%", "needs a count of caches"),
        ("previous.added --within 1%", "needs previous.plan"),
        ("rules.nwes.storage --cost 3 --set caches.count=2", "names no rule"),
        ("limits.mean_age", "Give one target"),
        ("limits.mean_age --within 1% --cost 3", "Give one target"),
        ("limits.mean_age --within some", "Give 1% or 0.01"),
        ("limits.mean_age --within -1%", "--within is -0.01"),
        ("limits.mean_age --cost nan", "--cost is nan"),
        ("limits.mean_age --cost 3 --gap 2", "--gap is 2"),
        ("limits.mean_age --cost 3 --time-limit 0", "--time-limit is 0"),
        ("limits.mean_age --cost 3 --set refresh.timers=true", "refresh.timers"),
        ("limits.mean_age --cost 3 -o s.tex", ".json"),
        ("limits.mean_age --cost 3 -o small.toml", "an input"),
        ("caches.count --cost 3 --set caches.split=0.5,0.5", "fixed by the list in caches.split"),
        ("caches.count --within 1% --set caches.capacity=5", "the most that you would consider"),
    ],
)
def test_bad_input(cli, small, arguments, message):
    key, *options = arguments.split()
    ran = cli("least", key, "small.toml", *options)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


def test_the_count_is_not_searched_where_costs_by_set_fix_it():
    """The problem without its rules is no bound here: one cache costs less than −20."""
    rules, timers = [fo.Rule(set_charges=[[0, -50]] * 2)], fo.Refresh(timers=True)
    problem = fo.Problem(
        fo.Items([5, 3], 0.1), 1, 1, fo.Caches("equal", 1), rules=rules, refresh=timers
    )
    assert fo.solve(problem).cost < -20
    with pytest.raises(fo.InputError, match="fixed by the columns"):
        fo.least(problem, "caches.count", cost=-20)


@pytest.mark.parametrize("split", [[0.5, 0.5], [1.0]])
def test_with_timers_the_remedy_for_a_count_is_an_equal_split(split):
    def least_with(caches):
        problem = fo.Problem(fo.Items([5, 3], 0.1), 1, 1, caches, refresh=fo.Refresh(timers=True))
        return fo.least(problem, "caches.count", within=0.01)

    with pytest.raises(fo.InputError, match=r"Set (that|caches.split) to equal"):
        least_with(fo.Caches(split, capacity=2))
    assert least_with(fo.Caches("equal", 2, capacity=2)).value == 1
