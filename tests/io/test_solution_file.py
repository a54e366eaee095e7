import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import random_items, random_split

import freshopt as fo
from freshopt.core.solution import Conflict
from freshopt.io.solution_file import read_solution_record

FIXTURE = Path(__file__).parent / "format1" / "solution.json"


def claimed(problem, policy, **claims):
    solution = fo.Solution(
        problem, policy, "feasible", "by hand", 0.1 + 0.2, 0.25, 1 / 6, 1e-6, 2.0
    )
    return replace(solution, **claims)


def altered(folder, **changes):
    (folder / "s.json").write_text(json.dumps(json.loads(FIXTURE.read_bytes()) | changes))
    return folder / "s.json"


def test_a_format_1_file_still_opens():
    solution = fo.read_solution(FIXTURE)
    assert solution.problem.items.names == ("Zürich", "007", "=A1", "unread")
    assert [solution.policy.caches_of(n) for n in range(4)] == [[0, 1], [0, 1], [0, 1, 2], []]
    assert (solution.status, solution.proof) == ("optimal", "certificate")
    assert solution.prices["capacity"] == [0, 0, 0]
    assert solution.cost == solution.evaluation.cost == 20 / 4 + 12 / 4 + 3 * (0.25 + 0.125)


@pytest.mark.parametrize("seed", range(20))
def test_a_solution_reads_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 14))
    items = random_items(rng, 30, sizes=True, own_costs=seed % 2)
    problem = fo.Problem(items, caches=fo.Caches(random_split(rng, width), capacity=9))
    sets = rng.random((3, width)) < seed / 19
    policy = fo.Policy.from_matrix(problem.caches.shares, sets, rng.integers(-1, 3, 30))
    prices = {"capacity": rng.random(width).tolist()}
    solution = claimed(problem, policy, prices=prices, notes=("é",), custom=True, extra_cost=-1.5)
    fo.write_solution(solution, tmp_path / "s.json")
    again, record = read_solution_record(tmp_path / "s.json")
    assert again.to_dict() == solution.to_dict() == {key: record[key] for key in solution.to_dict()}
    assert np.array_equal(again.policy.runs, policy.runs)
    assert np.array_equal([again.problem.a, again.problem.b], [problem.a, problem.b])


def test_a_solution_with_no_policy_reads_back(tmp_path):
    problem = fo.Problem(fo.Items([1], 1, names=["\udc80"]), limits=fo.Limits(origin_rate=0))
    conflict = Conflict(("origin_rate",), "origin_rate", None, 0.5)
    solution = claimed(problem, None, status="infeasible", lower_bound=np.inf, conflict=conflict)
    fo.write_solution(solution, tmp_path / "s.json")
    again = fo.read_solution(tmp_path / "s.json")
    assert (again.policy, again.lower_bound, again.conflict) == (None, None, conflict)
    assert again.problem.items.names == ("\udc80",)


def test_a_million_zipf_items_take_a_few_lines(tmp_path):
    held = np.arange(500_000)
    policy = fo.Policy.from_runs([0.5, 0.5], 10**6, held, held * 0, held * 0 + 1)
    fo.write_solution(claimed(fo.read_problem(), policy), tmp_path / "s.json")
    text = (tmp_path / "s.json").read_text()
    assert json.loads(text)["placement"] == {"1..500000": "1"}
    assert len(text) < 1500


def test_false_claims_are_left_for_the_checker(tmp_path):
    claims = {"cost": -1, "lower_bound": 99, "occupancy": 1, "prices": {"storage": -2}}
    path = altered(tmp_path, placement={"4": "3 1", "1": "2"}, **claims)
    solution, record = read_solution_record(path)
    assert (solution.cost, solution.lower_bound, solution.prices) == (-1, 99, {"storage": -2})
    assert (record["occupancy"], solution.occupancy) == (1, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 4}, "Upgrade"),
        ({"cost": "3"}, "cost is '3'"),
        ({"cost": float("nan")}, "cost is nan"),
        ({"status": "best"}, "status is 'best'"),
        ({"split": [0.5, 0.2, 0.1]}, "adds up to 0.8"),
        ({"split": None}, "Only one of"),
        ({"prices": {"capacity": [1]}}, "a list of 3 numbers"),
        ({"prices": {"storage": [1]}}, "one number"),
        ({"placement": {"5": "1"}}, "items from 1 to 4"),
        ({"placement": {"1": "0"}}, "caches from 1 to 3"),
        ({"placement": {"1": "3..1"}}, "'3..1'"),
        ({"placement": {"1": [1]}}, r"'1': \[1\]"),
        ({"placement": {"1..2": "1", "2": "1"}}, "repeats a copy"),
        ({"problem": {"items": {"file": "c.csv"}}}, "holds its own items"),
    ],
)
def test_malformed_files_are_refused(tmp_path, changes, message):
    with pytest.raises(fo.InputError, match=f"s.json: .*{message}"):
        fo.read_solution(altered(tmp_path, **changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not JSON"),
        ('{"cost": 1}', "not a solution file"),
        ('{"format": 1}', "'problem' is missing"),
        ('{"cost": 1, "cost": 2}', "'cost' appears twice"),
        ("[" * 10**5, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_other_text_is_refused(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(fo.InputError, match=message):
        fo.read_solution(tmp_path / "s.json")
