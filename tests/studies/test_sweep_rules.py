"""Sweeps over ageing costs, rules, previous plans and demand by cache."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import brute_force

import freshopt as fo
from freshopt.io.problem_file import read_sections, sections_of
from freshopt.studies.grid import grid_points
from freshopt.studies.results import COLUMNS, varied_keys
from freshopt.studies.study import Study

PROBLEM = fo.Problem(fo.Items([5, 3, 2], [0.5, 0.2, 1]), 1, 0.5, fo.Caches([0.5, 0.3, 0.2]))


def fingerprint(problem):
    return Study(sections_of(problem), {}, {}).fingerprints([{}])[0]


def test_rows_match_brute_force_and_resume(tmp_path, caplog):
    rule = fo.Rule([0, 1], storage=1, origin_rate=6, charge=0.125, name="=news")
    problem, output = replace(PROBLEM, rules=[rule]), tmp_path / "t.csv"
    over = {"costs.ageing": ["quadratic", [0, 1]], "rules.=news.storage": [0, 1, 3]}
    table = fo.sweep(problem, over, output=output, jobs=1)
    for row, point in zip(table.iter_rows(named=True), grid_points(over), strict=True):
        ageing, storage = point.values()
        least = brute_force(replace(problem, ageing=ageing, rules=[replace(rule, storage=storage)]))
        if storage == 0:
            assert (row["status"], least) == ("infeasible", np.inf)
            assert row["=news.storage_price"] is row["extra_cost"] is None
        else:
            assert (row["cost"], row["extra_cost"]) == pytest.approx((least, storage / 8))
            assert row["=news.storage_price"] > 0 <= row["=news.origin_rate_price"]
    assert varied_keys(table) == list(over)
    assert fo.sweep(problem, over, output=output).equals(table)
    assert "already has 6 of the 6" in caplog.text
    output.write_text(output.read_text().replace(",0.375,", ",0.4,", 1))
    fo.sweep(problem, over, output=output, jobs=1)
    assert "already has 5 of the 6" in caplog.text


def test_a_budget_for_changes(tmp_path):
    Path(plan := tmp_path / "monday.csv").write_text("item,caches\n1,3\n")
    table = fo.sweep(PROBLEM, ["previous.added=0,1"], overrides={"previous.plan": plan}, jobs=1)
    deployed = fo.Policy(PROBLEM.caches.shares, [[2], [], []])
    least = brute_force(replace(PROBLEM, previous=fo.Previous(deployed, added=1)))
    unchanged = fo.evaluate(PROBLEM, deployed).cost
    assert table["cost"].to_list() == pytest.approx([unchanged, least])
    assert table["unchanged_cost"].to_list() == pytest.approx([unchanged] * 2)
    assert table["added_size"].to_list() == [0, 1]
    assert table["previous_price"][1] > 0


def test_a_catalogue_with_demand_by_cache(tmp_path):
    Path(file := tmp_path / "c.csv").write_text("reads@a,reads@b,writes\n4,6,1\n8,1,1\n")
    table = fo.sweep(file, ["caches.capacity=1,2"], jobs=1)
    problems = [fo.read_problem(file, {"caches.capacity": room}) for room in (1, 2)]
    assert table["cost"].to_list() == pytest.approx(list(map(brute_force, problems)))
    assert table["same_popularity_cost"][0] > table["cost"][0]


def test_a_table_of_format_1_problems_is_as_it_always_was(monkeypatch):
    monkeypatch.setattr("freshopt.studies.study.__version__", "0.1.0")
    study = Study(sections_of(PROBLEM), {}, {})
    assert list(study.columns([{}])) == list(COLUMNS)
    assert study.fingerprints([{}]) == ["pceef318326c02c5e"]


def test_whatever_changes_the_problem_changes_the_fingerprint():
    def by_cache(rates):
        return fo.Problem(fo.Items.by_cache(rates, 1))

    def with_plan(*placement, **keys):
        return replace(PROBLEM, previous=fo.Previous(fo.Policy([0.5, 0.5], placement), **keys))

    def all_problems():
        rules = [{}, {"items": [0]}, {"items": [1]}, {"caches": [0]}, {"name": "x"}]
        rules += [{"weights": np.eye(3)}, {"weights": np.eye(3)[::-1]}]
        return [
            *(replace(PROBLEM, ageing=ageing) for ageing in ("linear", "stale", [1, 2], [1, 3])),
            *(replace(PROBLEM, rules=[fo.Rule(storage=1, **keys)]) for keys in rules),
            *(by_cache(np.arange(600.0).reshape(rows, -1)) for rows in (2, 3, 200, 300)),
            *(with_plan([0], [], []), with_plan([1], [], []), with_plan([1], [], [], added=1)),
        ]

    prints = list(map(fingerprint, all_problems()))
    assert len(set(prints)) == len(prints)
    assert prints == list(map(fingerprint, all_problems()))


def test_a_plan_is_fingerprinted_by_its_contents(tmp_path):
    prints = []
    for name, cache in (("a.csv", 1), ("b.csv", 1), ("a.csv", 2)):
        (tmp_path / name).write_text(f"item,caches\n1,{cache}\n")
        study = Study(read_sections(None), {}, {})
        prints += study.fingerprints([{"previous.plan": str(tmp_path / name)}])
    assert prints[0] == prints[1] != prints[2]


def test_a_run_of_items_is_one_value():
    assert [*grid_points("rules.x.items=1..9,1..20")[1].values()] == ["1..20"]
