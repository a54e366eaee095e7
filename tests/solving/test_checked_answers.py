"""``solve`` has the checker confirm its answer, and withdraws a claim that fails."""

import json
import math
import time
from dataclasses import replace

import pytest

import freshopt as fo
from freshopt.checker.report import Verdict
from freshopt.methods.registry import Method
from freshopt.solving import confirm

ITEMS = fo.Items([5.0, 3.0, 2.0, 1.0], [0.2, 0.1, 0.3, 0.4])
PLAIN = fo.Problem(ITEMS, 1, 1, fo.Caches([0.5, 0.3, 0.2]))
CAPPED = fo.Problem(ITEMS, 1, 1, fo.Caches([0.5, 0.3, 0.2], capacity=2))
IMPOSSIBLE = replace(CAPPED, limits=fo.Limits(origin_rate=0.5))


@pytest.fixture
def plant(monkeypatch):
    """Put a function in the place of every method."""
    return lambda fault: monkeypatch.setattr(Method, "run", lambda self, search: fault(search))


def caching_nothing_is_best(search):
    search.offer(fo.Policy.empty(search.problem.caches.shares, len(ITEMS)))
    search.prove(search.cost, "certificate")


@pytest.mark.parametrize(("problem", "status"), [(CAPPED, "optimal"), (IMPOSSIBLE, "infeasible")])
def test_a_true_answer_is_proven(problem, status):
    solution = fo.solve(problem)
    assert (solution.status, solution.checked) == (status, "proven")
    assert solution.to_dict()["checked"] == "proven"
    assert ["checked", "proven"] in [line.split() for line in repr(solution).splitlines()]
    assert fo.solve(problem, check=False).checked == "skipped"


@pytest.mark.parametrize("problem", [PLAIN, CAPPED], ids=["no limits", "capacities"])
def test_a_false_optimum_is_withdrawn(problem, plant, tmp_path):
    least = fo.solve(problem).cost
    plant(caching_nothing_is_best)
    assert fo.solve(problem, check=False).status == "optimal"
    solution = fo.solve(problem)
    assert (solution.status, solution.checked, solution.cost) == ("feasible", "unproven", 11.0)
    assert 0 < solution.lower_bound <= least
    assert solution.gap == pytest.approx(1 - solution.lower_bound / 11)
    assert "withdrawn" in solution.notes[-1]
    fo.write_solution(solution, tmp_path / "withdrawn.json")
    assert fo.check(tmp_path / "withdrawn.json").verdict == "proven"


def test_a_false_infeasibility_is_withdrawn(plant):
    plant(lambda search: search.prove(math.inf, "certificate"))
    solution = fo.solve(CAPPED)
    assert (solution.status, solution.checked, solution.conflict) == ("unknown", "unproven", None)
    assert "withdrawn" in solution.notes[-1]


def test_verify_sees_the_false_claim_itself(monkeypatch):
    run = Method.run
    monkeypatch.setattr(
        Method, "run", lambda m, s: run(m, s) if m.explicit else caching_nothing_is_best(s)
    )
    assert not fo.verify(CAPPED).ok


def test_a_check_that_runs_out_of_time_says_how_to_go_on(monkeypatch):
    real = confirm.confirm
    monkeypatch.setattr(confirm, "confirm", lambda solution, seconds: real(solution, -1.0))
    solution = fo.solve(CAPPED)
    assert (solution.status, solution.checked) == ("optimal", "unproven")
    assert "freshopt check" in solution.notes[-1]


@pytest.mark.parametrize(("took", "gets"), [(0.1, 2.0), (30.0, 30.0)])
def test_the_check_gets_as_long_as_the_solve_took(took, gets, monkeypatch):
    given = []
    proven = Verdict("proven", 0.0, True, False, "")
    solution = replace(fo.solve(PLAIN, check=False), seconds=took)
    monkeypatch.setattr(confirm, "confirm", lambda _, seconds: given.append(seconds) or proven)
    assert confirm.confirmed(solution).seconds >= took
    assert given == [gets]


def test_ctrl_c_during_the_check_keeps_the_policy(monkeypatch):
    def interrupt(solution, seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr(confirm, "confirm", interrupt)
    solution = fo.solve(CAPPED)
    assert (solution.checked, solution.interrupted) == ("unproven", True)
    assert solution.policy is not None


def test_inner_solves_are_not_checked(monkeypatch):
    checked, real = [], confirm.confirm
    monkeypatch.setattr(confirm, "confirm", lambda s, t: checked.append(s.problem) or real(s, t))
    chosen = replace(CAPPED, caches=fo.Caches(count=2, capacity=2), limits=fo.Limits(mean_age=9))
    for problem in (chosen, IMPOSSIBLE):
        checked.clear()
        fo.solve(problem)
        assert checked == [problem]


def test_the_commands_and_the_files(cli, tmp_path):
    fo.write_problem(CAPPED, "capped.toml")
    assert cli("solve", "capped.toml", "--json", "--no-check").json["checked"] == "skipped"
    assert cli("solve", "capped.toml", "--json", "-o", "s.json").json["checked"] == "proven"
    assert fo.read_solution("s.json").checked == "proven"
    record = json.loads((tmp_path / "s.json").read_text())
    (tmp_path / "s.json").write_text(json.dumps(record | {"cost": record["cost"] / 2}))
    assert cli("check", "s.json").status == 1  # whatever the field says


def test_a_sweep_has_the_column(cli):
    fo.write_problem(CAPPED, "capped.toml")
    sweep = "sweep", "capped.toml", "--over", "limits.origin_rate=0.5,9", "--json", "--jobs", 1
    assert [row["checked"] for row in cli(*sweep).json] == ["proven", "proven"]
    assert [row["checked"] for row in cli(*sweep, "--no-check").json] == ["skipped", "skipped"]


def test_no_conflict_is_narrowed_once_time_is_up(plant):
    asked = []

    def slow_to_find_no_policy(search):
        asked.append(search.problem)
        search.prove(math.inf, "certificate")
        search.deadline = time.monotonic() - 10

    plant(slow_to_find_no_policy)
    solution = fo.solve(IMPOSSIBLE, check=False)
    assert asked == [IMPOSSIBLE]
    assert "Time ran out, so fewer of these limits may conflict too." in solution.notes[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"rules": [fo.Rule(items=[0], min_copies=1)]},
        {"limits": fo.Limits(origin_rate=8)},
        {"limits": fo.Limits(origin_rate=8), "refresh": fo.Refresh(timers=True)},
    ],
    ids=["a pinned item", "origin rate", "timers"],
)
@pytest.mark.parametrize("weights", [None, {"capacity": [1.0, 1.0, 1.0]}])
def test_a_false_infeasibility_is_withdrawn_where_something_must_be_cached(changes, weights, plant):
    problem = replace(CAPPED, **changes)
    assert fo.solve(problem).status == "optimal"
    plant(lambda search: search.prove(math.inf, "certificate", weights))
    solution = fo.solve(problem)
    assert (solution.status, solution.checked) == ("unknown", "unproven")
    assert "withdrawn" in solution.notes[-1]


@pytest.mark.parametrize("multicast", [True, False])
def test_timers_cannot_do_without_fetches_unless_nothing_changes(multicast):
    problem = replace(PLAIN, limits=fo.Limits(origin_rate=0), refresh=fo.Refresh(True, multicast))
    solution = fo.solve(problem)
    assert (solution.status, solution.checked) == ("infeasible", "proven")
    assert "Any origin rate above 0 can be kept" in solution.notes[0]
    static = replace(problem, items=fo.Items([5.0, 0.0], [0.0, 1.0]))
    assert fo.solve(static).cost == 0
    assert fo.check(replace(solution, problem=static)).verdict != "proven"
