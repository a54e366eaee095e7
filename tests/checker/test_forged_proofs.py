"""False claims, backed by extreme prices, cuts and counts in every kind of proof.

Each claim is a little above what a policy from brute force costs, or says that there is no policy.
It comes with no policy of its own, so that only its proof can give it away.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from support import brute_force, random_variant

import freshopt as fo
from freshopt.checker import certificate

TINY = [5e-324, 1.5e-323, 1e-320, 2.3e-308, 1e-300, 1e-200, 1e-30]
HUGE = [1e30, 1e180, 1e200, 1e290, 1e300, 1.7976931348623157e308]
INVALID = [-1.0, -5e-324, -1e308, math.nan, math.inf, -math.inf, 10**400, True, None, "1", [1.0]]
CUTS = [*TINY, 0.0, -0.0, -1.0, 0.5, 1 / 3, 1 - 2**-53, 1.0, 1 + 2**-52, 2.0, 1e308, -1e308]
COUNTS = [0, -1, 13, 2**31, 2**63 - 1, -(2**63), 2**63, 10**30, 1.5, math.nan, None, "1"]
#: Powers of two, by which every cost is multiplied exactly.
SCALES = [1.0, 1.0, 1.0, 2.0**-1000, 2.0**-900, 2.0**-300, 2.0**300]


def one_of(rng, values):
    return values[rng.integers(len(values))]


def prices(rng, count):
    """Often all tiny or all huge, as one ordinary price would drown the rest."""
    pool = one_of(rng, [TINY[:2], TINY, HUGE, [0.0, *TINY, *HUGE], [0.0, 0.1, 1.0, *rng.random(3)]])
    drawn = [one_of(rng, pool) for _ in range(count)]
    return [one_of(rng, INVALID), *drawn[1:]] if rng.random() < 0.02 else drawn


def scaled(problem, scale):
    def recharged(limit):
        return replace(limit, charge=limit.charge * scale) if limit and limit.charge else limit

    return replace(
        problem,
        fetch_cost=problem.fetch_cost * scale,
        age_cost=problem.age_cost * scale,
        rules=[recharged(rule) for rule in problem.rules],
        previous=recharged(problem.previous),
    )


def a_cost(problem):
    """The optimum of a fixed split; for a chosen one, the least over a grid of splits."""
    if problem.kind in ("equal", "given"):
        return brute_force(problem)
    grid = itertools.combinations_with_replacement(range(5), (problem.caches.count or 2) - 1)
    splits = (np.diff([0, *cuts, 4]) / 4 for cuts in grid)
    return min(brute_force(problem, split) for split in splits)


def feasible_problems(rng, kind, count, **changes):
    """Problems in which items share a limit, each with what some policy costs."""
    while count:
        problem = replace(random_variant(rng, kind, items=3, caches=3), **changes)
        if problem.form.rows and (cost := a_cost(problem)) < math.inf:
            scale, count = one_of(rng, SCALES), count - 1
            yield scaled(problem, scale), cost * scale


def assert_not_proven(problem, cost, **proof):
    for status, bound in [("unknown", cost * (1 + 1e-6) + 5e-324), ("infeasible", None)]:
        forged = fo.Solution(problem, None, status, "forged", None, bound, None, 1e-6, 0, **proof)
        report = fo.check(forged)
        assert report.verdict != "proven", (problem, proof)
        assert report.lower_bound <= cost * (1 + 1e-12), (problem, proof)


def rows_of(problem):
    return {row.name: np.size(row.allowed) for row in problem.form.rows}


def copies_tree(rng, problem):
    count = sum(rows_of(problem).values())

    def nodes(depth):
        if depth == 0 or rng.random() < 0.4:
            return [None if rng.random() < 0.2 else prices(rng, count)]
        item, cache = rng.integers([len(problem.items), problem.caches.count]) + 1
        item = one_of(rng, COUNTS) if rng.random() < 0.02 else item
        return [f"{item}:{cache}", *nodes(depth - 1), *nodes(depth - 1)]

    rows = list(rows_of(problem))
    return {"kind": "copies", "rows": rows, "root": prices(rng, count), "nodes": nodes(3)}


def boxes_tree(rng, problem):
    """A tree whose leaves leave the limits out."""
    width, nodes, cuts, waiting = problem.caches.count, [], [], 1
    while waiting:
        if len(nodes) > 6 or rng.random() < 0.5:
            nodes, waiting = [*nodes, -int(rng.integers(width + 1))], waiting - 1
            continue
        on_a_copy = rng.random() < 0.3
        item = int(rng.integers(len(problem.items))) + 1 if on_a_copy else 0
        nodes, waiting = [*nodes, item * width + int(rng.integers(width)) + 1], waiting + 1
        cuts += [] if on_a_copy else [one_of(rng, [*CUTS, *rng.random(6).tolist()])]
    caches = list(range(1, width + 1))
    classes = one_of(rng, [caches, caches, [0] * width])
    tree = {"kind": "split", "caches": caches, "classes": classes, "nodes": nodes, "cuts": cuts}
    if rng.random() < 0.15:
        key = one_of(rng, ["caches", "classes", "nodes", "cuts"])
        tree[key] = [*tree[key][:-1], one_of(rng, COUNTS + INVALID)]
    return tree


def priced_boxes_tree(rng, problem):
    tree, rows = boxes_tree(rng, problem), rows_of(problem)
    count = len(rows) + problem.caches.count * ("capacity" in rows)
    leaves = (len(tree["nodes"]) + 1) // 2
    return tree | {"rows": list(rows), "prices": [prices(rng, count) for _ in range(leaves)]}


def pooled_tree(rng, problem):
    count = sum(1 if row.counts == "misses" else 2 for row in problem.form.rows)
    return {"kind": "split", "rows": list(rows_of(problem)), "pooled": prices(rng, count)}


def shifted_tree(rng, problem):
    return boxes_tree(rng, problem) | pooled_tree(rng, problem)


def counting_tree(rng, problem):
    tail = problem.caches.count > 1 and bool(rng.random() < 0.7)
    largest = int(rng.integers(1, 3)) if tail else problem.caches.count
    cut = int(rng.integers(largest + tail)) + 1
    count = sum(row.counts != "misses" for row in problem.form.rows)
    copies = [one_of(rng, [1, 2, 3] * 20 + COUNTS)] if tail else []
    shape = {"nodes": [cut, -1, -(largest + tail)], "cuts": [one_of(rng, CUTS)]}
    leaves = {"prices": [prices(rng, count) + copies for _ in range(2)]}
    shift = pooled_tree(rng, problem) | ({"pooled": []} if rng.random() < 0.5 else {})
    return shift | shape | leaves | {"largest": largest, "tail": tail}


@pytest.mark.parametrize("way", ["listing", "counts or sorted sums", "branching"])
@pytest.mark.parametrize("kind", ["free", "few", "equal", "given", "by-cache"])
def test_no_prices_prove_a_false_claim(monkeypatch, kind, way):
    if way != "listing":
        monkeypatch.setattr(certificate, "MOST_LISTED", 0)
    if way == "branching":
        monkeypatch.setattr(certificate, "_least_exactly", lambda *_: None)
    rng = np.random.default_rng([len(kind), len(way)])
    for problem, cost in feasible_problems(rng, kind, 5):
        for _ in range(3):
            forged = {name: prices(rng, count) for name, count in rows_of(problem).items()}
            assert_not_proven(problem, cost, prices=forged)


@pytest.mark.parametrize(
    ("kind", "make_tree"),
    [
        *((kind, copies_tree) for kind in ("equal", "given", "by-cache")),
        *(("few", make_tree) for make_tree in (boxes_tree, priced_boxes_tree, pooled_tree)),
        *(("few", make_tree) for make_tree in (shifted_tree, counting_tree)),
    ],
)
def test_no_tree_proves_a_false_claim(kind, make_tree):
    rng = np.random.default_rng(len(kind))
    changes = {"ageing": "linear"} if make_tree is counting_tree else {}
    for problem, cost in feasible_problems(rng, kind, 10, **changes):
        for _ in range(4):
            assert_not_proven(problem, cost, tree=make_tree(rng, problem))


@pytest.mark.parametrize("price", TINY + HUGE)
@pytest.mark.parametrize("rate", [1.5, 1.5 * 2.0**-60, 1.5 * 2.0**200])
def test_no_one_price_makes_a_tight_limit_on_many_items_infeasible(price, rate):
    """Twenty small errors of one sign, which random prices seldom bring together."""
    items, limits = fo.Items([rate] * 20, 0.16 * rate), fo.Limits(origin_rate=10.5 * rate)
    problem = fo.Problem(items, 1, 1, fo.Caches(count=2, max_share=0.6), limits)
    fixed = replace(problem, caches=fo.Caches([0.6, 0.4]))
    cost, rows = 12.8 * rate, {"rows": ["origin_rate"]}
    leaf = {"caches": [1, 2], "classes": [0, 0], "nodes": [-1], "cuts": [], "prices": [[price]]}
    assert_not_proven(problem, cost, tree={"kind": "split", **rows, **leaf})
    assert_not_proven(problem, cost, tree={"kind": "split", **rows, "pooled": [price]})
    assert_not_proven(problem, cost, prices={"origin_rate": price})
    assert_not_proven(fixed, cost, prices={"origin_rate": price})
    assert_not_proven(fixed, cost, tree={"kind": "copies", **rows, "root": [], "nodes": [[price]]})


@pytest.mark.parametrize("listed", [0, 7])
@pytest.mark.parametrize("split", [[0.2, 0.4, 0.3, 0.1, 0, 0], [0.1] * 10 + [0], [1, 0, 0]])
def test_a_copy_in_an_idle_cache_is_found_however_the_shares_round(monkeypatch, split, listed):
    monkeypatch.setattr(certificate, "MOST_LISTED", listed)
    items, rules = fo.Items([1.0], [500.0]), [fo.Rule(min_copies=1)]
    for limits in (fo.Limits(), fo.Limits(mean_age=1)):
        problem = fo.Problem(items, caches=fo.Caches(split), limits=limits, rules=rules)
        assert_not_proven(problem, 1.0)
    by_cache = fo.Items.by_cache([split], 500.0)
    assert_not_proven(fo.Problem(by_cache, rules=rules), 1.0)


@pytest.mark.parametrize("field", ["cost", "lower_bound", "gap", "target_gap", "extra_cost"])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e308])
def test_no_extreme_figure_makes_a_poor_policy_optimal(field, value):
    problem = fo.Problem(fo.Items([4.0, 3.0], 0.25), caches=fo.Caches([0.5, 0.5]))
    poor = fo.Solution(problem, fo.Policy.empty([0.5, 0.5], 2), "optimal", "", 7.0, 0.0, 1.0, 0, 0)
    asks_for_nothing = field == "target_gap" and value > 1
    assert (fo.check(replace(poor, **{field: value})).verdict == "proven") == asks_for_nothing
