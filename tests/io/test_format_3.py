"""Timers and costs by set, in problem files, solution files and plans.

The files in ``format3/`` must always open.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import freshopt as fo

FIXTURES = Path(__file__).parent / "format3"
ITEMS = fo.Items([120, 60, 20, 2], [2, 1, 60, 0], names=["a", "b", "=c", "d"])
MULTICAST = fo.Problem(ITEMS, 1, 0.5, fo.Caches([0.6, 0.4], capacity=[4, 2]))
MULTICAST = replace(MULTICAST, refresh=fo.Refresh(timers=True))
INDEPENDENT = replace(MULTICAST, refresh=fo.Refresh(timers=True, multicast=False))
NAMED = fo.Items.by_cache([[9, 1], [2, 5], [1, 0]], [1, 0, 2], cache_names=["us east", "2"])
TABLE = [[0, 1, -2.5, np.inf], [np.inf, 0.1, 0.2, 0.3]]
PROBLEMS = {
    "multicast": MULTICAST,
    "independent": INDEPENDENT,
    "ceiling": replace(MULTICAST, refresh=fo.Refresh(timers=True, max_ttl=0.1)),
    "any number": replace(INDEPENDENT, caches=fo.Caches()),
    "named caches": fo.Problem(NAMED, 1, 0.5, refresh=INDEPENDENT.refresh),
    "nothing cached": replace(INDEPENDENT, caches=fo.Caches([0.6, 0.4], capacity=0)),
    "set charges": replace(
        MULTICAST, refresh=fo.Refresh(), rules=[fo.Rule(["b", "a"], set_charges=TABLE)]
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["timers", "independent", "set-charges"])
def test_the_fixtures_open_whole(name):
    solution = fo.read_solution(FIXTURES / f"{name}.json")
    assert fo.check(FIXTURES / f"{name}.json").verdict == "proven"
    problem = fo.read_problem(FIXTURES / f"{name}.toml")
    assert fo.evaluate(problem, solution.policy).cost == pytest.approx(solution.cost, rel=1e-13)
    assert fo.solve(problem).cost == pytest.approx(solution.cost, rel=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_everything_that_is_saved_reads_back(name):
    problem = PROBLEMS[name]
    solution = fo.solve(problem)
    fo.write_problem(problem, "p.toml")
    fo.write_solution(solution, "s.json")
    assert Path("p.toml").read_text().startswith("format = 3")
    assert json.loads(Path("s.json").read_text(), parse_constant=pytest.fail)["format"] == 3
    back = fo.read_problem("p.toml")
    assert back.refresh == problem.refresh
    assert fo.check("s.json").verdict == "proven"
    for plan in ("plan.csv", "plan.parquet", "s.json"):
        if plan != "s.json":
            fo.write_plan(solution, plan)
        priced = fo.evaluate(back, policy := fo.read_plan(plan, back))
        assert (priced.cost, priced.notes) == (solution.cost, ())
        if solution.occupancy and problem.refresh.timers:
            assert np.array_equal(policy.ttl, solution.policy.ttl, equal_nan=True)


def test_a_problem_that_needs_none_of_it_keeps_its_format():
    fo.write_problem(replace(MULTICAST, refresh=fo.Refresh()), "p.toml")
    assert Path("p.toml").read_text().startswith("format = 1")


def test_the_columns_of_a_plan():
    for problem, titles in ((MULTICAST, "ttl"), (INDEPENDENT, "ttl@1,ttl@2")):
        fo.write_plan(fo.solve(problem), "plan.csv")
        lines = Path("plan.csv").read_text().splitlines()
        assert lines[0] == f"item,caches,hit_ratio,mean_age,{titles}"
    assert lines[-1].endswith(",inf,")


def plan(text, problem):
    Path("plan.csv").write_text(text)
    return fo.read_plan("plan.csv", problem)


@pytest.mark.parametrize(
    "text",
    [
        "item,caches,ttl@1,ttl@2\nb,2,,inf\na,1 2,0.5,3\n",
        "Item;Caches;TTL @ 2;TTL\nb;2;;Inf\na;1 2;3;0,5\n",
        "item,cache,ttl\na,1,0.5\nb,2,inf\na,2,3\na,2,3\n",
    ],
)
def test_ways_to_write_ttls(text):
    expected = [[0.5, 3], [np.nan, np.inf], [np.nan] * 2, [np.nan] * 2]
    assert np.array_equal(plan(text, INDEPENDENT).ttl, expected, equal_nan=True)


def test_one_ttl_for_an_item_serves_each_of_its_caches():
    policy = plan("item,caches,ttl\na,1 2,0.5\n", INDEPENDENT)
    fetches = 72 / (1 + 36) + 48 / (1 + 24) + 82
    assert fo.evaluate(INDEPENDENT, policy).origin_rate == pytest.approx(fetches)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ttl\na,1,-1", "row 2, column 'ttl', is '-1'. Give a time"),
        ("ttl\na,1,soon", "row 2, column 'ttl', is 'soon'"),
        ("ttl\na,1,1\nb,1,nan", "row 3, has no TTL"),
        ("ttl\na,1,1\nb,1,", "row 3, has no TTL"),
        ("ttl@1,ttl@2\na,1 2,1,", "no TTL for its copy in cache 2"),
        ("ttl@1,ttl@2\na,1,1,2", "that cache is not among the row's"),
        ("ttl@3\na,1,1", "'ttl@3', which is for no cache"),
        ("ttl@1,ttl@1\na,1,1,1", "two columns"),
        ("ttl\na,1,1\na,1,2", "rows 2 and 3, give one copy two TTLs"),
    ],
)
def test_a_bad_ttl_is_refused(text, message):
    with pytest.raises(fo.InputError, match=message):
        plan(f"item,caches,{text}\n", INDEPENDENT)


def test_without_timers_a_plans_ttls_are_ignored_with_a_note(caplog):
    assert plan("item,caches,ttl\na,1,soon\n", PROBLEMS["set charges"]).ttl is None
    assert "TTLs are ignored" in caplog.text


@pytest.mark.parametrize("ttl", [None, [1], [1, 1, 1, -1], [1, 1, 1, "x"], [[1], 1, 1, 1], 5])
def test_a_solution_with_bad_ttls_is_refused(ttl):
    fo.write_solution(fo.solve(MULTICAST), "s.json")
    record = json.loads(Path("s.json").read_text()) | {"ttl": ttl}
    Path("s.json").write_text(json.dumps({k: v for k, v in record.items() if v or k != "ttl"}))
    with pytest.raises(fo.InputError, match=r"s\.json: .*ttl"):
        fo.read_solution("s.json")


def test_turning_timers_off_drops_the_keys_that_need_them():
    fo.write_problem(replace(INDEPENDENT, refresh=fo.Refresh(True, False, 9)), "p.toml")
    assert fo.read_problem("p.toml", ["refresh.timers=false"]).refresh == fo.Refresh()
    with pytest.raises(fo.InputError, match=r"--set: refresh\.multicast is false"):
        fo.read_problem(None, ["refresh.multicast=false"])


def test_a_previous_plan_gives_only_its_placement():
    before = fo.solve(INDEPENDENT)
    again = fo.solve(replace(MULTICAST, previous=fo.Previous(before, added=0)))
    assert (again.status, again.changes.added) == ("optimal", 0)
    assert again.references["unchanged"] == pytest.approx(again.cost)


def test_a_sweep_varies_the_way_of_refreshing():
    table = fo.sweep(MULTICAST, {"refresh.multicast": [True, False]}, jobs=1)
    costs = [fo.solve(problem).cost for problem in (MULTICAST, INDEPENDENT)]
    assert table["cost"].to_list() == pytest.approx(costs)
