"""The replay of a chosen split's tree: honest trees pass, and no forged one proves too much."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker import split_tree
from freshopt.checker.split_tree import Boxes
from freshopt.checker.statement import Statement

ITEMS = fo.Items.zipf(300, exponent=1.0, request_rate=3.0, update_rate=0.02)
FEW = fo.Items([5.0, 3.0, 2.0], [0.2, 0.1, 0.3], size=[2, 3, 2])
PROBLEMS = {
    "plain": fo.Problem(ITEMS, caches=fo.Caches(count=3)),
    "quadratic": fo.Problem(ITEMS, caches=fo.Caches(count=3, min_share=0.15), ageing="quadratic"),
    "capacity": fo.Problem(ITEMS, caches=fo.Caches(count=3, capacity=[100, 60, 60])),
    "copies": fo.Problem(FEW, 1, 1, fo.Caches(count=2, capacity=[6, 4]), fo.Limits(storage=6)),
    "pooled": fo.Problem(ITEMS, caches=fo.Caches(count=70, capacity=20)),
    "counted": fo.Problem(ITEMS, caches=fo.Caches(count=30, min_share=0.07, max_share=0.08)),
}


@cache
def solved(name):
    return fo.solve(PROBLEMS[name], method="split-search", gap=2e-3)


def verdict(solution, **changes):
    tree = copy.deepcopy(solution.tree) | changes
    return fo.check(replace(solution, tree=tree)).verdict


def proves(solution, tree):
    return split_tree.replay(Statement(solution.problem), tree, 0.0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_saved_tree_proves_its_claim_and_no_more(name, tmp_path):
    solution = solved(name)
    fo.write_solution(solution, path := tmp_path / "solution.json")
    assert (solution.status, fo.check(path).verdict) == ("optimal", "proven")
    assert fo.check(replace(solution, tree=None)).verdict == "unproven"
    assert solution.lower_bound * (1 - 1e-11) <= proves(solution, solution.tree) <= solution.cost
    higher = (solution.lower_bound + solution.cost) / 2
    if proves(solution, solution.tree) < higher * (1 - 1e-8):
        assert fo.check(replace(solution, lower_bound=higher, gap=None)).verdict == "failed"


@pytest.mark.parametrize("least", [0.0, 1 / 8])
@pytest.mark.parametrize("classes", [[0, 0, 0, 0], [0, 1, 0, 1], [0, 1, 2, 3]])
def test_shrinking_a_box_loses_no_split(classes, least):
    rng, classes = np.random.default_rng(0), np.array(classes)
    splits = rng.multinomial(8, [0.5, 0.3, 0.1, 0.1], 3000) / 8
    for label in classes:
        splits[:, classes == label] = -np.sort(-splits[:, classes == label])
    reach = rng.choice([0, 1e-16, 0.05, 0.4], (2, *splits.shape))
    wide = Boxes((splits - reach[0]).clip(0), (splits + reach[1]).clip(max=1), None, None)
    boxes, held = wide.tightened(classes, least)
    assert held.all()
    assert ((boxes.low <= splits) & (splits <= boxes.high)).all()
    assert (boxes.high - boxes.low).sum() < 0.9 * (wide.high - wide.low).sum()


def test_the_small_problem_branches_on_copies():
    assert max(solved("copies").tree["nodes"]) > 2


@pytest.mark.parametrize("name", ["plain", "quadratic", "capacity", "copies"])
def test_no_cuts_or_prices_prove_more_than_a_policy_costs(name):
    solution, rng = solved(name), np.random.default_rng(0)
    for shake in (1e-3, 0.03, 0.3):
        tree = copy.deepcopy(solution.tree)
        tree["cuts"] = [cut * rng.lognormal(0, shake) for cut in tree["cuts"]]
        if "prices" in tree:
            tree["prices"] = [[p * rng.lognormal(0, shake) for p in own] for own in tree["prices"]]
        assert proves(solution, tree) <= solution.cost


@pytest.mark.parametrize("name", ["plain", "capacity"])
def test_a_leaf_cut_out_or_a_box_shrunk_fails(name):
    solution = solved(name)
    nodes, cuts = solution.tree["nodes"], solution.tree["cuts"]
    assert verdict(solution, nodes=nodes[:-1]) == "failed"
    assert verdict(solution, nodes=[*nodes, 0]) == "failed"
    assert verdict(solution, cuts=[1e-9, *cuts[1:]]) == "failed"
    # The last branch becomes a leaf, which leaves a whole tree.
    last = max(place for place, entry in enumerate(nodes) if entry > 0)
    pruned = {"nodes": [*nodes[:last], -1, *nodes[last + 1 : -2]], "cuts": cuts[:-1]}
    prices = solution.tree.get("prices", [])
    assert verdict(solution, **pruned, prices=prices[:-1]) == "failed"


def test_changed_prices_fail():
    solution = solved("capacity")
    prices = solution.tree["prices"]
    assert verdict(solution, prices=[[] for _ in prices]) == "failed"
    assert verdict(solution, prices=[[3 * p for p in own] for own in prices]) == "failed"
    assert verdict(solution, prices=[[-1.0] * 4, *prices[1:]]) == "failed"
    assert verdict(solved("pooled"), pooled=[0.0, 0.0]) == "failed"


@pytest.mark.parametrize(
    "changes",
    [
        {"classes": [0, 0, 0]},
        {"caches": [1, 2], "classes": [0, 1]},
        {"caches": [1, 2, 2]},
        {"caches": [1, 2, 4]},
        {"rows": ["storage"]},
        {"nodes": [10**30]},
        {"nodes": [10**6, 0, 0], "cuts": []},
        {"nodes": [1.5, 0, 0]},
        {"nodes": [[1], 0, 0]},
        {"nodes": []},
        {"nodes": None},
        {"nodes": [1] * 10**5},
        {"cuts": [float("nan")]},
        {"prices": "none"},
    ],
)
def test_a_malformed_tree_fails(changes):
    report = fo.check(replace(solved("capacity"), tree=solved("capacity").tree | changes))
    assert report.verdict == "failed"
    assert "malformed" in str(report)


def test_a_tree_that_is_too_deep_large_or_slow_is_refused(monkeypatch):
    chain = {"nodes": [1, 0] * 20_000 + [0], "cuts": [0.5] * 20_000}
    assert verdict(solved("plain"), **chain) == "unproven"
    assert verdict(solved("plain"), nodes=[0] * (split_tree.MOST_NODES + 1)) == "unproven"
    monkeypatch.setattr(split_tree, "MOST_WORK", 1000)
    assert verdict(solved("capacity")) == "unproven"


def test_a_tree_of_another_problem_fails():
    solution = solved("capacity")
    roomier = replace(solution.problem, caches=fo.Caches(count=3, capacity=[200, 60, 60]))
    more = replace(solution.problem, caches=fo.Caches(count=4, capacity=[100, 60, 60, 60]))
    assert fo.check(replace(solution, problem=roomier)).verdict == "failed"
    assert fo.check(replace(solution, problem=more)).verdict == "failed"


def test_infeasibility_is_replayed():
    rules = [fo.Rule(min_hit_ratio=0.4)]
    problem = fo.Problem(FEW, caches=fo.Caches(count=2, capacity=3.5), rules=rules)
    solution = fo.solve(problem)
    assert (solution.status, fo.check(solution).verdict) == ("infeasible", "proven")
    looser = replace(problem, caches=fo.Caches(count=2, capacity=4))
    assert fo.check(replace(solution, problem=looser)).verdict == "failed"


@pytest.mark.parametrize(
    "caches",
    [
        {"count": 1, "capacity": 4},
        {"count": 2, "max_share": 0.5, "capacity": [4, 6]},
        {"count": 3, "min_share": 0.5, "max_share": 0.5, "capacity": 4},
        {"count": 3, "min_share": 0.5, "max_share": 0.5, "capacity": [1, 6, 4]},
    ],
)
def test_the_only_split_is_checked_as_a_given_one(caches):
    solution = fo.solve(fo.Problem(FEW, caches=fo.Caches(**caches), ageing="stale"))
    assert (solution.status, fo.check(solution).verdict) == ("optimal", "proven")


def test_progress_counts_the_leaves():
    lines = []
    fo.check(solved("plain"), progress=lines.append)
    assert any("leaf 1 of" in line for line in lines)
