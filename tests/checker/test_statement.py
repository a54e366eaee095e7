"""The checker's own reading of what a rule picks, and of a previous plan."""

import itertools

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker.statement import Statement
from freshopt.core.previous import Previous
from freshopt.core.rules import Rule

NAMES = ["img/a", "img/[b]", "2", "1..3", "x?y", "xzy", "a\nb"]
NAMED = fo.Items.by_cache(np.ones((7, 3)), 0.1, names=NAMES, cache_names=["us", "1", "eu"])
UNNAMED = fo.Items(np.ones(7), 0.1)


def stated(items, **fields):
    caches = fo.Caches() if items.cache_names else fo.Caches("equal", 3)
    return Statement(fo.Problem(items, caches=caches, **fields))


def term_of(items, /, **keys):
    return stated(items, rules=[fo.Rule(storage=1, **keys)]).rows[0].term


@pytest.mark.parametrize(
    ("items", "pick", "picked"),
    [
        (NAMED, "img/*", [0, 1]),
        (NAMED, "*[b]", [1]),
        (NAMED, "x?*", [4]),
        (NAMED, "a*b", [6]),
        (NAMED, "*/*a", [0]),
        (NAMED, "xzy", [5]),
        (NAMED, "2", [1]),
        (NAMED, ["2"], [2]),
        (NAMED, "1..3", [0, 1, 2]),
        (NAMED, ["1..3"], [3]),
        (NAMED, ["5..6", "img/a"], [0, 4, 5]),
        (UNNAMED, "7, 2..3 2", [1, 2, 6]),
        (UNNAMED, ["7", "2..3"], [1, 2, 6]),
        (UNNAMED, "*5", [4]),
        (UNNAMED, range(5, 0, -2), [1, 3, 5]),
        (UNNAMED, [4, 0, 4], [0, 4]),
        (UNNAMED, np.arange(7) > 4, [5, 6]),
        (UNNAMED, "*", list(range(7))),
    ],
)
def test_a_rules_items(items, pick, picked):
    assert np.arange(7)[term_of(items, items=pick).items].tolist() == picked


@pytest.mark.parametrize(
    ("items", "pick", "picked"),
    [
        (NAMED, "eu", [2]),
        (NAMED, "1", [0]),
        (NAMED, ["1"], [1]),
        (NAMED, ["2", "3"], [1, 2]),
        (NAMED, ["eu", "us"], [0, 2]),
        (UNNAMED, "1 3", [0, 2]),
        (UNNAMED, ["2..3"], [1, 2]),
        (UNNAMED, [1], [1]),
        (UNNAMED, [True, False, False], [0]),
    ],
)
def test_a_rules_caches(items, pick, picked):
    assert np.flatnonzero(term_of(items, caches=pick).caches).tolist() == picked


@pytest.mark.parametrize(
    ("pick", "weights", "in_rising_order"),
    [
        ("6 1 2", [6, 1, 2], [1, 2, 6]),
        ([5, 0, 5, 1], [6, 1, 2], [1, 2, 6]),
        (["xzy", "img/a", "2"], [6, 1, 3], [1, 3, 6]),
        (range(2, -1, -1), [3, 2, 1], [1, 2, 3]),
        (["xzy", "img/*"], [6, 1, 2], [6, 1, 2]),
        (np.arange(7) < 2, [2, 1], [2, 1]),
        ("6 1", [1, 2, 3, 4, 5, 6, 7], [1, 6]),
    ],
)
def test_a_rules_weights(pick, weights, in_rising_order):
    assert term_of(NAMED, items=pick, weights=weights).weight.tolist() == in_rising_order


def catalogues():
    """Of two lengths, with and without names for the items and for the caches."""
    names = [None, ["a", "2", "1", "d"], ["1", "d", "a", "z"]]
    cache_names = [None, ["us", "eu"], ["eu", "asia", "us", "sea"], ["p", "q", "r"]]
    for count, own, caches in itertools.product([3, 4], names, cache_names):
        own = own and own[:count]
        if caches is None:
            yield fo.Items(np.ones(count), 0.1, names=own)
        else:
            yield fo.Items.by_cache(np.ones((count, len(caches))), 0, names=own, cache_names=caches)


def test_a_previous_plan_is_matched_as_the_methods_match_it():
    rng = np.random.default_rng(0)
    for theirs, ours in itertools.product(catalogues(), repeat=2):
        width = len(theirs.cache_names) if theirs.cache_names else int(rng.integers(1, 5))
        plan = fo.Policy(np.full(width, 1 / width), rng.random((len(theirs), width)) < 0.6)
        read = stated(ours, previous=fo.Previous(plan.made_for(theirs), added=1))
        assert (~read.rows[0].term.caches == read.problem.previous.held(read.problem)).all()


def test_a_fault_in_the_methods_picking_or_matching_does_not_mislead_the_check(monkeypatch):
    def verdict(**fields):
        problem = fo.Problem(UNNAMED, caches=fo.Caches("equal", 3), **fields)
        return fo.check(fo.solve(problem, check=False)).verdict

    monkeypatch.setattr(Rule, "picked_items", lambda *_: np.array([1]))
    assert verdict(rules=[fo.Rule([0], max_copies=0)]) == "failed"
    monkeypatch.setattr(Previous, "held", lambda *_: np.ones((7, 3), bool))
    assert verdict(previous=fo.Previous(fo.Policy.empty([1.0], 7), added=0)) == "failed"
